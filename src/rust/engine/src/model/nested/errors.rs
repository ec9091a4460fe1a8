//! The empirical law of a nested-error model's errors. An error is its cell's spread times a draw
//! from the pooled residuals.

use super::Nested;
use crate::math::lanes::{lane_of, Lanes, LANES};
use crate::math::random::{Key, Stream};
use crate::model::smoothing::Prior;
use rand::Rng;
use rand_distr::Exp1;

pub struct Empirical {
    /// Each cell's error variance over the common one: its mean, and the variance of its log.
    ratios: Vec<(f64, f64)>,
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

/// From the variation within clusters, shrunk by the evidence that cells differ at all. Heavy tails
/// lower a variance's degrees of freedom, from d to 2 / (2 / d + kurtosis / n).
fn variance_ratios(model: &Nested, residuals: &[Lanes]) -> Vec<(f64, f64)> {
    // For each cell: n, d, and the sums of squares and of fourth powers.
    let mut sums = vec![[0.0; 4]; model.cell_count()];
    for (&at, deviation) in model.group_of.iter().zip(deviations(&model.group_of, residuals)) {
        let (group, Some(Lanes([error, ..]))) = (model.groups[at], deviation) else { continue };
        let terms = [1.0, 1.0 - 1.0 / group.size, error.powi(2), error.powi(4)];
        sums[group.cell].iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
    }
    let [count, _, second, fourth] =
        [0, 1, 2, 3].map(|k| sums.iter().map(|own| own[k]).sum::<f64>());
    let (variance, kurtosis) = (second / count, (fourth * count / second.powi(2) - 3.0).max(0.0));
    let of_cell = |&[n, d, squares, _]: &[f64; 4]| match squares > 0.0 {
        true => (squares / n / variance, 2.0 / (2.0 / d + kurtosis / n)),
        false => (0.0, 0.0),
    };
    let (ratios, df): (Vec<f64>, Vec<f64>) = sums.iter().map(of_cell).unzip();
    let prior = Prior::new(&ratios, &df);
    let chance = 1.0 / (1.0 + (-prior.evidence).exp());
    let shrunk = |(ratio, df): (f64, f64)| {
        (1.0 + chance * (1.0 - prior.share(df)) * (ratio - 1.0), chance * prior.log_variance(df))
    };
    ratios.into_iter().zip(df).map(shrunk).collect()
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
    /// From the first lane of the `residuals`.
    pub fn new(model: &Nested, residuals: &[Lanes]) -> Self {
        let deviations = deviations(&model.cells, residuals);
        let pool: Vec<usize> = (0..residuals.len()).filter(|&i| deviations[i].is_some()).collect();
        let running = pool.iter().scan(0.0, |sum, &i| {
            *sum += model.weights[i];
            Some(*sum)
        });
        Empirical { ratios: variance_ratios(model, residuals), running: running.collect(), pool }
    }

    /// A cell's spread at normal scores of its log-normal law.
    pub fn spread(&self, cell: usize, scores: Lanes) -> Lanes {
        let (mean, log_variance) = self.ratios[cell];
        (scores * (0.5 * log_variance.sqrt()) - 0.25 * log_variance).exp() * mean.sqrt()
    }

    /// The pool, rid of its cells' spreads, for a model whose errors have this `variance`.
    fn standardised(&self, model: &Nested, residuals: &[Lanes], variance: Lanes) -> Vec<Lanes> {
        let unspread = |(deviation, &cell): (Option<Lanes>, &usize)| {
            Some(deviation? / self.ratios[cell].0.sqrt())
        };
        let pool: Vec<Lanes> = deviations(&model.cells, residuals)
            .into_iter()
            .zip(&model.cells)
            .filter_map(unspread)
            .collect();
        let square =
            |sum: Lanes, (&value, &i): (&Lanes, &usize)| sum + value * value * model.weights[i];
        let squares = pool.iter().zip(&self.pool).fold(Lanes::ZERO, square);
        let factor = (variance * self.running[pool.len() - 1] / squares).sqrt();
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
