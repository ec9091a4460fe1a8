//! Each cell's law over the replicates. Only its own group's counts are drawn again.
//!
//! An effect has a normal score under the refitted parameters, which is the pivot, and one under
//! the true ones. The second is very nearly a line in the first, and is taken through the two
//! points where the pivot is about ±2.

use super::replicate::{Refits, Simulator, SCORES};
use super::CountScheme;
use crate::control::Control;
use crate::error::Result;
use crate::law::{Law, Skewed};
use crate::math::lanes::{weighted_sum, Lanes, LANES, LANE_BYTES};
use crate::model::counts::EXACT_MODE;
use crate::replicate::{Layout, Replicates, Resampler};
use crate::scheme::rates::BETA;
use crate::scheme::{Block, BlockVisitor, Bootstrap, Fitted, Reader, View};
use std::borrow::Cow;
use std::sync::OnceLock;

pub struct CountBootstrap<'a> {
    pub scheme: &'a CountScheme,
    pub fitted: &'a Fitted,
}

impl Bootstrap for CountBootstrap<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        Ok(Box::new(Refits::new(self.scheme, self.fitted, control)?))
    }

    fn replay(
        &self,
        replicates: &Replicates,
        view: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let (scheme, records) = (self.scheme, &replicates.records);
        let shared = scheme.cells.per_effect.iter().filter(|&&cells| cells > 1).count();
        let lanes = records.chunk_count() * (4 * shared + 12 * control.threads());
        control.reserve("draws", LANE_BYTES * lanes as f64)?;
        let replay = Replay {
            scheme,
            replicates,
            order,
            is_joint: view.joint,
            simulator: Simulator::new(scheme, self.fitted, control)?,
            refits: records.by_chunk(BETA).zip(records.by_chunk(Layout::PARAMETERS)).collect(),
            kept: scheme.cells.per_effect.iter().map(|_| OnceLock::new()).collect(),
        };
        visit(order, &replay)
    }
}

struct Replay<'a> {
    scheme: &'a CountScheme,
    replicates: &'a Replicates,
    order: &'a [usize],
    is_joint: bool,
    simulator: Simulator<'a>,
    /// Each chunk's β* and σ²*.
    refits: Vec<(&'a [Lanes], &'a [Lanes])>,
    /// The lines of the effects that several cells have.
    kept: Vec<OnceLock<Vec<Line>>>,
}

/// For a cell at its group's mean row, the true score is `delta` + `scale` × pivot.
#[derive(Clone, Copy)]
struct Line {
    delta: Lanes,
    scale: Lanes,
    /// The true score's slope in the effect, and that effect's true mode.
    slope: Lanes,
    mode: Lanes,
}

impl Replay<'_> {
    fn lines(&self, effect: usize) -> Vec<Line> {
        let Simulator { model, solution, .. } = &self.simulator;
        let Some(group) = model.of_effect[effect] else {
            let slope = Lanes::splat(solution.variance.sqrt().recip());
            let line = |variance: Lanes| Line {
                delta: Lanes::ZERO,
                scale: variance.sqrt() * slope,
                slope,
                mode: Lanes::ZERO,
            };
            return self.refits.iter().map(|refit| line(refit.1[0])).collect();
        };
        let (size, centre) = (model.groups[group].rows.len(), model.centre(group));
        let [mut counts, mut true_odds, mut odds] = [(); 3].map(|()| vec![Lanes::ZERO; size]);
        let mut normals = vec![Lanes::ZERO; self.refits.len()];
        self.simulator.effects(group).fill(&mut normals);
        let truth = (&solution.beta[..], Lanes::splat(solution.variance.recip()));
        let line = |(chunk, &(beta, variance)): (usize, &(&[Lanes], &[Lanes]))| {
            let effects = self.simulator.draw(group, chunk, normals[chunk], &mut counts);
            vectorised!({
                let exact =
                    model.posterior(group, &counts, truth, (effects, EXACT_MODE), &mut true_odds);
                let shift = weighted_sum(centre, beta) - weighted_sum(centre, truth.0);
                let (refit, start) =
                    ((beta, variance[0].recip()), (exact.mode - shift, EXACT_MODE));
                let refitted = model.posterior(group, &counts, refit, start, &mut odds);
                let skew = refitted.skew().max(-Lanes::ONE).min(Lanes::ONE);
                let (low, width) = (refitted.mode - (skew + 2.0) * refitted.sd, refitted.sd * 4.0);
                let (pivot, score) = (refitted.score(low), exact.score(low + shift));
                let rise = exact.score(low + width + shift) - score;
                let scale = rise / (refitted.score(low + width) - pivot);
                Line { delta: score - scale * pivot, scale, slope: rise / width, mode: exact.mode }
            })
        };
        self.refits.iter().enumerate().map(line).collect()
    }

    fn fill(&self, t: usize, law: &mut Skewed) {
        let (cells, Simulator { model, solution, key, .. }) = (&self.scheme.cells, &self.simulator);
        let effect = cells.effects[t];
        let lines = match cells.per_effect[effect] {
            1 => Cow::Owned(self.lines(effect)),
            _ => Cow::Borrowed(&self.kept[effect].get_or_init(|| self.lines(effect))[..]),
        };
        let mut apart = cells.x(t).to_vec();
        if let Some(group) = model.of_effect[effect] {
            apart.iter_mut().zip(model.centre(group)).for_each(|(x, centre)| *x -= centre);
        }
        let (level, unsampled) = (cells.level(t, &solution.beta), self.scheme.pooled.unsampled(t));
        let [mut own, mut counted] =
            [(); 2].map(|()| vec![Lanes::ZERO; usize::from(self.is_joint) * lines.len()]);
        key.child(SCORES).child(effect).fill(&mut own);
        cells.unsampled_key(t, *key).fill(&mut counted);
        vectorised!(for (chunk, line) in lines.iter().enumerate() {
            let shift =
                weighted_sum(&apart, self.refits[chunk].0) - weighted_sum(&apart, &solution.beta);
            // Counting the unsampled units adds this variance, in the true score's units.
            let noise = match unsampled {
                Some(units) => {
                    line.slope * line.slope
                        / (model.family.moments((level + line.mode).exp()).1 * units)
                }
                None => Lanes::ZERO,
            };
            let (at, shrunk) = (chunk * LANES, (noise + 1.0).sqrt().recip());
            ((line.delta + shift * line.slope) * shrunk).store(&mut law.delta[at..]);
            ((line.scale * line.scale + noise).sqrt() * shrunk).store(&mut law.scale[at..]);
            if self.is_joint {
                ((own[chunk] + counted[chunk] * noise.sqrt()) * shrunk).store(&mut law.score[at..]);
                (line.slope * shrunk).recip().store(&mut law.unit[at..]);
            }
        });
        for values in [&mut law.delta, &mut law.scale, &mut law.score, &mut law.unit] {
            self.replicates.leave_out_failed(values);
        }
    }
}

impl Block for Replay<'_> {
    fn reader(&self) -> Box<dyn Reader + '_> {
        let [delta, scale, score, unit] = [(); 4].map(|()| vec![0.0; self.refits.len() * LANES]);
        Box::new((self, Skewed { delta, scale, score, unit, count: self.replicates.usable() }))
    }
}

impl Reader for (&Replay<'_>, Skewed) {
    fn law(&mut self, i: usize) -> Option<&dyn Law> {
        let (replay, law) = self;
        if replay.scheme.pooled.unsampled(replay.order[i]) == Some(0.0) {
            return None;
        }
        replay.fill(replay.order[i], law);
        Some(law)
    }
}
