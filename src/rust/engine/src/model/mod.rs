//! What the bootstrap needs from a model, and the choice of the fastest one for a design.

mod oneway;
mod sparse;

use crate::bootstrap::{Draws, Replay, Truth};
use crate::control::Control;
use crate::design::{Design, Targets};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::math::lanes::Lanes;
use nalgebra::{DMatrix, DVector};
use std::sync::Arc;

pub struct Fit {
    pub psi: Vec<f64>,
    /// Whether a random-effect variance lies on its lower bound.
    pub at_bound: bool,
    /// For each term, whether the likelihood has an adjustment factor for it.
    pub adjusted: Vec<bool>,
    /// The largest of the terms' automatic floors, in the data's units.
    pub automatic_floor: f64,
}

/// Generalised least squares at given variance parameters, with Σ = Var(Y).
pub struct Gls {
    pub beta: DVector<f64>,
    pub covariance: DMatrix<f64>,
    /// log det Σ + r'Σ⁻¹r.
    pub deviance: f64,
    /// log det X'Σ⁻¹X.
    pub log_det_information: f64,
}

/// The variances of each target's prediction error, with ψ known.
#[derive(Default)]
pub struct Variances {
    /// Without the data, β known.
    pub prior: Vec<f64>,
    /// Given the data, β known: σ²_T of eq. 3.3.
    pub g1: Vec<f64>,
    /// What estimating β adds.
    pub g2: Vec<f64>,
}

/// Simulates and refits the given chunk of eight replicates, into its record.
pub type Refit<'a> = Box<dyn FnMut(usize, &mut [Lanes]) -> Result<()> + 'a>;
/// Makes a [`Refit`], with working memory of its own, for each thread.
pub type Refitter<'a> = Box<dyn Fn() -> Refit<'a> + Sync + 'a>;
/// Fills in the draws of the i-th target of a block.
pub type DrawSource<'a> = Box<dyn Fn(usize, &mut Draws) + Sync + 'a>;
/// Eight values of ψ, and their weights in an average.
pub type WeightedPsi<'a> = (&'a [Lanes], Lanes);

pub trait Model: Send + Sync {
    fn design(&self) -> &Design;

    fn fit(&self, y: &[f64], estimator: &Estimator, control: Control) -> Result<Fit>;

    fn gls(&self, y: &[f64], psi: &[f64], control: Control) -> Result<Gls>;

    /// E(v | y), from the residuals y − Xβ, averaged over values of ψ.
    fn effects(&self, residuals: &[f64], psi: &[WeightedPsi], control: Control)
        -> Result<Vec<f64>>;

    fn variances(&self, psi: &[f64], targets: &Targets, control: Control) -> Result<Variances>;

    /// What the second-order MSPE adds to g1 + g2.
    fn mspe_correction(
        &self,
        psi: &[f64],
        estimator: &Estimator,
        targets: &Targets,
        control: Control,
    ) -> Result<Vec<f64>>;

    /// The length of a replicate's record: its status, ψ*, and what `replay` wants kept.
    fn record_width(&self) -> usize;

    fn refitter<'a>(&'a self, truth: &'a Truth, control: Control<'a>) -> Result<Refitter<'a>>;

    /// The most targets that `replay` takes at once.
    fn replay_capacity(&self, replay: &Replay, control: Control) -> usize;

    /// Draws each replicate's data again and predicts a block of targets, with no refit.
    fn replay<'a>(
        &'a self,
        replay: &'a Replay,
        block: &'a [usize],
        control: Control,
    ) -> Result<DrawSource<'a>>;
}

pub fn prepare(design: Design, control: Control) -> Result<Arc<dyn Model>> {
    Ok(match oneway::Groups::new(&design, control)? {
        Some(groups) => Arc::new(oneway::OneWay { design, groups }),
        None => Arc::new(sparse::Sparse::new(design, control)?),
    })
}

#[cfg(test)]
mod tests;
