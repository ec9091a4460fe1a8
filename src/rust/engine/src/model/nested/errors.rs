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
    /// Each pooled unit's x'β less its cell's mean, times that share.
    tilts: Vec<f64>,
    /// The share of the errors' variance that the tilts leave.
    unexplained: f64,
    /// The sampled units that have another in their cell, and their running total of weights.
    pool: Vec<usize>,
    running: Vec<f64>,
}

/// Each residual's difference from its group's mean, with the variance of an error. A unit that is
/// alone in its group has none.
fn deviations(groups: &[usize], residuals: &[Lanes]) -> Vec<Option<Lanes>> {
    let mut sums = vec![(0.0, Lanes::ZERO); groups.iter().max().map_or(0, |last| last + 1)];
    for (&group, &residual) in groups.iter().zip(residuals) {
        sums[group] = (sums[group].0 + 1.0, sums[group].1 + residual);
    }
    let deviation = |(&group, &residual): (&usize, &Lanes)| {
        let (size, sum): (f64, Lanes) = sums[group];
        (size > 1.0).then(|| (residual - sum / size) * (size / (size - 1.0)).sqrt())
    };
    groups.iter().zip(residuals).map(deviation).collect()
}

/// The sampled units that have another in their cluster, or else in their cell.
struct Within<'a> {
    model: &'a Nested,
    units: Vec<usize>,
}

impl<'a> Within<'a> {
    fn new(model: &'a Nested) -> Self {
        let has_others = |&i: &usize| model.groups[model.group_of[i]].size > 1.0;
        Within { model, units: (0..model.cells.len()).filter(has_others).collect() }
    }

    /// Of the first lane.
    fn deviations(&self, values: &[Lanes]) -> Vec<f64> {
        deviations(&self.model.group_of, values).iter().flatten().map(|own| own.0[0]).collect()
    }

    /// Each cell's degrees of freedom, and its mean of a value.
    fn cell_means(&self, value: impl Fn(usize) -> f64) -> Vec<[f64; 2]> {
        let mut sums = vec![[0.0; 3]; self.model.cell_count()];
        for (at, &i) in self.units.iter().enumerate() {
            let group = self.model.groups[self.model.group_of[i]];
            let terms = [1.0, 1.0 - 1.0 / group.size, value(at)];
            sums[group.cell].iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        }
        sums.into_iter().map(|[n, df, sum]| [df, sum / n.max(1.0)]).collect()
    }

    /// Heavy tails lower a variance's degrees of freedom, from d to 2 / (2 / d + kurtosis / (d + 1)).
    fn ratios(&self, errors: &[f64]) -> Vec<Departure> {
        let [variance, kurtosis] = shape(errors);
        let of_cell = |[df, ratio]: [f64; 2]| match ratio > 0.0 {
            true => (ratio, 2.0 / (2.0 / df + kurtosis.max(0.0) / (df + 1.0))),
            false => (0.0, 0.0),
        };
        let (ratios, df): (Vec<f64>, Vec<f64>) =
            self.cell_means(|at| errors[at].powi(2) / variance).into_iter().map(of_cell).unzip();
        departures::variance_ratios(&ratios, &df)
    }

    fn slopes(&self, signals: &[f64], errors: &[f64]) -> Vec<Departure> {
        let (variance, ratios) = (shape(errors)[0], self.ratios(errors));
        let squares = self.cell_means(|at| signals[at].powi(2) / variance);
        let products = self.cell_means(|at| signals[at] * errors[at] / variance);
        let of_cell = |cell: usize| match squares[cell] {
            [df, square] if square > 1e-12 && square.is_finite() => {
                (products[cell][1] / square, df * square / ratios[cell].mean)
            }
            _ => (0.0, 0.0),
        };
        let (estimates, precisions): (Vec<_>, Vec<_>) = (0..squares.len()).map(of_cell).unzip();
        departures::slopes(&estimates, &precisions)
    }
}

/// The variance and the excess kurtosis, of errors about 0.
fn shape(errors: &[f64]) -> [f64; 2] {
    let mean = |power| errors.iter().map(|e| e.powi(power)).sum::<f64>() / errors.len() as f64;
    [mean(2), mean(4) / mean(2).powi(2) - 3.0]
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

impl Empirical {
    /// From each unit's x'β, and the first lane of the `residuals`.
    pub fn new(model: &Nested, signals: &[f64], residuals: &[Lanes]) -> Self {
        let (within, signals) = (Within::new(model), splat_all(signals));
        let pooled = |values: &[Lanes]| -> Vec<f64> {
            deviations(&model.cells, values).iter().flatten().map(|own| own.0[0]).collect()
        };
        let is_pooled = deviations(&model.cells, residuals);
        let pool: Vec<usize> = (0..residuals.len()).filter(|&i| is_pooled[i].is_some()).collect();
        let slopes = within.slopes(&within.deviations(&signals), &within.deviations(residuals));
        let tilted: Vec<Lanes> =
            signals.iter().zip(&model.cells).map(|(&own, &cell)| own * slopes[cell].mean).collect();
        let rest: Vec<Lanes> = residuals.iter().zip(&tilted).map(|(&r, &tilt)| r - tilt).collect();
        let running = pool.iter().scan(0.0, |sum, &i| {
            *sum += model.weights[i];
            Some(*sum)
        });
        Empirical {
            ratios: within.ratios(&within.deviations(&rest)),
            slopes,
            tilts: pooled(&tilted),
            unexplained: shape(&pooled(&rest))[0] / shape(&pooled(residuals))[0],
            running: running.collect(),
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
        let plain = |(deviation, (&i, &tilt)): (Lanes, (&usize, &f64))| {
            (deviation - tilt) / self.ratios[model.cells[i]].mean.sqrt()
        };
        let deviations = deviations(&model.cells, residuals).into_iter().flatten();
        let pool: Vec<Lanes> =
            deviations.zip(self.pool.iter().zip(&self.tilts)).map(plain).collect();
        let square =
            |sum: Lanes, (&value, &i): (&Lanes, &usize)| sum + value * value * model.weights[i];
        let squares = pool.iter().zip(&self.pool).fold(Lanes::ZERO, square);
        let factor =
            (variance * (self.unexplained * self.running[pool.len() - 1]) / squares).sqrt();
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
