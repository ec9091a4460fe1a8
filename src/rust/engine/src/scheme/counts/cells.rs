//! A count model's targets: each is one rate, or the share of a finite population with that rate.

use super::pools::{PoolRows, Pools};
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{weighted_sum, Lanes};
use crate::model::counts::Counts;
use nalgebra::DMatrix;

pub struct CellRows {
    pub x: DMatrix<f64>,
    pub offset: Vec<f64>,
    pub effects: Vec<usize>,
    pub pools: PoolRows,
}

pub struct Cells {
    /// A column for each cell, in the engine's basis.
    x: DMatrix<f64>,
    offset: Vec<f64>,
    pub effects: Vec<usize>,
    /// Each cell's place among those with its effect.
    pub ranks: Vec<usize>,
    pub per_effect: Vec<usize>,
    pub pools: Pools,
}

impl Cells {
    pub fn new(model: &Counts, rows: Option<CellRows>, control: Control) -> Result<Self> {
        let CellRows { x, offset, effects, pools } = rows.unwrap_or(CellRows {
            x: DMatrix::zeros(0, model.p()),
            offset: Vec::new(),
            effects: Vec::new(),
            pools: PoolRows::none(model.trials.len()),
        });
        control.reserve("targets", (16 * x.len() + 256 * effects.len()) as f64)?;
        let mut per_effect = vec![0; model.of_effect.len()];
        let rank = |&effect: &usize| {
            per_effect[effect] += 1;
            per_effect[effect] - 1
        };
        let ranks = effects.iter().map(rank).collect();
        let x = (x * &model.basis.r_inverse).transpose();
        let pools = Pools::new(model.family, pools, &model.trials);
        Ok(Cells { x, offset, effects, ranks, per_effect, pools })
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
}
