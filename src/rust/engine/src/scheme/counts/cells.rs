//! A count model's targets: each is one rate, or the share of a finite population with that rate.

use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{weighted_sum, Lanes};
use crate::math::rows::Rows;
use crate::model::counts::Counts;
use nalgebra::DMatrix;

pub struct CellRows {
    pub x: DMatrix<f64>,
    pub offset: Vec<f64>,
    pub effects: Vec<usize>,
    /// Each pool's sampled rows.
    pub pools: Rows,
    /// The pool that gives each cell its direct estimate, and its share of the one that was drawn
    /// from its population.
    pub direct: Rows,
    pub shares: Rows,
    pub populations: Option<Vec<f64>>,
}

pub struct Cells {
    /// A column for each cell, in the engine's basis.
    x: DMatrix<f64>,
    offset: Vec<f64>,
    pub effects: Vec<usize>,
    /// Each cell's place among those with its effect.
    pub ranks: Vec<usize>,
    pub per_effect: Vec<usize>,
    pub pools: Rows,
    pub direct: Rows,
    shares: Rows,
    trials: Vec<f64>,
    pub populations: Option<Vec<f64>>,
}

impl Cells {
    pub fn new(model: &Counts, rows: Option<CellRows>, control: Control) -> Result<Self> {
        let CellRows { x, offset, effects, pools, direct, shares, populations } =
            rows.unwrap_or(CellRows {
                x: DMatrix::zeros(0, model.p()),
                offset: Vec::new(),
                effects: Vec::new(),
                pools: Rows::new(model.trials.len()),
                direct: Rows::new(0),
                shares: Rows::new(0),
                populations: None,
            });
        control.reserve("targets", (16 * x.len() + 256 * effects.len()) as f64)?;
        let mut per_effect = vec![0; model.of_effect.len()];
        let rank = |&effect: &usize| {
            per_effect[effect] += 1;
            per_effect[effect] - 1
        };
        let ranks = effects.iter().map(rank).collect();
        let (x, trials) =
            ((x * &model.basis.r_inverse).transpose(), shares.times(&pools.times(&model.trials)));
        Ok(Cells {
            x,
            offset,
            effects,
            ranks,
            per_effect,
            pools,
            direct,
            shares,
            trials,
            populations,
        })
    }

    pub fn count(&self) -> usize {
        self.effects.len()
    }

    #[inline(always)]
    pub fn x(&self, t: usize) -> &[f64] {
        &self.x.as_slice()[t * self.x.nrows()..][..self.x.nrows()]
    }

    /// The linear predictor without its effect.
    #[inline(always)]
    pub fn level(&self, t: usize, beta: &[Lanes]) -> Lanes {
        weighted_sum(self.x(t), beta) + self.offset[t]
    }

    /// Each cell's direct estimate, and the rate in its own sample. Either may be NaN, for none.
    pub fn rates(&self, model: &Counts, counts: &[f64]) -> [Vec<f64>; 2] {
        let (events, trials) = (self.pools.times(counts), self.pools.times(&model.trials));
        [&self.direct, &self.shares].map(|rows| {
            (0..self.count()).map(|t| rows.dot(t, &events) / rows.dot(t, &trials)).collect()
        })
    }

    /// An effective sample may be larger than its population. An empty one has only a probability.
    pub fn unsampled(&self, t: usize) -> Option<f64> {
        let population = self.populations.as_ref()?[t];
        let rest = population - self.trials[t];
        (population > 0.0).then_some(if rest > 1e-9 * population { rest } else { 0.0 })
    }

    /// The unsampled units' part of the population.
    pub fn unsampled_part(&self, t: usize, unsampled: Option<f64>) -> f64 {
        unsampled.map_or(1.0, |unsampled| unsampled / (unsampled + self.trials[t]))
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
