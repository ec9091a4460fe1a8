//! A predictor that is linear in its pivot.

use super::Predictor;
use crate::transform::Transform;

/// A target is its estimate plus pivot × unit on the data's scale, cut off at a link's range.
#[derive(Clone, Default)]
pub struct Normal {
    pub estimates: Vec<f64>,
    pub units: Vec<f64>,
    ranges: Vec<Transform>,
}

impl Normal {
    pub fn new(
        estimates: Vec<f64>,
        variances: Vec<f64>,
        range: impl Fn(usize) -> Transform,
    ) -> Self {
        let ranges = (0..estimates.len()).map(range).collect();
        Normal { estimates, units: variances.into_iter().map(f64::sqrt).collect(), ranges }
    }

    pub fn range(&self, t: usize) -> Transform {
        self.ranges[t]
    }
}

impl Predictor for Normal {
    fn estimate(&self, t: usize) -> f64 {
        self.estimates[t]
    }

    fn value(&self, t: usize, pivot: f64) -> f64 {
        let value = self.estimates[t] + pivot * self.units[t];
        // The pivot of a draw of 0 leads back to 0 only to rounding.
        let is_zero = value.abs() < 1e-14 * self.estimates[t].abs();
        self.ranges[t].within_range(if is_zero { 0.0 } else { value })
    }

    fn pivot(&self, t: usize, value: f64) -> f64 {
        let distance = value - self.estimates[t];
        let is_same_point = distance.abs() <= 1e-11 * (value.abs() + self.units[t]);
        if is_same_point {
            0.0
        } else {
            distance / self.units[t]
        }
    }

    fn se(&self, t: usize, mean_square: Option<f64>) -> f64 {
        mean_square.map_or(self.units[t], f64::sqrt)
    }
}
