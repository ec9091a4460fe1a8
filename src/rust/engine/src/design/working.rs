//! The model under which the best predictor takes account of survey weights.
//!
//! A unit of weight w has its error's variance divided by w. So has its cluster's effect, by the
//! cluster's mean weight, or else a large variance of clusters would level their weights out.

use super::{DesignRows, TargetRows};
use crate::math::rows::Rows;

#[derive(Clone)]
pub struct Working {
    /// Already scaled within areas.
    pub weights: Vec<f64>,
    /// For each effect, its SD over the true one.
    pub scales: Vec<f64>,
}

impl Working {
    pub fn loadings(&self, z: &Rows) -> Rows {
        z.product(&Rows::diagonal(self.scales.iter().copied()))
    }

    pub fn of(&self, design: &DesignRows) -> DesignRows {
        let variances = design.variances.iter().zip(&self.weights).map(|(v, w)| v / w).collect();
        DesignRows { z: self.loadings(&design.z), variances, ..design.clone() }
    }

    pub fn targets(&self, mut rows: TargetRows) -> TargetRows {
        rows.z = self.loadings(&rows.z);
        rows.composites.iter_mut().for_each(|own| own.sums = self.loadings(&own.sums));
        rows
    }

    /// Takes its effects to the true model's.
    pub fn rescale(&self, effects: &mut [f64]) {
        effects.iter_mut().zip(&self.scales).for_each(|(effect, scale)| *effect *= scale);
    }
}
