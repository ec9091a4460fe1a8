//! The law of a pivot that is a normal score of the refitted conditional distribution.
//!
//! Given a replicate's data, the target's score under the true parameters is a standard normal Z.
//! The pivot is at most q when Z is at most δ + sq. So Z integrates out, as in the smooth law, but
//! δ is not symmetric and the two tails differ.

use super::{Drawn, Law, MeanSquare, Quantile, Side};
use crate::math::curve::Curve;
use crate::math::lanes::{Lanes, LANES};
use crate::math::normal::{density, tail_and_density, upper_quantile, LARGEST_SCORE};

/// One target in every replicate. The vectors are padded to whole chunks.
#[derive(Clone, Default)]
pub struct Skewed {
    pub delta: Vec<f64>,
    pub scale: Vec<f64>,
    /// If the replay is joint: Z, and the size of its unit on the model's scale.
    pub score: Vec<f64>,
    pub unit: Vec<f64>,
    pub count: usize,
}

impl Skewed {
    /// The probability beyond a distance, its Monte Carlo error, and the density there.
    fn beyond(&self, side: Side, distance: f64) -> [f64; 3] {
        let (mut sums, count) = ([Lanes::ZERO; 3], self.count as f64);
        let mut index = Lanes::from_fn(|lane| lane as f64);
        vectorised!(for at in (0..self.count).step_by(LANES) {
            let (delta, scale) = (Lanes::load(&self.delta[at..]), Lanes::load(&self.scale[at..]));
            let ([tail], [height]) = tail_and_density([delta * side.sign() + scale * distance]);
            let wanted = index.below(Lanes::splat(count));
            for (sum, term) in sums.iter_mut().zip([tail, tail * tail, height * scale]) {
                *sum += wanted.select(term, Lanes::ZERO);
            }
            index += Lanes::splat(LANES as f64);
        });
        let [tail, square, height] = sums.map(|sum| sum.sum() / count);
        [tail.min(1.0), ((square - tail * tail).max(0.0) / (count - 1.0)).sqrt(), height]
    }

    fn mean_of_squares(&self, values: &[f64]) -> f64 {
        values[..self.count].iter().map(|value| value * value).sum::<f64>() / self.count as f64
    }

    /// The distance that one unit of score would take, if the law were normal.
    fn spread(&self) -> f64 {
        ((1.0 + self.mean_of_squares(&self.delta)) / self.mean_of_squares(&self.scale)).sqrt()
    }

    /// The quantiles as far as the score `reach`, on both sides.
    fn curve(&self, reach: f64) -> Curve {
        let spread = self.spread();
        let [lower, upper] = [Side::Lower, Side::Upper].map(|side| {
            let (mut distance, mut knots) = (0.4 * spread, Vec::new());
            while knots.len() < 30 {
                let [tail, _, height] = self.beyond(side, distance);
                let z = upper_quantile(tail);
                knots.push((side.sign() * z, side.sign() * distance));
                if z > reach {
                    break;
                }
                distance += (0.6 * density(z) / height).min(2.0 * distance);
            }
            knots
        });
        Curve::new(lower.into_iter().rev().chain(upper))
    }
}

impl Law for Skewed {
    /// Newton's method on the score, within a bracket.
    fn distance(&self, side: Side, z: f64) -> Quantile {
        let (z, spread) = (z.clamp(-6.0, LARGEST_SCORE), self.spread());
        let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
        let mut found = Quantile { value: z * spread, ..Quantile::default() };
        for _ in 0..200 {
            let [tail, se, height] = self.beyond(side, found.value);
            let (value, score) = (found.value, upper_quantile(tail));
            *(if score < z { &mut low } else { &mut high }) = value;
            let most = spread + value.abs();
            let step = (z - score) * density(score) / height;
            let step = if step.abs() > most { most.copysign(step) } else { step };
            found = Quantile { value: value + step, se: se / height, density: height };
            if (z - score).abs() < 2e-3 {
                break;
            }
            if !(low < found.value && found.value < high) {
                found.value = (0.5 * (low + high)).max(value - most).min(value + most);
            }
        }
        found
    }

    fn tail(&self, side: Side, distance: f64) -> f64 {
        self.beyond(side, distance.clamp(-1e100, 1e100))[0]
    }

    fn stretch(&self, side: Side, distances: &[f64], z: f64) -> Quantile {
        let mut stretched = self.clone();
        stretched.scale.iter_mut().zip(distances).for_each(|(scale, distance)| *scale *= distance);
        stretched.distance(side, z)
    }

    /// A few nearly separated replicates can dominate δ², though they hardly move the pivot. So the
    /// corrected value is at most the pivot's own mean square.
    fn mean_square(&self) -> MeanSquare {
        let plain = 1.0 + self.mean_of_squares(&self.delta);
        let corrected = MeanSquare::new(plain, 1.0, self.mean_of_squares(&self.scale));
        let lines = self.delta[..self.count].iter().zip(&self.scale);
        let pivots: f64 = lines.map(|(delta, scale)| (1.0 + delta * delta) / (scale * scale)).sum();
        MeanSquare {
            bias_corrected: corrected.bias_corrected.min(pivots / self.count as f64),
            ..corrected
        }
    }

    fn drawn(&self, what: Drawn) -> Vec<f64> {
        let errors = self.score[..self.count].iter().zip(&self.delta).map(|(z, delta)| z - delta);
        let pivots = errors.clone().zip(&self.scale).map(|(error, scale)| error / scale);
        match what {
            Drawn::Errors => errors.zip(&self.unit).map(|(error, unit)| error * unit).collect(),
            Drawn::Pivots => pivots.collect(),
            Drawn::Scores(reach) => {
                let curve = self.curve(reach);
                pivots.map(|pivot| curve.score(pivot)).collect()
            }
        }
    }
}
