//! The model's estimates, with what the survey says that they miss.

use super::evidence::Evidence;
use super::miss::Misses;
use super::{Estimates, Indicators, INDICATORS};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::replicate::Replicates;
use crate::scheme::{Rule, Summable};
use rand::Rng;
use rand_distr::StandardNormal;
use std::collections::BTreeMap;

/// The streams of the misses, as children of the bootstrap's key. All indicators share them, so that
/// none depends on which others are asked for.
const COMMON: usize = 42;
const OWN: usize = 43;
const SHARED: usize = 44;

/// What the misses of a target's domains share with all those of its region. That is the larger
/// group that it is averaged into, or else its own.
#[derive(Clone, Copy)]
struct Shared {
    /// The region's number, for its random numbers.
    place: usize,
    correlation: f64,
    /// The SD of the shared part of the target's miss.
    sd: f64,
}

pub struct Checked {
    pub model: Estimates,
    pub estimates: Vec<f64>,
    pub variances: Vec<f64>,
    /// For each indicator, or none if there is no evidence: its misses, and which of its loadings.
    misses: Vec<(Misses, usize)>,
    shared: Vec<Shared>,
}

/// Each group's region and its correlation.
fn regions(
    misses: &Misses,
    (evidence, loadings): (&Evidence, &Rows),
    larger: Option<&Rows>,
) -> Vec<(usize, f64)> {
    let own = |(group, &place)| (place, misses.correlation(loadings.row(group)));
    let mut regions: Vec<_> = evidence.places.iter().enumerate().map(own).collect();
    let Some(larger) = larger else { return regions };
    let shares = larger.product(loadings);
    for region in 0..larger.height() {
        let place = larger.row(region).map(|(group, _)| evidence.places[group]).min();
        let own = (place.unwrap_or(0), misses.correlation(shares.row(region)));
        larger.row(region).for_each(|(group, _)| regions[group] = own);
    }
    regions
}

impl Checked {
    pub fn new(scheme: &Indicators, model: Estimates) -> Self {
        let (mut estimates, mut variances) = (model.estimates.clone(), model.variances.clone());
        let (mut misses, mut shared) = (Vec::new(), Vec::new());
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
            let regions = regions(&own, (evidence, loadings), scheme.setting.larger.as_ref());
            for (group, (place, correlation)) in regions.into_iter().enumerate() {
                let (t, (sd, variance)) = (first + group, own.bounds(loadings.row(group)));
                let shifts = loadings.row(group).map(|(at, share)| share * own.moments[at].0);
                estimates[t] = scheme.link(t).within_range(estimates[t] + shifts.sum::<f64>());
                variances[t] += variance + correlation * (sd * sd - variance);
                shared.push(Shared { place, correlation, sd: correlation.sqrt() * sd });
            }
            misses.push((own, which));
        }
        Checked { model, estimates, variances, misses, shared }
    }

    pub fn under(&self, rule: Rule) -> (&[f64], &[f64]) {
        match rule.is_direct() {
            true => (&self.model.direct, &self.model.direct_variances),
            false => (&self.estimates, &self.variances),
        }
    }

    /// The variance of a sum of one indicator's targets, which share only their regions' misses.
    pub fn variance(&self, rule: Rule, weights: impl Iterator<Item = (usize, f64)>) -> f64 {
        let (mut variance, mut sums) = (0.0, BTreeMap::new());
        for (t, weight) in weights {
            variance += weight * weight * self.under(rule).1[t];
            if let Some(own) = self.shared.get(t).filter(|_| !rule.is_direct()) {
                let sum = sums.entry(own.place).or_insert(0.0);
                variance += 2.0 * *sum * weight * own.sd;
                *sum += weight * own.sd;
            }
        }
        variance
    }

    pub fn drawer(&self, key: Key, count: usize) -> MissDrawer<'_> {
        let common =
            self.misses.iter().map(|own| own.0.draw_common(key.child(COMMON), count)).collect();
        MissDrawer { checked: self, common, key }
    }
}

pub struct MissDrawer<'a> {
    checked: &'a Checked,
    common: Vec<Vec<(f64, f64)>>,
    key: Key,
}

impl MissDrawer<'_> {
    /// A target's value in each replicate, with its miss.
    pub fn draws(&self, scheme: &Indicators, replicates: &Replicates, t: usize) -> Vec<f64> {
        let mut values = replicates.values(INDICATORS, t);
        let Some(evidence) = &self.checked.model.evidence else { return values };
        let groups = evidence.places.len();
        let (k, group) = (t / groups, t % groups);
        let ((misses, which), shared) = (&self.checked.misses[k], self.checked.shared[t]);
        let loadings = &evidence.loadings[*which];
        let scores = |stream: usize, at: usize, variance: f64| {
            let normals = self.key.child(stream).child(at).stream().sample_iter(StandardNormal);
            normals.map(move |normal: f64| variance.sqrt() * normal)
        };
        let of_region: Vec<f64> =
            scores(SHARED, shared.place, shared.correlation).take(values.len()).collect();
        let cells = loadings.width() - groups;
        for (domain, share) in loadings.row(group) {
            let place = if domain < cells { domain } else { cells + evidence.places[group] };
            let own = scores(OWN, place, 1.0 - shared.correlation);
            for (b, (value, own)) in values.iter_mut().zip(own).enumerate() {
                *value += share * misses.at(domain, self.common[k][b], of_region[b] + own);
            }
        }
        values.into_iter().map(|value| scheme.link(t).within_range(value)).collect()
    }
}
