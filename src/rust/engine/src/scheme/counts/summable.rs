//! Sums of a count model's cells.

use super::predictions::Conditional;
use super::replicate::Simulator;
use super::CountScheme;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{lane_of, Lanes};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::replicate::{Layout, Replicates};
use crate::scheme::rates::{self, BETA};
use crate::scheme::{Fitted, Rule, Scheme, Summable};
use crate::transform::Transform;
use std::sync::Mutex;

impl Summable for CountScheme {
    fn link(&self, _: usize) -> Transform {
        self.model.family.link()
    }

    fn variances(
        &self,
        fitted: &Fitted,
        rule: Rule,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<f64>> {
        Ok(Conditional::new(self, &fitted.parameters, control)?.sum_variances(rule, weights))
    }

    fn gaps(
        &self,
        fitted: &Fitted,
        replicates: &Replicates,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        let (simulator, records) = (Simulator::new(self, fitted, control)?, &replicates.records);
        let refits: Vec<_> =
            records.by_chunk(BETA).zip(records.by_chunk(Layout::PARAMETERS)).collect();
        let scratch = || (simulator.likelihood(), vec![Lanes::ZERO; self.counts.len()]);
        let chunks = control.map(refits.len(), scratch, |(likelihood, counts), chunk| {
            let (beta, variance) = refits[chunk];
            simulator.draw_all(chunk, counts, likelihood);
            let theta = [beta, &[variance[0].ln()]].concat();
            let rates = self.cells.mean_rates(likelihood, counts, &theta, variance[0]);
            Ok(self.pooled.gaps(|lane| lane_of(counts, lane), &rates, weights))
        })?;
        Ok(rates::usable(chunks, replicates))
    }

    fn step(&self, t: usize) -> f64 {
        self.pooled.step(t)
    }

    fn uncounted(&self) -> Option<Box<dyn Scheme>> {
        let (model, cells, counts) = (self.model.clone(), self.cells.clone(), self.counts.clone());
        let (pooled, latest) = (self.pooled.uncounted()?, Mutex::new(self.latest()));
        Some(Box::new(CountScheme { model, cells, counts, pooled, latest }))
    }

    fn count(&self, t: usize, rate: f64, key: Key, draws: &mut [f64]) {
        self.pooled.count(t, rate, self.cells.unsampled_key(t, key), draws);
    }
}
