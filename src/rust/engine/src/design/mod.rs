//! The model Y = Xβ + Zv + e without its response, and the targets to predict.

mod basis;
mod intrinsic;
mod outline;
mod precision;
mod process;
mod range;
mod targets;
mod working;

pub use basis::Basis;
pub use intrinsic::Map;
pub use outline::{Outline, Parameter, Role, Shape};
pub use precision::{Precision, Structure, RHO_LIMIT};
pub use process::Process;
pub use targets::{Composites, Repeated, TargetRows, Targets};
pub use working::Working;

use crate::control::Control;
use crate::error::Result;
use crate::math::{pattern::Constraint, rows::Rows};
use nalgebra::DMatrix;
use std::ops::Range;
use std::sync::Arc;

/// A shrunk column is empty if its sum of squares is under this share of its term's greatest.
const EMPTY: f64 = 1e-22;

/// Random effects with covariance Q⁻¹ ⊗ G: Q across `levels`, G among the `dim` effects of one.
pub struct Term {
    pub levels: usize,
    pub dim: usize,
    pub precision: Arc<Precision>,
    /// Its columns of Z, level by level.
    pub effects: Range<usize>,
    /// The places in ψ of G and of Q's parameters.
    pub covariance: Range<usize>,
    pub shape: Range<usize>,
    /// See [`TermRows`].
    pub presence: f64,
    pub is_shrunk: bool,
}

#[derive(Clone)]
pub struct TermRows {
    pub dim: usize,
    pub precision: Arc<Precision>,
    /// Under 1 for a term that is all but the same as another. Its adjustment, and the error of its
    /// variance, count by this share, so that at 0 the model is the one without it.
    pub presence: f64,
    /// Whether its effects are the coefficients of covariates. Such terms come last, and count with β
    /// in the regression. Their columns are dense, and their variance may be zero.
    pub is_shrunk: bool,
}

impl TermRows {
    pub fn new(dim: usize, precision: Arc<Precision>) -> Self {
        TermRows { dim, precision, presence: 1.0, is_shrunk: false }
    }
}

/// Errors with covariance σ² V^½ Q⁻¹ V^½, for a diagonal V.
pub struct Residual {
    pub variances: Vec<f64>,
    /// V as it was given, if some of it had to be raised to divide by.
    pub stated_variances: Option<Vec<f64>>,
    pub precision: Arc<Precision>,
    /// The place in ψ of σ², which is 1 if it has none.
    pub scale: Option<usize>,
    pub shape: Range<usize>,
}

/// The model as the user states it.
#[derive(Clone)]
pub struct DesignRows {
    pub x: DMatrix<f64>,
    pub z: Rows,
    /// In the order of Z's columns.
    pub terms: Vec<TermRows>,
    pub variances: Vec<f64>,
    pub errors: Arc<Precision>,
    pub estimate_scale: bool,
    pub ols: bool,
}

impl DesignRows {
    fn outline(&self) -> Outline {
        Outline {
            terms: self.terms.iter().map(|term| (term.dim, term.precision.shape())).collect(),
            errors: self.errors.shape(),
            estimate_scale: self.estimate_scale,
        }
    }

    /// Whether the variances are known, and each row has one independent effect of its own.
    fn is_fay_herriot(&self) -> bool {
        let has_own_effects = || {
            let mut taken = vec![false; self.z.width()];
            (0..self.z.height()).all(|i| self.z.row(i).len() == 1)
                && (self.z.triplets())
                    .all(|(_, effect, z)| z == 1.0 && !std::mem::replace(&mut taken[effect], true))
        };
        !self.estimate_scale && self.outline().is_one_way() && has_own_effects()
    }
}

pub struct Design {
    pub outline: Outline,
    pub x: Basis,
    pub z: Rows,
    pub terms: Vec<Term>,
    pub residual: Residual,
    /// Whether β is estimated by ordinary least squares.
    pub ols: bool,
    /// (Q'Q)⁻¹ for the basis Q of X.
    pub gram_inverse: DMatrix<f64>,
    /// Where the errors differ widely, roughly the effects' variance over the median error's.
    pub signal_share: Option<f64>,
}

impl Design {
    /// A response, or one like it, tunes the numerics to widely different error variances.
    pub fn new(rows: DesignRows, y: Option<&[f64]>, control: Control) -> Result<Self> {
        let range = range::Range::new(&rows, y, control)?;
        let (weights, outline) = (range.weights(&rows), rows.outline());
        // Known variances may be zero, and only a Fay-Herriot model never divides by them.
        let (variances, stated_variances) = if !rows.estimate_scale && !rows.is_fay_herriot() {
            (range.regular(&rows.variances), Some(rows.variances))
        } else {
            (rows.variances, None)
        };
        let (x, z) = (Basis::new(rows.x, weights, control)?, rows.z);

        let parameters = outline.parameters();
        // The places in ψ of a term's parameters, or the errors': first of its scale, then its shape.
        let places = |term: Option<usize>| {
            let start =
                parameters.iter().position(|one| one.term == term).unwrap_or(parameters.len());
            let own = || parameters[start..].iter().take_while(|one| one.term == term);
            let is_scale = |one: &&Parameter| {
                matches!(one.role, Role::Covariance { .. } | Role::ErrorVariance { block: 0 })
            };
            let middle = start + own().filter(is_scale).count();
            (start..middle, middle..start + own().count())
        };
        let (mut terms, mut effect) = (Vec::new(), 0);
        for (index, term) in rows.terms.into_iter().enumerate() {
            let TermRows { dim, precision, presence, is_shrunk } = term;
            let (levels, (covariance, shape)) = (precision.size(), places(Some(index)));
            let effects = effect..effect + dim * levels;
            effect = effects.end;
            terms.push(Term {
                levels,
                dim,
                precision,
                effects,
                covariance,
                shape,
                presence,
                is_shrunk,
            });
        }
        assert!(effect == z.width() && z.height() == x.height() && variances.len() == x.height());
        let (scale, shape) = places(None);
        let scale = scale.last();
        Ok(Design {
            outline,
            gram_inverse: x.gram_inverse(control)?,
            x,
            z,
            terms,
            residual: Residual {
                variances,
                stated_variances,
                precision: rows.errors,
                scale,
                shape,
            },
            ols: rows.ols,
            signal_share: range.signal_share(),
        })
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

    /// The effects of each shrunk term.
    pub fn shrunk_groups(&self) -> Vec<Range<usize>> {
        self.terms.iter().filter(|term| term.is_shrunk).map(|term| term.effects.clone()).collect()
    }

    /// The same without their last columns that are empty in the sample. With more covariates than
    /// rows, many are.
    pub fn filled_groups(&self) -> Vec<Range<usize>> {
        let mut squares = vec![0.0; self.q()];
        self.z.triplets().for_each(|(_, j, value)| squares[j] += value * value);
        let filled = |own: Range<usize>| {
            let least = EMPTY * squares[own.clone()].iter().copied().fold(0.0, f64::max);
            own.start..own.clone().rfind(|&j| squares[j] > least).map_or(own.start, |j| j + 1)
        };
        self.shrunk_groups().into_iter().map(filled).collect()
    }

    /// The effects of all shrunk terms together.
    pub fn shrunk(&self) -> Range<usize> {
        let first = self.terms.iter().find(|term| term.is_shrunk);
        first.map_or(self.q(), |term| term.effects.start)..self.q()
    }

    pub fn has_shrunk(&self) -> bool {
        !self.shrunk().is_empty()
    }

    /// The constraints among all the effects.
    pub fn constraints(&self) -> Vec<Constraint> {
        let of_term = |term: &Term| {
            let first = term.effects.start;
            let own = term.precision.map().map_or(Vec::new(), Map::constraints).into_iter();
            own.map(move |one| Constraint {
                multiplier: first + one.multiplier,
                anchor: first + one.anchor,
            })
        };
        self.terms.iter().flat_map(of_term).collect()
    }

    /// Each precision matrix, with the places of its shape in ψ.
    pub fn shapes(&self) -> impl Iterator<Item = (&Precision, Range<usize>)> {
        let terms = self.terms.iter().map(|term| (&*term.precision, term.shape.clone()));
        terms.chain([(&*self.residual.precision, self.residual.shape.clone())])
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
