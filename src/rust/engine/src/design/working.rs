//! The model under which the best predictor takes account of survey weights.
//!
//! A unit of weight w has its error's variance divided by w. So has its cluster's effect, by the
//! cluster's mean weight, or else a large variance of clusters would level their weights out.

use super::DesignRows;
use crate::math::rows::Rows;

/// Weights that are already scaled within areas, and Z with its clusters' columns rescaled.
#[derive(Clone)]
pub struct Working {
    pub weights: Vec<f64>,
    pub z: Rows,
}

impl Working {
    pub fn of(&self, design: &DesignRows) -> DesignRows {
        let variances = design.variances.iter().zip(&self.weights).map(|(v, w)| v / w).collect();
        DesignRows { z: self.z.clone(), variances, ..design.clone() }
    }
}
