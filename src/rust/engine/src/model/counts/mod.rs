//! Binomial or Poisson counts, whose logit or log is x'β + offset + v, for a normal v in each group.

mod family;
mod finite;
mod fit;
mod likelihood;
mod posterior;
mod table;

pub use family::Family;
pub use finite::Remainder;
pub use fit::{Ending, Search, Solution, MOST_VARIANCE};
pub use likelihood::Likelihood;
pub use posterior::{Posterior, EXACT_MODE};
pub use table::Table;

use crate::control::Control;
use crate::design::Basis;
use crate::error::Result;
use crate::math::lanes::{weighted_sum, Lanes};
use nalgebra::DMatrix;
use std::ops::Range;

/// The model without its counts. Each group's rows are together.
pub struct CountRows {
    pub family: Family,
    pub x: DMatrix<f64>,
    pub offset: Vec<f64>,
    /// Or exposures.
    pub trials: Vec<f64>,
    pub effects: Vec<usize>,
    pub effect_count: usize,
}

pub struct Counts {
    pub family: Family,
    pub basis: Basis,
    pub trials: Vec<f64>,
    pub groups: Vec<Group>,
    /// Each effect's group, if it was sampled.
    pub of_effect: Vec<Option<usize>>,
    offset: Vec<f64>,
    /// A column for each row, in the basis.
    x: DMatrix<f64>,
    /// A column for each group: its rows' mean, weighted by their trials.
    centres: DMatrix<f64>,
}

pub struct Group {
    pub effect: usize,
    pub rows: Range<usize>,
}

impl Counts {
    pub fn new(rows: CountRows, control: Control) -> Result<Self> {
        let CountRows { family, x, offset, trials, effects, effect_count } = rows;
        control
            .reserve("model", (24 * x.len() + (64 + 256 * control.threads()) * x.nrows()) as f64)?;
        let basis = Basis::new(x, None, control)?;
        let (mut groups, mut of_effect) = (Vec::<Group>::new(), vec![None; effect_count]);
        for run in effects.chunk_by(|a, b| a == b) {
            let first = groups.last().map_or(0, |group| group.rows.end);
            of_effect[run[0]] = Some(groups.len());
            groups.push(Group { effect: run[0], rows: first..first + run.len() });
        }
        let (x, mut centres) = (basis.q.transpose(), DMatrix::zeros(basis.width(), groups.len()));
        for (mut centre, Group { rows, .. }) in centres.column_iter_mut().zip(&groups) {
            let total: f64 = trials[rows.clone()].iter().sum();
            rows.clone().for_each(|i| centre.axpy(trials[i] / total, &x.column(i), 1.0));
        }
        Ok(Counts { family, basis, trials, groups, of_effect, offset, x, centres })
    }

    pub fn p(&self) -> usize {
        self.x.nrows()
    }

    #[inline(always)]
    fn row(&self, i: usize) -> &[f64] {
        &self.x.as_slice()[i * self.p()..][..self.p()]
    }

    #[inline(always)]
    pub fn centre(&self, group: usize) -> &[f64] {
        &self.centres.as_slice()[group * self.p()..][..self.p()]
    }

    /// Row i's linear predictor, without its effect.
    #[inline(always)]
    pub fn predictor(&self, i: usize, beta: &[Lanes]) -> Lanes {
        weighted_sum(self.row(i), beta) + self.offset[i]
    }

    /// Each row's odds at an effect of zero.
    pub fn odds(&self, beta: &[Lanes]) -> Vec<f64> {
        (0..self.trials.len()).map(|i| self.predictor(i, beta).0[0].exp()).collect()
    }
}
