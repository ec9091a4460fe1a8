//! What the model misses in each domain, given the survey's [`Evidence`].
//!
//! With u the variance of one unit, a miss is b = √u (μ + τ z): μ is common to all domains, and z is
//! each one's own. A residual r is b plus noise of variance W. Given μ and τ, b takes the share
//! γ = τ²u / (τ²u + W) of what μ leaves of r, so a large sample gets its direct estimate.

use super::evidence::Evidence;
use crate::math::random::{Key, Stream};
use crate::transform::Transform;
use rand::Rng;
use rand_distr::StandardNormal;
use std::f64::consts::FRAC_PI_2;

/// If the model misses at all, μ has this SD a priori, and τ is half-Cauchy with this scale.
const SCALE: f64 = 0.25;
const NODES: usize = 16;
/// Misses and noise have long tails. Each is normal with 1, 4 or 16 times its variance, and each of
/// those is this many times less likely than the one before.
const RARITY: [f64; 2] = [10.0, 50.0];
const TAILS: usize = 9;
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

/// One choice of the two tails: its probability, and γ and the variance of b / √u given it.
#[derive(Clone, Copy)]
struct Tail {
    probability: f64,
    gamma: f64,
    variance: f64,
    /// That of the residual about μ.
    spread: f64,
}

impl Domain {
    /// The tails given τ² and μ, and the log-likelihood of the residual.
    fn tails(&self, tau2: f64, common: f64) -> ([Tail; TAILS], f64) {
        let mut tails: [Tail; TAILS] = std::array::from_fn(|at| {
            let steps = [at as i32 / 3, at as i32 % 3];
            let own = tau2 * 4_f64.powi(steps[0]);
            let spread = own + self.noise * 4_f64.powi(steps[1]);
            let misfit = spread.ln() + (self.residual - common).powi(2) / spread;
            let probability = -f64::from(steps[0]) * RARITY[0].ln()
                - f64::from(steps[1]) * RARITY[1].ln()
                - if spread.is_finite() { 0.5 * misfit } else { 0.0 };
            Tail { probability, gamma: own / spread, variance: own * (1.0 - own / spread), spread }
        });
        let log_total = normalise(tails.iter_mut().map(|tail| &mut tail.probability).collect());
        (tails, log_total)
    }
}

/// Turns log weights into probabilities, and gives the log of their total.
fn normalise(weights: Vec<&mut f64>) -> f64 {
    let most = weights.iter().fold(f64::NEG_INFINITY, |most, weight| weight.max(most));
    let total: f64 = weights.iter().map(|weight| (**weight - most).exp()).sum();
    weights.into_iter().for_each(|weight| *weight = (*weight - most).exp() / total);
    most + total.ln()
}

fn pick(probabilities: impl Iterator<Item = f64>, stream: &mut Stream) -> usize {
    let mut left: f64 = stream.random();
    let is_drawn = |probability: f64| {
        left -= probability;
        left < 0.0
    };
    probabilities.into_iter().position(is_drawn).unwrap_or(0)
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
        let nodes = nodes(&domains, evidence.odds);
        for (domain, &level) in domains.iter_mut().zip(levels).filter(|pair| pair.1.is_finite()) {
            let (mut mean, mut square) = (0.0, 0.0);
            for node in &nodes {
                for Tail { probability, gamma, variance, .. } in
                    domain.tails(node.tau2, node.mean).0
                {
                    let centre = node.mean + gamma * (domain.residual - node.mean);
                    let variance = variance + ((1.0 - gamma) * node.sd).powi(2);
                    mean += node.probability * probability * centre;
                    square += node.probability * probability * (variance + centre * centre);
                }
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

    /// What a group's miss may have beyond the variance of independent domains', for these `shares`
    /// of them. If their residuals together stray from their misses by more than noise allows, they
    /// are alike. At most they are all one.
    pub fn alike(&self, shares: impl Iterator<Item = (usize, f64)>) -> f64 {
        let [mut left, mut noise, mut sds, mut variances] = [0.0; 4];
        for (at, share) in shares {
            let (own, (shift, variance)) = (&self.domains[at], self.moments(at));
            if own.noise.is_finite() {
                left += share * (own.residual * own.root - shift);
                noise += share * share * (own.noise * own.root * own.root - variance).max(0.0);
            }
            sds += share * variance.sqrt();
            variances += (share * variance.sqrt()).powi(2);
        }
        (left * left - noise).min(sds * sds - variances).max(0.0)
    }

    /// The node and μ in each of `count` replicates.
    pub fn draw_common(&self, key: Key, count: usize) -> Vec<(usize, f64)> {
        let mut stream = key.stream();
        let draw = |_| {
            let at = pick(self.nodes.iter().map(|node| node.probability), &mut stream);
            let Node { mean, sd, .. } = self.nodes[at];
            (at, mean + sd * stream.sample::<f64, _>(StandardNormal))
        };
        (0..count).map(draw).collect()
    }

    /// Adds `weight` times a domain's miss to each replicate's value.
    pub fn add(
        &self,
        (domain, weight): (usize, f64),
        common: &[(usize, f64)],
        key: Key,
        values: &mut [f64],
    ) {
        let (own, mut stream) = (&self.domains[domain], key.stream());
        let tails: Vec<_> =
            self.nodes.iter().map(|node| own.tails(node.tau2, node.mean).0).collect();
        for (value, &(node, common)) in values.iter_mut().zip(common) {
            let tail =
                tails[node][pick(tails[node].iter().map(|tail| tail.probability), &mut stream)];
            let mean = common + tail.gamma * (own.residual - common);
            let drawn = mean + tail.variance.sqrt() * stream.sample::<f64, _>(StandardNormal);
            *value += weight * (own.shift + (drawn - own.mean) * own.later_root);
        }
    }
}

/// The posterior of τ: no miss at all, with these log `odds` against it, and then a grid of equal
/// prior probabilities. The law of μ is normal, from two rounds of reweighting.
fn nodes(domains: &[Domain], odds: f64) -> Vec<Node> {
    let mut known: Vec<&Domain> = domains.iter().filter(|own| own.noise.is_finite()).collect();
    // Sums in a fixed order round alike, however the census is sorted.
    known.sort_by(|a, b| a.residual.total_cmp(&b.residual).then(a.noise.total_cmp(&b.noise)));
    let fit =
        |tau2: f64, common: f64| known.iter().map(|own| own.tails(tau2, common).1).sum::<f64>();
    let node = |at: usize| {
        let tau2 = (SCALE * (FRAC_PI_2 * (at as f64 + 0.5) / NODES as f64).tan()).powi(2);
        let estimate = |weight: &dyn Fn(&Domain) -> f64| {
            let [precision, sum] = known.iter().fold([SCALE.powi(-2), 0.0], |sums, own| {
                let weight = weight(own);
                [sums[0] + weight, sums[1] + weight * own.residual]
            });
            (sum / precision, precision)
        };
        let (first, _) = estimate(&|own| 1.0 / (tau2 + own.noise));
        let (mean, precision) = estimate(&|own| {
            own.tails(tau2, first).0.iter().map(|tail| tail.probability / tail.spread).sum()
        });
        let penalty = (mean / SCALE).powi(2) + (precision * SCALE * SCALE).ln();
        let probability = odds - (NODES as f64).ln() + fit(tau2, mean) - 0.5 * penalty;
        Node { tau2, probability, mean, sd: precision.sqrt().recip() }
    };
    let none = Node { tau2: 0.0, probability: fit(0.0, 0.0), mean: 0.0, sd: 0.0 };
    let mut nodes: Vec<Node> = [none].into_iter().chain((0..NODES).map(node)).collect();
    normalise(nodes.iter_mut().map(|node| &mut node.probability).collect());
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
