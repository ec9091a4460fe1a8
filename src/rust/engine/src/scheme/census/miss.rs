//! What the model misses in each domain, given the survey's [`Evidence`].
//!
//! With u the variance of one unit, a miss is b = √u (μ + τ z): μ is common to all domains, and z is
//! each one's standard normal. A residual r is b plus noise of variance W. Given μ and τ, b takes the
//! share γ = τ²u / (τ²u + W) of what μ leaves of r, so a large sample gets its direct estimate.

use super::evidence::Evidence;
use crate::math::random::Key;
use crate::transform::Transform;
use rand::Rng;
use rand_distr::StandardNormal;
use std::f64::consts::FRAC_PI_2;

/// A priori μ has this SD. τ is 0 half the time, and otherwise half-Cauchy with this scale.
const SCALE: f64 = 0.25;
const NODES: usize = 24;
/// Direct estimates from a few units have long tails, so residuals weigh τ as Student's t would.
const DF: f64 = 5.0;
/// A miss takes an estimate at most this share of the way to the end of its range.
const FURTHEST: f64 = 0.95;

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
    /// The residual and its noise, over √u and u. The noise is infinite if there is no residual.
    residual: f64,
    noise: f64,
    /// √u at the model's estimate, and at the one that the miss leads to if that is greater.
    root: f64,
    later_root: f64,
    /// The mean and variance of b / √u, and the mean of b within the indicator's range.
    mean: f64,
    variance: f64,
    shift: f64,
}

impl Domain {
    /// The mean and variance of b / √u.
    fn given(&self, tau2: f64, common: f64) -> (f64, f64) {
        let gamma = tau2 / (tau2 + self.noise);
        (common + gamma * (self.residual - common), (1.0 - gamma) * tau2)
    }
}

/// One indicator's misses.
pub struct Misses {
    nodes: Vec<Node>,
    domains: Vec<Domain>,
}

impl Misses {
    /// `levels` are the model's estimates of the `k`-th indicator's domains, or NaN.
    pub fn new(evidence: &Evidence, k: usize, levels: &[f64], range: Transform) -> Self {
        let own = |values: &[f64]| values[k * levels.len()..][..levels.len()].to_vec();
        let [residuals, noises, spreads] =
            [&evidence.residuals, &evidence.noises, &evidence.spreads].map(|all| own(all));
        let is_known = |at: usize| residuals[at].is_finite() && spreads[at].is_normal();
        let known = (0..levels.len()).filter(|&at| is_known(at) && levels[at].is_finite());
        let near = Neighbours::new(known.map(|at| (levels[at], spreads[at])).collect());
        let domain = |at: usize| {
            let root = if is_known(at) { spreads[at] } else { near.spread(levels[at]) }.sqrt();
            let (residual, noise) = if is_known(at) {
                (residuals[at] / root, noises[at] / spreads[at])
            } else {
                (0.0, f64::INFINITY)
            };
            Domain { residual, noise, root, later_root: root, mean: 0.0, variance: 0.0, shift: 0.0 }
        };
        let mut domains: Vec<Domain> = (0..levels.len()).map(domain).collect();
        let nodes = nodes(&domains);
        for (domain, &level) in domains.iter_mut().zip(levels).filter(|pair| pair.1.is_finite()) {
            let (mut mean, mut square) = (0.0, 0.0);
            for node in &nodes {
                let (centre, variance) = domain.given(node.tau2, node.mean);
                let moved = domain.given(node.tau2, node.mean + node.sd).0 - centre;
                mean += node.probability * centre;
                square += node.probability * (variance + centre * centre + moved * moved);
            }
            (domain.mean, domain.variance) = (mean, (square - mean * mean).max(0.0));
            domain.shift =
                FURTHEST * (range.within_range(level + mean * domain.root / FURTHEST) - level);
            let growth = near.spread(level + domain.shift) / near.spread(level);
            domain.later_root *= growth.max(1.0).sqrt();
        }
        Misses { nodes, domains }
    }

    /// The mean and variance of a domain's miss.
    pub fn moments(&self, domain: usize) -> (f64, f64) {
        let Domain { shift, variance, later_root, .. } = self.domains[domain];
        (shift, variance * later_root * later_root)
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

    /// Adds `weight` times a domain's miss to each replicate's value.
    pub fn add(
        &self,
        (domain, weight): (usize, f64),
        common: &[(f64, f64)],
        key: Key,
        values: &mut [f64],
    ) {
        let (own, mut stream) = (&self.domains[domain], key.child(domain).stream());
        for (value, &(tau2, common)) in values.iter_mut().zip(common) {
            let (mean, variance) = own.given(tau2, common);
            let drawn = mean + variance.sqrt() * stream.sample::<f64, _>(StandardNormal);
            *value += weight * (own.shift + (drawn - own.mean) * own.later_root);
        }
    }
}

/// The posterior of τ, on a grid of equal prior probabilities.
fn nodes(domains: &[Domain]) -> Vec<Node> {
    let known: Vec<&Domain> = domains.iter().filter(|domain| domain.noise.is_finite()).collect();
    let node = |at: usize| {
        let tau2 = if at == 0 {
            0.0
        } else {
            (SCALE * (FRAC_PI_2 * (at as f64 - 0.5) / NODES as f64).tan()).powi(2)
        };
        let precision =
            SCALE.powi(-2) + known.iter().map(|own| 1.0 / (tau2 + own.noise)).sum::<f64>();
        let mean =
            known.iter().map(|own| own.residual / (tau2 + own.noise)).sum::<f64>() / precision;
        let misfit = |own: &&Domain| {
            let variance = tau2 + own.noise;
            variance.ln() + (DF + 1.0) * ((own.residual - mean).powi(2) / (DF * variance)).ln_1p()
        };
        let deviance =
            known.iter().map(misfit).sum::<f64>() + (mean / SCALE).powi(2) + precision.ln();
        let log_prior = if at == 0 { (NODES as f64).ln() } else { 0.0 };
        Node { tau2, probability: log_prior - 0.5 * deviance, mean, sd: precision.sqrt().recip() }
    };
    let mut nodes: Vec<Node> = (0..=NODES).map(node).collect();
    let most = nodes.iter().map(|node| node.probability).fold(f64::NEG_INFINITY, f64::max);
    let total: f64 = nodes.iter().map(|node| (node.probability - most).exp()).sum();
    nodes.iter_mut().for_each(|node| node.probability = (node.probability - most).exp() / total);
    nodes
}

/// The sampled domains' levels and their u, in order of level.
struct Neighbours(Vec<(f64, f64)>);

impl Neighbours {
    /// u is averaged over about this many domains on each side.
    const REACH: f64 = 4.0;

    fn new(mut known: Vec<(f64, f64)>) -> Self {
        known.sort_by(|a, b| a.0.total_cmp(&b.0));
        Neighbours(known)
    }

    /// The u of the domains about this level, by a triangular kernel on their ranks. 0 if there are none.
    fn spread(&self, level: f64) -> f64 {
        let (known, next) = (&self.0, self.0.partition_point(|own| own.0 < level));
        let rank = match (next.checked_sub(1), known.get(next)) {
            (Some(last), Some(above)) => {
                last as f64 + (level - known[last].0) / (above.0 - known[last].0)
            }
            (last, _) => last.unwrap_or(0) as f64,
        };
        let near = (rank - Self::REACH).max(0.0) as usize
            ..known.len().min((rank + Self::REACH) as usize + 1);
        let weight = |at: usize| (Self::REACH - (at as f64 - rank).abs()).max(0.0);
        let total: f64 = near.clone().map(weight).sum();
        near.map(|at| weight(at) * known[at].1 / total).sum()
    }
}
