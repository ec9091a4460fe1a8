//! The pivot's distribution with its normal part integrated out.
//!
//! P*(pivot > q) is the mean over replicates of Φ̄((qσ̂* + δ) / s). Changing the sign
//! of y* changes that of δ alone, so both signs are averaged and the law is symmetric.

use super::moments::Moments;
use super::scores::scores;
use super::{Drawn, Law, MeanSquare, Quantile, Side};
use crate::math::lanes::{Lanes, LANES};
use crate::math::normal::{density, tail_and_density, upper_quantile, upper_tail};
use std::borrow::Cow;

const MOST_ITERATIONS: usize = 200;
/// A step that changes log P by less than this is taken from the cubic expansion, to about 1e-7.
const LAST_STEP: f64 = 0.06;

/// One target in every replicate. The vectors are padded to whole chunks.
#[derive(Default)]
pub struct Draws {
    /// δ: the refitted predictor, less the best one at the true parameters.
    pub delta: Vec<f64>,
    /// σ̂*: the pivot's denominator.
    pub scale: Vec<f64>,
    /// T* less the refitted predictor, if the replay is joint.
    pub error: Vec<f64>,
    /// If s differs between replicates, each one's over the usual. The three above are then in
    /// that unit, which leaves the pivot as it is.
    pub unit: Vec<f64>,
    pub count: usize,
    /// s: the SD of T* about the best predictor, an error that is normal and independent of the rest.
    pub normal_sd: f64,
    /// σ̂: the denominator in the data's own fit.
    pub fitted_scale: f64,
}

impl Draws {
    fn in_target_units<'a>(&self, values: &'a [f64]) -> Cow<'a, [f64]> {
        match self.unit.is_empty() {
            true => values.into(),
            false => values.iter().zip(&self.unit).map(|(value, unit)| value * unit).collect(),
        }
    }

    fn mean_of_squares(&self, values: &[f64]) -> f64 {
        let chunks = values[..self.count].chunks_exact(LANES);
        let rest: f64 = chunks.remainder().iter().map(|value| value * value).sum();
        let mut whole = Lanes::ZERO;
        vectorised!(for chunk in chunks {
            whole += Lanes::load(chunk) * Lanes::load(chunk);
        });
        (whole.sum() + rest) / self.count as f64
    }
}

impl Law for Draws {
    fn distance(&self, _: Side, z: f64) -> Quantile {
        Smooth::new(self).quantile(z)
    }

    fn tail(&self, _: Side, distance: f64) -> f64 {
        Smooth::new(self).tail(distance.clamp(-1e100, 1e100)).derivatives[0]
    }

    fn stretch(&self, _: Side, distances: &[f64], z: f64) -> Quantile {
        let mut scale = self.scale.clone();
        scale.iter_mut().zip(distances).for_each(|(scale, distance)| *scale *= distance);
        Smooth { scale: &scale, ..Smooth::new(self) }.quantile_from(z, 1.0)
    }

    fn mean_square(&self) -> MeanSquare {
        let mean_square = |values| self.mean_of_squares(&self.in_target_units(values));
        let units = if self.unit.is_empty() { 1.0 } else { self.mean_of_squares(&self.unit) };
        let plain = self.normal_sd.powi(2) * units + mean_square(&self.delta);
        MeanSquare::new(plain, self.fitted_scale.powi(2), mean_square(&self.scale))
    }

    fn drawn(&self, what: Drawn) -> Vec<f64> {
        let errors = &self.error[..self.count];
        match what {
            Drawn::Errors => self.in_target_units(errors).into(),
            Drawn::Pivots => errors.iter().zip(&self.scale).map(|(e, scale)| e / scale).collect(),
            Drawn::Scores(reach) => scores(self, reach),
        }
    }

    fn is_symmetric(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy)]
pub struct Smooth<'a> {
    delta: &'a [f64],
    scale: &'a [f64],
    count: usize,
    normal_sd: f64,
}

pub struct Tail {
    /// P*(pivot > q), and its first three derivatives.
    pub derivatives: [f64; 4],
    /// The Monte Carlo standard error of the probability.
    pub se: f64,
}

impl Tail {
    /// The normal score of q, and its slope.
    pub fn score(&self) -> (f64, f64) {
        let z = upper_quantile(self.derivatives[0]);
        (z, -self.derivatives[1] / density(z))
    }
}

impl<'a> Smooth<'a> {
    pub fn new(draws: &'a Draws) -> Self {
        Smooth {
            delta: &draws.delta,
            scale: &draws.scale,
            count: draws.count,
            normal_sd: draws.normal_sd,
        }
    }

    /// The means over replicates of `terms`(δ / s, σ̂* / s).
    #[inline(always)]
    fn means<const N: usize>(&self, terms: impl Fn(Lanes, Lanes) -> [Lanes; N]) -> [f64; N] {
        let (unit, mut sums) = (1.0 / self.normal_sd, [Lanes::ZERO; N]);
        let whole = self.count - self.count % LANES;
        let chunks = self.delta[..whole].chunks_exact(LANES).zip(self.scale.chunks_exact(LANES));
        for (delta, scale) in chunks {
            let terms = terms(Lanes::load(delta) * unit, Lanes::load(scale) * unit);
            for k in 0..N {
                sums[k] += terms[k];
            }
        }
        // A mask in the loop above would have the compiler take it apart.
        let mut sums = std::hint::black_box(sums);
        if whole < self.count {
            let [delta, scale] =
                [self.delta, self.scale].map(|all| Lanes::load(&all[whole..]) * unit);
            let wanted =
                Lanes::from_fn(|lane| (whole + lane) as f64).below(Lanes::splat(self.count as f64));
            for (sum, term) in sums.iter_mut().zip(terms(delta, scale)) {
                *sum += wanted.select(term, Lanes::ZERO);
            }
        }
        sums.map(|sum| sum.sum() / self.count as f64)
    }

    pub fn tail(&self, q: f64) -> Tail {
        let [tail, square, first, second, third] = vectorised!(self.means(
            #[inline(always)]
            |delta, scale| {
                let (far, near) = (scale * q + delta, scale * q - delta);
                let ([far_tail, near_tail], [far_density, near_density]) =
                    tail_and_density([far, near]);
                let (tail, density) = (far_tail + near_tail, far_density + near_density);
                let (far_slope, near_slope) = (far * far_density, near * near_density);
                let square = scale * scale;
                [
                    tail,
                    tail * tail,
                    scale * density,
                    square * (far_slope + near_slope),
                    square * scale * (far * far_slope + near * near_slope - density),
                ]
            }
        ));
        let se = 0.5 * ((square - tail * tail).max(0.0) / (self.count - 1).max(1) as f64).sqrt();
        Tail { derivatives: [0.5 * tail, -0.5 * first, 0.5 * second, -0.5 * third], se }
    }

    pub fn moments(&self) -> Moments {
        let first = &self.scale[..self.count.min(LANES)];
        let centre = first.iter().sum::<f64>() / (first.len() as f64 * self.normal_sd);
        let [e1, e2, e3, e4, d2, d2e1, d2e2, d4] = vectorised!(self.means(
            #[inline(always)]
            |delta, scale| {
                let (e, d2) = (scale - centre, delta * delta);
                let e2 = e * e;
                [e, e2, e2 * e, e2 * e2, d2, d2 * e, d2 * e2, d2 * d2]
            }
        ));
        Moments {
            centre,
            scale: [e1, e2, e3, e4],
            mixed: [d2, d2e1, d2e2],
            delta4: d4,
            count: self.count,
        }
    }

    /// The q with the same upper tail as `z` has under the normal law.
    pub fn quantile(&self, z: f64) -> Quantile {
        let (moments, size) = (self.moments(), z.abs());
        let mut quantile =
            moments.quantile(size).unwrap_or_else(|| self.quantile_from(size, moments.guess(size)));
        quantile.value *= z.signum();
        quantile
    }

    /// For `z` ≥ 0, from a first guess.
    pub fn quantile_from(&self, z: f64, mut q: f64) -> Quantile {
        let (wanted, mut low, mut high) = (upper_tail(z).ln(), 0.0_f64, f64::INFINITY);
        let mut found = Quantile::default();
        for _ in 0..MOST_ITERATIONS {
            let tail = self.tail(q);
            let [value, first, second, third] = tail.derivatives;
            found = Quantile { value: q, se: tail.se / -first, density: -first };
            let miss = wanted - value.ln();
            // Invert the expansion of log P about q.
            let (h1, u2, u3) = (first / value, second / value, third / value);
            let (h2, h3) = (u2 - h1 * h1, u3 - 3.0 * u2 * h1 + 2.0 * h1.powi(3));
            let (step, b, c) = (miss / h1, h2 / (2.0 * h1), h3 / (6.0 * h1));
            let (bend, twist) = (b * step, (2.0 * b * b - c) * step * step);
            if miss.abs() < LAST_STEP && bend.abs() < 0.01 && twist.abs() < 1e-4 {
                found.value += step * (1.0 - bend + twist);
                break;
            }
            if miss < 0.0 {
                low = q
            } else {
                high = q
            }
            if high - low <= 1e-12 * low {
                break;
            }
            // Far from the root, the normal score is nearer a power of q than log P is.
            let (score, slope) = tail.score();
            let next = q * (z / score).powf(score / (slope * q));
            q = match next > low && next < high {
                true => next.min(100.0 * q),
                false if high.is_finite() => 0.5 * (low + high),
                false => 2.0 * q + 1.0,
            };
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Key;

    #[test]
    fn quantiles_solve_the_scalar_equation_however_heavy_the_tails() {
        for (case, looseness) in [0.0, 0.002, 0.01, 0.02, 0.3, 1.0, 3.0].into_iter().enumerate() {
            let normals = |stream| {
                (0..13)
                    .flat_map(|c| Key::new(4).child(case).child(stream).normals(c).0)
                    .collect::<Vec<f64>>()
            };
            let draws = Draws {
                delta: normals(0).iter().map(|z| z * looseness).collect(),
                scale: normals(1).iter().map(|z| 3.0 * (z * looseness).exp()).collect(),
                count: 99,
                normal_sd: 2.0,
                ..Draws::default()
            };
            for z in [-2.5, 0.0, 0.01, 0.7, 1.96, 5.5] {
                let (smooth, quantile) = (Smooth::new(&draws), Smooth::new(&draws).quantile(z));
                let (q, exact) = (quantile.value, smooth.tail(quantile.value));
                assert!((quantile.se * quantile.density - exact.se).abs() <= 0.1 * exact.se + 1e-8);
                let tail = |b: usize, sign: f64| {
                    upper_tail((q * draws.scale[b] + sign * draws.delta[b]) / draws.normal_sd)
                };
                let mean = (0..99).map(|b| tail(b, 1.0) + tail(b, -1.0)).sum::<f64>() / 198.0;
                assert!((mean / upper_tail(z) - 1.0).abs() < 1e-6, "case {case}, z = {z}: {mean}");
            }
        }
    }
}
