//! The indicators of the sampled units. Their variances are those of independent units for means,
//! and for the others come from a Bayesian bootstrap of the PSUs.

use crate::math::lanes::{splat_all, Lanes, LANES};
use crate::math::network::sort_with;
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::model::census::{Indicator, Ordered};
use rand::Rng;
use rand_distr::Exp1;
use std::collections::HashMap;

const RESAMPLED_CHUNKS: usize = 25;

pub struct Members {
    /// Each group's sampled units, with positive weights that add up to 1.
    pub weights: Rows,
    /// Each sampled unit's, or NaN.
    pub thresholds: Vec<f64>,
    /// Each sampled unit's PSU, or none if each is its own.
    pub psus: Vec<usize>,
}

impl Members {
    pub fn group_count(&self) -> usize {
        self.weights.height()
    }

    /// Each indicator's estimate and variance in a group, or NaN where the sample gives none.
    pub fn direct(&self, group: usize, incomes: &[f64], indicators: &[Indicator]) -> Vec<[f64; 2]> {
        let mut units: Vec<(usize, f64)> = self.weights.row(group).collect();
        if units.is_empty() {
            return vec![[f64::NAN; 2]; indicators.len()];
        }
        units.sort_by(|a, b| incomes[a.0].total_cmp(&incomes[b.0]));
        let ordered = match indicators.iter().any(|indicator| indicator.needs_order()) {
            true => by_order(&units, &self.psu_numbers(&units), incomes, indicators),
            false => vec![[0.0; 2]; indicators.len()],
        };
        let each = |(indicator, ordered): (&Indicator, [f64; 2])| {
            indicator.term().map_or(ordered, |term| self.mean(&units, incomes, term))
        };
        indicators.iter().zip(ordered).map(each).collect()
    }

    /// Numbers these units' PSUs in order of appearance.
    fn psu_numbers(&self, units: &[(usize, f64)]) -> Vec<usize> {
        let mut numbers = HashMap::new();
        let number = |&(i, _): &(usize, f64)| {
            let next = numbers.len();
            *numbers.entry(self.psus.get(i).copied().unwrap_or(i)).or_insert(next)
        };
        units.iter().map(number).collect()
    }

    /// Each indicator of a group with units, in eight sets of incomes. `ordered` is working memory.
    pub fn values(
        &self,
        group: usize,
        incomes: &[Lanes],
        indicators: &[Indicator],
        ordered: &mut Ordered,
    ) -> Vec<Lanes> {
        let (units, mut sums) = (self.weights.row(group), [Lanes::ZERO; 4]);
        vectorised!(for (i, weight) in units.clone() {
            let (terms, is_known) =
                (Indicator::terms(incomes[i], self.thresholds[i]), !self.thresholds[i].is_nan());
            for k in 0..4 {
                sums[k] += terms[k] * if is_known || k == 0 { weight } else { f64::NAN };
            }
        });
        let even = units.clone().is_sorted_by(|a, b| a.1 == b.1);
        if indicators.iter().any(|indicator| indicator.needs_order()) {
            (ordered.values, ordered.weights) =
                units.map(|(i, weight)| (incomes[i], Lanes::splat(weight))).unzip();
            sort_with(&mut ordered.values, &mut ordered.weights);
            ordered.accumulate();
        }
        indicators
            .iter()
            .map(|&one| one.term().map_or_else(|| ordered.value(one, even), |term| sums[term]))
            .collect()
    }

    fn mean(&self, units: &[(usize, f64)], incomes: &[f64], term: usize) -> [f64; 2] {
        let value = |i: usize| match self.thresholds[i] {
            threshold if threshold.is_nan() && term > 0 => f64::NAN,
            threshold => Indicator::terms(Lanes::splat(incomes[i]), threshold)[term].0[0],
        };
        let total: f64 = units.iter().map(|unit| unit.1).sum();
        let mean = units.iter().map(|&(i, weight)| weight * value(i)).sum::<f64>() / total;
        let squares: f64 =
            units.iter().map(|&(i, weight)| (weight * (value(i) - mean)).powi(2)).sum();
        let n = units.len() as f64;
        [mean, if n > 1.0 { squares * n / (n - 1.0) } else { f64::NAN }]
    }
}

fn by_order(
    units: &[(usize, f64)],
    psus: &[usize],
    incomes: &[f64],
    indicators: &[Indicator],
) -> Vec<[f64; 2]> {
    let (mut ordered, n) =
        (Ordered::default(), psus.iter().max().map_or(0, |last| last + 1) as f64);
    ordered.values = splat_all(&units.iter().map(|unit| incomes[unit.0]).collect::<Vec<_>>());
    let mut values = |even: bool, factor: &mut dyn FnMut(usize) -> f64| -> Vec<Lanes> {
        let factors: Vec<Lanes> = (0..n as usize).map(|_| Lanes::from_fn(&mut *factor)).collect();
        ordered.weights =
            units.iter().zip(psus).map(|(unit, &psu)| factors[psu] * unit.1).collect();
        ordered.accumulate();
        indicators.iter().map(|&indicator| ordered.value(indicator, even)).collect()
    };
    let estimates = values(units.iter().all(|unit| unit.1 == units[0].1), &mut |_| 1.0);
    let mut stream = Key::new(0).stream();
    let draws: Vec<Vec<Lanes>> =
        (0..RESAMPLED_CHUNKS).map(|_| values(false, &mut |_| stream.sample(Exp1))).collect();
    let summary = |(at, estimate): (usize, &Lanes)| {
        let (all, count) = (draws.iter().flat_map(|chunk| chunk[at].0), RESAMPLED_CHUNKS * LANES);
        let mean = all.clone().sum::<f64>() / count as f64;
        let variance = all.map(|draw| (draw - mean).powi(2)).sum::<f64>() / (count - 1) as f64;
        // The factor that would make a mean's variance unbiased. A quantile's is too large already.
        let is_quantile = matches!(indicators[at], Indicator::Quantile(_));
        let factor = if is_quantile { 1.0 } else { (n + 1.0) / (n - 1.0) };
        [estimate.0[0], if n > 1.0 { variance * factor } else { f64::NAN }]
    };
    estimates.iter().enumerate().map(summary).collect()
}
