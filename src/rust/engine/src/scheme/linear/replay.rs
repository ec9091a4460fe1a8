//! Each target's draws over the replicates, made on demand and not kept.

use super::predictions::Denominator;
use super::{oneway, oneway_replay, sparse, sparse_replay, Linear};
use crate::control::Control;
use crate::design::Targets;
use crate::error::Result;
use crate::law::{Draws, Law};
use crate::math::lanes::{Lanes, LANES, LANE_BYTES};
use crate::model::predict::second_order_mspe;
use crate::model::{Model, Path, Variances};
use crate::replicate::{Replicates, Resampler};
use crate::scheme::{Block, BlockVisitor, Bootstrap, Centre, Fitted, Reader, View};
use std::sync::OnceLock;

pub struct LinearBootstrap<'a> {
    scheme: &'a Linear,
    fitted: &'a Fitted,
    variances: OnceLock<Variances>,
}

impl<'a> LinearBootstrap<'a> {
    pub fn new(scheme: &'a Linear, fitted: &'a Fitted) -> Self {
        LinearBootstrap { scheme, fitted, variances: OnceLock::new() }
    }

    fn variances(&self, control: Control) -> Result<&Variances> {
        if let Some(variances) = self.variances.get() {
            return Ok(variances);
        }
        let (model, psi) = (self.scheme.model(), &self.fitted.parameters);
        let variances = model.variances(psi, &self.scheme.targets, control)?;
        Ok(self.variances.get_or_init(|| variances))
    }

    pub fn start_replay<'b>(
        &'b self,
        replicates: &'b Replicates,
        view: View,
        control: Control,
    ) -> Result<Replay<'b>> {
        let length = replicates.records.chunk_count() * LANES;
        control.reserve("draws", 64.0 * (length * control.threads()) as f64)?;
        let (targets, variances) = (&*self.scheme.targets, self.variances(control)?);
        Ok(Replay { fitted: self.fitted, replicates, targets, variances, own: variances, view })
    }
}

impl Bootstrap for LinearBootstrap<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        Ok(match &*self.scheme.path {
            Path::OneWay(model) => Box::new(oneway::Shared::new(model, self.fitted, control)?),
            Path::Sparse(model) => Box::new(sparse::Shared::new(model, self.fitted, control)?),
        })
    }

    fn replay(
        &self,
        replicates: &Replicates,
        view: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let (replay, records) =
            (&self.start_replay(replicates, view, control)?, &replicates.records);
        match &*self.scheme.path {
            Path::OneWay(model) => {
                let lanes = records.chunk_count() * records.layout.width();
                control.reserve("replicates", 2.0 * LANE_BYTES * lanes as f64)?;
                replay.show(order, &oneway_replay::Replayer::new(model, replay, control)?, visit)
            }
            Path::Sparse(model) => replay.in_blocks(order, control, visit, |block| {
                sparse_replay::chunks((model, None), replay, block, control)
            }),
        }
    }

    fn mspe_units(&self, control: Control) -> Result<Vec<f64>> {
        let (model, targets) = (self.scheme.model(), &self.scheme.targets);
        mspe_units(model, targets, self.fitted, self.variances(control)?, control)
    }
}

pub fn mspe_units(
    model: &dyn Model,
    targets: &Targets,
    fitted: &Fitted,
    variances: &Variances,
    control: Control,
) -> Result<Vec<f64>> {
    let Fitted { parameters, estimator, .. } = fitted;
    let mspe = second_order_mspe(model, parameters, estimator, targets, variances, control)?;
    let scale = |t| Denominator::new(variances, t, Centre::Eblup).scale();
    Ok(mspe.iter().enumerate().map(|(t, mspe)| mspe.sqrt() / scale(t)).collect())
}

/// The most memory for one block's draws. More targets cost another pass over the replicates.
const BLOCK_BYTES: f64 = 5e8;

pub struct Replay<'a> {
    pub fitted: &'a Fitted,
    pub replicates: &'a Replicates,
    pub targets: &'a Targets,
    /// Of the best predictor at the fitted ψ, which is the replicates' true one.
    pub variances: &'a Variances,
    /// Of the scheme's own predictor, which scale its pivot.
    pub own: &'a Variances,
    pub view: View,
}

impl Replay<'_> {
    pub fn denominator(&self, t: usize) -> Denominator {
        Denominator::new(self.own, t, self.view.centre)
    }

    pub fn negligible_variance(&self, t: usize) -> f64 {
        self.denominator(t).negligible()
    }

    /// The variance of the part of the error that is exactly normal.
    pub fn normal_variance(&self, t: usize) -> f64 {
        // The synthetic pivot varies even when D = 0, so it needs some smoothing.
        let least = match self.view.centre {
            Centre::Synthetic => 1e-4 * self.variances.prior[t],
            Centre::Eblup => 0.0,
        };
        self.variances.total(t).max(least)
    }

    pub fn show(
        &self,
        targets: &[usize],
        source: &dyn Source,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        visit(targets, &Laws { replay: self, targets, source })
    }

    /// For draws that are made a chunk of replicates at a time, for a whole block of targets.
    pub fn in_blocks(
        &self,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
        chunks: impl Fn(&[usize]) -> Result<Vec<ChunkDraws>>,
    ) -> Result<()> {
        let fields = if self.view.joint { 3.0 } else { 2.0 };
        let per_target = LANE_BYTES * fields * self.replicates.records.chunk_count() as f64;
        let capacity = (BLOCK_BYTES.min(0.5 * control.memory_limit()) / per_target) as usize;
        for block in order.chunks(capacity.clamp(1, 1 << 17)) {
            control.reserve("draws", block.len() as f64 * per_target)?;
            self.show(block, &chunks(block)?, visit)?;
        }
        Ok(())
    }
}

/// One chunk's values for each target of a block, as in [`Draws`].
pub struct ChunkDraws {
    pub delta_and_scale: Vec<[Lanes; 2]>,
    pub error: Vec<Lanes>,
}

impl Source for Vec<ChunkDraws> {
    fn fill(&self, i: usize, _: usize, draws: &mut Draws, _: &mut Vec<Lanes>) {
        vectorised!(for (c, chunk) in self.iter().enumerate() {
            let [delta, scale] = chunk.delta_and_scale[i];
            delta.store(&mut draws.delta[c * LANES..]);
            scale.store(&mut draws.scale[c * LANES..]);
            if let Some(error) = chunk.error.get(i) {
                error.store(&mut draws.error[c * LANES..]);
            }
        })
    }
}

pub trait Source: Sync {
    /// Sets δ, σ̂* and, if the replay is joint, the errors of target `t`, the `i`-th of its block.
    fn fill(&self, i: usize, t: usize, draws: &mut Draws, scratch: &mut Vec<Lanes>);
}

struct Laws<'a> {
    replay: &'a Replay<'a>,
    targets: &'a [usize],
    source: &'a dyn Source,
}

struct LawReader<'a> {
    laws: &'a Laws<'a>,
    draws: Draws,
    scratch: Vec<Lanes>,
}

impl Block for Laws<'_> {
    fn reader(&self) -> Box<dyn Reader + '_> {
        let Replay { replicates, view, .. } = self.replay;
        let zeros = || vec![0.0; replicates.records.chunk_count() * LANES];
        let error = if view.joint { zeros() } else { Vec::new() };
        let count = replicates.usable();
        let draws = Draws { delta: zeros(), scale: zeros(), error, count, ..Draws::default() };
        Box::new(LawReader { laws: self, draws, scratch: Vec::new() })
    }
}

impl Reader for LawReader<'_> {
    fn law(&mut self, i: usize) -> Option<&dyn Law> {
        let (replay, t, draws) = (self.laws.replay, self.laws.targets[i], &mut self.draws);
        let denominator = replay.denominator(t);
        if denominator.is_exact {
            return None;
        }
        self.laws.source.fill(i, t, draws, &mut self.scratch);
        let Draws { delta, scale, error, unit, .. } = draws;
        for values in [delta, scale, error, unit].into_iter().filter(|values| !values.is_empty()) {
            replay.replicates.leave_out_failed(values);
        }
        draws.normal_sd = replay.normal_variance(t).sqrt();
        draws.fitted_scale = denominator.scale();
        Some(draws)
    }
}
