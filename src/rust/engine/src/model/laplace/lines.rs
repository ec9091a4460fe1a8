//! How a pivot, which is a normal score under refitted variances, follows the score under the true ones.

use super::{Laplace, Mode, Moments};
use crate::math::lanes::Lanes;

/// In each of eight replicates, the true score is `delta` + `scale` × pivot.
#[derive(Clone, Copy)]
pub struct Line {
    pub delta: Lanes,
    pub scale: Lanes,
}

impl Line {
    #[inline(always)]
    fn new(model: &Laplace, refit: &Moments, truth: &Moments) -> Self {
        if refit.is_skewed() || truth.is_skewed() {
            return Line::of_skewed(model, refit, truth);
        }
        let unit = (truth.g1 + truth.g2).sqrt().recip();
        Line::or_plain((refit.mean - truth.mean) * unit, (refit.g1 + refit.g2).sqrt() * unit)
    }

    /// A target with no variance has its score for its pivot.
    #[inline(always)]
    fn or_plain(delta: Lanes, scale: Lanes) -> Self {
        let is_known = (delta + scale).is_finite();
        Line {
            delta: is_known.select(delta, Lanes::ZERO),
            scale: is_known.select(scale.max(Lanes::splat(1e-3)), Lanes::ONE),
        }
    }

    /// Through the two points where the pivot is about ±2.
    #[inline(never)]
    fn of_skewed(model: &Laplace, refit: &Moments, truth: &Moments) -> Self {
        vectorised!({
            let (refit, truth) = (refit.with_beta(model.family), truth.with_beta(model.family));
            let [(low, from), (high, to)] = [refit.near(-2.0), refit.near(2.0)];
            // Further out, a score says only that its tail is empty.
            let (least, most) = (Lanes::splat(-6.0), Lanes::splat(6.0));
            let (low, high) = (truth.score(low), truth.score(high));
            let (low, high) = (low.max(least).min(most), high.max(least).min(most));
            let scale = (high - low) / (to - from);
            Line::or_plain(low - scale * from, scale)
        })
    }

    /// The line of a pivot that is this one's `map`, through the true scores ±2.
    #[inline(always)]
    pub fn then(&self, map: impl Fn(Lanes) -> Lanes) -> Self {
        let [high, low] = self.pivots(Lanes::splat(2.0));
        let (high, low) = (map(high), map(low));
        let scale = (high - low).recip() * 4.0;
        Line::or_plain(Lanes::splat(2.0) - scale * high, scale)
    }

    /// The pivots at a true `score`, and at its negative.
    #[inline(always)]
    pub fn pivots(&self, score: Lanes) -> [Lanes; 2] {
        let slope = self.scale.recip();
        [(score - self.delta) * slope, (-score - self.delta) * slope]
    }
}

impl Mode<'_> {
    /// The lines of some `targets`, if this is the refit.
    pub fn lines(&self, truth: &Mode, targets: &[usize]) -> Vec<Line> {
        let (mut errors, mut lines) = (self.beta.clone(), Vec::with_capacity(targets.len()));
        vectorised!(for &t in targets {
            let refit = self.moments(t, &mut errors);
            lines.push(Line::new(self.model, &refit, &truth.moments(t, &mut errors)));
        });
        lines
    }

    pub(super) fn lines_of_rows(&self, truth: &Mode) -> Vec<Line> {
        let (mut errors, mut lines) = (self.beta.clone(), Vec::with_capacity(self.rows.len()));
        vectorised!(for i in 0..self.rows.len() {
            let refit = self.moments_of(&self.model.rows, i, &mut errors);
            let truth = truth.moments_of(&truth.model.rows, i, &mut errors);
            lines.push(Line::new(self.model, &refit, &truth));
        });
        lines
    }
}
