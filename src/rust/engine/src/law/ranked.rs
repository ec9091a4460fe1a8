//! The law of a pivot that is known only by its draws.
//!
//! Its quantiles are the sorted draws, smoothed against their normal scores by local quadratics.
//! That steadies them, and gives a slope with which to go beyond the furthest draw.

use super::{Drawn, Law, MeanSquare, Quantile, Sampled, Side};
use crate::math::curve::Curve;
use crate::math::normal::{density, upper_quantile, upper_tail, LARGEST_SCORE};
use nalgebra::{Matrix3, Vector3};

/// In normal scores, for 1,000 draws. It shrinks as the fifth root of their number.
const BANDWIDTH: f64 = 0.5;
/// A knot stays between the draws this far to each side, so that a point mass stays where it is.
const LEEWAY: f64 = 0.3;

/// For one number of draws: each knot's score, and its weights on the sorted draws.
pub struct Knots(Vec<(f64, Vec<f64>)>);

impl Knots {
    pub fn new(count: usize) -> Self {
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
            (at, terms.map(|(weight, x)| weight * first.dot(&x)).collect())
        };
        Knots((-half..=half).map(knot).collect())
    }
}

pub struct Ranked {
    pivots: Vec<f64>,
    curve: Curve,
    /// The size of the pivot's unit, and the factor that corrects its mean square.
    unit: f64,
    correction: f64,
}

impl Ranked {
    pub fn new(pivots: Vec<f64>, unit: f64, correction: f64, knots: &Knots) -> Self {
        let sorted = Sampled::new(pivots.clone(), 0.5);
        let knot = |(score, weights): &(f64, Vec<f64>)| {
            let smooth: f64 = weights.iter().zip(&sorted.0).map(|(w, pivot)| w * pivot).sum();
            let [least, most] =
                [-LEEWAY, LEEWAY].map(|by| sorted.quantile(upper_tail(-score - by)));
            (*score, smooth.max(least).min(most))
        };
        Ranked { curve: Curve::new(knots.0.iter().map(knot)), pivots, unit, correction }
    }

    fn score(&self, pivot: f64) -> f64 {
        self.curve.score(pivot).clamp(-LARGEST_SCORE, LARGEST_SCORE)
    }
}

impl Law for Ranked {
    /// Its error is that of an order statistic, which smoothing lowers a little.
    fn distance(&self, side: Side, z: f64) -> Quantile {
        let ((value, slope), count) =
            (self.curve.value_and_slope(side.sign() * z), self.pivots.len());
        // Beyond the draws, the error is that of the furthest, carried outwards.
        let seen = z.abs().min(self.curve.scores[0].abs());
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
        Ranked::new(ratios.collect(), 1.0, 1.0, &Knots::new(distances.len())).distance(side, z)
    }

    fn mean_square(&self) -> MeanSquare {
        let sum: f64 = self.pivots.iter().map(|pivot| (pivot * self.unit).powi(2)).sum();
        let plain = sum / self.pivots.len() as f64;
        MeanSquare { plain, bias_corrected: plain * self.correction }
    }

    fn drawn(&self, what: Drawn) -> Vec<f64> {
        let one = |&pivot: &f64| match what {
            Drawn::Errors => pivot * self.unit,
            Drawn::Pivots => pivot,
            Drawn::Scores(_) => self.score(pivot),
        };
        self.pivots.iter().map(one).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Key;

    fn law_of(seed: i64, map: impl Fn(f64) -> f64, knots: &Knots) -> Ranked {
        let draws = (0..125).flat_map(|chunk| Key::new(seed).normals(chunk).0).map(map);
        Ranked::new(draws.collect(), 1.0, 1.0, knots)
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
        let law = law_of(1, |z| z.max(-1.3), &Knots::new(1000));
        assert_eq!(law.distance(Side::Lower, 1.96).value, 1.3);
    }
}
