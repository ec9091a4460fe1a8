//! Sums of the targets.

use super::predictions::Conditional;
use super::replay::Replayed;
use super::replicate::Simulator;
use super::LaplaceScheme;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::lane_of;
use crate::math::rows::Rows;
use crate::replicate::Replicates;
use crate::scheme::{rates, Fitted, Repeater, Rule, Scheme, Summable};
use crate::transform::Transform;

impl Summable for LaplaceScheme {
    fn link(&self, _: usize) -> Transform {
        self.data.model.family.link()
    }

    fn variances(
        &self,
        fitted: &Fitted,
        rule: Rule,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<f64>> {
        Conditional::new(self, fitted, control)?.sum_variances(rule, weights, control)
    }

    /// Rows that were merged share their count by their trials.
    fn gaps(
        &self,
        fitted: &Fitted,
        replicates: &Replicates,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        let (setting, model) = (&*self.setting, &self.data.model);
        let shares = setting
            .merged
            .members
            .triplets()
            .map(|(cell, i, _)| (i, cell, setting.stated.trials[i] / model.trials[cell]));
        let shares = Rows::from_triplets(setting.stated.trials.len(), model.trials.len(), shares);
        let simulator = Simulator::new(self, fitted, control)?;
        let chunks =
            simulator.replay(replicates, control, &|_, Replayed { drawn, refit, .. }| {
                let mut errors = drawn.sample.beta.clone();
                let rate = |t: usize| refit.moments(t, &mut errors).rate(model.family);
                let rates: Vec<_> = (0..self.target_count()).map(rate).collect();
                let counts = |lane| shares.times(&lane_of(&drawn.sample.counts, lane));
                Ok(self.pooled.gaps(counts, &rates, weights))
            })?;
        Ok(rates::usable(chunks, replicates))
    }

    fn step(&self, t: usize) -> f64 {
        self.pooled.step(t)
    }

    fn repeater(&self) -> Option<&dyn Repeater> {
        Some(self)
    }
}
