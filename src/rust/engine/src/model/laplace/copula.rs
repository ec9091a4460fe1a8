//! Joint draws of the errors in all the linear predictors, given the counts.
//!
//! Near the mode the model is linear, with errors of variance 1 / W. So a draw is the error of that
//! model's best predictor, in a sample simulated from it. That takes one solve, whatever the terms.

use super::mode::{Mode, Vector, EXACT};
use super::{Data, Laplace, Loadings};
use crate::control::Control;
use crate::design::Process;
use crate::error::Result;
use crate::math::columns::column;
use crate::math::lanes::{dot, splat_all, weighted_sum, Lanes};
use crate::math::random::Key;

pub struct Copula<'a> {
    mode: Mode<'a>,
    process: Process<'a>,
    /// One over the SD of each row's error, and of each target's.
    scales: [Vec<f64>; 2],
}

/// Eight draws: the true effects as the user has them, and the estimates of the effects and of β.
pub struct Errors {
    truth: Vec<Lanes>,
    effects: Vec<Lanes>,
    beta: Vec<Lanes>,
}

impl Errors {
    #[inline(always)]
    pub(super) fn of(&self, rows: &Loadings, i: usize) -> Lanes {
        rows.stated.dot_lanes(i, &self.truth)
            - rows.z.dot_lanes(i, &self.effects)
            - weighted_sum(column(&rows.x, i), &self.beta)
    }
}

impl<'a> Copula<'a> {
    /// `mode` is already conditioned on the `data`, at `psi`.
    pub fn new(mut mode: Mode<'a>, data: &Data, psi: &[f64], control: Control) -> Result<Self> {
        let (model, mut errors) = (mode.model, splat_all(&vec![0.0; mode.model.p()]));
        let scales = [&model.rows, &model.targets].map(|rows| {
            let variances = (0..rows.count()).map(|i| mode.moments_of(rows, i, &mut errors));
            variances.map(|own| (own.g1 + own.g2).0[0].max(1e-300).sqrt().recip()).collect()
        });
        mode.tolerance = EXACT;
        mode.find(data, false, control)?;
        mode.inform();
        Ok(Copula { process: Process::new(model.design(), psi, control)?, mode, scales })
    }

    pub(super) fn model(&self) -> &'a Laplace {
        self.mode.model
    }

    pub fn draw(&self, key: Key) -> Errors {
        let (mode, model) = (&self.mode, self.model());
        let [mut truth, mut noise, mut scores] =
            [model.design().q(), model.rows.count(), model.p()].map(|size| vec![Lanes::ZERO; size]);
        key.child(0).fill(&mut truth);
        key.child(1).fill(&mut noise);
        self.process.colour(&mut truth, &mut []);
        model.add_composites(&mut truth);
        let mut vector = Vector::new(model);
        vectorised!(for (i, (row, &noise)) in mode.rows.iter().zip(&noise).enumerate() {
            let response =
                row.weight * model.rows.stated.dot_lanes(i, &truth) + row.weight.sqrt() * noise;
            model.rows.z.scatter(i, response, &mut vector.effects);
            for (score, &x) in scores.iter_mut().zip(column(&model.rows.x, i)) {
                *score += response * x;
            }
        });
        vectorised!(for (score, direction) in scores.iter_mut().zip(&mode.directions) {
            *score -= dot(&vector.effects, direction);
        });
        let (mut effects, beta) = (mode.solve(vector).effects, mode.beta_step(&scores));
        mode.follow_beta(&beta, &mut effects);
        Errors { truth, effects, beta }
    }

    /// The standard normal score of a row's error.
    #[inline(always)]
    pub(super) fn row_score(&self, i: usize, error: Lanes) -> Lanes {
        error * self.scales[0][i]
    }

    #[inline(always)]
    pub fn score(&self, t: usize, errors: &Errors) -> Lanes {
        errors.of(&self.model().targets, t) * self.scales[1][t]
    }
}
