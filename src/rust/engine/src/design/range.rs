//! Error variances that differ by many orders of magnitude.
//!
//! The fits work with cross-products, which lose the precise rows in the rounding of the others
//! unless X and y are first centred with about the right weights. Those depend on the variance
//! of the signal, so a pilot fit by QR finds that to within a power of ten.

use super::{typical, Basis, DesignRows};
use crate::control::Control;
use crate::error::Result;
use std::ops::RangeInclusive;

/// Variances within this factor of each other cost few enough digits to be weighted alike.
const PLAIN_RANGE: f64 = 1e6;
/// The mixed-model equations divide by each variance, and their gradient loses the square of the
/// signal over the least. So none is below this share of its row's signal,
const LEAST_OF_SIGNAL: f64 = 1e-6;
/// or this share of the median, in the ordinary case that the median is of the signal's order.
const LEAST_OF_MEDIAN: f64 = 1e-7;
const MEDIAN_OVER_SIGNAL: RangeInclusive<f64> = 0.1..=1e3;

/// How large the errors are beside the signal.
pub struct Range {
    median: f64,
    /// The least variance that more rows have than X can fit.
    precise: f64,
    is_wide: bool,
    /// Each row's Var(Zv), in the units of the error variances, if the pilot was needed.
    signal: Option<Vec<f64>>,
}

impl Range {
    /// Without a response and known variances, the signal is taken to be like the precise errors.
    pub fn new(rows: &DesignRows, y: Option<&[f64]>, control: Control) -> Result<Self> {
        let median = typical(rows.variances.iter().copied());
        // Variances this far below the median are zeros that were rounded.
        let precise = precise_variance(&rows.variances, rows.x.ncols()).max(1e-30 * median);
        let is_wide = rows.variances.iter().any(|&variance| variance > PLAIN_RANGE * precise);
        let mut range = Range { median, precise, is_wide, signal: None };
        let needs_pilot = !rows.estimate_scale && (is_wide || !rows.is_fay_herriot());
        if let Some(y) = y.filter(|_| needs_pilot) {
            range.signal = range.pilot(rows, y, control)?;
        }
        Ok(range)
    }

    /// The best of the models y ~ N(Xβ, diag(a × loading² + variance)), over each column of each
    /// term for the loading, and over powers of ten for a.
    fn pilot(&self, rows: &DesignRows, y: &[f64], control: Control) -> Result<Option<Vec<f64>>> {
        control.reserve("model", 16.0 * (rows.x.len() + 8 * y.len()) as f64)?;
        let plain = Basis::new(rows.x.clone(), None, control)?.project(y).1;
        let largest_square = plain.iter().fold(0.0_f64, |most, value| most.max(value * value));
        let any_error = rows.variances.iter().any(|&variance| variance > 0.0);
        let low = if any_error { self.precise } else { 1e-6 * largest_square };
        let mut best = (f64::INFINITY, None);
        for squares in squared_loadings(rows) {
            let first = low / typical(squares.iter().copied());
            let decades = ((largest_square / low).log10().clamp(0.0, 80.0) as i32) + 1;
            for a in (0..=decades).map(|decade| first * 10.0_f64.powi(decade)) {
                control.check()?;
                let signal: Vec<f64> = squares.iter().map(|square| a * square).collect();
                let weights: Vec<f64> = (signal.iter().zip(&rows.variances))
                    .map(|(signal, variance)| 1.0 / (signal + variance).max(low))
                    .collect();
                let deviance = if self.is_wide {
                    let basis = Basis::new(rows.x.clone(), Some(weights.clone()), control)?;
                    deviance(&basis.project(y).1, &weights) + basis.log_det()
                } else {
                    deviance(&plain, &weights)
                };
                if deviance < best.0 {
                    best = (deviance, Some(signal));
                }
            }
        }
        Ok(best.1)
    }

    /// The weights for the basis of X: 1, but for rows that are far noisier than the precise ones.
    pub fn weights(&self, rows: &DesignRows) -> Option<Vec<f64>> {
        if !self.is_wide {
            return None;
        }
        let signal = |i: usize| self.signal.as_ref().map_or(self.precise, |signal| signal[i]);
        let totals: Vec<f64> =
            rows.variances.iter().enumerate().map(|(i, variance)| variance + signal(i)).collect();
        let limit = PLAIN_RANGE * precise_variance(&totals, rows.x.ncols());
        let is_needed = totals.iter().any(|&total| total > limit);
        is_needed.then(|| totals.iter().map(|total| (limit / total).min(1.0)).collect())
    }

    /// The variances, with those that are all but zero raised enough to divide by.
    pub fn regular(&self, variances: &[f64]) -> Vec<f64> {
        let least = |i: usize| {
            let signal = self.signal.as_ref().map_or(0.0, |signal| signal[i]);
            let signal = if signal > 0.0 { signal } else { self.precise };
            if !self.is_wide && MEDIAN_OVER_SIGNAL.contains(&(self.median / signal)) {
                LEAST_OF_MEDIAN * self.median
            } else {
                LEAST_OF_SIGNAL * signal
            }
        };
        variances.iter().enumerate().map(|(i, variance)| variance.max(least(i))).collect()
    }

    /// The signal's variance over the median error's, if the range is wide.
    pub fn signal_share(&self) -> Option<f64> {
        let signal = self.signal.as_ref().map_or(self.precise, |all| typical(all.iter().copied()));
        self.is_wide.then_some(signal / self.median)
    }
}

/// Of the positive variances, the next after the `p + 1` least; 1 if none is positive.
fn precise_variance(variances: &[f64], p: usize) -> f64 {
    let mut positive: Vec<f64> = variances.iter().copied().filter(|&value| value > 0.0).collect();
    match positive.len() {
        0 => 1.0,
        count => *positive.select_nth_unstable_by((p + 1).min(count / 2), f64::total_cmp).1,
    }
}

/// For each distinct column of each term, every row's sum of squares over the levels.
fn squared_loadings(rows: &DesignRows) -> Vec<Vec<f64>> {
    let (mut distinct, mut first) = (Vec::new(), 0);
    for super::TermRows { dim, precision, .. } in &rows.terms {
        let effects = first..first + dim * precision.size();
        let mut columns = vec![vec![0.0; rows.z.height()]; *dim];
        for (i, effect, z) in rows.z.triplets().filter(|entry| effects.contains(&entry.1)) {
            columns[(effect - first) % dim][i] += z * z;
        }
        for column in columns {
            if !distinct.contains(&column) {
                distinct.push(column);
            }
        }
        first = effects.end;
    }
    distinct
}

/// −2 log likelihood of independent residuals with these precisions, but for a constant.
fn deviance(residuals: &[f64], weights: &[f64]) -> f64 {
    residuals.iter().zip(weights).map(|(r, weight)| r * r * weight - weight.ln()).sum()
}
