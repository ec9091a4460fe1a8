//! How cells depart from the model in their own ways, each shrunk by the evidence that any do.

use crate::model::smoothing::Prior;

/// The mean and variance of a departure, given the data.
#[derive(Clone, Copy, Default)]
pub struct Departure {
    pub mean: f64,
    pub variance: f64,
}

/// The probability that cells differ at all, from even prior odds.
fn chance(log_bayes_factor: f64) -> f64 {
    1.0 / (1.0 + (-log_bayes_factor).exp())
}

/// For variances over their common value: each one's mean, and the variance of its log.
pub fn variance_ratios(ratios: &[f64], df: &[f64]) -> Vec<Departure> {
    let prior = Prior::new(ratios, df);
    let chance = chance(prior.evidence);
    let shrunk = |(ratio, &df): (&f64, &f64)| Departure {
        mean: 1.0 + chance * (1.0 - prior.share(df)) * (ratio - 1.0),
        variance: chance * prior.log_variance(df),
    };
    ratios.iter().zip(df).map(shrunk).collect()
}

/// For relative slopes that are normal about 0, from estimates with these `precisions`. A priori
/// their SD is even in its log, from 0.03 to 1.
pub fn slopes(estimates: &[f64], precisions: &[f64]) -> Vec<Departure> {
    let variances: [f64; 11] = std::array::from_fn(|node| 0.5_f64.powi(node as i32));
    let log_factors = variances.map(|variance| {
        let each = estimates.iter().zip(precisions).map(|(estimate, precision)| {
            let gain = variance * precision;
            estimate * estimate * precision * gain / (1.0 + gain) - gain.ln_1p()
        });
        0.5 * each.sum::<f64>()
    });
    let most = log_factors.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let weights = log_factors.map(|log| (log - most).exp());
    let total: f64 = weights.iter().sum();
    let chance = chance(most + (total / weights.len() as f64).ln());
    let shrunk = |(estimate, precision): (&f64, &f64)| {
        let (mut mean, mut square) = (0.0, 0.0);
        for (prior, weight) in variances.iter().zip(weights) {
            let variance = prior / (1.0 + prior * precision);
            let own = variance * precision * estimate;
            mean += chance * weight / total * own;
            square += chance * weight / total * (variance + own * own);
        }
        Departure { mean, variance: (square - mean * mean).max(0.0) }
    };
    estimates.iter().zip(precisions).map(shrunk).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Key;

    #[test]
    fn slopes_are_shrunk_by_their_true_variance_and_vanish_without_one() {
        let normals = |seed| (0..500).flat_map(move |i| Key::new(seed).normals(i).0);
        let precisions = vec![16.0; 4000];
        for (sd, shrinkage) in [(0.0, 0.0), (0.25, 0.5)] {
            let draws = normals(1).zip(normals(2));
            let estimates: Vec<f64> = draws.map(|(own, error)| sd * own + error / 4.0).collect();
            let found = slopes(&estimates, &precisions)[0];
            assert!((found.mean / estimates[0] - shrinkage).abs() < 0.02);
            assert!((found.variance * 16.0 - shrinkage).abs() < 0.02);
        }
    }
}
