//! What an estimated variance owes to its own area's estimate.
//!
//! In a skewed sample a low mean comes with a low variance. Weights from such variances favour the
//! low estimates, and bias everything. So the variances are divided by their regression on the
//! normal scores of the residuals and their squares.

use super::gamma;
use crate::control::Control;
use crate::design::{typical, Basis};
use crate::error::Result;
use crate::math::normal::upper_quantile;
use nalgebra::DMatrix;

/// The first number of estimates cannot show a link, and with the second it is removed in full.
const COUNTS: [f64; 2] = [4.0, 8.0];
/// The link through sampling error fades as samples grow, and what remains is real: a true variance
/// that grows with the true mean. Half is removed at 137 degrees of freedom, and 4% at 200.
const FADING_DF: f64 = 150.0;

/// The residuals over their SDs, in a Fay-Herriot fit by moments with these `variances`.
pub fn residuals(
    x: &DMatrix<f64>,
    y: &[f64],
    variances: &[f64],
    control: Control,
) -> Result<Vec<f64>> {
    let unit = typical(variances.iter().copied());
    let (mut a, mut residuals) = (unit, Vec::new());
    for _ in 0..3 {
        let weights = variances.iter().map(|variance| 1.0 / (a + variance)).collect();
        residuals = Basis::new(x.clone(), Some(weights), control)?.project(y).1;
        // The weighted sum of squares is convex in a, so Newton's method rises to the root.
        a = 1e-6 * unit;
        for _ in 0..100 {
            let (mut sum, mut slope) = (0.0, 0.0);
            for (residual, variance) in residuals.iter().zip(variances) {
                let weight = 1.0 / (a + variance);
                sum += residual * residual * weight;
                slope += (residual * weight).powi(2);
            }
            let step = (sum / (y.len() - x.ncols()) as f64 - 1.0) * sum / slope;
            if step.is_nan() || step <= 1e-6 * a {
                break;
            }
            a += step;
        }
    }
    Ok(residuals.iter().zip(variances).map(|(r, variance)| r / (a + variance).sqrt()).collect())
}

/// Tied values share the score of their middle rank.
fn normal_scores(values: &[f64]) -> Vec<f64> {
    let mut order: Vec<usize> = (0..values.len()).collect();
    order.sort_by(|&i, &j| values[i].total_cmp(&values[j]));
    let (mut scores, mut before) = (vec![0.0; values.len()], 0.0);
    for tie in order.chunk_by(|&i, &j| values[j] - values[i] < 1e-9) {
        let middle = before + 0.5 * tie.len() as f64;
        tie.iter().for_each(|&i| scores[i] = -upper_quantile(middle / values.len() as f64));
        before += tie.len() as f64;
    }
    scores
}

/// The factors to divide the `ratios` of the variances to their trend by. `count` of them say
/// something.
pub fn factors(
    (ratios, count): (&[f64], f64),
    df: &[f64],
    weights: &[f64],
    residuals: &[f64],
) -> Result<Vec<f64>> {
    let strength = ((count - COUNTS[0]) / (COUNTS[1] - COUNTS[0])).min(1.0);
    if strength <= 0.0 {
        return Ok(vec![1.0; ratios.len()]);
    }
    let scores = normal_scores(residuals);
    let x = DMatrix::from_fn(ratios.len(), 3, |i, j| [1.0, scores[i], scores[i].powi(2) - 1.0][j]);
    let beta = gamma::fit(&x, ratios, weights, &[0.0, 0.3, 0.6])?;
    let factor = |i: usize| {
        let share = strength * (-(df[i] / FADING_DF).powi(4)).exp();
        (share * (beta[1] * x[(i, 1)] + beta[2] * x[(i, 2)])).exp()
    };
    Ok((0..ratios.len()).map(factor).collect())
}
