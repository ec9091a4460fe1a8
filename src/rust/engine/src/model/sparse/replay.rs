//! The draws of a block of targets: one factorisation for each chunk of replicates.

use super::system::System;
use super::variance::Plan;
use super::{Simulation, Sparse, DATA, NOISE};
use crate::bootstrap::{Centre, Replay, PSI_AT};
use crate::control::Control;
use crate::design::Process;
use crate::error::Result;
use crate::math::lanes::{Lanes, LANES, LANE_BYTES};
use crate::model::DrawSource;

/// The most memory for one block's draws. More targets cost another pass over the replicates.
const BLOCK_BYTES: f64 = 5e8;

/// δ and σ̂*, and the error if the draws are joint.
fn fields(replay: &Replay) -> usize {
    2 + usize::from(replay.joint)
}

fn bytes_per_target(replay: &Replay) -> f64 {
    LANE_BYTES * (fields(replay) * replay.replicates.chunk_count()) as f64
}

pub fn capacity(replay: &Replay, control: Control) -> usize {
    ((BLOCK_BYTES.min(0.5 * control.memory_limit()) / bytes_per_target(replay)) as usize)
        .clamp(1, 1 << 17)
}

pub fn replay<'a>(
    model: &'a Sparse,
    replay: &'a Replay,
    block: &'a [usize],
    control: Control,
) -> Result<DrawSource<'a>> {
    let (design, truth, width) = (&model.design, replay.truth, fields(replay));
    control.reserve(
        "draws",
        block.len() as f64 * bytes_per_target(replay)
            + (control.threads() + 1) as f64 * System::bytes(model),
    )?;
    let (plan, process) = (
        Plan::new(model, replay.targets, block, control)?,
        Process::new(design, &truth.psi, control)?,
    );
    let at_truth = model.system_at(&truth.psi, control)?;
    let negligible: Vec<f64> = block.iter().map(|&t| replay.negligible_variance(t)).collect();
    let (error_sd, noise_key) = (design.residual_scale(&truth.psi).sqrt(), truth.key.child(NOISE));

    let scratch = || {
        (
            System::new(model),
            Simulation::new(model),
            at_truth.new_solution(),
            at_truth.new_solution(),
            vec![Lanes::ZERO; block.len()],
        )
    };
    control.begin(replay.replicates.chunk_count());
    let chunks = control.map(
        replay.replicates.chunk_count(),
        scratch,
        |(system, simulation, blup, refitted, variances), chunk| {
            simulation.draw(model, &process, truth.key.child(DATA).child(chunk));
            let (response, psi) =
                (&simulation.response, &replay.replicates.record(chunk)[PSI_AT..]);
            at_truth.solve(response, None, blup);
            system.factor_at(psi, control)?;
            system.solve(response, response.ols.as_deref(), refitted);
            if replay.centre == Centre::Synthetic {
                refitted.effects[..design.q()].fill(Lanes::ZERO);
                system.factor_prior(control)?;
            }
            plan.conditional_variances(system, variances, control)?;

            let mut out = Vec::with_capacity(width * block.len());
            let mut lacks_random_part = false;
            vectorised!({
                for (difference, &effect) in blup.effects.iter_mut().zip(&refitted.effects) {
                    *difference = effect - *difference;
                }
                for (i, (&t, &variance)) in block.iter().zip(variances.iter()).enumerate() {
                    lacks_random_part |= (!Lanes::splat(negligible[i]).below(variance)).any();
                    out.push(plan.loadings.dot_lanes(i, &blup.effects));
                    out.push(variance.sqrt());
                    if replay.joint {
                        let mut error = replay.targets.random.dot_lanes(t, &simulation.effects)
                            - plan.loadings.dot_lanes(i, &refitted.effects);
                        for (unit, loading) in replay.targets.noise.row(t) {
                            error += noise_key.child(unit).normals(chunk) * (loading * error_sd);
                        }
                        out.push(error);
                    }
                }
            });
            if lacks_random_part {
                if replay.centre == Centre::Synthetic {
                    system.factor_at(psi, control)?;
                }
                let mut g2 = variances.clone();
                plan.beta_variances(system, refitted, &mut g2);
                for (i, scale) in out.iter_mut().skip(1).step_by(width).enumerate() {
                    *scale = Lanes::splat(negligible[i])
                        .below(variances[i])
                        .select(*scale, g2[i].sqrt());
                }
            }
            control.advance(1);
            Ok(out)
        },
    )?;
    Ok(Box::new(move |i, draws| {
        vectorised!(for (c, chunk) in chunks.iter().enumerate() {
            chunk[i * width].store(&mut draws.delta[c * LANES..]);
            chunk[i * width + 1].store(&mut draws.scale[c * LANES..]);
            if replay.joint {
                chunk[i * width + 2].store(&mut draws.error[c * LANES..]);
            }
        })
    }))
}
