//! Sums of a count model's cells.

use super::pools::blend;
use super::predictions::Conditional;
use super::replicate::{Simulator, UNSAMPLED};
use super::{CountScheme, BETA};
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{lane_of, Lanes, LANES};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::replicate::{Layout, Replicates};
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
            let ((beta, variance), mut effects) = (refits[chunk], Vec::new());
            simulator.draw_all(chunk, counts, likelihood);
            likelihood.evaluate(counts, &[beta, &[variance[0].ln()]].concat(), &mut |effect| {
                effects.push((effect.mean, effect.variance));
            });
            // By three-point quadrature on the effect's mean and variance.
            let rate = |t: usize| {
                let group = self.model.of_effect[self.cells.effects[t]];
                let (mean, variance) = group.map_or((Lanes::ZERO, variance[0]), |g| effects[g]);
                let (centre, step) = (self.cells.level(t, beta) + mean, (variance * 3.0).sqrt());
                let at = |predictor: Lanes| self.model.family.moments(predictor.exp()).0;
                (at(centre - step) + at(centre) * 4.0 + at(centre + step)) / 6.0
            };
            let rates: Vec<Lanes> = (0..self.cells.count()).map(rate).collect();
            let gaps_of = |lane: usize| {
                let [mut gaps, sampled] = self.cells.pools.rates(&lane_of(counts, lane));
                for (t, gap) in gaps.iter_mut().enumerate() {
                    let part = self.cells.pools.unsampled_part(t, self.unsampled(t));
                    *gap -= blend(sampled[t], part, rates[t].0[lane]);
                }
                weights.times(&gaps)
            };
            Ok((0..LANES).map(gaps_of).collect::<Vec<_>>())
        })?;
        let all = chunks.into_iter().flatten().zip(records.statuses());
        Ok(all.filter(|(_, status)| status.is_usable()).map(|(gaps, _)| gaps).collect())
    }

    fn step(&self, t: usize) -> f64 {
        self.cells.pools.step(t, self.unsampled(t))
    }

    fn uncounted(&self) -> Option<Box<dyn Scheme>> {
        self.cells.pools.rows.populations.as_ref()?;
        let (latest, counts) = (Mutex::new(self.latest()), self.counts.clone());
        Some(Box::new(CountScheme { is_finite: false, latest, ..self.with_counts(counts) }))
    }

    fn count(&self, t: usize, rate: f64, key: Key, draws: &mut [f64]) {
        if self.is_finite {
            let key = key.child(UNSAMPLED).child(self.cells.effects[t]).child(self.cells.ranks[t]);
            self.cells.pools.count(t, (rate, self.sampled[t]), key, draws);
        }
    }
}
