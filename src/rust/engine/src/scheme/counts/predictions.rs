//! Each cell's distribution given the counts, at the fitted parameters.

use super::CountScheme;
use crate::control::Control;
use crate::error::Result;
use crate::math::rows::Rows;
use crate::model::counts::{Remainder, Solution, Table};
use crate::replicate::Replicates;
use crate::scheme::Normal;
use crate::scheme::{Predictions, Predictor, Rule};
use crate::transform::Transform;
use nalgebra::DVector;
use std::sync::{Arc, OnceLock};

/// The bagged estimate averages over this many slices of the replicates' variances.
const SLICES: usize = 12;

pub struct Conditional<'a> {
    scheme: &'a CountScheme,
    solution: Arc<Solution>,
    cells: Vec<Cell>,
}

struct Cell {
    level: f64,
    /// The mean and SD of its rate.
    rate: f64,
    sd: f64,
    /// The part of the population that has that rate, and the variance from counting it.
    part: f64,
    noise: f64,
    remainder: OnceLock<Remainder>,
}

impl<'a> Conditional<'a> {
    pub fn new(scheme: &'a CountScheme, parameters: &[f64], control: Control) -> Result<Self> {
        let (solution, family) = (scheme.solution(parameters, control)?, scheme.model.family);
        let mut conditional = Conditional { scheme, solution, cells: Vec::new() };
        let cell = |(): &mut (), t: usize| {
            let level = scheme.cells.level(t, &conditional.solution.beta).0[0];
            let (rate, variance) = conditional.table(t).rate_moments(family, level);
            let (part, noise) = (scheme.pooled.part(t), scheme.pooled.noise(t, rate, variance));
            Ok(Cell {
                level,
                rate,
                sd: variance.max(0.0).sqrt(),
                part,
                noise,
                remainder: OnceLock::new(),
            })
        };
        conditional.cells = control.nested().map(scheme.cells.count(), || (), cell)?;
        Ok(conditional)
    }

    fn group(&self, t: usize) -> Option<usize> {
        self.scheme.model.of_effect[self.scheme.cells.effects[t]]
    }

    fn table(&self, t: usize) -> &Table {
        &self.solution.tables[self.group(t).unwrap_or(self.scheme.model.groups.len())]
    }

    fn link(&self) -> Transform {
        self.scheme.model.family.link()
    }

    fn remainder(&self, t: usize) -> Option<&Remainder> {
        let (units, cell) = (self.scheme.pooled.unsampled(t)?.round().max(1.0), &self.cells[t]);
        Some(
            cell.remainder
                .get_or_init(|| Remainder::new(units, cell.level, &self.table(t).quantiles)),
        )
    }

    /// Adds the derivatives in β and τ of the mean of a cell's linear predictor, times `weight`.
    fn add_derivatives(&self, t: usize, weight: f64, sum: &mut DVector<f64>) {
        sum.iter_mut().zip(self.scheme.cells.x(t)).for_each(|(sum, x)| *sum += weight * x);
        if let Some(group) = self.group(t) {
            sum.axpy(weight, &self.solution.derivatives.column(group), 1.0);
        }
    }

    fn parameter_variance(&self, derivatives: &DVector<f64>) -> f64 {
        derivatives.dot(&(&self.solution.covariance * derivatives))
    }

    /// The squared unit of each sum of cells. [`Rule::Mspe`] adds the parameters' errors, by the
    /// delta method (Kass and Steffey 1989).
    pub fn sum_variances(&self, rule: Rule, weights: &Rows) -> Vec<f64> {
        let (cells, model) = (&self.scheme.cells, &self.scheme.model);
        if rule.is_direct() {
            return self.scheme.pooled.direct_variances(weights);
        }
        // Cells with one effect rise and fall together.
        let moved = |t: usize, weight: f64| weight * self.cells[t].part * self.cells[t].sd;
        let by_effect = Rows::collect(weights.height(), model.of_effect.len(), |i| {
            weights.row(i).map(|(t, weight)| (cells.effects[t], moved(t, weight)))
        });
        let variance = |i: usize| {
            let noise: f64 = weights.row(i).map(|(t, w)| w * w * self.cells[t].noise).sum();
            let mut derivatives = DVector::zeros(model.p() + 1);
            for (t, weight) in weights.row(i).filter(|_| rule == Rule::Mspe) {
                let slope = moved(t, weight) / self.table(t).variance.sqrt();
                self.add_derivatives(t, slope, &mut derivatives);
            }
            by_effect.row(i).map(|entry| entry.1.powi(2)).sum::<f64>()
                + noise
                + self.parameter_variance(&derivatives)
        };
        (0..weights.height()).map(variance).collect()
    }
}

impl Predictions for Conditional<'_> {
    fn by(&self, rule: Rule, _: Control) -> Result<Box<dyn Predictor + '_>> {
        let estimates = match rule {
            Rule::Pivot(_) | Rule::PlugIn(_) => return Ok(Box::new(self)),
            Rule::Mspe => (0..self.cells.len()).map(|t| self.estimate(t)).collect(),
            Rule::Direct | Rule::Sampling => self.scheme.pooled.direct.clone(),
        };
        let variances = self.sum_variances(rule, &Rows::identity(self.cells.len()));
        Ok(Box::new(Normal::new(estimates, variances, |_| self.link())))
    }

    fn direct(&self, t: usize) -> f64 {
        self.scheme.pooled.direct[t]
    }

    fn bagged(&self, replicates: &Replicates, control: Control) -> Result<Vec<f64>> {
        let (mut variances, mut sums) =
            (replicates.parameters().concat(), vec![0.0; self.cells.len()]);
        variances.sort_by(f64::total_cmp);
        for slice in variances.chunks(variances.len().div_ceil(SLICES)) {
            let mean = slice.iter().sum::<f64>() / slice.len() as f64;
            let at_mean = &Conditional::new(self.scheme, &[mean], control)?;
            let weight = slice.len() as f64 / variances.len() as f64;
            sums.iter_mut().enumerate().for_each(|(t, sum)| *sum += weight * at_mean.estimate(t));
        }
        Ok(sums)
    }

    fn variances(&self, t: usize) -> [f64; 3] {
        let mut derivatives = DVector::zeros(self.scheme.model.p() + 1);
        self.add_derivatives(t, 1.0, &mut derivatives);
        [self.solution.variance, self.table(t).variance, self.parameter_variance(&derivatives)]
    }
}

impl Predictor for &Conditional<'_> {
    fn estimate(&self, t: usize) -> f64 {
        self.scheme.pooled.with_sample(t, self.cells[t].rate)
    }

    fn value(&self, t: usize, pivot: f64) -> f64 {
        let level = self.cells[t].level;
        let outside = match self.remainder(t) {
            Some(remainder) => remainder.share(pivot),
            None => self.link().back(level + self.table(t).quantiles.value(pivot)),
        };
        // An error's NaN must stay one.
        if pivot.is_nan() {
            pivot
        } else {
            self.scheme.pooled.with_sample(t, outside)
        }
    }

    fn pivot(&self, t: usize, value: f64) -> f64 {
        let Cell { level, part, .. } = self.cells[t];
        let excess = value - self.scheme.pooled.with_sample(t, 0.0);
        match self.remainder(t) {
            _ if part == 0.0 && excess.abs() < 1e-12 => 0.0,
            Some(remainder) => remainder.score(excess / part),
            None => self.table(t).quantiles.score(self.link().forward(value) - level),
        }
    }

    /// A law's mean square is in units of the conditional variance.
    fn se(&self, t: usize, mean_square: Option<f64>) -> f64 {
        let Cell { sd, part, noise, .. } = self.cells[t];
        (((part * sd).powi(2) + noise) * mean_square.unwrap_or(1.0)).sqrt()
    }
}
