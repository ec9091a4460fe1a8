//! Sorted draws as a smooth quantile function, by local quadratics in their normal scores.

use super::sampled::interpolated;
use crate::math::curve::Curve;
use crate::math::normal::{density, upper_quantile, upper_tail};
use nalgebra::{Matrix3, Vector3};
use std::sync::OnceLock;

/// In normal scores, for 1,000 draws. It shrinks as the fifth root of their number.
const BANDWIDTH: f64 = 0.5;
/// A knot stays between the draws this far to each side, so that a point mass stays where it is.
const LEEWAY: f64 = 0.3;
/// Of each tail, this share of the draws is scored without itself, and this many at most.
const HELD_OUT: (f64, usize) = (0.15, 40);

struct Knot {
    score: f64,
    /// On the sorted draws.
    weights: Vec<f64>,
    /// The probabilities of the draws that it stays between.
    bounds: [f64; 2],
}

impl Knot {
    fn smoothed(&self, sorted: &[f64]) -> f64 {
        self.weights.iter().zip(sorted).map(|(weight, draw)| weight * draw).sum()
    }

    fn bounded(&self, value: f64, draw: impl Fn(usize) -> f64) -> (f64, f64) {
        let [least, most] = self.bounds.map(|p| interpolated(self.weights.len(), p, &draw));
        (self.score, value.max(least).min(most))
    }
}

/// For one number of draws, and when they are needed, for one fewer.
pub struct Knots {
    all: Vec<Knot>,
    fewer: OnceLock<Vec<Knot>>,
}

fn knots_for(count: usize) -> Vec<Knot> {
    // As for order statistics, these places make a limit unbiased in probability.
    let score = |rank: f64| -upper_quantile(rank / (count + 1) as f64);
    let scores: Vec<f64> = (1..=count).map(|rank| score(rank as f64)).collect();
    let bandwidth = (BANDWIDTH * (1000.0 / count as f64).powf(0.2)).max(0.2);
    let reach = (-score(2.0)).clamp(0.4, 4.0);
    let half = (reach / (0.6 * bandwidth)).ceil() as i32;
    let knot = |j: i32| {
        let at = reach * f64::from(j) / f64::from(half);
        let terms = scores.iter().map(|score| {
            let distance = (score - at) / bandwidth;
            (density(distance), Vector3::new(1.0, distance, distance * distance))
        });
        // The ridge leaves a line where there are only two draws.
        let ridge = Matrix3::from_diagonal(&Vector3::new(0.0, 0.0, 1e-6));
        let sums = terms.clone().fold(ridge, |sums, (w, x)| sums + x * x.transpose() * w);
        let first = sums.lu().solve(&Vector3::x()).unwrap_or(Vector3::x() / sums[0]);
        let weights = terms.map(|(weight, x)| weight * first.dot(&x)).collect();
        Knot { score: at, weights, bounds: [-LEEWAY, LEEWAY].map(|by| upper_tail(-at - by)) }
    };
    (-half..=half).map(knot).collect()
}

/// A knot one score beyond the last one on a side. The slope is that of the outer two thirds of
/// that side, which is far steadier than its last piece's, and is at least `step`.
fn next_knot(curve: &Curve, end: usize, step: f64) -> (f64, f64) {
    let (score, value) = (curve.scores[end], curve.values[end]);
    let slope = (value - curve.value(score / 3.0)) / (score - score / 3.0);
    (score + score.signum(), value + score.signum() * slope.max(step))
}

/// The `inner` curve, with such a knot on each side.
pub(super) fn beyond(inner: Curve, step: f64) -> Curve {
    let [first, last] = [0, inner.scores.len() - 1].map(|end| next_knot(&inner, end, step));
    let knots = inner.scores.into_iter().zip(inner.values);
    Curve::new([first].into_iter().chain(knots).chain([last]))
}

impl Knots {
    pub fn new(count: usize) -> Self {
        Knots { all: knots_for(count), fewer: OnceLock::new() }
    }

    /// The furthest score that the draws speak of.
    pub fn reach(&self) -> f64 {
        -self.all[0].score
    }

    pub(super) fn curve(&self, sorted: &[f64], step: f64) -> Curve {
        let place = |knot: &Knot| knot.bounded(knot.smoothed(sorted), |at| sorted[at]);
        beyond(Curve::new(self.all.iter().map(place)), step)
    }

    /// For each of the greatest draws in order, its score on the curve of all the others.
    pub(super) fn held_out(&self, sorted: &[f64], step: f64) -> Vec<f64> {
        let count = sorted.len();
        if count < 4 {
            return Vec::new();
        }
        let fewer = self.fewer.get_or_init(|| knots_for(count - 1));
        let upper = &fewer[fewer.len() / 2..];
        // Without the greatest. To leave out the next in its place changes one term.
        let mut values: Vec<f64> = upper.iter().map(|knot| knot.smoothed(sorted)).collect();
        let outer = ((HELD_OUT.0 * count as f64).ceil() as usize).min(HELD_OUT.1);
        let mut scores = vec![0.0; outer];
        for (out, score) in (count - outer..count).zip(&mut scores).rev() {
            let others = |at: usize| sorted[at + usize::from(at >= out)];
            let place = |(knot, &value): (&Knot, &f64)| knot.bounded(value, others);
            let mut curve = Curve::new(upper.iter().zip(&values).map(place));
            let (far_score, far_value) = next_knot(&curve, upper.len() - 1, step);
            curve.scores.push(far_score);
            curve.values.push(far_value);
            *score = curve.score(sorted[out]);
            for (value, knot) in values.iter_mut().zip(upper) {
                *value += knot.weights[out - 1] * (sorted[out] - sorted[out - 1]);
            }
        }
        scores
    }
}
