//! How the targets of a count model meet its sample: their direct estimates, and their populations.

use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::model::counts::Family;
use rand::Rng;

/// A draw of a probability is tempered beyond this multiple of its estimate.
const FAR: f64 = 100.0;

#[derive(Clone)]
pub struct PoolRows {
    /// Each pool's sampled rows.
    pub pools: Rows,
    /// The pool that gives each cell its direct estimate, and its share of the one that was drawn
    /// from its population.
    pub direct: Rows,
    pub shares: Rows,
    pub populations: Option<Vec<f64>>,
    /// The variance of each pool's rate, if a survey design gives it.
    pub variances: Option<Vec<f64>>,
}

impl PoolRows {
    /// For no cells.
    pub fn none(row_count: usize) -> Self {
        let (direct, shares) = (Rows::new(0), Rows::new(0));
        PoolRows { pools: Rows::new(row_count), direct, shares, populations: None, variances: None }
    }
}

pub struct Pools {
    family: Family,
    pub rows: PoolRows,
    /// Each pool's trials, and those drawn from each cell's population.
    trials: Vec<f64>,
    drawn: Vec<f64>,
}

impl Pools {
    pub fn new(family: Family, rows: PoolRows, trials: &[f64]) -> Self {
        let trials = rows.pools.times(trials);
        Pools { family, drawn: rows.shares.times(&trials), trials, rows }
    }

    /// Each cell's direct estimate, and the rate in its own sample. Either may be NaN, for none.
    pub fn rates(&self, counts: &[f64]) -> [Vec<f64>; 2] {
        let events = self.rows.pools.times(counts);
        [&self.rows.direct, &self.rows.shares].map(|rows| {
            (0..rows.height()).map(|t| rows.dot(t, &events) / rows.dot(t, &self.trials)).collect()
        })
    }

    /// An effective sample may be larger than its population. An empty one has only a probability.
    pub fn unsampled(&self, t: usize) -> Option<f64> {
        let population = self.rows.populations.as_ref()?[t];
        let rest = population - self.drawn[t];
        (population > 0.0).then_some(if rest > 1e-9 * population { rest } else { 0.0 })
    }

    /// The unsampled units' part of the population.
    pub fn unsampled_part(&self, t: usize, unsampled: Option<f64>) -> f64 {
        unsampled.map_or(1.0, |unsampled| unsampled / (unsampled + self.drawn[t]))
    }

    /// That part, and the variance from counting it, for a rate with this mean and variance.
    pub fn counted_part(
        &self,
        t: usize,
        unsampled: Option<f64>,
        (rate, variance): (f64, f64),
    ) -> (f64, f64) {
        let (part, per_unit) =
            (self.unsampled_part(t, unsampled), (self.family.variance(rate) - variance).max(0.0));
        (part, unsampled.map_or(0.0, |units| part * part * per_unit / units.max(1e-300)))
    }

    /// What one of these unsampled units adds to a cell.
    pub fn step(&self, t: usize, unsampled: Option<f64>) -> f64 {
        unsampled.map_or(0.0, |units| self.unsampled_part(t, unsampled) / units.max(1.0))
    }

    /// Wald's, with the finite population correction. Cells with one pool have one estimate.
    pub fn direct_variances(
        &self,
        weights: &Rows,
        direct: &[f64],
        part: impl Fn(usize) -> f64,
    ) -> Vec<f64> {
        let by_pool = Rows::collect(weights.height(), self.trials.len(), |i| {
            weights.row(i).map(|(t, weight)| {
                let pool = self.rows.direct.row(t).next().map_or(0, |entry| entry.0);
                let variance = self.family.variance(direct[t]) * part(t) / self.trials[pool];
                (
                    pool,
                    weight * self.rows.variances.as_ref().map_or(variance, |own| own[pool]).sqrt(),
                )
            })
        });
        (0..weights.height()).map(|i| by_pool.row(i).map(|entry| entry.1.powi(2)).sum()).collect()
    }

    /// Turns draws of a probability into draws of its population's share. The probability is
    /// estimated as `rate`, and the sample has the rate `sampled`.
    pub fn count(&self, t: usize, (rate, sampled): (f64, f64), key: Key, draws: &mut [f64]) {
        let Some(units) = self.unsampled(t) else { return };
        let (mut stream, part) = (key.stream(), self.unsampled_part(t, Some(units)));
        let whole = units.round().max(1.0);
        for draw in draws {
            if 1.0 - *draw > FAR * (1.0 - rate) {
                *draw = 1.0 - tempered(1.0 - *draw, 1.0 - rate);
            }
            *draw = tempered(*draw, rate);
            let mut outside = self.family.draw(whole, *draw, &mut stream) / whole;
            // A row that is part of a unit varies as a whole one does, for that part of the time.
            if 0.0 < units && units < 1.0 {
                outside =
                    *draw + f64::from(stream.random::<f64>() < units) * (outside - *draw) / units;
            }
            *draw = blend(sampled, part, outside);
        }
    }
}

/// Where events are all but impossible, refits err by many units on the logit scale and yet predict
/// the count exactly. A single cell's law takes such an error to first order, and so must a sum's.
fn tempered(draw: f64, rate: f64) -> f64 {
    let far = FAR * rate.max(1e-300);
    if draw > far {
        far * (1.0 + (draw / far).ln())
    } else {
        draw
    }
}

/// A population's share, from that of its sample and that of the `part` outside it.
pub fn blend(sampled: f64, part: f64, outside: f64) -> f64 {
    if part == 1.0 {
        outside
    } else {
        (1.0 - part) * sampled + part * outside
    }
}
