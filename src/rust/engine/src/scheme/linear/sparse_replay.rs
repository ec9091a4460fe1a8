//! The draws of a block of targets: one factorisation for each chunk of replicates.

use super::replay::{Replay, Source};
use super::sparse::{DATA, NOISE};
use crate::control::Control;
use crate::design::Process;
use crate::error::Result;
use crate::law::Draws;
use crate::math::lanes::{Lanes, LANES, LANE_BYTES};
use crate::model::sparse::{Plan, Simulation, Solution, Sparse, System};
use crate::replicate::Layout;
use crate::scheme::Centre;

/// The most memory for one block's draws. More targets cost another pass over the replicates.
const BLOCK_BYTES: f64 = 5e8;

fn bytes_per_target(replay: &Replay) -> f64 {
    let fields = if replay.view.joint { 3.0 } else { 2.0 };
    LANE_BYTES * fields * replay.replicates.records.chunk_count() as f64
}

/// The most targets in a block.
pub fn capacity(replay: &Replay, control: Control) -> usize {
    ((BLOCK_BYTES.min(0.5 * control.memory_limit()) / bytes_per_target(replay)) as usize)
        .clamp(1, 1 << 17)
}

/// One chunk's values for each target of a block, as in [`Draws`].
struct ChunkDraws {
    delta_and_scale: Vec<[Lanes; 2]>,
    error: Vec<Lanes>,
}

pub struct Replayed(Vec<ChunkDraws>);

/// What every chunk needs.
struct Shared<'a> {
    model: &'a Sparse,
    replay: &'a Replay<'a>,
    block: &'a [usize],
    plan: Plan,
    process: Process<'a>,
    at_truth: System<'a>,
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

impl Replayed {
    pub fn new(model: &Sparse, replay: &Replay, block: &[usize], control: Control) -> Result<Self> {
        let systems = (control.threads() + 1) as f64 * System::bytes(model);
        control.reserve("draws", block.len() as f64 * bytes_per_target(replay) + systems)?;
        let psi = &replay.fitted.parameters;
        let shared = Shared {
            model,
            replay,
            block,
            plan: Plan::new(model, replay.targets, block, control)?,
            process: Process::new(&model.design, psi, control)?,
            at_truth: model.system_at(psi, control)?,
            negligible: block.iter().map(|&t| replay.negligible_variance(t)).collect(),
        };
        let scratch = || Scratch {
            system: System::new(model),
            simulation: Simulation::new(model),
            best: shared.at_truth.new_solution(),
            refitted: shared.at_truth.new_solution(),
            variances: vec![Lanes::ZERO; block.len()],
        };
        let refits: Vec<&[Lanes]> =
            replay.replicates.records.by_chunk(Layout::PARAMETERS).collect();
        control.begin(refits.len());
        let chunks = control.map(refits.len(), scratch, |scratch, chunk| {
            shared.solve(chunk, refits[chunk], scratch, control)?;
            let error = if replay.view.joint { shared.errors(chunk, scratch) } else { Vec::new() };
            let delta_and_scale = shared.deltas_and_scales(refits[chunk], scratch, control)?;
            control.advance(1);
            Ok(ChunkDraws { delta_and_scale, error })
        })?;
        Ok(Replayed(chunks))
    }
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
        system.factor_at(psi, control)?;
        system.solve(response, response.ols.as_deref(), refitted);
        if self.replay.view.centre == Centre::Synthetic {
            refitted.effects[..self.model.design.q()].fill(Lanes::ZERO);
            system.factor_prior(control)?;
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
            for (difference, &effect) in best.effects.iter_mut().zip(&refitted.effects) {
                *difference = effect - *difference;
            }
            for (i, &variance) in variances.iter().enumerate() {
                lacks_random_part |= (!Lanes::splat(self.negligible[i]).below(variance)).any();
                out.push([self.plan.loadings.dot_lanes(i, &best.effects), variance.sqrt()]);
            }
        });
        if lacks_random_part {
            if self.replay.view.centre == Centre::Synthetic {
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

impl Source for Replayed {
    fn fill(&self, i: usize, _: usize, draws: &mut Draws, _: &mut Vec<Lanes>) {
        vectorised!(for (c, chunk) in self.0.iter().enumerate() {
            let [delta, scale] = chunk.delta_and_scale[i];
            delta.store(&mut draws.delta[c * LANES..]);
            scale.store(&mut draws.scale[c * LANES..]);
            if let Some(error) = chunk.error.get(i) {
                error.store(&mut draws.error[c * LANES..]);
            }
        })
    }
}
