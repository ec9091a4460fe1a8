//! One target's draws over all replicates. Each group has its own streams, so
//! only the groups that the target touches are drawn again.

use super::oneway::{BETA, BETA_SHIFT, EFFECTS, MEANS, NOISE};
use super::replay::{Replay, Source};
use crate::law::Draws;
use crate::math::lanes::{splat_all, weighted_sum, Lanes, LANES};
use crate::math::small::quadratic_form;
use crate::model::oneway::{beta_loading, sampled, unsampled, Information, OneWay};
use crate::replicate::Layout;
use crate::scheme::Centre;
use std::sync::OnceLock;

pub struct Replayer<'a> {
    model: &'a OneWay,
    replay: &'a Replay<'a>,
    /// Each chunk's (a*, s²*).
    refits: Vec<(Lanes, Lanes)>,
    /// Each chunk's β*, and its distance from the GLS estimate at the true ψ. Every target reads
    /// them all, one kind at a time, so they are stored apart.
    betas: Vec<Lanes>,
    shifts: Vec<Lanes>,
    /// Each chunk's (X'WX)⁻¹, made only if some target has no random part.
    inverses: OnceLock<Vec<Information>>,
    a: f64,
    s: f64,
}

impl<'a> Replayer<'a> {
    pub fn new(model: &'a OneWay, replay: &'a Replay) -> Self {
        let records = &replay.replicates.records;
        let refits =
            records.by_chunk(Layout::PARAMETERS).map(|psi| model.internal_lanes(psi)).collect();
        let kept = |name| records.by_chunk(name).flatten().copied().collect();
        let (betas, shifts) = (kept(BETA), kept(BETA_SHIFT));
        let (a, s2) = model.internal(&replay.fitted.parameters);
        Replayer {
            model,
            replay,
            refits,
            betas,
            shifts,
            inverses: OnceLock::new(),
            a,
            s: s2.sqrt(),
        }
    }

    fn fill_target(&self, t: usize, draws: &mut Draws, normals: &mut [Lanes]) {
        let (groups, targets) = (&self.model.groups, self.replay.targets);
        let mut loading = vec![0.0; groups.p()];
        beta_loading(groups, targets, t, self.a, &mut loading);
        let (unsampled, noise) =
            (unsampled(groups, targets, t), targets.noise_variance(t) / groups.unit);
        // `scale` holds the variance over s²* until the end.
        vectorised!(for (c, &(a, _)) in self.refits.iter().enumerate() {
            weighted_sum(&loading, &self.shifts[c * loading.len()..])
                .store(&mut draws.delta[c * LANES..]);
            (a * unsampled + noise).store(&mut draws.scale[c * LANES..]);
        });
        for (group, k) in sampled(groups, targets, t) {
            self.add_group(group, k, draws, normals);
        }
        self.finish_scale(t, draws);
        if self.replay.view.joint {
            self.draw_errors(t, &loading, draws, normals);
        }
    }

    fn add_group(&self, group: usize, k: f64, draws: &mut Draws, normals: &mut [Lanes]) {
        let groups = &self.model.groups;
        let (d, x): (f64, Vec<f64>) =
            (groups.d[group], groups.x.row(group).iter().copied().collect());
        let (mean_sd, true_shrinkage) = (self.s * (self.a + d).sqrt(), self.a / (self.a + d));
        self.replay.fitted.key.child(MEANS).child(group).fill(normals);
        vectorised!(for (c, &(a, _)) in self.refits.iter().enumerate() {
            let residual = normals[c] * mean_sd - weighted_sum(&x, &self.betas[c * x.len()..]);
            let (shrinkage, variance) = match self.replay.view.centre {
                Centre::Eblup => {
                    let shrinkage = a / (a + d);
                    (shrinkage, shrinkage * d)
                }
                Centre::Synthetic => (Lanes::ZERO, a),
            };
            let (delta, scale) = (&mut draws.delta[c * LANES..], &mut draws.scale[c * LANES..]);
            (Lanes::load(delta) + (shrinkage - true_shrinkage) * residual * k).store(delta);
            (Lanes::load(scale) + variance * (k * k)).store(scale);
        });
    }

    fn finish_scale(&self, t: usize, draws: &mut Draws) {
        let negligible = Lanes::splat(self.replay.negligible_variance(t));
        vectorised!(for (c, &(_, s2)) in self.refits.iter().enumerate() {
            let scale = &mut draws.scale[c * LANES..];
            let mut variance = Lanes::load(scale) * s2;
            let has_random_part = negligible.below(variance);
            if (!has_random_part).any() {
                variance = has_random_part.select(variance, self.beta_variance(t, c) * s2);
            }
            variance.sqrt().store(scale);
        });
    }

    /// g2 over s², at a chunk's refits.
    #[cold]
    fn beta_variance(&self, t: usize, chunk: usize) -> Lanes {
        let (groups, targets) = (&self.model.groups, self.replay.targets);
        let inverses = self.inverses.get_or_init(|| {
            self.refits.iter().map(|refit| Information::at(groups, refit.0)).collect()
        });
        let (a, mut loading) = (self.refits[chunk].0, splat_all(targets.fixed(t)));
        for (i, k) in sampled(groups, targets, t) {
            let shrunk = a / (a + groups.d[i]) * k;
            loading
                .iter_mut()
                .enumerate()
                .for_each(|(j, value)| *value -= shrunk * groups.x[(i, j)]);
        }
        quadratic_form(&inverses[chunk].inverse, &loading)
    }

    /// T* − μ̂*: the effects are drawn given y*, from streams that all targets share.
    fn draw_errors(&self, t: usize, loading: &[f64], draws: &mut Draws, normals: &mut [Lanes]) {
        let (groups, targets, key) =
            (&self.model.groups, self.replay.targets, self.replay.fitted.key);
        vectorised!(for c in 0..self.refits.len() {
            let (beta, shift) =
                (&self.betas[c * loading.len()..], &self.shifts[c * loading.len()..]);
            let error = weighted_sum(loading, shift)
                - weighted_sum(loading, beta)
                - Lanes::load(&draws.delta[c * LANES..]);
            error.store(&mut draws.error[c * LANES..]);
        });
        let effects = targets.random.row(t).map(|(effect, k)| {
            let d = groups.of_effect[effect].map(|group| groups.d[group as usize]);
            (EFFECTS, effect, k * (self.a * d.map_or(1.0, |d| d / (self.a + d))).sqrt())
        });
        let noise =
            targets.noise.row(t).map(|(unit, loading)| (NOISE, unit, loading / groups.unit.sqrt()));
        for (stream, row, loading) in effects.chain(noise) {
            key.child(stream).child(row).fill(normals);
            vectorised!(
                for (error, &normal) in draws.error.chunks_exact_mut(LANES).zip(&*normals) {
                    (Lanes::load(error) + normal * (loading * self.s)).store(error);
                }
            );
        }
    }
}

impl Source for Replayer<'_> {
    fn fill(&self, _: usize, t: usize, draws: &mut Draws, normals: &mut Vec<Lanes>) {
        normals.resize(self.refits.len(), Lanes::ZERO);
        self.fill_target(t, draws, normals);
    }
}
