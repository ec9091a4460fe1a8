//! The law of a pivot that is known only by its draws.
//!
//! Its quantiles are the sorted draws, smoothed against their normal scores by local quadratics.
//! That steadies them. Beyond the draws they go on in a line, which a joint statement needs.

use super::knots::Knots;
use super::{Drawn, Law, MeanSquare, Quantile, Sampled, Side};
use crate::math::curve::Curve;
use crate::math::normal::{density, upper_tail, LARGEST_SCORE};
use std::cell::OnceCell;

/// What a law needs to know of its target, beside the draws.
#[derive(Clone, Copy)]
pub struct Scaling {
    /// The size of the pivot's unit.
    pub unit: f64,
    /// The factor that corrects the mean square.
    pub correction: f64,
    /// What one unit of a finite population adds to the target, or 0 if it is continuous. Draws
    /// that are all the same do not rule out the next value.
    pub step: f64,
}

impl Scaling {
    pub(super) const PLAIN: Scaling = Scaling { unit: 1.0, correction: 1.0, step: 0.0 };
}

pub struct Ranked<'a> {
    pivots: Vec<f64>,
    /// The sorted draws and their curve. A part of a sum never needs them.
    smoothed: OnceCell<(Vec<f64>, Curve)>,
    scaling: Scaling,
    knots: &'a Knots,
}

impl<'a> Ranked<'a> {
    pub fn new(pivots: Vec<f64>, scaling: Scaling, knots: &'a Knots) -> Self {
        Ranked { pivots, smoothed: OnceCell::new(), scaling, knots }
    }

    fn smoothed(&self) -> &(Vec<f64>, Curve) {
        self.smoothed.get_or_init(|| {
            let sorted = Sampled::new(self.pivots.clone(), 0.5).0;
            let curve = self.knots.curve(&sorted, self.scaling.step / self.scaling.unit);
            (sorted, curve)
        })
    }

    fn score(&self, pivot: f64) -> f64 {
        self.smoothed().1.score(pivot).clamp(-LARGEST_SCORE, LARGEST_SCORE)
    }

    /// The true value had no part in making the curve. So that the draws can stand for it, each
    /// outer one is scored on the curve of the others, which it has not pulled towards itself.
    fn held_out_scores(&self) -> Vec<f64> {
        let mut scores: Vec<f64> = self.pivots.iter().map(|&pivot| self.score(pivot)).collect();
        for sign in [-1.0, 1.0] {
            let mut rising: Vec<f64> = self.smoothed().0.iter().map(|pivot| sign * pivot).collect();
            if sign < 0.0 {
                rising.reverse();
            }
            let outer = self.knots.held_out(&rising, self.scaling.step / self.scaling.unit);
            let draws = &rising[rising.len() - outer.len()..];
            for (score, pivot) in scores.iter_mut().zip(&self.pivots) {
                if draws.first().is_some_and(|&least| sign * pivot >= least) && sign * *score > 0.0
                {
                    let at = draws.partition_point(|&draw| draw < sign * pivot);
                    *score = sign * outer[at].clamp(sign * *score, LARGEST_SCORE);
                }
            }
        }
        scores
    }
}

impl Law for Ranked<'_> {
    /// Its error is that of an order statistic, which smoothing lowers a little.
    fn distance(&self, side: Side, z: f64) -> Quantile {
        let ((value, slope), count) =
            (self.smoothed().1.value_and_slope(side.sign() * z), self.pivots.len());
        // Beyond the draws, the error is that of the furthest, carried outwards.
        let seen = z.abs().min(self.knots.reach());
        let in_scores =
            (upper_tail(seen) * upper_tail(-seen) / count as f64).sqrt() / density(seen);
        let se = slope * in_scores * (1.0 + z.abs() - seen);
        Quantile { value: side.sign() * value, se, density: density(z) / slope }
    }

    fn tail(&self, side: Side, distance: f64) -> f64 {
        upper_tail(side.sign() * self.score(side.sign() * distance))
    }

    fn stretch(&self, side: Side, distances: &[f64], z: f64) -> Quantile {
        let ratios = self.pivots.iter().zip(distances).map(|(pivot, distance)| pivot / distance);
        Ranked::new(ratios.collect(), Scaling::PLAIN, &Knots::new(distances.len()))
            .distance(side, z)
    }

    fn mean_square(&self) -> MeanSquare {
        let Scaling { unit, correction, .. } = self.scaling;
        let sum: f64 = self.pivots.iter().map(|pivot| (pivot * unit).powi(2)).sum();
        let plain = sum / self.pivots.len() as f64;
        MeanSquare { plain, bias_corrected: plain * correction, inflation: correction.recip() }
    }

    fn drawn(&self, what: Drawn) -> Vec<f64> {
        match what {
            Drawn::Errors => self.pivots.iter().map(|pivot| pivot * self.scaling.unit).collect(),
            Drawn::Pivots => self.pivots.clone(),
            Drawn::Scores(_) => self.held_out_scores(),
        }
    }

    fn is_extrapolated(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Key;

    fn law_of(seed: i64, map: impl Fn(f64) -> f64, knots: &Knots) -> Ranked<'_> {
        let draws = (0..125).flat_map(|chunk| Key::new(seed).normals(chunk).0).map(map);
        Ranked::new(draws.collect(), Scaling::PLAIN, knots)
    }

    #[test]
    fn a_skewed_law_keeps_its_tails_within_the_stated_error() {
        let knots = Knots::new(1000);
        for side in [Side::Lower, Side::Upper] {
            let exact = side.sign() * (0.5 * side.sign() * 1.96).exp();
            let (mut missed, mut square, mut se) = (0.0, 0.0, 0.0);
            for seed in 0..400 {
                let found = law_of(seed, |z| (0.5 * z).exp(), &knots).distance(side, 1.96);
                missed += upper_tail(2.0 * (side.sign() * found.value).ln().abs()) / 400.0;
                square += (found.value - exact).powi(2) / 400.0;
                se += found.se / 400.0;
            }
            assert!((missed - 0.025).abs() < 0.0015, "{missed}");
            assert!((0.6..1.0).contains(&(square.sqrt() / se)), "{}", square.sqrt() / se);
        }
    }

    #[test]
    fn a_point_mass_stays_a_point() {
        let knots = Knots::new(1000);
        assert_eq!(law_of(1, |z| z.max(-1.3), &knots).distance(Side::Lower, 1.96).value, 1.3);
    }

    #[test]
    fn an_outer_draw_has_its_score_in_the_law_of_the_others() {
        let (knots, fewer) = (Knots::new(1000), Knots::new(999));
        let law = law_of(2, |z| (0.5 * z).exp(), &knots);
        let scores = law.drawn(Drawn::Scores(4.0));
        let outer: Vec<usize> = (0..1000).filter(|&b| scores[b].abs() > 2.3).collect();
        assert!(outer.len() > 10);
        for b in outer {
            let mut others = law.pivots.clone();
            let own = others.remove(b);
            let expected = Ranked::new(others, Scaling::PLAIN, &fewer).score(own);
            assert!((scores[b].abs() - expected.abs().max(law.score(own).abs())).abs() < 1e-9);
        }
    }

    #[test]
    fn a_count_that_no_draw_had_is_a_step_away() {
        let (knots, scaling) = (Knots::new(200), Scaling { step: 0.1, ..Scaling::PLAIN });
        let law = Ranked::new(vec![0.0; 200], scaling, &knots);
        assert_eq!(law.distance(Side::Upper, 1.96).value, 0.0);
        assert!((law.distance(Side::Upper, knots.reach() + 1.0).value - 0.1).abs() < 1e-12);
    }
}
