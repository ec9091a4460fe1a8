//! Targets whose estimates and joint draws were made elsewhere, such as products of several
//! models' targets. They are only ever the cells of [`sums`](super::sums), which gives them their laws.

use super::sums::Figures;
use super::{BlockVisitor, Bootstrap, Fitted, Normal, Predictions, Predictor, Ratio, Repeater};
use super::{Rule, Scheme, Summable, Summary, View};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::math::rows::Rows;
use crate::replicate::{Layout, Replicates, Resampler};
use crate::transform::Transform;
use nalgebra::{DMatrix, DVector};

pub struct Given {
    pub link: Transform,
    pub estimates: Vec<f64>,
    /// A column for each target.
    pub draws: DMatrix<f64>,
    /// Independent of one another.
    pub direct: Figures,
    pub steps: Vec<f64>,
}

impl Given {
    fn sum(&self, weights: &Rows, row: usize) -> DVector<f64> {
        let mut sum = DVector::zeros(self.draws.nrows());
        weights.row(row).for_each(|(t, weight)| sum.axpy(weight, &self.draws.column(t), 1.0));
        sum
    }

    fn variance(&self, rule: Rule, weights: &Rows, row: usize) -> f64 {
        if rule.is_direct() {
            return weights.row(row).map(|(t, w)| w * w * self.direct.variances[t]).sum();
        }
        let errors = self.sum(weights, row).add_scalar(-weights.dot(row, &self.estimates));
        errors.norm_squared() / errors.len() as f64
    }
}

impl Scheme for Given {
    fn target_count(&self) -> usize {
        self.estimates.len()
    }

    fn layout(&self) -> Layout {
        Layout::new(1)
    }

    fn fit(&self, _: &Estimator, _: Control) -> Result<Fit> {
        unreachable!("its parts have the fits")
    }

    fn summary(&self, _: &[f64], _: Control) -> Result<Summary> {
        unreachable!("its parts have the fits")
    }

    fn predictions<'a>(&'a self, _: &'a Fitted, _: Control) -> Result<Box<dyn Predictions + 'a>> {
        Ok(Box::new(self))
    }

    fn bootstrap<'a>(&'a self, _: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(self)
    }

    fn ratio(&self, _: &Estimator) -> Option<Ratio> {
        None
    }

    fn summable(&self) -> Option<&dyn Summable> {
        Some(self)
    }
}

impl Predictions for &Given {
    fn by(&self, rule: Rule, _: Control) -> Result<Box<dyn Predictor + '_>> {
        let each = Rows::identity(self.estimates.len());
        let variances = (0..each.height()).map(|t| self.variance(rule, &each, t)).collect();
        let estimates = if rule.is_direct() { &self.direct.values } else { &self.estimates };
        Ok(Box::new(Normal::new(estimates.clone(), variances, |_| self.link)))
    }

    fn direct(&self, t: usize) -> f64 {
        self.direct.values[t]
    }

    /// There are no parameters to average over.
    fn bagged(&self, _: &Replicates, _: Control) -> Result<Vec<f64>> {
        Ok(self.estimates.clone())
    }

    fn variances(&self, _: usize) -> [f64; 3] {
        [f64::NAN; 3]
    }
}

impl Bootstrap for &Given {
    fn resampler(&self, _: Control) -> Result<Box<dyn Resampler + '_>> {
        unreachable!("its replicates are drawn already")
    }

    fn replay(
        &self,
        _: &Replicates,
        _: View,
        _: &[usize],
        _: Control,
        _: &mut BlockVisitor,
    ) -> Result<()> {
        unreachable!("sums take its draws as they are")
    }
}

impl Summable for Given {
    fn link(&self, _: usize) -> Transform {
        self.link
    }

    fn variances(
        &self,
        _: &Fitted,
        rule: Rule,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<f64>> {
        control.map(weights.height(), || (), |(), row| Ok(self.variance(rule, weights, row)))
    }

    fn gaps(&self, _: &Fitted, _: &Replicates, _: &Rows, _: Control) -> Result<Vec<Vec<f64>>> {
        unreachable!("its draws are benchmarked already")
    }

    fn step(&self, t: usize) -> f64 {
        self.steps[t]
    }

    fn repeater(&self) -> Option<&dyn Repeater> {
        Some(self)
    }
}

impl Repeater for Given {
    fn repeats(&self, _: usize) -> usize {
        1
    }

    fn draw_pools(
        &self,
        _: &Fitted,
        _: &Replicates,
        (pools, _): (&Rows, usize),
        _: Control,
    ) -> Result<Vec<Vec<f64>>> {
        Ok((0..pools.height()).map(|row| self.sum(pools, row).data.into()).collect())
    }
}
