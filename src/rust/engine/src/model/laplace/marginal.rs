//! The law of one target's η given the counts.
//!
//! A normal law misses that a count cuts η off on the right: a zero rules out high rates, however
//! little curvature it adds at the mode. So the `share` h of η's precision 1/v that the counts give
//! gets back the shape of their likelihood. At a distance d from the mode, the log density falls by
//!
//! f(d) = {(1 − h) d²/2 + h ρ(d)} / v, where ρ(d) = {log(1 − p + p eᵈ) / p − d} / (1 − p)
//!
//! for a binomial of rate p. A Poisson's is the limit at p = 0. For one intercept this is exact.

use crate::math::curve::Curve;
use crate::math::hermite;
use crate::math::lanes::{Lanes, LANES};
use crate::math::normal::{upper_quantile, upper_tail};
use crate::model::counts::Family;

/// Within this distance of the mode, ρ is its series.
const NEAR: f64 = 1e-2;
/// Below this skewness, two laws differ by their means and SDs alone, to a hundredth of a score.
pub(super) const SLIGHT_SKEW: f64 = 0.2;
/// The quantile function has knots at this many signed roots, this far apart.
const KNOTS: usize = 3 * LANES;
const KNOT_STEP: f64 = 0.5;

/// Eight laws. Inside, η's sign is turned where a rate is over a half, which keeps its digits.
#[derive(Clone, Copy)]
pub struct Marginal {
    family: Family,
    mode: Lanes,
    sd: Lanes,
    share: Lanes,
    sign: Lanes,
    p: Lanes,
    /// The mean of the signed root r = ±√(2f), beyond what f itself gives it.
    shift: Lanes,
}

impl Marginal {
    /// The memory of one law's `quantiles`.
    pub const CURVE_BYTES: usize = 24 * KNOTS;

    /// The `mean` is right to first order. What f does not explain of it comes from other effects.
    #[inline(always)]
    pub fn new(family: Family, [mode, mean, variance, share]: [Lanes; 4]) -> Self {
        let (sign, p) = match family {
            Family::Poisson => (Lanes::ONE, Lanes::ZERO),
            Family::Binomial => (
                Lanes::ZERO.below(mode).select(-Lanes::ONE, Lanes::ONE),
                (mode.abs().exp() + 1.0).recip(),
            ),
        };
        let sd = variance.sqrt();
        let mut law = Marginal { family, mode, sd, share, sign, p, shift: Lanes::ZERO };
        let shift = (mean - mode) * sign / sd + law.skew() * 0.5;
        law.shift = shift.is_finite().select(shift, Lanes::ZERO);
        law
    }

    /// The law that counts give alone, with no prior.
    pub fn of_counts(family: Family, mode: Lanes, variance: Lanes) -> Self {
        Marginal { shift: Lanes::ZERO, ..Marginal::new(family, [mode, mode, variance, Lanes::ONE]) }
    }

    /// The third derivative of f at the mode, in units of the SD.
    #[inline(always)]
    fn skew(&self) -> Lanes {
        self.share * self.sd * (Lanes::ONE - self.p * 2.0)
    }

    /// f and its slope at x SDs from the mode, each over a normal law's.
    #[inline(always)]
    fn bend(&self, x: Lanes) -> (Lanes, Lanes) {
        let (d, p, one) = (x * self.sd, self.p, Lanes::ONE);
        let (rise, per_d) = (d.exp() - 1.0, d.recip());
        let (rho, slope) = match self.family {
            Family::Poisson => (rise - d, rise),
            Family::Binomial => {
                // Dividing by the rounded u − 1 keeps the digits of log(1 + a tiny number).
                let u = p * rise + 1.0;
                let log = Lanes::ZERO.below((u - 1.0).abs()).select(u.ln() / (u - 1.0), one);
                ((rise * log - d) / (one - p), rise / u)
            }
        };
        let (third, fourth) = ((one - p * 2.0) * d, (one - p * (one - p) * 6.0) * d * d);
        let is_near = d.abs().below(Lanes::splat(NEAR));
        let of_f = is_near
            .select(third * (1.0 / 3.0) + fourth * (1.0 / 12.0), rho * per_d * per_d * 2.0 - 1.0);
        let of_slope = is_near.select(third * 0.5 + fourth * (1.0 / 6.0), slope * per_d - 1.0);
        (self.share * of_f + 1.0, self.share * of_slope + 1.0)
    }

    /// The normal score of the distribution function at `eta`: Barndorff-Nielsen's r*.
    #[inline(always)]
    pub fn score(&self, eta: Lanes) -> Lanes {
        let x = (eta - self.mode) * self.sign / self.sd;
        let (of_f, of_slope) = self.bend(x);
        let root = of_f.sqrt();
        self.score_at(x * root, of_slope / root)
    }

    /// From a signed root, and its slope in x.
    #[inline(always)]
    fn score_at(&self, r: Lanes, slope: Lanes) -> Lanes {
        let is_mode = r.abs().below(Lanes::splat(1e-6));
        (r + is_mode.select(self.skew() * (1.0 / 3.0), slope.ln() / r) - self.shift) * self.sign
    }

    /// The η with the signed root `r`, and r's slope there. f is convex, so Newton's method converges.
    #[inline(never)]
    fn at_root(&self, r: Lanes) -> (Lanes, Lanes) {
        vectorised!({
            let reach = r.abs() * self.sd;
            let mut x = r.min((reach * reach * 0.5 / self.share + reach + 2.0).ln() / self.sd);
            let mut slope = Lanes::ONE;
            for _ in 0..50 {
                let (of_f, of_slope) = self.bend(x);
                slope = of_slope / of_f.sqrt();
                let step = (x * x * of_f - r * r) / (x * of_slope * 2.0);
                let moves = (x.abs() * 1e-7).below(step.abs());
                if !moves.any() {
                    break;
                }
                x -= moves.select(step, Lanes::ZERO);
            }
            (self.mode + x * self.sd * self.sign, slope)
        })
    }

    /// An η whose score is near `z`, and that score.
    #[inline(always)]
    pub fn near(&self, z: f64) -> (Lanes, Lanes) {
        let r = self.sign * z + self.shift;
        let (eta, slope) = self.at_root(r);
        (eta, self.score_at(r, slope))
    }

    /// The rate's mean and SD, by Gauss-Hermite quadrature over the signed root.
    #[inline(never)]
    pub fn rate(&self, pairs: usize) -> (Lanes, Lanes) {
        let rule = hermite::rule(pairs);
        vectorised!({
            let centre = self.family.moments(self.mode.exp()).0;
            let [mut total, mut first, mut second] =
                [Lanes::splat(rule.centre), Lanes::ZERO, Lanes::ZERO];
            for &(node, weight) in &rule.pairs {
                for r in [Lanes::splat(-node), Lanes::splat(node)] {
                    let (eta, slope) = self.at_root(r);
                    let weight = (r * (self.shift - r * 0.5)).exp() * weight / slope;
                    let distance = self.family.moments(eta.exp()).0 - centre;
                    total += weight;
                    first += weight * distance;
                    second += weight * distance * distance;
                }
            }
            let (first, second) = (first / total, second / total);
            (centre + first, (second - first * first).max(Lanes::ZERO).sqrt())
        })
    }

    /// η as a function of its normal score, if all lanes hold one law. r* serves only a slight skew:
    /// where a zero count cuts a wide prior off, it leaves twice too much in the upper tail.
    pub fn quantiles(&self) -> Curve {
        let [mut roots, mut etas, mut slopes, mut scores] = [[0.0; KNOTS]; 4];
        for first in (0..KNOTS).step_by(LANES) {
            let steps = Lanes::from_fn(|lane| (first + lane) as f64 - 0.5 * (KNOTS - 1) as f64);
            let r = steps * KNOT_STEP * self.sign;
            let (eta, slope) = self.at_root(r);
            ((r - self.shift) * self.sign).store(&mut roots[first..]);
            eta.store(&mut etas[first..]);
            slope.store(&mut slopes[first..]);
            vectorised!(self.score_at(r, slope)).store(&mut scores[first..]);
        }
        // For a small SD this is the skewness. A large one reaches the cut, however small the share.
        if self.share.0[0] * (2.0 * self.sd.0[0]).exp_m1() / 2.0 >= SLIGHT_SKEW {
            let exact = integrated_scores(&roots, &slopes);
            scores = if exact.iter().all(|score| score.is_finite()) { exact } else { scores };
        }
        Curve::new(scores.into_iter().zip(etas))
    }
}

/// The scores at rising `roots`, whose density is φ(r) / slope. The log of the slope is taken as a
/// line between knots, so each piece is a part of a normal law.
fn integrated_scores(roots: &[f64; KNOTS], slopes: &[f64; KNOTS]) -> [f64; KNOTS] {
    let mut masses = [upper_tail(-roots[0]) / slopes[0]; KNOTS + 1];
    masses[KNOTS] = upper_tail(roots[KNOTS - 1]) / slopes[KNOTS - 1];
    for k in 1..KNOTS {
        let tilt = (slopes[k - 1] / slopes[k]).ln() / KNOT_STEP;
        let near = (0.5 * (roots[k - 1] + roots[k]) - tilt).abs() - 0.5 * KNOT_STEP;
        let part = upper_tail(near) - upper_tail(near + KNOT_STEP);
        masses[k] = part * (tilt * (0.5 * tilt - roots[k])).exp() / slopes[k];
    }
    std::array::from_fn(|k| {
        let [below, above] = [&masses[..=k], &masses[k + 1..]].map(|own| own.iter().sum::<f64>());
        upper_quantile(below.min(above) / (below + above)).copysign(below - above)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `count` events in `trials`, beside a normal prior, against a fine sum. Its tails may miss
    /// by `slack`.
    fn check(family: Family, (count, trials): (f64, f64), (centre, sd, slack): (f64, f64, f64)) {
        let log_density = |eta: f64| {
            let cumulant = match family {
                Family::Binomial => eta.exp().ln_1p(),
                Family::Poisson => eta.exp(),
            };
            count * eta - trials * cumulant - 0.5 * ((eta - centre) / sd).powi(2)
        };
        let grid: Vec<f64> = (-600_000..200_000).map(|node| f64::from(node) * 1e-4).collect();
        let mode =
            *grid.iter().max_by(|a, b| log_density(**a).total_cmp(&log_density(**b))).unwrap();
        let mass = |eta: &f64| (log_density(*eta) - log_density(mode)).exp();
        let total: f64 = grid.iter().map(mass).sum();
        let exact = grid.iter().map(|eta| mass(eta) * family.mean(eta.exp())).sum::<f64>() / total;

        let rate = family.mean(mode.exp());
        let weight = trials * family.variance(rate);
        let variance = 1.0 / (weight + sd.powi(-2));
        let skew = match family {
            Family::Binomial => 1.0 - 2.0 * rate,
            Family::Poisson => 1.0,
        };
        let mean = mode - 0.5 * weight * skew * variance * variance;
        let law =
            Marginal::new(family, [mode, mean, variance, weight * variance].map(Lanes::splat));
        let found = law.rate(hermite::MOST_PAIRS).0 .0[0];
        assert!((found / exact - 1.0).abs() < 0.05, "{found} for {exact}");
        for score in [-1.96, 1.96] {
            let limit = law.quantiles().value(score);
            let above = grid.iter().filter(|&&eta| eta > limit).map(mass).sum::<f64>() / total;
            assert!((above - upper_tail(score)).abs() < slack, "{above} at {score}");
            assert!(sd > 5.0 || (law.score(Lanes::splat(limit)).0[0] - score).abs() < 0.15);
        }
    }

    #[test]
    fn one_count_has_its_exact_law() {
        // Lines between knots err most where a count cuts a very wide prior off.
        for prior in [(-1.0, 0.5, 0.001), (-3.0, 3.0, 0.004), (-8.0, 6.0, 0.004)] {
            for count in [0.0, 1.0, 40.0] {
                check(Family::Poisson, (count, 1.0), prior);
                check(Family::Binomial, (count, 40.0), prior);
            }
        }
    }
}
