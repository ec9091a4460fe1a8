//! Estimators of the variance parameters, and the searches that find them.

pub mod bfgs;
pub mod bracket;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    AdjustedReml,
    AdjustedMl,
    Reml,
    Ml,
    /// Fay and Herriot's moment estimator.
    FayHerriot,
    /// Prasad and Rao's moment estimator.
    PrasadRao,
}

impl Method {
    pub fn is_adjusted(self) -> bool {
        matches!(self, Method::AdjustedReml | Method::AdjustedMl)
    }

    pub fn is_restricted(self) -> bool {
        matches!(self, Method::AdjustedReml | Method::Reml)
    }

    pub fn is_likelihood(self) -> bool {
        !matches!(self, Method::FayHerriot | Method::PrasadRao)
    }
}

/// How a search for the estimates ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Interior,
    /// A random-effect variance lies on its lower bound.
    AtBound,
    Failed,
    /// The sample has no estimates, and as data it would have been refused.
    Refused,
}

impl Status {
    pub fn is_usable(self) -> bool {
        matches!(self, Status::Interior | Status::AtBound)
    }
}

/// The estimates from one sample.
pub struct Fit {
    pub psi: Vec<f64>,
    pub at_bound: bool,
    /// For each term, whether the likelihood has an adjustment factor for it.
    pub adjusted: Vec<bool>,
    /// The largest of the terms' automatic floors, in the data's units.
    pub automatic_floor: f64,
}

/// A lower bound on the random-effect variances.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Floor {
    /// In the data's units.
    Given(f64),
    /// [`standard_error_at_zero`] times σ², for each term that has no adjustment.
    Automatic,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimator {
    pub method: Method,
    pub floor: Floor,
}

/// √(2 / Σ D⁻²), from the precisions 1/D of the groups' means. The largest
/// tenth is capped, so that one tiny D cannot take the bound to zero.
pub fn standard_error_at_zero(precisions: impl Iterator<Item = f64>) -> f64 {
    let mut precisions: Vec<f64> =
        precisions.filter(|value| value.is_finite() && *value > 0.0).collect();
    let count = precisions.len();
    if count == 0 {
        return 1e-8;
    }
    let rank = count.saturating_sub(1 + count.div_ceil(10));
    let cap = *precisions.select_nth_unstable_by(rank, f64::total_cmp).1;
    (2.0 / precisions.iter().map(|value| value.min(cap).powi(2)).sum::<f64>()).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_tiny_variance_leaves_the_automatic_floor_alone() {
        let floor = standard_error_at_zero([1.0; 7].into_iter().chain([1e12]));
        assert!((floor - 0.5).abs() < 1e-15);
    }
}
