//! The law of a pivot that is drawn several times in each replicate.
//!
//! Its quantile function joins order statistics at even normal scores, and goes on in a line. Each
//! replicate's first draw is left out of that, so that it can stand for the true value.

use super::knots::beyond;
use super::{Drawn, Law, MeanSquare, Quantile, Scaling, Side};
use crate::math::curve::Curve;
use crate::math::normal::{density, upper_tail, LARGEST_SCORE};

/// The distance between the knots' scores, and the fewest draws beyond the last.
const KNOT_STEP: f64 = 0.3;
const FEWEST: f64 = 3.0;
/// A far tail could make most of a rate's mean square, so the outer hundredth is pulled in to this
/// score. A normal law then keeps this share of its own.
const PULLED_IN: (f64, f64) = (2.576, 0.982);

pub struct Repeated {
    /// Replicate after replicate.
    pivots: Vec<f64>,
    repeats: usize,
    curve: Curve,
    scaling: Scaling,
}

/// Puts the values of these rising `ranks` in their places. `values` starts at the rank `first`.
fn select(values: &mut [f64], first: usize, ranks: &[usize]) {
    // The cut that is nearest to the middle leaves the least work.
    let middle = first + values.len() / 2;
    let Some(&rank) = ranks.iter().min_by_key(|rank| rank.abs_diff(middle)) else { return };
    let (lower, _, upper) = values.select_nth_unstable_by(rank - first, f64::total_cmp);
    select(lower, first, &ranks[..ranks.partition_point(|&own| own < rank)]);
    select(upper, rank + 1, &ranks[ranks.partition_point(|&own| own <= rank)..]);
}

impl Repeated {
    pub fn new(pivots: Vec<f64>, repeats: usize, scaling: Scaling) -> Self {
        let mut rest = Vec::with_capacity(pivots.len());
        pivots.chunks_exact(repeats).for_each(|own| rest.extend_from_slice(&own[1..]));
        let places = (rest.len() + 1) as f64;
        let has_draws = |&j: &i32| upper_tail(KNOT_STEP * f64::from(j)) * places >= FEWEST;
        let half = (2..).take_while(has_draws).last().unwrap_or(1);
        let scores = (-half..=half).map(|j| KNOT_STEP * f64::from(j));
        let rank = |score: f64| ((upper_tail(-score) * places).round() as usize).max(1) - 1;
        let ranks: Vec<usize> = scores.clone().map(rank).collect();
        select(&mut rest, 0, &ranks);
        let inner = Curve::new(scores.zip(ranks.iter().map(|&rank| rest[rank])));
        let curve = beyond(inner, scaling.step / scaling.unit);
        Repeated { pivots, repeats, curve, scaling }
    }

    fn score(&self, pivot: f64) -> f64 {
        self.curve.score(pivot).clamp(-LARGEST_SCORE, LARGEST_SCORE)
    }

    /// The Monte Carlo error of the share of draws that lie beyond a distance. Those of one
    /// replicate are not independent.
    fn tail_error(&self, side: Side, distance: f64) -> f64 {
        let (mut sum, mut square, count) = (0.0, 0.0, (self.pivots.len() / self.repeats) as f64);
        for own in self.pivots.chunks_exact(self.repeats) {
            let beyond = own[1..].iter().filter(|&&pivot| side.sign() * pivot > distance).count();
            let share = beyond as f64 / (self.repeats - 1) as f64;
            (sum, square) = (sum + share, square + share * share);
        }
        ((square - sum * sum / count).max(0.0) / (count * (count - 1.0))).sqrt()
    }
}

impl Law for Repeated {
    fn distance(&self, side: Side, z: f64) -> Quantile {
        let at = |z: f64| side.sign() * self.curve.value(side.sign() * z);
        let slope = (at(z + KNOT_STEP) - at(z - KNOT_STEP)) / (2.0 * KNOT_STEP);
        // Beyond the draws, the error is that of the furthest knot, carried outwards.
        let seen = z.clamp(self.curve.scores[1], -self.curve.scores[1]);
        let in_scores = self.tail_error(side, at(seen)) / density(seen);
        let se = slope * in_scores * (1.0 + (z - seen).abs());
        Quantile { value: at(z), se, density: density(z) / slope }
    }

    fn tail(&self, side: Side, distance: f64) -> f64 {
        upper_tail(side.sign() * self.score(side.sign() * distance))
    }

    fn stretch(&self, side: Side, distances: &[f64], z: f64) -> Quantile {
        let ratio = |(at, pivot): (usize, &f64)| pivot / distances[at / self.repeats];
        let ratios = self.pivots.iter().enumerate().map(ratio).collect();
        Repeated::new(ratios, self.repeats, Scaling::PLAIN).distance(side, z)
    }

    /// One unit of a finite population is never pulled in, however rarely it is drawn.
    fn mean_square(&self) -> MeanSquare {
        let ((score, kept), Scaling { unit, step, .. }) = (PULLED_IN, self.scaling);
        let least = self.curve.value(-score).min(-step / unit);
        let most = self.curve.value(score).max(step / unit);
        let sum: f64 = self.pivots.iter().map(|pivot| pivot.max(least).min(most).powi(2)).sum();
        let plain = unit * unit * sum / (kept * self.pivots.len() as f64);
        MeanSquare { plain, bias_corrected: plain, inflation: 1.0 }
    }

    fn drawn(&self, what: Drawn) -> Vec<f64> {
        let of_pivot = |&pivot: &f64| match what {
            Drawn::Errors => pivot * self.scaling.unit,
            Drawn::Pivots => pivot,
            Drawn::Scores(_) => self.score(pivot),
        };
        self.pivots.iter().step_by(self.repeats).map(of_pivot).collect()
    }

    fn is_extrapolated(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Key;

    /// A lognormal pivot, a tenth of whose log's variance is its replicate's.
    #[test]
    fn a_limit_varies_over_seeds_by_its_stated_error() {
        let law_of = |seed: i64| {
            let replicate = |b: usize| {
                let (key, shared) = (Key::new(seed).child(b), Key::new(seed).normals(b).0[0]);
                let logs = |chunk| key.normals(chunk) * 0.9f64.sqrt() + shared * 0.1f64.sqrt();
                (0..3).flat_map(move |chunk| (logs(chunk) * 0.5).exp().0).collect::<Vec<_>>()
            };
            Repeated::new((0..200).flat_map(replicate).collect(), 24, Scaling::PLAIN)
        };
        let laws: Vec<Repeated> = (0..300).map(law_of).collect();
        for side in [Side::Lower, Side::Upper] {
            let exact = side.sign() * (0.5 * side.sign() * 1.96).exp();
            let mean = |of: &dyn Fn(Quantile) -> f64| {
                laws.iter().map(|law| of(law.distance(side, 1.96))).sum::<f64>() / 300.0
            };
            assert!((mean(&|found| found.value) / exact - 1.0).abs() < 0.01);
            let ratio = mean(&|found| (found.value - exact).powi(2)).sqrt() / mean(&|it| it.se);
            assert!((0.8..1.15).contains(&ratio), "{ratio}");
        }
    }
}
