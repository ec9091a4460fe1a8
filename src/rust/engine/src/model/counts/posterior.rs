//! One group's effect given its counts, for eight replicates at once.
//!
//! Everything is measured from the mode, so that counts in the millions cost no precision.

use super::{Counts, Family};
use crate::math::lanes::Lanes;

/// A squared distance from the true mode, in SDs, that no result can show.
pub const EXACT_MODE: f64 = 1e-7;
const MOST_STEPS: usize = 300;

pub struct Posterior<'a> {
    family: Family,
    trials: &'a [f64],
    /// Each row's, at the mode.
    pub odds: &'a [Lanes],
    total: Lanes,
    /// 1 / σ².
    precision: Lanes,
    pub mode: Lanes,
    /// From the curvature at the mode.
    pub sd: Lanes,
}

impl Counts {
    /// Finds the mode from `start`, to within `tolerance`. `counts` are the group's own, and `odds`
    /// is working memory.
    #[inline(always)]
    pub fn posterior<'a>(
        &'a self,
        group: usize,
        counts: &[Lanes],
        (beta, precision): (&[Lanes], Lanes),
        (start, tolerance): (Lanes, f64),
        odds: &'a mut [Lanes],
    ) -> Posterior<'a> {
        let rows = self.groups[group].rows.clone();
        let (trials, odds) = (&self.trials[rows.clone()], &mut odds[..rows.len()]);
        let (mut total, mut mode, mut curvature) = (Lanes::ZERO, start, Lanes::ONE);
        for ((i, odds), &count) in rows.zip(&mut *odds).zip(counts) {
            *odds = (self.predictor(i, beta) + start).exp();
            total += count;
        }
        for _ in 0..MOST_STEPS {
            let mut slope = total - mode * precision;
            curvature = precision;
            for (&odds, &trials) in odds.iter().zip(trials) {
                let (mean, variance) = self.family.moments(odds);
                slope -= mean * trials;
                curvature += variance * trials;
            }
            let step = slope / curvature;
            if !Lanes::splat(tolerance).below(step * slope).any() {
                break;
            }
            // Newton's method on a logistic curve overshoots from further than 2 away.
            let step = step.max(-Lanes::ONE).min(Lanes::ONE);
            let factor = step.exp();
            mode += step;
            for odds in &mut *odds {
                *odds *= factor;
            }
        }
        let sd = curvature.sqrt().recip();
        Posterior { family: self.family, trials, odds, total, precision, mode, sd }
    }
}

impl Posterior<'_> {
    /// The log density at `distance` from the mode, less that at the mode. `factor` is its exp.
    #[inline(always)]
    pub fn log_ratio(&self, distance: Lanes, factor: Lanes) -> Lanes {
        let mut sum = distance * (self.total - (self.mode + distance * 0.5) * self.precision);
        for (&odds, &trials) in self.odds.iter().zip(self.trials) {
            sum -= self.family.cumulant_rise(odds, factor) * trials;
        }
        sum
    }

    /// Minus the log density's third derivative at the mode, in SDs.
    #[inline(always)]
    pub fn skew(&self) -> Lanes {
        let mut sum = Lanes::ZERO;
        for (&odds, &trials) in self.odds.iter().zip(self.trials) {
            let (mean, variance) = self.family.moments(odds);
            sum += variance * self.family.skew(mean) * trials;
        }
        sum * self.sd * self.sd * self.sd
    }

    /// The normal score of an effect, by Barndorff-Nielsen's r*. It needs an exact mode.
    #[inline(always)]
    pub fn score(&self, effect: Lanes) -> Lanes {
        let distance = effect - self.mode;
        let factor = distance.exp();
        let size = (self.log_ratio(distance, factor) * -2.0).max(Lanes::ZERO).sqrt();
        let root = distance.below(Lanes::ZERO).select(-size, size);
        let mut descent = effect * self.precision - self.total;
        for (&odds, &trials) in self.odds.iter().zip(self.trials) {
            descent += self.family.moments(odds * factor).0 * trials;
        }
        let score = root + (descent * self.sd / root).ln() / root;
        // At the mode that is 0 / 0.
        let is_near = size.below(Lanes::splat(0.05));
        match is_near.any() {
            true => is_near.select(root + self.skew() * (1.0 / 3.0), score),
            false => score,
        }
    }
}
