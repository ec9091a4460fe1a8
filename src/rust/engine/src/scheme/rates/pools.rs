//! How the targets of a count model meet its sample: their direct estimates, and their populations.

use crate::math::binomial;
use crate::math::lanes::{Lanes, LANES};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::model::counts::Family;
use rand::Rng;
use std::sync::Arc;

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
    pub family: Family,
    rows: PoolRows,
    /// Each pool's trials, and those drawn from each cell's population.
    trials: Vec<f64>,
    drawn: Vec<f64>,
}

impl Pools {
    pub fn new(family: Family, rows: PoolRows, trials: &[f64]) -> Arc<Self> {
        let trials = rows.pools.times(trials);
        Arc::new(Pools { family, drawn: rows.shares.times(&trials), trials, rows })
    }
}

/// The pools with their counts.
#[derive(Clone)]
pub struct Pooled {
    pools: Arc<Pools>,
    /// Each cell's direct estimate, and the rate in its own sample. Either may be NaN, for none.
    pub direct: Vec<f64>,
    sampled: Vec<f64>,
    /// Whether cells with a population are its shares, or else their probabilities.
    is_finite: bool,
}

impl Pooled {
    pub fn new(pools: &Arc<Pools>, counts: &[f64]) -> Self {
        let Pools { rows, trials, .. } = &**pools;
        let events = rows.pools.times(counts);
        let [direct, sampled] = [&rows.direct, &rows.shares].map(|rows| {
            (0..rows.height()).map(|t| rows.dot(t, &events) / rows.dot(t, trials)).collect()
        });
        Pooled { pools: pools.clone(), direct, sampled, is_finite: true }
    }

    /// If cells have populations, the same with their probabilities for targets.
    pub fn uncounted(&self) -> Option<Self> {
        self.pools.rows.populations.as_ref().map(|_| Pooled { is_finite: false, ..self.clone() })
    }

    /// The number of a cell's units that were not sampled, if its target is their share. An
    /// effective sample may be larger than its population. An empty one has only a probability.
    pub fn unsampled(&self, t: usize) -> Option<f64> {
        let population = self.pools.rows.populations.as_ref().filter(|_| self.is_finite)?[t];
        let rest = population - self.pools.drawn[t];
        (population > 0.0).then_some(if rest > 1e-9 * population { rest } else { 0.0 })
    }

    /// The unsampled units' part of the population.
    pub fn part(&self, t: usize) -> f64 {
        self.unsampled(t).map_or(1.0, |units| units / (units + self.pools.drawn[t]))
    }

    /// A population's share, from the rate `outside` its sample.
    pub fn with_sample(&self, t: usize, outside: f64) -> f64 {
        blend(self.sampled[t], self.part(t), outside)
    }

    /// The variance from counting the unsampled units, for a rate with this mean and variance.
    pub fn noise(&self, t: usize, rate: f64, variance: f64) -> f64 {
        let (part, per_unit) =
            (self.part(t), (self.pools.family.variance(rate) - variance).max(0.0));
        self.unsampled(t).map_or(0.0, |units| part * part * per_unit / units.max(1e-300))
    }

    /// What one unsampled unit adds to a cell.
    pub fn step(&self, t: usize) -> f64 {
        self.unsampled(t).map_or(0.0, |units| self.part(t) / units.max(1.0))
    }

    /// The sums of the direct estimates less the predictions, in eight replicates with these `rates`.
    pub fn gaps(
        &self,
        counts_of: impl Fn(usize) -> Vec<f64>,
        rates: &[Lanes],
        weights: &Rows,
    ) -> [Vec<f64>; LANES] {
        std::array::from_fn(|lane| {
            let Pooled { direct, sampled, .. } = Pooled::new(&self.pools, &counts_of(lane));
            let gap = |t: usize| direct[t] - blend(sampled[t], self.part(t), rates[t].0[lane]);
            weights.times(&(0..rates.len()).map(gap).collect::<Vec<_>>())
        })
    }

    /// Wald's, with the finite population correction. Cells with one pool have one estimate.
    pub fn direct_variances(&self, weights: &Rows) -> Vec<f64> {
        let Pools { family, rows, trials, .. } = &*self.pools;
        let by_pool = Rows::collect(weights.height(), trials.len(), |i| {
            weights.row(i).map(|(t, weight)| {
                let pool = rows.direct.row(t).next().map_or(0, |entry| entry.0);
                let variance = family.variance(self.direct[t]) * self.part(t) / trials[pool];
                (pool, weight * rows.variances.as_ref().map_or(variance, |own| own[pool]).sqrt())
            })
        });
        (0..weights.height()).map(|i| by_pool.row(i).map(|entry| entry.1.powi(2)).sum()).collect()
    }

    /// Turns draws of a probability, which is estimated as `rate`, into draws of its population's share.
    pub fn count(&self, t: usize, rate: f64, key: Key, draws: &mut [f64]) {
        let Some(units) = self.unsampled(t) else { return };
        let (mut stream, part) = (key.stream(), self.part(t));
        let whole = units.round().max(1.0);
        for draw in draws {
            if 1.0 - *draw > FAR * (1.0 - rate) {
                *draw = 1.0 - tempered(1.0 - *draw, 1.0 - rate);
            }
            *draw = tempered(*draw, rate);
            let mut outside = self.pools.family.draw(whole, *draw, &mut stream) / whole;
            // A row that is part of a unit varies as a whole one does, for that part of the time.
            if 0.0 < units && units < 1.0 {
                outside =
                    *draw + f64::from(stream.random::<f64>() < units) * (outside - *draw) / units;
            }
            *draw = blend(self.sampled[t], part, outside);
        }
    }

    /// What counts a cell's population, if it has one.
    pub fn counter(&self, t: usize) -> Option<Counter> {
        let (units, part) = (self.unsampled(t)?, self.part(t));
        let (whole, sampled) = (units.round().max(1.0), blend(self.sampled[t], part, 0.0));
        Some(Counter { units, whole, part, sampled })
    }
}

/// A cell's unsampled units, as a whole number too, their part of it, and what its sample adds.
pub struct Counter {
    units: f64,
    whole: f64,
    part: f64,
    sampled: f64,
}

impl Counter {
    /// As [`Pooled::count`], for eight draws that need no tempering.
    #[inline(always)]
    pub fn share(&self, rate: Lanes, key: Key) -> Lanes {
        if self.units == 0.0 {
            return Lanes::splat(self.sampled);
        }
        let mut outside = binomial::draw(self.whole, rate, key) * self.whole.recip();
        if self.units < 1.0 {
            let varies = key.child(0).uniforms().below(Lanes::splat(self.units));
            outside = rate + varies.select((outside - rate) / self.units, Lanes::ZERO);
        }
        outside * self.part + self.sampled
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
fn blend(sampled: f64, part: f64, outside: f64) -> f64 {
    if part == 1.0 {
        outside
    } else {
        (1.0 - part) * sampled + part * outside
    }
}
