//! How far true variances stray from their trend.
//!
//! Over its trend, a true variance is inverse gamma with mean 1 and d₀ + 2 degrees of freedom. Given
//! an estimate r on df of them, its mean is then (df r + d₀) / (df + d₀), as in Smyth (2004). Few
//! areas say little about d₀, so everything is averaged over its posterior.
//!
//! An outlier is outside that law. Its prior has so few degrees of freedom that its estimate stands.

use super::weighted_mean;
use statrs::function::gamma::ln_gamma;
use std::collections::HashMap;

/// d₀ runs over the powers of two from 1/8 to 1024.
const NODES: usize = 14;
/// A priori, the trend's share for an area with this many degrees of freedom is uniform.
const TYPICAL_DF: f64 = 10.0;
/// An outlier's true variance is this over a chi-square with as many degrees of freedom.
const OUTLIER_DF: f64 = 0.125;

fn node(k: usize) -> f64 {
    f64::from(1 << k) / 8.0
}

fn log_prior(k: usize) -> f64 {
    (node(k) / (node(k) + TYPICAL_DF).powi(2)).ln()
}

/// The log likelihood of estimates on `df` degrees of freedom, whose true values are `d0` over a
/// chi-square on 2 × `half`. It leaves out what is free of those two.
fn log_likelihood((d0, half): (f64, f64), df: f64) -> impl Fn(f64) -> f64 {
    let constant = half * d0.ln() - ln_gamma(half) + ln_gamma(half + 0.5 * df);
    move |ratio| constant - (half + 0.5 * df) * (d0 + df * ratio).ln()
}

fn at_node(k: usize) -> (f64, f64) {
    (node(k), 0.5 * node(k) + 1.0)
}

/// The nodes' probabilities, and the log of what they added up to.
fn normalised(logs: [f64; NODES]) -> ([f64; NODES], f64) {
    let most = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let weights = logs.map(|log| (log - most).exp());
    let total: f64 = weights.iter().sum();
    (weights.map(|weight| weight / total), most + total.ln())
}

/// Each area's posterior chance of being an outlier, if the others' `ratios` have this `mean`.
/// A priori, one of `count` areas is.
pub fn outliers((ratios, mean): (&[f64], f64), df: &[f64], count: f64) -> Vec<f64> {
    let mut logs: [f64; NODES] = std::array::from_fn(log_prior);
    let (mut laws, log_odds) = (HashMap::new(), -count.max(1.0).ln());
    let of_area = |(&ratio, &df): (&f64, &f64)| -> [f64; NODES] {
        let (outlying, at_nodes) = laws.entry(df.to_bits()).or_insert_with(|| {
            let at_nodes: [_; NODES] = std::array::from_fn(|k| log_likelihood(at_node(k), df));
            (log_likelihood((OUTLIER_DF, 0.5 * OUTLIER_DF), df), at_nodes)
        });
        let apart = outlying(ratio / mean) + log_odds;
        std::array::from_fn(|k| {
            let usual = at_nodes[k](ratio / mean);
            let lesser = (-(usual - apart).abs()).exp();
            logs[k] += usual.max(apart) + lesser.ln_1p();
            (if apart > usual { 1.0 } else { lesser }) / (1.0 + lesser)
        })
    };
    let chances: Vec<_> = ratios.iter().zip(df).map(of_area).collect();
    let probabilities = normalised(logs).0;
    chances.iter().map(|own| weighted_mean(own, &probabilities)).collect()
}

pub struct Prior {
    /// The posterior probability of each node.
    probabilities: [f64; NODES],
    /// The log of the Bayes factor against variances that are all on their trend.
    pub evidence: f64,
}

impl Prior {
    /// An outlier's, near enough: that of the least d₀.
    pub fn of_outliers() -> Self {
        Prior { probabilities: std::array::from_fn(|k| f64::from(k == 0)), evidence: 0.0 }
    }

    /// From the F likelihood of the positive `ratios` to the trend.
    pub fn new(ratios: &[f64], df: &[f64]) -> Self {
        let mut sorted: Vec<(f64, f64)> =
            df.iter().zip(ratios).filter(|pair| *pair.1 > 0.0).map(|(&df, &r)| (df, r)).collect();
        sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
        let log_posterior = |k: usize| {
            let of_equal_df = |areas: &[(f64, f64)]| -> f64 {
                areas.iter().map(|area| area.1).map(log_likelihood(at_node(k), areas[0].0)).sum()
            };
            let likelihood: f64 = sorted.chunk_by(|a, b| a.0 == b.0).map(of_equal_df).sum();
            likelihood + log_prior(k)
        };
        let (probabilities, log_total) = normalised(std::array::from_fn(log_posterior));
        let on_trend: f64 = sorted.iter().map(|(df, r)| -0.5 * df * (r + 2_f64.ln())).sum();
        let prior_total: f64 = (0..NODES).map(|k| log_prior(k).exp()).sum();
        Prior { probabilities, evidence: log_total - prior_total.ln() - on_trend }
    }

    fn mean_of(&self, value: impl Fn(f64) -> f64) -> f64 {
        self.probabilities
            .iter()
            .enumerate()
            .map(|(k, probability)| probability * value(node(k)))
            .sum()
    }

    /// The geometric mean of d₀.
    pub fn df(&self) -> f64 {
        self.mean_of(f64::ln).exp()
    }

    /// The trend's share in the smoothed variance of an area with `df`.
    pub fn share(&self, df: f64) -> f64 {
        self.mean_of(|d0| d0 / (df + d0))
    }

    /// The variance of that area's true log variance: the trigamma function of half its total
    /// degrees of freedom, as 1 / (x − ½).
    pub fn log_variance(&self, df: f64) -> f64 {
        self.mean_of(|d0| 2.0 / (df + d0 + 1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Key;
    use rand::Rng;
    use rand_distr::ChiSquared;

    #[test]
    fn many_areas_reveal_the_prior_degrees_of_freedom() {
        let mut stream = Key::new(3).stream();
        let mut chi_square = |df: f64| stream.sample(ChiSquared::new(df).unwrap());
        let df: Vec<f64> = (0..5000).map(|i| f64::from(2 + i % 19)).collect();
        for d0 in [1.0, 8.0] {
            let ratios: Vec<f64> =
                df.iter().map(|&df| d0 / chi_square(d0 + 2.0) * chi_square(df) / df).collect();
            assert!((Prior::new(&ratios, &df).df() / d0 - 1.0).abs() < 0.01);
        }
    }
}
