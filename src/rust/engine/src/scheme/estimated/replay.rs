//! One target's draws over all replicates, when each has true sampling variances D* of its own.
//!
//! Given y* and D*, the target is normal about the best predictor at D*, with variance g1(D*) + g2.
//! The small term g2, and the GLS β that goes with it, are taken at the smoothed variances.

use super::areas::{both, Areas, EFFECTS, MEANS, OWN_ERROR};
use crate::design::Design;
use crate::law::Draws;
use crate::math::lanes::{weighted_sum, Lanes, LANES};
use crate::replicate::Layout;
use crate::scheme::linear::oneway::{BETA, BETA_SHIFT};
use crate::scheme::linear::replay::{Replay, Source};
use crate::scheme::Centre;

pub struct Replayer<'a> {
    design: &'a Design,
    areas: &'a Areas,
    replay: &'a Replay<'a>,
    psi: [f64; 2],
    chunks: Vec<Chunk>,
}

struct Chunk {
    psi: [Lanes; 2],
    beta: Vec<Lanes>,
    /// The GLS estimate at the true ψ.
    best_beta: Vec<Lanes>,
    trend_errors: Vec<Lanes>,
}

/// What a target has of one sampled area's two effects.
struct Share {
    area: usize,
    loadings: [f64; 2],
}

impl<'a> Replayer<'a> {
    pub fn new(design: &'a Design, areas: &'a Areas, replay: &'a Replay) -> Self {
        let records = &replay.replicates.records;
        let fields = records.by_chunk(Layout::PARAMETERS).zip(records.by_chunk(BETA));
        let chunks = (fields.zip(records.by_chunk(BETA_SHIFT)).enumerate())
            .map(|(chunk, ((psi, beta), shift))| Chunk {
                psi: both(psi),
                beta: beta.to_vec(),
                best_beta: beta.iter().zip(shift).map(|(&beta, &shift)| beta - shift).collect(),
                trend_errors: areas.trend_errors(replay.fitted.key, chunk),
            })
            .collect();
        Replayer { design, areas, replay, psi: both(&replay.fitted.parameters), chunks }
    }

    /// A target's sampled areas, and its sum of squared loadings on each term's other effects.
    fn shares(&self, t: usize) -> (Vec<Share>, [f64; 2]) {
        let (mut shares, mut unsampled) = (Vec::new(), [0.0; 2]);
        for (effect, k) in self.replay.targets.random.row(t) {
            match self.areas.effects[effect] {
                (term, None) => unsampled[term] += k * k,
                (0, Some(area)) => shares.push(Share { area, loadings: [k, 0.0] }),
                (_, Some(area)) => shares.push(Share { area, loadings: [0.0, k] }),
            }
        }
        shares.sort_by_key(|share| share.area);
        shares.dedup_by(|later, kept| {
            let is_same = later.area == kept.area;
            if is_same {
                kept.loadings = [0, 1].map(|term| kept.loadings[term] + later.loadings[term]);
            }
            is_same
        });
        (shares, unsampled)
    }

    /// Adds an area's part of δ, of σ̂*², of the true g1 (in `unit`) and of the error.
    fn add_area(&self, share: &Share, draws: &mut Draws, scratch: &mut [Lanes]) {
        let (i, key, view) = (share.area, self.replay.fitted.key, self.replay.view);
        let ([k1, k2], z, d) = (share.loadings, self.areas.loadings[i][1], self.areas.d[i]);
        let x: Vec<f64> = self.design.x.q.row(i).iter().copied().collect();
        let (normals, rest) = scratch.split_at_mut(self.chunks.len());
        let (own, rest) = rest.split_at_mut(self.chunks.len());
        let (along, across) = rest.split_at_mut(self.chunks.len());
        key.child(MEANS).child(i).fill(normals);
        key.child(OWN_ERROR).child(i).fill(own);
        if view.joint {
            key.child(EFFECTS).child(0).child(i).fill(along);
            key.child(EFFECTS).child(1).child(i).fill(across);
        }
        // The target's part is `slope` times the area's signal, plus something independent of y.
        let ([a, c], signal) = (self.psi, self.areas.signal(i, self.psi));
        let (covariance, skew) = (a * k1 + c * k2 * z, k1 * z - k2);
        let (slope, apart) = if signal > 0.0 {
            (covariance / signal, skew * (a * c / signal).sqrt())
        } else {
            (0.0, 0.0)
        };
        vectorised!(for (c, chunk) in self.chunks.iter().enumerate() {
            let true_d = self.areas.true_variance(i, own[c], &chunk.trend_errors);
            let (true_total, [a, b]) = (true_d + signal, chunk.psi);
            let (y, true_weight) = (normals[c] * true_total.sqrt(), true_total.recip());
            let (prior, weight) = (a * (k1 * k1) + b * (k2 * k2), (a + b * (z * z) + d).recip());
            let (gain, variance) = match view.centre {
                Centre::Eblup => {
                    ((a * k1 + b * (k2 * z)) * weight, (a * b * (skew * skew) + prior * d) * weight)
                }
                Centre::Synthetic => (Lanes::ZERO, prior),
            };
            let refitted = gain * (y - weighted_sum(&x, &chunk.beta));
            let best = true_weight * covariance * (y - weighted_sum(&x, &chunk.best_beta));
            let remaining = true_d * true_weight * signal;
            add(&mut draws.delta, c, refitted - best);
            add(&mut draws.scale, c, variance);
            add(&mut draws.unit, c, remaining * (slope * slope) + apart * apart);
            if view.joint {
                let conditional = true_weight * covariance * y;
                let drawn = remaining.sqrt() * along[c] * slope + across[c] * apart;
                add(&mut draws.error, c, conditional + drawn - refitted);
            }
        });
    }
}

#[inline(always)]
fn add(values: &mut [f64], chunk: usize, value: Lanes) {
    let values = &mut values[chunk * LANES..];
    (Lanes::load(values) + value).store(values);
}

impl Source for Replayer<'_> {
    fn fill(&self, _: usize, t: usize, draws: &mut Draws, scratch: &mut Vec<Lanes>) {
        let (replay, count) = (self.replay, self.chunks.len());
        scratch.resize(4 * count, Lanes::ZERO);
        draws.unit.resize(draws.delta.len(), 0.0);
        let ((shares, unsampled), fixed) = (self.shares(t), replay.targets.fixed(t));
        let usual = replay.normal_variance(t);
        let beside_g1 = usual - replay.variances.g1[t];
        let unseen = self.psi[0] * unsampled[0] + self.psi[1] * unsampled[1];
        vectorised!(for (c, chunk) in self.chunks.iter().enumerate() {
            let (at, synthetic) = (c * LANES, weighted_sum(fixed, &chunk.beta));
            (synthetic - weighted_sum(fixed, &chunk.best_beta)).store(&mut draws.delta[at..]);
            (chunk.psi[0] * unsampled[0] + chunk.psi[1] * unsampled[1])
                .store(&mut draws.scale[at..]);
            Lanes::splat(unseen + beside_g1).store(&mut draws.unit[at..]);
            if replay.view.joint {
                (-synthetic).store(&mut draws.error[at..]);
            }
        });
        shares.iter().for_each(|share| self.add_area(share, draws, scratch));
        for (effect, k) in replay.targets.random.row(t).filter(|_| replay.view.joint) {
            if let (term, None) = self.areas.effects[effect] {
                replay.fitted.key.child(EFFECTS).child(2).child(effect).fill(&mut scratch[..count]);
                let sd = k * self.psi[term].sqrt();
                (0..count).for_each(|c| add(&mut draws.error, c, scratch[c] * sd));
            }
        }

        let negligible = Lanes::splat(replay.negligible_variance(t));
        let stand_in = Lanes::splat(replay.variances.g2[t]);
        vectorised!(for at in (0..count * LANES).step_by(LANES) {
            let unit = (Lanes::load(&draws.unit[at..]) * (1.0 / usual)).sqrt();
            let (variance, per_unit) = (Lanes::load(&draws.scale[at..]), unit.recip());
            let scale = negligible.below(variance).select(variance, stand_in).sqrt();
            unit.store(&mut draws.unit[at..]);
            (scale * per_unit).store(&mut draws.scale[at..]);
            (Lanes::load(&draws.delta[at..]) * per_unit).store(&mut draws.delta[at..]);
            if replay.view.joint {
                (Lanes::load(&draws.error[at..]) * per_unit).store(&mut draws.error[at..]);
            }
        });
    }
}
