//! Fitting and predicting with a mixed model. Nothing here knows of the bootstrap.

pub mod census;
pub mod counts;
pub mod laplace;
pub mod nested;
pub mod oneway;
pub mod predict;
pub mod smoothing;
pub mod sparse;

use crate::control::Control;
use crate::design::{Design, Targets};
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::math::lanes::Lanes;
use nalgebra::{DMatrix, DVector};
use std::sync::Arc;

/// Generalised least squares at given variance parameters, with Σ = Var(Y).
pub struct Gls {
    pub beta: DVector<f64>,
    pub covariance: DMatrix<f64>,
    /// log det Σ + r'Σ⁻¹r.
    pub deviance: f64,
    /// log det X'Σ⁻¹X.
    pub log_det_information: f64,
}

/// The variances of each target's prediction error, with ψ known. Where some coefficients are
/// shrunk, their error and β's cannot be told apart. Both are then in `prior` and `g1`, and g2 is 0.
#[derive(Default)]
pub struct Variances {
    /// Without the data, β known.
    pub prior: Vec<f64>,
    /// Given the data, β known: σ²_T of eq. 3.3.
    pub g1: Vec<f64>,
    /// What estimating β adds.
    pub g2: Vec<f64>,
}

impl Variances {
    /// g1 + g2.
    pub fn total(&self, t: usize) -> f64 {
        self.g1[t] + self.g2[t]
    }
}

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
}

/// The fastest implementation for a design.
pub enum Path {
    OneWay(Arc<oneway::OneWay>),
    Sparse(Box<sparse::Sparse>),
}

impl Path {
    pub fn new(design: Design, control: Control) -> Result<Self> {
        Ok(match oneway::Groups::new(&design, control)? {
            Some(groups) => Path::OneWay(Arc::new(oneway::OneWay { design, groups })),
            None => Path::Sparse(Box::new(sparse::Sparse::new(design, control)?)),
        })
    }

    pub fn model(&self) -> &dyn Model {
        match self {
            Path::OneWay(model) => &**model,
            Path::Sparse(model) => &**model,
        }
    }
}
