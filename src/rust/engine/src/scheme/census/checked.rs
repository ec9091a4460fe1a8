//! The model's estimates, with what the survey says that they miss.

use super::miss::Misses;
use super::{Estimates, Indicators, INDICATORS};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::replicate::Replicates;
use crate::scheme::{Rule, Summable};
use rand::Rng;
use rand_distr::StandardNormal;

/// The streams of the misses, as children of the bootstrap's key. All indicators share them, so that
/// none depends on which others are asked for.
const COMMON: usize = 42;
const OWN: usize = 43;
const ALIKE: usize = 44;

pub struct Checked {
    pub model: Estimates,
    pub estimates: Vec<f64>,
    pub variances: Vec<f64>,
    /// For each indicator, or none if there is no evidence: its misses, and which of its loadings.
    misses: Vec<(Misses, usize)>,
}

impl Checked {
    pub fn new(scheme: &Indicators, model: Estimates) -> Self {
        let (mut estimates, mut variances, mut misses) =
            (model.estimates.clone(), model.variances.clone(), Vec::new());
        for (k, indicator) in scheme.setting.indicators.iter().enumerate() {
            let Some(evidence) = &model.evidence else { break };
            let which = usize::from(indicator.term().is_none());
            let loadings = &evidence.loadings[which];
            let (first, count) = (k * loadings.height(), loadings.width());
            let mut levels = evidence.levels[k * count..][..count].to_vec();
            for (group, domain, _) in loadings.triplets().filter(|_| indicator.term().is_none()) {
                levels[domain] = model.estimates[first + group];
            }
            let own = Misses::new(evidence, k, &levels, scheme.link(first));
            for (group, domain, share) in loadings.triplets() {
                estimates[first + group] += share * own.moments(domain).0;
                variances[first + group] += share * share * own.moments(domain).1;
            }
            for (t, estimate) in
                estimates.iter_mut().enumerate().skip(first).take(loadings.height())
            {
                *estimate = scheme.link(t).within_range(*estimate);
                variances[t] += own.alike(loadings.row(t - first));
            }
            misses.push((own, which));
        }
        Checked { model, estimates, variances, misses }
    }

    pub fn under(&self, rule: Rule) -> (&[f64], &[f64]) {
        match rule.is_direct() {
            true => (&self.model.direct, &self.model.direct_variances),
            false => (&self.estimates, &self.variances),
        }
    }

    pub fn drawer(&self, key: Key, count: usize) -> MissDrawer<'_> {
        let common =
            self.misses.iter().map(|own| own.0.draw_common(key.child(COMMON), count)).collect();
        MissDrawer { checked: self, common, key }
    }
}

pub struct MissDrawer<'a> {
    checked: &'a Checked,
    common: Vec<Vec<(usize, f64)>>,
    key: Key,
}

impl MissDrawer<'_> {
    /// A target's value in each replicate, with its miss.
    pub fn draws(&self, scheme: &Indicators, replicates: &Replicates, t: usize) -> Vec<f64> {
        let mut values = replicates.values(INDICATORS, t);
        let Some(evidence) = &self.checked.model.evidence else { return values };
        let groups = evidence.places.len();
        let (k, group) = (t / groups, t % groups);
        let ((misses, which), place) = (&self.checked.misses[k], evidence.places[group]);
        let loadings: &Rows = &evidence.loadings[*which];
        let cells = loadings.width() - groups;
        for domain in loadings.row(group) {
            let key =
                self.key.child(OWN).child(if domain.0 < cells { domain.0 } else { cells + place });
            misses.add(domain, &self.common[k], key, &mut values);
        }
        let (sd, mut stream) =
            (misses.alike(loadings.row(group)).sqrt(), self.key.child(ALIKE).child(place).stream());
        for value in &mut values {
            let alike = if sd > 0.0 { sd * stream.sample::<f64, _>(StandardNormal) } else { 0.0 };
            *value = scheme.link(t).within_range(*value + alike);
        }
        values
    }
}
