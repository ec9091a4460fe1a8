//! A count model's targets: each is one rate, or the share of a finite population with that rate.

use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{weighted_sum, Lanes};
use crate::model::counts::{Counts, Likelihood};
use crate::scheme::rates::{PoolRows, Pools};
use nalgebra::DMatrix;
use std::sync::Arc;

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
    pub pools: Arc<Pools>,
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

    /// At `theta`, which is β and log σ², with the effects taken as normal. `prior` is σ².
    pub fn mean_rates(
        &self,
        likelihood: &mut Likelihood,
        counts: &[Lanes],
        theta: &[Lanes],
        prior: Lanes,
    ) -> Vec<Lanes> {
        let (model, mut effects) = (likelihood.model, Vec::new());
        likelihood.evaluate(counts, theta, &mut |own| effects.push((own.mean, own.variance)));
        let rate = |t: usize| {
            let group = model.of_effect[self.effects[t]];
            let (mean, variance) = group.map_or((Lanes::ZERO, prior), |group| effects[group]);
            model.family.mean_rate(self.level(t, &theta[..model.p()]) + mean, variance)
        };
        (0..self.count()).map(rate).collect()
    }
}
