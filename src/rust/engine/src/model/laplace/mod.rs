//! Binomial or Poisson counts with any random terms, by Laplace's approximation.
//!
//! The linear predictor is η = offset + Xβ + ZΛu, with u ~ N(0, Q⁻¹). At the mode of u, the deviance is
//! −2 log p(y | η) + u'Qu − log det Q + log det C, where C = Λ'Z'WZΛ + Q and W is the counts' variance.

mod average;
mod composites;
mod copula;
mod equations;
mod fit;
mod gradient;
mod level;
mod lines;
mod marginal;
mod mode;
mod moments;
mod posterior;
mod rows;
mod shrunk;
#[cfg(test)]
mod tests;

pub use average::Averages;
pub use copula::Copula;
pub use fit::{Refits, Sample, Search};
pub use level::Total;
pub use lines::Line;
pub use marginal::Marginal;
pub use mode::Mode;
pub use moments::Moments;
pub use posterior::Posterior;
pub use rows::{Merged, Predictors};

use super::counts::Family;
use super::sparse::rules::Rules;
use super::sparse::{Sparse, System};
use crate::control::Control;
use crate::design::{Basis, Composites, Design, DesignRows, Precision, TermRows, Working};
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::math::columns::column;
use crate::math::lanes::{weighted_sum, Lanes, LANE_BYTES};
use crate::math::rows::Rows;
use equations::Equations;
use nalgebra::DMatrix;
use shrunk::Shrunk;
use std::sync::Arc;

/// Added to the linear model's variances, so that huge counts cost its equations few digits.
const LEAST_VARIANCE: f64 = 1e-7;

/// Some rows' linear predictors, in the engine's terms.
pub struct Loadings {
    /// A column for each row.
    x: DMatrix<f64>,
    offset: Vec<f64>,
    z: Rows,
    /// (z'v)² is this times the products of [`Equations`]' pairs of effects.
    pairs: Rows,
    /// Z as the user has it.
    pub stated: Rows,
}

impl Loadings {
    pub fn count(&self) -> usize {
        self.offset.len()
    }

    #[inline(always)]
    fn fixed(&self, i: usize, beta: &[Lanes]) -> Lanes {
        weighted_sum(column(&self.x, i), beta) + self.offset[i]
    }

    /// For effects as the user has them, with their composites.
    #[inline(always)]
    pub fn predictor(&self, i: usize, beta: &[Lanes], effects: &[Lanes]) -> Lanes {
        self.fixed(i, beta) + self.stated.dot_lanes(i, effects)
    }
}

/// Eight sets of counts, as the likelihood weighs them.
#[derive(Clone, Default)]
pub struct Data {
    events: Vec<Lanes>,
    trials: Vec<f64>,
}

pub struct Laplace {
    pub family: Family,
    /// The linear model near the overall rate, which has the terms and their scales.
    linear: Sparse,
    pub rows: Loadings,
    pub targets: Loadings,
    /// The targets' composites as the user has them, and their effects as the engine does.
    composites: Composites,
    sums: Rows,
    pub trials: Vec<f64>,
    weights: Vec<f64>,
    /// Each row's leverage in X, with its trials for its weight.
    leverages: Vec<f64>,
    /// The user's β is this times the engine's, a unit of which moves a typical trial's η by 1.
    pub to_user: DMatrix<f64>,
    /// By term and column, the λ that gives η a variance of 1.
    units: Vec<Vec<f64>>,
    /// The terms, of one intercept each, that the targets average over.
    averaged: Vec<usize>,
    equations: Equations,
    shrunk: Option<Shrunk>,
}

impl Laplace {
    /// `rate` is the overall one, and sets only scales and the automatic floor.
    pub fn new(
        (family, rate): (Family, f64),
        (terms, averaged, working): (&[TermRows], &[usize], Option<&Working>),
        (rows, targets, composites): (&Merged, &Predictors, &Composites),
        control: Control,
    ) -> Result<Self> {
        let Merged { predictors, trials, weights, .. } = rows;
        let z = [&predictors.z, &targets.z, &composites.sums]
            .map(|z| working.map_or_else(|| z.clone(), |it| it.loadings(z)));
        if !family.variance(rate).is_normal() {
            return Err(Error::Separated);
        }
        let weighted: Vec<f64> = trials.iter().zip(weights).map(|(n, w)| n * w).collect();
        let design = DesignRows {
            x: predictors.x.clone(),
            z: z[0].clone(),
            terms: terms.to_vec(),
            variances: weighted
                .iter()
                .map(|n| LEAST_VARIANCE + 1.0 / (n * family.variance(rate)))
                .collect(),
            errors: Arc::new(Precision::identity(trials.len())),
            estimate_scale: false,
            ols: false,
        };
        let linear = Sparse::new(Design::new(design, None, control)?, control)?;
        let total: f64 = weighted.iter().sum();
        let shares: Vec<f64> = weighted.iter().map(|n| n / total).collect();
        let basis = Basis::new(predictors.x.clone(), Some(shares.clone()), control)?;
        let leverages =
            basis.q.row_iter().zip(shares).map(|(x, share)| share * x.norm_squared()).collect();

        let root = Rows::diagonal((0..linear.design.q()).map(|_| linear.layout.unit.sqrt()));
        let change = linear.equations.change_of_basis.product(&root);
        let [of_rows, of_targets, sums] = z.map(|z| z.product(&change));
        let mut z = [of_rows, of_targets.beside(&composites.of_rows)];
        let mut shrunk = Shrunk::new(&linear.design, &z);
        let sparse = shrunk.as_ref().map_or(&z, |own| &own.sparse);
        let (mut equations, mut pairs) = Equations::new(&linear, (sparse, &sums), control)?;
        shrunk.iter_mut().for_each(|own| own.add_pairs(&mut pairs, &mut equations.pair_count));
        let units = units(&linear.design, &z[0]);
        shrunk.iter().for_each(|own| z[0] = own.rows_with_parts());
        let stated =
            [(predictors, predictors.z.clone()), (targets, targets.z.beside(&composites.of_rows))];
        let mut loadings =
            stated.into_iter().zip(z).zip(pairs).map(|(((own, stated), z), pairs)| {
                let x = (&own.x * &basis.r_inverse).transpose();
                Loadings { x, offset: own.offset.clone(), z, pairs, stated }
            });
        let [rows, targets] = [(); 2].map(|()| loadings.next().expect("there are two"));
        let (trials, weights, to_user) = (trials.clone(), weights.clone(), basis.r_inverse);
        let model = Laplace {
            family,
            linear,
            rows,
            targets,
            sums,
            composites: composites.clone(),
            trials,
            weights,
            leverages,
            to_user,
            units,
            averaged: averaged.to_vec(),
            equations,
            shrunk,
        };
        model.reserve_modes(control)?;
        Ok(model)
    }

    pub fn design(&self) -> &Design {
        &self.linear.design
    }

    pub fn p(&self) -> usize {
        self.to_user.nrows()
    }

    /// Puts the composites after effects as the user has them.
    pub fn add_composites(&self, effects: &mut Vec<Lanes>) {
        composites::append(&self.composites.sums, effects);
    }

    fn rules(&self, estimator: &Estimator) -> Rules<'_> {
        Rules::bounded(&self.linear, estimator, &self.units)
    }

    /// Room for two of [`Mode`] on each thread.
    fn reserve_modes(&self, control: Control) -> Result<()> {
        let Equations { pattern, pair_count, .. } = &self.equations;
        let lanes = 2 * pattern.rows.len()
            + 3 * pair_count
            + 10 * self.rows.count()
            + self.design().shrunk().len().pow(2)
            + (8 + 2 * self.p()) * pattern.size();
        let bytes = LANE_BYTES * lanes as f64 + System::bytes(&self.linear);
        control.reserve("factor", bytes * (2 * control.threads() + 1) as f64)
    }

    /// The adjusted likelihood has half an event more for each coefficient, and half a failure, spread
    /// by leverage as in Firth's (1993). Then no coefficient is infinite.
    pub fn weigh(&self, counts: &[Lanes], is_adjusted: bool, data: &mut Data) {
        let extra = |i: usize| if is_adjusted { self.leverages[i] } else { 0.0 };
        let (rows, added) = (0..counts.len(), self.family.added_trials());
        data.events.clear();
        data.events.extend(rows.clone().map(|i| counts[i] * self.weights[i] + 0.5 * extra(i)));
        data.trials.clear();
        data.trials.extend(rows.map(|i| self.trials[i] * self.weights[i] + added * extra(i)));
    }
}

/// One over the root mean square of each column of each term's Z.
fn units(design: &Design, z: &Rows) -> Vec<Vec<f64>> {
    let mut squares = vec![0.0; design.q()];
    z.triplets().for_each(|(_, effect, value)| squares[effect] += value * value);
    let of_term = |term: &crate::design::Term| {
        let total =
            |j: usize| squares[term.effects.clone()].iter().skip(j).step_by(term.dim).sum::<f64>();
        (0..term.dim).map(|j| (z.height() as f64 / total(j)).sqrt()).collect()
    };
    design.terms.iter().map(of_term).collect()
}
