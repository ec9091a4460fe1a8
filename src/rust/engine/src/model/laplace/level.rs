//! The level of the rates, which the total count fixes if the model has an intercept.
//!
//! The rows' mean rates then add up to the count, and their total has the law of one pooled count.
//! Laplace's fit misses both where counts are mostly zero, so every η is moved by a common amount.

use super::copula::Errors;
use super::{Copula, Data, Laplace, Line, Marginal, Mode, Posterior};
use crate::control::Control;
use crate::error::Result;
use crate::math::hermite::MOST_PAIRS;
use crate::math::hinges::Hinges;
use crate::math::lanes::{weighted_sum, Lanes};
use crate::model::counts::Family;
use nalgebra::DVector;

impl Laplace {
    /// Each row's part of the weighted trials, if there is an intercept. X is orthonormal, so its
    /// mean has length 1 just if its columns can make a constant.
    fn parts(&self) -> Option<Vec<f64>> {
        let trials = DVector::from_iterator(
            self.trials.len(),
            self.trials.iter().zip(&self.weights).map(|(n, w)| n * w),
        );
        let parts = &trials / trials.sum();
        ((&self.rows.x * &parts).norm() > 1.0 - 1e-9).then(|| parts.data.into())
    }
}

fn link(family: Family, rate: Lanes) -> Lanes {
    Lanes(rate.0.map(|rate| family.link().forward(rate)))
}

impl Mode<'_> {
    /// Sets the `level`: the link of the overall rate in the `counts`, less that of the fitted one.
    pub(super) fn meet_total(&mut self, counts: &[f64]) {
        let Laplace { family, rows, trials, weights, .. } = self.model;
        let Some(parts) = self.model.parts() else { return };
        let mut errors = self.beta.clone();
        let rate =
            |i: usize| self.moments_of(rows, i, &mut errors).marginal(*family).rate(MOST_PAIRS).0;
        let fitted = weighted_sum(&parts, &(0..parts.len()).map(rate).collect::<Vec<_>>());
        let total = |values: &[f64]| values.iter().zip(weights).map(|(v, w)| v * w).sum::<f64>();
        let observed = Lanes::splat(total(counts) / total(trials));
        self.level = link(*family, observed) - link(*family, fitted);
    }

    /// The law of the overall rate's link, from the pooled counts alone. Binomial rates that differ
    /// make their pooled count vary less.
    pub(super) fn pooled(&self, data: &Data) -> Marginal {
        let (family, trials) = (self.model.family, data.trials.iter().sum::<f64>());
        let [mut events, mut fitted, mut weight] = [Lanes::ZERO; 3];
        vectorised!(for (row, &own) in self.rows.iter().zip(&data.events) {
            events += own;
            fitted += own - row.residual;
            weight += row.weight;
        });
        let if_equal =
            |events: Lanes| Lanes(events.0.map(|k| trials * family.variance(k / trials)));
        let (mode, variance) =
            (link(family, events / trials), weight / (if_equal(fitted) * if_equal(events)));
        Marginal::of_counts(family, mode, variance)
    }
}

/// The data's quantile functions: of each row's η, and of the overall rate's link.
pub struct Total {
    parts: Vec<f64>,
    rows: Vec<Hinges>,
    pooled: Hinges,
    /// The pooled count's pivot loads so on each row's error in η, and on its residual. The second
    /// is zero unless the survey weights differ.
    loadings: Vec<[f64; 2]>,
}

impl Total {
    pub fn new(model: &Laplace, posterior: &Posterior, control: Control) -> Result<Option<Self>> {
        control.reserve("draws", (Marginal::CURVE_BYTES * model.rows.count()) as f64)?;
        let Some(parts) = model.parts() else { return Ok(None) };
        let of_row = |(): &mut (), i: usize| {
            Ok(Marginal::new(model.family, posterior.rows[i].map(Lanes::splat))
                .quantiles()
                .hinges())
        };
        let (each, variance) =
            (posterior.weights.iter().zip(&model.weights), posterior.weights.iter().sum::<f64>());
        let mean_weight = variance / each.clone().map(|(own, weight)| own / weight).sum::<f64>();
        let loadings = |(&own, weight)| [own, mean_weight - weight].map(|it| it / variance.sqrt());
        Ok(Some(Total {
            rows: control.map(parts.len(), || (), of_row)?,
            parts,
            pooled: posterior.pooled.quantiles().hinges(),
            loadings: each.map(loadings).collect(),
        }))
    }

    /// For eight replicates, conditioned at their refitted parameters and at the true ones.
    pub fn level(&self, refit: &Mode, truth: &Mode) -> Level<'_> {
        let rows = truth.rows.iter().zip(&self.loadings);
        let pivot = rows.fold(Lanes::ZERO, |sum, (row, own)| sum + row.remainder() * own[1]);
        Level { total: self, lines: refit.lines_of_rows(truth), pivot }
    }
}

pub struct Level<'a> {
    total: &'a Total,
    lines: Vec<Line>,
    /// The pooled count's pivot if no η erred.
    pivot: Lanes,
}

impl Level<'_> {
    /// A draw gives the overall rate twice: by its pooled count's pivot, and by its rows' pivots.
    /// These are the moves in every η that take the second to the first, for `errors` of either sign.
    pub fn moves(&self, copula: &Copula, errors: &Errors) -> [Lanes; 2] {
        let (Laplace { family, rows, .. }, total) = (copula.model(), self.total);
        let (mut pooled, mut rates, mut slopes) = (Lanes::ZERO, [Lanes::ZERO; 2], [Lanes::ZERO; 2]);
        vectorised!(for (i, (curve, line)) in total.rows.iter().zip(&self.lines).enumerate() {
            let error = errors.of(rows, i);
            let pivots = line.pivots(copula.row_score(i, error));
            pooled += error * total.loadings[i][0];
            for k in 0..2 {
                let (rate, variance) = family.moments(curve.at(pivots[k]).exp());
                rates[k] += rate * total.parts[i];
                slopes[k] += variance * total.parts[i];
            }
        });
        [0, 1].map(|k| {
            let gain = slopes[k] / Lanes(rates[k].0.map(|rate| family.variance(rate)));
            let wanted = total.pooled.at(self.pivot + pooled * [1.0, -1.0][k]);
            let by = (wanted - link(*family, rates[k])) / gain;
            by.is_finite().select(by, Lanes::ZERO)
        })
    }
}
