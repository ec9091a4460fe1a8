//! The level of the rates, which the total count fixes if the model has an intercept.
//!
//! The rows' mean rates then add up to the count, and their total has the law of one pooled count.
//! Laplace's fit misses both where counts are mostly zero, so every η is moved by a common amount.

use super::{Data, Laplace, Marginal, Mode, Posterior};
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
}

impl Total {
    pub fn new(model: &Laplace, posterior: &Posterior, control: Control) -> Result<Option<Self>> {
        control.reserve("draws", (Marginal::CURVE_BYTES * model.rows.count()) as f64)?;
        let of_row = |law: &[f64; 4]| {
            Marginal::new(model.family, law.map(Lanes::splat)).quantiles().hinges()
        };
        Ok(model.parts().map(|parts| Total {
            parts,
            rows: posterior.rows.iter().map(of_row).collect(),
            pooled: posterior.pooled.quantiles().hinges(),
        }))
    }

    /// A replicate draws the overall rate twice: by its pooled count's pivot, and by its rows' pivots.
    /// This is the move in every η that takes the second to the first. `eta` is the rows' truth.
    pub fn shortfall(&self, mode: &Mode, data: &Data, eta: &[Lanes]) -> Lanes {
        let (Laplace { family, rows, .. }, mut errors) = (mode.model, mode.beta.clone());
        let [mut truth, mut drawn, mut slope] = [Lanes::ZERO; 3];
        vectorised!(for (i, (curve, &part)) in self.rows.iter().zip(&self.parts).enumerate() {
            let pivot = mode.moments_of(rows, i, &mut errors).score(*family, eta[i]);
            truth += family.moments(eta[i].exp()).0 * part;
            let (rate, variance) = family.moments(curve.at(pivot).exp());
            drawn += rate * part;
            slope += variance * part;
        });
        let pivot = mode.pooled(data).score(link(*family, truth));
        let gain = slope / Lanes(drawn.0.map(|rate| family.variance(rate)));
        let shortfall = (self.pooled.at(pivot) - link(*family, drawn)) / gain;
        shortfall.is_finite().select(shortfall, Lanes::ZERO)
    }
}
