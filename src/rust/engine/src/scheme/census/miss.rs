//! What the model misses in each domain: a Fay-Herriot model of the residuals in the [`Evidence`].
//!
//! ```text
//! r | b ~ N(b, W),   b | μ, τ ~ N(√u μ, u τ²),   μ | τ ~ N(0, (cτ)²),   τ ~ half-Cauchy
//! ```
//!
//! u is the variance of one unit. Given τ all is normal, and τ is summed over a grid. A miss is cut
//! off where it would take the model's estimate out of the indicator's range.

use super::evidence::Evidence;
use super::tuning::TUNING;
use crate::math::normal::{density, upper_tail};
use crate::math::random::Key;
use crate::transform::Transform;
use rand::Rng;
use rand_distr::StandardNormal;
use std::ops::RangeInclusive;

/// The grid of log₂ τ, in eighths.
const GRID: RangeInclusive<i32> = -96..=32;

/// A value of τ², its probability, and the mean and SD of μ given it.
#[derive(Clone, Copy)]
struct Node {
    tau2: f64,
    probability: f64,
    mean: f64,
    sd: f64,
}

#[derive(Clone, Copy)]
struct Domain {
    /// r / √u and W / u. The noise is infinite if there is no residual.
    residual: f64,
    noise: f64,
    /// √u.
    root: f64,
    /// The least and the greatest miss.
    ends: [f64; 2],
}

impl Domain {
    /// The mean and SD of the miss before it is cut off, if μ has this mean and SD.
    fn law(&self, tau2: f64, common: f64, sd: f64) -> (f64, f64) {
        let gamma = tau2 / (tau2 + self.noise);
        let variance = (1.0 - gamma) * tau2 + ((1.0 - gamma) * sd).powi(2);
        (self.root * (common + gamma * (self.residual - common)), self.root * variance.sqrt())
    }

    /// The posterior mean and variance of the miss.
    fn moments(&self, nodes: &[Node]) -> (f64, f64) {
        let [mean, square] = nodes.iter().fold([0.0; 2], |sums, node| {
            let own = censored(self.law(node.tau2, node.mean, node.sd), self.ends);
            [0, 1].map(|k| sums[k] + node.probability * own[k])
        });
        (mean, (square - mean * mean).max(0.0))
    }
}

/// The mean and mean square of a normal variable that is moved to the nearer end if beyond it.
fn censored((mean, sd): (f64, f64), ends: [f64; 2]) -> [f64; 2] {
    let mut moments = [mean, mean * mean + sd * sd];
    for (end, sign) in ends.into_iter().zip([-1.0, 1.0]) {
        if end.is_finite() && sd > 0.0 {
            let z = sign * (end - mean) / sd;
            let excess = sign * sd * (density(z) - z * upper_tail(z));
            moments[0] -= excess;
            moments[1] -= (end + mean) * excess + sd * sd * upper_tail(z);
        }
    }
    moments
}

/// One indicator's misses.
pub struct Misses {
    nodes: Vec<Node>,
    domains: Vec<Domain>,
    /// The posterior mean and variance of each domain's.
    pub moments: Vec<(f64, f64)>,
}

impl Misses {
    /// `levels` are the model's estimates of the `k`-th indicator's domains, or NaN.
    pub fn new(evidence: &Evidence, k: usize, levels: &[f64], range: Transform) -> Self {
        let own = |at: usize| {
            [&evidence.residuals, &evidence.noises, &evidence.spreads]
                .map(|all| all[k * levels.len() + at])
        };
        let is_known = |&[r, _, u]: &[f64; 3]| r.is_finite() && u.is_normal();
        let mut known: Vec<[f64; 3]> = (0..levels.len()).map(own).filter(is_known).collect();
        // Sums in a fixed order round alike, however the census is sorted.
        known.sort_by(|a, b| a[0].total_cmp(&b[0]).then(a[2].total_cmp(&b[2])));
        let mean_spread = known.iter().map(|own| own[2] / known.len() as f64).sum::<f64>();
        let domain = |(at, &level): (usize, &f64)| {
            let ends = [-f64::INFINITY, f64::INFINITY].map(|end| range.within_range(end) - level);
            match own(at) {
                _ if !level.is_finite() => {
                    Domain { residual: 0.0, noise: f64::INFINITY, root: 0.0, ends: [0.0; 2] }
                }
                [r, w, u] if is_known(&[r, w, u]) => {
                    Domain { residual: r / u.sqrt(), noise: w / u, root: u.sqrt(), ends }
                }
                _ => Domain { residual: 0.0, noise: f64::INFINITY, root: mean_spread.sqrt(), ends },
            }
        };
        let domains: Vec<Domain> = levels.iter().enumerate().map(domain).collect();
        let nodes = nodes(&known);
        let moments = domains.iter().map(|domain| domain.moments(&nodes)).collect();
        Misses { nodes, domains, moments }
    }

    /// The SD of a group's miss if its domains' were all one, and its variance if they are independent.
    pub fn bounds(&self, shares: impl Iterator<Item = (usize, f64)>) -> (f64, f64) {
        let sds = shares.map(|(at, share)| share * self.moments[at].1.sqrt());
        sds.fold((0.0, 0.0), |(sum, squares), sd| (sum + sd, squares + sd * sd))
    }

    /// The correlation ρ of the misses in a group with these `shares` of the domains, by the method
    /// of moments: from how far the sum of r − E(b) strays beyond its variance.
    pub fn correlation(&self, shares: impl Iterator<Item = (usize, f64)> + Clone) -> f64 {
        let (mut left, mut noise) = (0.0, 0.0);
        for (at, share) in shares.clone().filter(|own| self.domains[own.0].noise.is_finite()) {
            let (own, (mean, variance)) = (&self.domains[at], self.moments[at]);
            left += share * (own.residual * own.root - mean);
            noise += share * share * (own.noise * own.root * own.root - variance).max(0.0);
        }
        let (sd, variance) = self.bounds(shares);
        if sd * sd > variance {
            ((left * left - noise) / (sd * sd - variance)).clamp(0.0, 1.0)
        } else {
            0.0
        }
    }

    /// τ² and μ in each of `count` replicates.
    pub fn draw_common(&self, key: Key, count: usize) -> Vec<(f64, f64)> {
        let mut stream = key.stream();
        let draw = |_| {
            let mut left: f64 = stream.random();
            let is_drawn = |node: &&Node| {
                left -= node.probability;
                left < 0.0
            };
            let node = self.nodes.iter().find(is_drawn).unwrap_or(&self.nodes[0]);
            (node.tau2, node.mean + node.sd * stream.sample::<f64, _>(StandardNormal))
        };
        (0..count).map(draw).collect()
    }

    /// A domain's miss, given τ² and μ, at a normal score.
    pub fn at(&self, domain: usize, (tau2, common): (f64, f64), score: f64) -> f64 {
        let own = &self.domains[domain];
        let (mean, sd) = own.law(tau2, common, 0.0);
        (mean + sd * score).clamp(own.ends[0], own.ends[1])
    }
}

/// The posterior of τ and μ, from each sampled domain's r, W and u.
fn nodes(known: &[[f64; 3]]) -> Vec<Node> {
    let node = |step: i32| {
        let tau2 = (f64::from(step) / 4.0).exp2();
        let of_common = tau2 * TUNING.common_ratio.powi(2);
        let (mut precision, mut sum, mut deviance) = (of_common.recip(), 0.0, 0.0);
        for &[r, w, u] in known {
            let (residual, variance) = (r / u.sqrt(), tau2 + w / u);
            precision += variance.recip();
            sum += residual / variance;
            deviance += variance.ln() + residual * residual / variance;
        }
        deviance += (precision * of_common).ln() - sum * sum / precision;
        // The half-Cauchy density of log τ.
        let prior = tau2.sqrt() / (tau2 + TUNING.prior_scale.powi(2));
        let probability = prior.ln() - 0.5 * deviance;
        Node { tau2, probability, mean: sum / precision, sd: precision.sqrt().recip() }
    };
    let mut nodes: Vec<Node> = GRID.map(node).collect();
    let most = nodes.iter().fold(f64::NEG_INFINITY, |most, node| node.probability.max(most));
    let total: f64 = nodes.iter().map(|node| (node.probability - most).exp()).sum();
    nodes.iter_mut().for_each(|node| node.probability = (node.probability - most).exp() / total);
    nodes
}
