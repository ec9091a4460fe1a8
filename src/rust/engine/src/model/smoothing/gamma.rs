//! A log-linear model for the mean of positive values, by gamma quasi-likelihood.
//!
//! It keeps the mean whatever the values' law, which a fit to their logs does not. The objective
//! Σ w (r exp(−η) + η) is convex, so Newton's method with step halving always converges.

use crate::error::{Error, Result};
use nalgebra::{DMatrix, DVector};

/// Weights are precisions: the inverse of each value's squared coefficient of variation.
/// `penalties` are the coefficients' prior precisions. The first column of `x` is ones.
pub fn fit(
    x: &DMatrix<f64>,
    values: &[f64],
    weights: &[f64],
    penalties: &[f64],
) -> Result<DVector<f64>> {
    let (values, weights) =
        (DVector::from_column_slice(values), DVector::from_column_slice(weights));
    let penalties = DVector::from_column_slice(penalties);
    // The objective, and each value over its fitted mean.
    let at = |beta: &DVector<f64>| {
        let eta = x * beta;
        let ratios = values.zip_map(&eta, |value, eta| value * (-eta).exp());
        (weights.dot(&(&ratios + eta)) + 0.5 * beta.component_mul(&penalties).dot(beta), ratios)
    };
    let mut beta = DVector::zeros(x.ncols());
    beta[0] = (weights.dot(&values) / weights.sum()).ln();
    let (mut objective, mut ratios) = at(&beta);
    for _ in 0..100 {
        let curvatures = weights.component_mul(&ratios);
        let gradient = x.tr_mul(&(&weights - &curvatures)) + beta.component_mul(&penalties);
        let hessian = information(x, curvatures.as_slice(), penalties.as_slice());
        let mut step = hessian.cholesky().ok_or(Error::NotConverged)?.solve(&gradient);
        if gradient.dot(&step) < 1e-9 * weights.sum() {
            return Ok(beta - step);
        }
        for _ in 0..60 {
            let trial = at(&(&beta - &step));
            if trial.0 < objective {
                (objective, ratios) = trial;
                beta -= &step;
                break;
            }
            step *= 0.5;
        }
    }
    Err(Error::NotConverged)
}

/// X'WX plus the penalties.
pub fn information(x: &DMatrix<f64>, weights: &[f64], penalties: &[f64]) -> DMatrix<f64> {
    let weighted = DMatrix::from_fn(x.nrows(), x.ncols(), |i, j| x[(i, j)] * weights[i]);
    x.tr_mul(&weighted) + DMatrix::from_diagonal(&DVector::from_column_slice(penalties))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_groups_get_their_weighted_means_even_with_zeros_and_wild_values() {
        let x = DMatrix::from_fn(6, 2, |i, j| f64::from(j == 0 || i >= 3));
        let (values, weights) = ([0.0, 1e-4, 3e-4, 2.0, 0.0, 1e7], [1.0, 2.0, 1.0, 5.0, 1.0, 0.5]);
        let beta = fit(&x, &values, &weights, &[0.0; 2]).unwrap();
        assert!((beta[0].exp() / 1.25e-4 - 1.0).abs() < 1e-7);
        assert!(((beta[0] + beta[1]).exp() / (5_000_010.0 / 6.5) - 1.0).abs() < 1e-7);
    }
}
