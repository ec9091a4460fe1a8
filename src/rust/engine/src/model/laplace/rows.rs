//! Rows as the user states them, and merged into cells, so that cost follows the cells.

use crate::math::rows::Rows;
use nalgebra::DMatrix;
use std::cmp::Ordering;

/// η = offset + Xβ + Zv.
#[derive(Clone)]
pub struct Predictors {
    pub x: DMatrix<f64>,
    pub z: Rows,
    pub offset: Vec<f64>,
}

impl Predictors {
    fn contents(&self, i: usize) -> impl Iterator<Item = f64> + '_ {
        let z = self.z.row(i).flat_map(|(effect, value)| [effect as f64, value]);
        z.chain((0..self.x.ncols()).map(move |j| self.x[(i, j)])).chain([self.offset[i]])
    }

    /// The rows in runs that are alike, also in `extra`. Random numbers go with this order, so that
    /// of the user's table changes nothing.
    pub fn runs(&self, extra: &[f64]) -> Vec<Vec<usize>> {
        let contents = |i: usize| self.contents(i).chain(extra.get(i).copied());
        let compare = |&a: &usize, &b: &usize| {
            contents(a).partial_cmp(contents(b)).unwrap_or(Ordering::Equal)
        };
        let mut order: Vec<usize> = (0..self.offset.len()).collect();
        order.sort_by(compare);
        order.chunk_by(|a, b| compare(a, b).is_eq()).map(<[usize]>::to_vec).collect()
    }
}

/// One row for all those with one predictor and one weight.
#[derive(Clone)]
pub struct Merged {
    pub predictors: Predictors,
    pub trials: Vec<f64>,
    pub weights: Vec<f64>,
    /// The rows of each.
    pub members: Rows,
}

impl Merged {
    /// With no `weights`, all are 1.
    pub fn new(rows: &Predictors, trials: &[f64], weights: &[f64]) -> Self {
        let (runs, mut members) = (rows.runs(weights), Rows::new(trials.len()));
        let mut z = Rows::new(rows.z.width());
        for run in &runs {
            members.push(run.iter().map(|&i| (i, 1.0)));
            z.push(rows.z.row(run[0]));
        }
        let x = DMatrix::from_fn(runs.len(), rows.x.ncols(), |i, j| rows.x[(runs[i][0], j)]);
        Merged {
            predictors: Predictors {
                x,
                z,
                offset: runs.iter().map(|run| rows.offset[run[0]]).collect(),
            },
            trials: members.times(trials),
            weights: runs.iter().map(|run| weights.get(run[0]).copied().unwrap_or(1.0)).collect(),
            members,
        }
    }
}
