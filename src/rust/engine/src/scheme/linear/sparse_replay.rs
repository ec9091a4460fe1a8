//! The draws of a block of targets: at most one factorisation for each chunk of replicates.

use super::replay::{ChunkDraws, Replay};
use super::sparse::{DATA, NOISE};
use crate::control::Control;
use crate::design::{Process, Targets};
use crate::error::Result;
use crate::math::lanes::Lanes;
use crate::model::sparse::{Nearby, Plan, Simulation, Solution, Sparse, System};
use crate::replicate::Layout;
use crate::scheme::Centre;

/// What every chunk needs.
struct Shared<'a> {
    model: &'a Sparse,
    replay: &'a Replay<'a>,
    block: &'a [usize],
    /// Of the model that predicts, and of the true one if that is another.
    plan: Plan<'a>,
    true_plan: Option<Plan<'a>>,
    process: Process<'a>,
    at_truth: System<'a>,
    nearby: Option<Nearby>,
    negligible: Vec<f64>,
}

struct Scratch<'a> {
    system: System<'a>,
    simulation: Simulation,
    /// At the true ψ, and at the replicates' own.
    best: Solution,
    refitted: Solution,
    variances: Vec<Lanes>,
}

/// A `working` model predicts in place of the true one.
pub fn chunks(
    (model, working): (&Sparse, Option<(&Sparse, &Targets)>),
    replay: &Replay,
    block: &[usize],
    control: Control,
) -> Result<Vec<ChunkDraws>> {
    model.reserve_systems(control.threads() + 1, control)?;
    let psi = &replay.fitted.parameters;
    let (predictor, targets) = working.unwrap_or((model, replay.targets));
    let (plan, at_truth) =
        (Plan::new(predictor, targets, block, control)?, model.system_at(psi, control)?);
    let is_plain = replay.view.centre == Centre::Eblup && !model.design.ols && working.is_none();
    let nearby = match is_plain && Nearby::suits(model) {
        true => plan.nearby(&at_truth, &replay.replicates.parameters(), control)?,
        false => None,
    };
    let shared = Shared {
        model,
        replay,
        block,
        plan,
        true_plan: working.map(|_| Plan::new(model, replay.targets, block, control)).transpose()?,
        process: Process::new(&model.design, psi, control)?,
        at_truth,
        nearby,
        negligible: block.iter().map(|&t| replay.negligible_variance(t)).collect(),
    };
    let scratch = || Scratch {
        system: System::new(predictor),
        simulation: Simulation::new(model),
        best: shared.at_truth.new_solution(),
        refitted: shared.at_truth.new_solution(),
        variances: vec![Lanes::ZERO; block.len()],
    };
    let refits: Vec<&[Lanes]> = replay.replicates.records.by_chunk(Layout::PARAMETERS).collect();
    control.begin(refits.len());
    control.map(refits.len(), scratch, |scratch, chunk| {
        shared.solve(chunk, refits[chunk], scratch, control)?;
        let error = if replay.view.joint { shared.errors(chunk, scratch) } else { Vec::new() };
        let delta_and_scale = shared.deltas_and_scales(refits[chunk], scratch, control)?;
        control.advance(1);
        Ok(ChunkDraws { delta_and_scale, error })
    })
}

impl Shared<'_> {
    /// Draws a chunk's data again, and solves for its effects and its targets' variances.
    fn solve(
        &self,
        chunk: usize,
        psi: &[Lanes],
        scratch: &mut Scratch,
        control: Control,
    ) -> Result<()> {
        let Scratch { system, simulation, best, refitted, variances } = scratch;
        simulation.draw(self.model, &self.process, self.replay.fitted.key.child(DATA).child(chunk));
        let response = &simulation.response;
        self.at_truth.solve(response, None, best);
        let weighted = self.true_plan.as_ref().map(|_| system.model.response(&simulation.y));
        let response = weighted.as_ref().unwrap_or(response);
        system.move_to(psi);
        if self
            .nearby
            .as_ref()
            .and_then(|near| near.solve(system, response, refitted, variances))
            .is_some()
        {
            variances.iter_mut().for_each(|variance| *variance *= system.point.s2);
            return Ok(());
        }
        system.factor(control)?;
        system.solve(response, response.ols.as_deref(), refitted);
        if self.replay.view.centre == Centre::Synthetic {
            refitted.effects[..self.model.design.shrunk().start].fill(Lanes::ZERO);
            return self.plan.prior_variances(system, variances, control);
        }
        self.plan.conditional_variances(system, variances, control)
    }

    fn errors(&self, chunk: usize, scratch: &Scratch) -> Vec<Lanes> {
        let (fitted, targets) = (self.replay.fitted, self.replay.targets);
        let noise_sd = self.model.design.residual_scale(&fitted.parameters).sqrt();
        let mut errors = Vec::with_capacity(self.block.len());
        vectorised!(for (i, &t) in self.block.iter().enumerate() {
            let mut error = targets.random.dot_lanes(t, &scratch.simulation.effects)
                - self.plan.loadings.dot_lanes(i, &scratch.refitted.effects);
            for (unit, loading) in targets.noise.row(t) {
                error += fitted.key.child(NOISE).child(unit).normals(chunk) * (loading * noise_sd);
            }
            errors.push(error);
        });
        errors
    }

    /// This uses up the scratch's solutions.
    fn deltas_and_scales(
        &self,
        psi: &[Lanes],
        scratch: &mut Scratch,
        control: Control,
    ) -> Result<Vec<[Lanes; 2]>> {
        let Scratch { system, best, refitted, variances, .. } = scratch;
        let mut out = Vec::with_capacity(self.block.len());
        let mut lacks_random_part = false;
        vectorised!({
            if self.true_plan.is_none() {
                for (difference, &effect) in best.effects.iter_mut().zip(&refitted.effects) {
                    *difference = effect - *difference;
                }
            }
            for (i, &variance) in variances.iter().enumerate() {
                lacks_random_part |= (!Lanes::splat(self.negligible[i]).below(variance)).any();
                let delta = match &self.true_plan {
                    None => self.plan.loadings.dot_lanes(i, &best.effects),
                    Some(plan) => {
                        self.plan.loadings.dot_lanes(i, &refitted.effects)
                            - plan.loadings.dot_lanes(i, &best.effects)
                    }
                };
                out.push([delta, variance.sqrt()]);
            }
        });
        if lacks_random_part {
            if self.replay.view.centre == Centre::Synthetic || self.nearby.is_some() {
                system.factor_at(psi, control)?;
            }
            let mut g2 = variances.clone();
            self.plan.beta_variances(system, refitted, &mut g2);
            for (i, [_, scale]) in out.iter_mut().enumerate() {
                let has_random_part = Lanes::splat(self.negligible[i]).below(variances[i]);
                *scale = has_random_part.select(*scale, g2[i].sqrt());
            }
        }
        Ok(out)
    }
}
