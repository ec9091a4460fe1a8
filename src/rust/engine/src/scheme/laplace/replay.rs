//! Each target's pivot in every replicate, whose counts are drawn again.

use super::predictions::Solved;
use super::replicate::{Drawn, Shared, Simulator};
use super::LaplaceScheme;
use crate::control::Control;
use crate::error::Result;
use crate::law::{Knots, Ranked, Scaling};
use crate::math::hinges::Hinges;
use crate::math::lanes::{splat_all, Lanes, LANES, LANE_BYTES};
use crate::model::laplace::{Data, Mode, Total};
use crate::replicate::{Layout, Replicates, Resampler};
use crate::scheme::rates::BETA;
use crate::scheme::{BlockVisitor, Bootstrap, Fitted, RankedBlock, View};

/// The most memory for the pivots of one block of targets.
const BLOCK_BYTES: f64 = 5e8;

pub struct LaplaceBootstrap<'a> {
    pub scheme: &'a LaplaceScheme,
    pub fitted: &'a Fitted,
}

impl Simulator<'_> {
    /// What `read` makes of each chunk's samples, and of their refits.
    pub fn replay<T: Send>(
        &self,
        replicates: &Replicates,
        control: Control,
        read: &(dyn Fn(&Drawn, &Data, &Mode) -> T + Sync),
    ) -> Result<Vec<T>> {
        let records = &replicates.records;
        let refits: Vec<_> =
            records.by_chunk(Layout::PARAMETERS).zip(records.by_chunk(BETA)).collect();
        let scratch = || (Drawn::default(), Data::default(), Mode::new(self.model));
        control.begin(refits.len());
        control.map(refits.len(), scratch, |(drawn, data, mode), chunk| {
            self.draw(chunk, drawn);
            self.model.weigh(&drawn.sample.counts, self.solved.posterior.is_adjusted, data);
            mode.start_at(drawn.sample.eta.iter().copied());
            mode.condition(data, refits[chunk], control)?;
            control.advance(1);
            Ok(read(drawn, data, mode))
        })
    }
}

impl Bootstrap for LaplaceBootstrap<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        Ok(Box::new(Shared::new(self.scheme, self.fitted, control)?))
    }

    fn replay(
        &self,
        replicates: &Replicates,
        _: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let (simulator, knots) =
            (Simulator::new(self.scheme, self.fitted, control)?, Knots::new(replicates.usable()));
        let (model, per_target) =
            (simulator.model, LANE_BYTES * replicates.records.chunk_count() as f64);
        let size = (BLOCK_BYTES.min(0.5 * control.memory_limit()) / per_target).max(1.0) as usize;
        let psi = splat_all(&self.fitted.parameters);
        let solved = &simulator.solved;
        let total = Total::new(model, &solved.posterior, control)?;
        for targets in order.chunks(size) {
            control.reserve("draws", per_target * targets.len() as f64)?;
            let pivots = simulator.replay(replicates, control, &|drawn, data, mode| {
                let (mut pivots, mut errors) =
                    (vec![Lanes::ZERO; targets.len()], drawn.sample.beta.clone());
                let averages = model.averages(&psi, Some(&drawn.effects));
                vectorised!(for (pivot, &t) in pivots.iter_mut().zip(targets) {
                    let truth = averages
                        .of(t, model.targets.predictor(t, &drawn.sample.beta, &drawn.effects))
                        .0;
                    *pivot = mode.moments(t, &mut errors).score(model.family, truth);
                });
                let shortfall = |total: &Total| total.shortfall(mode, data, &drawn.sample.eta);
                (pivots, total.as_ref().map_or(Lanes::ZERO, shortfall))
            })?;
            let block = Pivots { solved, replicates, knots: &knots, targets, pivots };
            visit(targets, &RankedBlock(&|i| block.law(i)))?;
        }
        Ok(())
    }
}

struct Pivots<'a> {
    solved: &'a Solved,
    replicates: &'a Replicates,
    knots: &'a Knots,
    targets: &'a [usize],
    /// By chunk: each target's pivots, and what is still to be added to its draws of η.
    pivots: Vec<(Vec<Lanes>, Lanes)>,
}

impl Pivots<'_> {
    fn law(&self, i: usize) -> Option<Ranked<'_>> {
        let Pivots { solved, replicates, knots, targets, pivots } = self;
        let (t, unit) = (targets[i], solved.unit(targets[i]));
        (unit > 0.0).then(|| {
            let (quantiles, gain) = (solved.quantiles(t, false), solved.posterior.follows_level(t));
            let (etas, scores) =
                (quantiles.hinges(), Hinges::new(&quantiles.values, &quantiles.scores));
            let mut own = Vec::with_capacity(LANES * pivots.len());
            vectorised!(for (pivots, shortfall) in pivots {
                own.extend_from_slice(&scores.at(etas.at(pivots[i]) + *shortfall * gain).0);
            });
            replicates.leave_out_failed(&mut own);
            own.truncate(replicates.usable());
            Ranked::new(own, Scaling { unit, correction: 1.0, step: 0.0 }, knots)
                .with_errors(|pivots| solved.errors_at(t, &quantiles, pivots))
        })
    }
}
