//! Sums of the targets.

use super::predictions::Conditional;
use super::replicate::{Simulator, UNSAMPLED};
use super::LaplaceScheme;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{lane_of, Lanes, LANES};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::replicate::Replicates;
use crate::scheme::counts::pools::blend;
use crate::scheme::{Fitted, Rule, Scheme, Summable};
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
        let chunks = Simulator::new(self, fitted, control)?.replay(
            replicates,
            control,
            &|drawn, _, mode| {
                let mut errors = drawn.sample.beta.clone();
                let rate = |t: usize| mode.moments(t, &mut errors).rate(model.family);
                let rates: Vec<Lanes> = (0..self.target_count()).map(rate).collect();
                let gaps_of = |lane: usize| {
                    let [mut gaps, sampled] =
                        setting.pools.rates(&shares.times(&lane_of(&drawn.sample.counts, lane)));
                    for (t, gap) in gaps.iter_mut().enumerate() {
                        let part = setting.pools.unsampled_part(t, self.unsampled(t));
                        *gap -= blend(sampled[t], part, rates[t].0[lane]);
                    }
                    weights.times(&gaps)
                };
                (0..LANES).map(gaps_of).collect::<Vec<_>>()
            },
        )?;
        let all = chunks.into_iter().flatten().zip(replicates.records.statuses());
        Ok(all.filter(|(_, status)| status.is_usable()).map(|(gaps, _)| gaps).collect())
    }

    fn step(&self, t: usize) -> f64 {
        self.setting.pools.step(t, self.unsampled(t))
    }

    fn uncounted(&self) -> Option<Box<dyn Scheme>> {
        Some(Box::new(LaplaceScheme { is_finite: false, ..self.clone() }))
    }

    fn count(&self, t: usize, rate: f64, key: Key, draws: &mut [f64]) {
        let key = key.child(UNSAMPLED).child(self.setting.ranks[t]);
        self.setting.pools.count(t, (rate, self.data.sampled[t]), key, draws);
    }
}
