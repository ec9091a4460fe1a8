//! The model Y = Xβ + Zv + e without its response, and the targets to predict.
//!
//! The variance parameters ψ are listed term by term: the packed lower triangle
//! of the term's covariance, then its shape parameters. The residual variance
//! (if estimated) and the residual's shape parameters come last.

mod basis;
mod precision;
mod process;
mod targets;

pub use basis::Basis;
pub use precision::{Precision, Structure, RHO_LIMIT};
pub use process::Process;
pub use targets::{TargetRows, Targets};

use crate::math::rows::Rows;
use crate::math::small::packed_len;
use std::ops::Range;

/// Random effects with covariance Q⁻¹ ⊗ G: Q across `levels`, G among the `dim` effects of one.
pub struct Term {
    pub levels: usize,
    pub dim: usize,
    pub precision: Precision,
    /// Its columns of Z, level by level.
    pub effects: Range<usize>,
    /// The places in ψ of G and of Q's parameters.
    pub covariance: Range<usize>,
    pub shape: Range<usize>,
}

/// Errors with covariance σ² V^½ Q⁻¹ V^½, for a diagonal V.
pub struct Residual {
    pub variances: Vec<f64>,
    pub precision: Precision,
    /// The place in ψ of σ², which is 1 if it has none.
    pub scale: Option<usize>,
    pub shape: Range<usize>,
}

pub struct Design {
    pub x: Basis,
    pub z: Rows,
    pub terms: Vec<Term>,
    pub residual: Residual,
    /// Whether β is estimated by ordinary least squares.
    pub ols: bool,
}

impl Design {
    /// `terms` holds each term's `dim` and precision, in the order of Z's columns.
    pub fn new(
        x: Basis,
        z: Rows,
        terms: Vec<(usize, Precision)>,
        residual: (Vec<f64>, Precision),
        estimate_scale: bool,
        ols: bool,
    ) -> Self {
        let take = |next: &mut usize, count: usize| {
            *next += count;
            *next - count..*next
        };
        let (mut effect, mut parameter) = (0, 0);
        let terms = terms
            .into_iter()
            .map(|(dim, precision)| Term {
                levels: precision.size(),
                dim,
                effects: take(&mut effect, dim * precision.size()),
                covariance: take(&mut parameter, packed_len(dim)),
                shape: take(&mut parameter, precision.shape_count()),
                precision,
            })
            .collect();
        assert!(effect == z.width() && z.height() == x.height() && residual.0.len() == x.height());
        let (variances, precision) = residual;
        let scale = estimate_scale.then(|| take(&mut parameter, 1).start);
        let shape = take(&mut parameter, precision.shape_count());
        Design { x, z, terms, residual: Residual { variances, precision, scale, shape }, ols }
    }

    pub fn n(&self) -> usize {
        self.z.height()
    }

    pub fn p(&self) -> usize {
        self.x.width()
    }

    pub fn q(&self) -> usize {
        self.z.width()
    }

    /// The length of ψ.
    pub fn k(&self) -> usize {
        self.residual.shape.end
    }

    pub fn residual_scale(&self, psi: &[f64]) -> f64 {
        self.residual.scale.map_or(1.0, |at| psi[at])
    }
}

/// The median of the positive values, or 1: a unit that makes the numerics free of scale.
pub fn typical(values: impl Iterator<Item = f64>) -> f64 {
    let mut positive: Vec<f64> = values.filter(|&value| value > 0.0).collect();
    match positive.len() {
        0 => 1.0,
        count => *positive.select_nth_unstable_by(count / 2, f64::total_cmp).1,
    }
}
