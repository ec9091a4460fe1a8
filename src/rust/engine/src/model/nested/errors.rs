//! The empirical law of a nested-error model's errors. An error is its cell's spread times a draw
//! from the pooled residuals. Within a cell, x'β may also count for more or less than it does in
//! general, which the model would take for error.

use super::departures::{self, Departure};
use super::Nested;
use crate::math::lanes::{lane_of, splat_all, Lanes, LANES};
use crate::math::random::{Key, Stream};
use rand::Rng;
use rand_distr::Exp1;

pub struct Empirical {
    /// Each cell's error variance over the common one: its mean, and the variance of its log.
    ratios: Vec<Departure>,
    /// By what share x'β has more effect within each cell than it has in general.
    slopes: Vec<Departure>,
    /// Each sampled unit's x'β less its cell's mean, times that share.
    tilts: Vec<f64>,
    /// The share of the errors' variance that the tilts leave.
    unexplained: f64,
    /// The sampled units that have another in their cell, and their running total of weights.
    pool: Vec<usize>,
    running: Vec<f64>,
}

/// Each residual's difference from its cell's mean, with the variance of an error.
fn deviations(model: &Nested, residuals: &[Lanes]) -> Vec<Lanes> {
    let mut means = vec![Lanes::ZERO; model.cell_count()];
    for (&cell, &residual) in model.cells.iter().zip(residuals) {
        means[cell] += residual / model.sizes[cell];
    }
    let deviation = |(&cell, &residual): (&usize, &Lanes)| {
        (residual - means[cell]) * (model.sizes[cell] / (model.sizes[cell] - 1.0).max(1.0)).sqrt()
    };
    model.cells.iter().zip(residuals).map(deviation).collect()
}

/// A census holds errors beyond any in its sample. So beyond the √n most extreme of the `pool` on
/// each side, the excess is drawn from the exponential law that has their mean.
fn redraw_tails(errors: &mut [f64], mut pool: Vec<f64>, stream: &mut Stream) {
    let count = pool.len().isqrt().min(pool.len() / 10);
    for sign in [-1.0, 1.0] {
        let outermost_first = |a: &f64, b: &f64| (sign * b).total_cmp(&(sign * a));
        let (tail, &mut edge, _) = pool.select_nth_unstable_by(count, outermost_first);
        let excess = tail.iter().map(|error| error - edge).sum::<f64>() / count as f64;
        for error in errors.iter_mut().filter(|error| sign * **error > sign * edge) {
            *error = edge + excess * stream.sample::<f64, _>(Exp1);
        }
    }
}

/// The first lane's deviations, of the units in the pool.
struct Within<'a> {
    model: &'a Nested,
    pool: &'a [usize],
}

impl Within<'_> {
    fn cell_means(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let Nested { cells, sizes, .. } = self.model;
        let mut means = vec![0.0; sizes.len()];
        self.pool.iter().for_each(|&i| means[cells[i]] += value(i) / sizes[cells[i]]);
        means
    }

    /// The variance, the skewness and the excess kurtosis.
    fn shape(&self, errors: &[f64]) -> [f64; 3] {
        let sum = |power: i32| self.pool.iter().map(|&i| errors[i].powi(power)).sum::<f64>();
        let [second, third, fourth] = [2, 3, 4].map(|power| sum(power) / self.pool.len() as f64);
        [second, third / second.powf(1.5), fourth / second.powi(2) - 3.0]
    }

    /// Heavy tails lower a variance's degrees of freedom, to 2 / (2 / (n − 1) + kurtosis / n).
    fn ratios(&self, errors: &[f64], odds: f64) -> Vec<Departure> {
        let [variance, _, kurtosis] = self.shape(errors);
        let df = |&n: &f64| match n > 1.0 {
            true => 2.0 / (2.0 / (n - 1.0) + kurtosis.max(0.0) / n),
            false => 0.0,
        };
        let df: Vec<f64> = self.model.sizes.iter().map(df).collect();
        departures::variance_ratios(&self.cell_means(|i| errors[i].powi(2) / variance), &df, odds)
    }

    fn slopes(&self, signals: &[f64], errors: &[f64], odds: f64) -> Vec<Departure> {
        let (variance, ratios) = (self.shape(errors)[0], self.ratios(errors, odds));
        let squares = self.cell_means(|i| signals[i].powi(2) / variance);
        let products = self.cell_means(|i| signals[i] * errors[i] / variance);
        let of_cell = |cell: usize| match squares[cell] > 1e-12 {
            true => {
                let precision = (self.model.sizes[cell] - 1.0) * squares[cell] / ratios[cell].mean;
                (products[cell] / squares[cell], precision)
            }
            false => (0.0, 0.0),
        };
        let (estimates, precisions): (Vec<_>, Vec<_>) = (0..squares.len()).map(of_cell).unzip();
        departures::slopes(&estimates, &precisions, odds)
    }
}

impl Empirical {
    /// From each unit's x'β, and the first lane of the `residuals`. `unlinked` is the number of a
    /// cell's units among which the sample lies unrecognised, or infinite if it is recognised.
    pub fn new(model: &Nested, signals: &[f64], residuals: &[Lanes], unlinked: &[f64]) -> Self {
        let pool: Vec<usize> =
            (0..residuals.len()).filter(|&i| model.sizes[model.cells[i]] > 1.0).collect();
        let within = Within { model, pool: &pool };
        let [errors, signals] =
            [residuals, &splat_all(signals)].map(|values| lane_of(&deviations(model, values), 0));
        let [_, skewness, kurtosis] = within.shape(&errors);
        let odds = departures::prior_odds(skewness, kurtosis, pool.len() as f64);
        let mut slopes = within.slopes(&signals, &errors, odds);
        // A slope's error matters only in the units that were not sampled. Those that were are
        // predicted afresh if they are not recognised, which already lengthens the intervals.
        for ((slope, sampled), all) in slopes.iter_mut().zip(&model.sizes).zip(unlinked) {
            slope.variance *= (1.0 - sampled / all).max(0.0).powi(2);
        }
        let tilt = |(signal, &cell): (&f64, &usize)| signal * slopes[cell].mean;
        let tilts: Vec<f64> = signals.iter().zip(&model.cells).map(tilt).collect();
        let rest: Vec<f64> = errors.iter().zip(&tilts).map(|(error, tilt)| error - tilt).collect();
        let running = pool.iter().scan(0.0, |sum, &i| {
            *sum += model.weights[i];
            Some(*sum)
        });
        Empirical {
            ratios: within.ratios(&rest, odds),
            unexplained: within.shape(&rest)[0] / within.shape(&errors)[0],
            running: running.collect(),
            slopes,
            tilts,
            pool,
        }
    }

    /// A cell's extra share of x'β, at normal scores of its law.
    pub fn slope(&self, cell: usize, scores: Lanes) -> Lanes {
        scores * self.slopes[cell].variance.sqrt() + self.slopes[cell].mean
    }

    /// A cell's spread at normal scores of its log-normal law.
    pub fn spread(&self, cell: usize, scores: Lanes) -> Lanes {
        let Departure { mean, variance: log_variance } = self.ratios[cell];
        (scores * (0.5 * log_variance.sqrt()) - 0.25 * log_variance).exp() * mean.sqrt()
    }

    /// The pool, rid of its cells' departures, for a model whose errors have this `variance`.
    fn standardised(&self, model: &Nested, residuals: &[Lanes], variance: Lanes) -> Vec<Lanes> {
        let deviations = deviations(model, residuals);
        let unspread =
            |&i: &usize| (deviations[i] - self.tilts[i]) / self.ratios[model.cells[i]].mean.sqrt();
        let pool: Vec<Lanes> = self.pool.iter().map(unspread).collect();
        let squares = pool.iter().fold(Lanes::ZERO, |sum, &value| sum + value * value);
        let factor = (variance * (self.unexplained * pool.len() as f64) / squares).sqrt();
        pool.into_iter().map(|value| value * factor).collect()
    }

    /// Errors to pick from with equal chances, centred. Each lane takes the pool by its survey
    /// weights, in an order of its own, so that one pick serves all lanes. With `resample`, each
    /// lane is a bootstrap sample of the pool. Without, a pick has one error from each eighth of
    /// the law, which makes a mean over the lanes far steadier.
    pub fn table(
        &self,
        model: &Nested,
        (residuals, variance): (&[Lanes], Lanes),
        key: Key,
        resample: bool,
    ) -> Vec<Lanes> {
        let (pool, count) = (self.standardised(model, residuals, variance), self.pool.len());
        let (mut table, mut stream) = (vec![Lanes::ZERO; count], key.stream());
        let (total, is_even) = (self.running[count - 1], model.weights.iter().all(|&w| w == 1.0));
        let unit_at = |share: f64| match is_even {
            true => (share * total) as usize,
            false => self.running.partition_point(|&sum| sum <= share * total),
        };
        for lane in 0..LANES {
            let start: f64 = stream.random();
            let share = |k: usize| {
                if resample {
                    stream.random()
                } else {
                    (k as f64 + start) / count as f64
                }
            };
            let pick = |share: f64| pool[unit_at(share).min(count - 1)].0[lane];
            let mut errors: Vec<f64> = (0..count).map(share).map(pick).collect();
            if !resample {
                errors.sort_unstable_by(f64::total_cmp);
                errors.rotate_left(lane * count / LANES);
            } else {
                redraw_tails(&mut errors, lane_of(&pool, lane), &mut stream);
            }
            table.iter_mut().zip(errors).for_each(|(entry, error)| entry.0[lane] = error);
        }
        let mean = table.iter().fold(Lanes::ZERO, |sum, &value| sum + value) / count as f64;
        table.into_iter().map(|value| value - mean).collect()
    }
}
