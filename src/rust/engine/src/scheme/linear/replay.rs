//! Each target's draws over the replicates, made on demand and not kept.

use super::predictions::Denominator;
use super::{oneway, oneway_replay, sparse, sparse_replay, Linear};
use crate::control::Control;
use crate::design::Targets;
use crate::error::Result;
use crate::law::{Draws, Law};
use crate::math::lanes::{Lanes, LANES, LANE_BYTES};
use crate::model::predict::second_order_mspe;
use crate::model::{Path, Variances};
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
        let (targets, variances) = (&*self.scheme.targets, self.variances(control)?);
        let replay = &Replay { fitted: self.fitted, replicates, targets, variances, view };
        let records = &replicates.records;
        control
            .reserve("draws", 64.0 * (records.chunk_count() * LANES * control.threads()) as f64)?;
        match &*self.scheme.path {
            Path::OneWay(model) => {
                let lanes = records.chunk_count() * records.layout.width();
                control.reserve("replicates", 2.0 * LANE_BYTES * lanes as f64)?;
                let source = &oneway_replay::Replayer::new(model, replay);
                visit(order, &Laws { replay, targets: order, source })
            }
            Path::Sparse(model) => {
                order.chunks(sparse_replay::capacity(replay, control)).try_for_each(|targets| {
                    let source = &sparse_replay::Replayed::new(model, replay, targets, control)?;
                    visit(targets, &Laws { replay, targets, source })
                })
            }
        }
    }

    fn mspe_units(&self, control: Control) -> Result<Vec<f64>> {
        let (Fitted { parameters, estimator, .. }, variances) =
            (self.fitted, self.variances(control)?);
        let (model, targets) = (self.scheme.model(), &self.scheme.targets);
        let mspe = second_order_mspe(model, parameters, estimator, targets, variances, control)?;
        let scale = |t| Denominator::new(variances, t, Centre::Eblup).scale();
        Ok(mspe.iter().enumerate().map(|(t, mspe)| mspe.sqrt() / scale(t)).collect())
    }
}

pub struct Replay<'a> {
    pub fitted: &'a Fitted,
    pub replicates: &'a Replicates,
    pub targets: &'a Targets,
    /// At the fitted ψ, which is the replicates' true one.
    pub variances: &'a Variances,
    pub view: View,
}

impl Replay<'_> {
    fn denominator(&self, t: usize) -> Denominator {
        Denominator::new(self.variances, t, self.view.centre)
    }

    pub fn negligible_variance(&self, t: usize) -> f64 {
        self.denominator(t).negligible()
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
        replay.replicates.leave_out_failed(&mut draws.delta);
        replay.replicates.leave_out_failed(&mut draws.scale);
        if replay.view.joint {
            replay.replicates.leave_out_failed(&mut draws.error);
        }
        // The synthetic pivot varies even when D = 0, so it needs some smoothing.
        let least = match replay.view.centre {
            Centre::Synthetic => 1e-4 * replay.variances.prior[t],
            Centre::Eblup => 0.0,
        };
        draws.normal_sd = replay.variances.total(t).max(least).sqrt();
        draws.fitted_scale = denominator.scale();
        Some(draws)
    }
}
