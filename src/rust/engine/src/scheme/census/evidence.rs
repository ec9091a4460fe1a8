//! What the survey says of the model's misses.
//!
//! A domain's sampled units are drawn again from the fit, as if they were a census. Its residual is
//! their real indicator less the mean of those draws, so the luck of their covariates cancels, and
//! so does a Gini's bias in small samples. Domains are the cells, and then the groups. Indicators
//! that add up are checked in cells, so that any groups made of cells agree with them.

use super::populations::Populations;
use super::tuning::TUNING;
use super::{Indicators, Members};
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{splat_all, Lanes, LANES};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::model::census::{Indicator, Ordered};

/// Eight pairs of surveys are drawn this many times. The two of a pair share their cells' effects.
pub const PAIRS: usize = 32;

/// For each indicator in turn, a number for each domain. One with no evidence has a NaN residual.
#[derive(Clone)]
pub struct Evidence {
    pub residuals: Vec<f64>,
    /// The variance of the residual if the model is true, and that of one unit.
    pub noises: Vec<f64>,
    pub spreads: Vec<f64>,
    /// The model's estimate for a cell, if the indicator adds up.
    pub levels: Vec<f64>,
    /// Each group's unsampled share in each domain: for indicators that add up, and for the others.
    pub loadings: [Rows; 2],
    /// A number for each group that ignores the census's order, for its random numbers.
    pub places: Vec<usize>,
}

impl Indicators {
    /// Whether an indicator is checked in the cells, or else in the groups.
    fn is_checked_in_cells(&self, indicator: Indicator) -> bool {
        indicator.term().is_some() || self.census().groups_are_cells()
    }

    /// The sampled units of an indicator's domains, and the number of the first of them.
    pub(super) fn domains(&self, indicator: Indicator) -> (&Members, usize) {
        match self.is_checked_in_cells(indicator) {
            true => (self.setting.cell_members.as_ref().expect("the scheme is checked"), 0),
            false => (&self.setting.members, self.setting.model.cell_count()),
        }
    }

    /// The incomes of one of the pairs of surveys, or after the last of those, the real ones.
    pub(super) fn surveys(&self, populations: &Populations, pair: usize) -> Vec<Vec<Lanes>> {
        if pair == PAIRS {
            return vec![splat_all(&self.incomes)];
        }
        let key = Key::new(0).child(pair);
        let population = populations.estimated(key, |own| own.normals(pair));
        (0..2).map(|survey| populations.resurvey(&population, key.child(survey))).collect()
    }
}

impl Evidence {
    /// `external` has the values of the caller's indicators: by pair, survey, indicator and domain,
    /// for the domains that have units.
    pub(super) fn new(
        scheme: &Indicators,
        populations: &Populations,
        (levels, external): (Vec<f64>, &[Vec<f64>]),
        control: Control,
    ) -> Result<Self> {
        let (census, indicators) = (scheme.census(), &scheme.setting.indicators);
        let (cells, groups) = (scheme.setting.model.cell_count(), census.group_count());
        let count = indicators.len() * (cells + groups);
        control.reserve("targets", (128 * count * (control.threads() + 2)) as f64)?;
        let of_pair = |ordered: &mut Ordered, pair: usize| {
            let mut given =
                external.get(pair).map_or(&[][..], |own| own).chunks(LANES).map(Lanes::load);
            let each = |incomes: Vec<Lanes>| values(scheme, &incomes, &mut given, ordered);
            Ok(scheme.surveys(populations, pair).into_iter().map(each).collect::<Vec<_>>())
        };
        let real = of_pair(&mut Ordered::default(), PAIRS)?.concat();
        let mut sums = vec![[Lanes::ZERO; 3]; count];
        // A few pairs at a time, since all of them would outgrow the census.
        for first in (0..PAIRS).step_by(control.threads()) {
            let size = control.threads().min(PAIRS - first);
            for pair in control.map(size, Ordered::default, |own, at| of_pair(own, first + at))? {
                for (at, sums) in sums.iter_mut().enumerate() {
                    let [a, b] = [pair[0][at], pair[1][at]].map(|value| value - real[at].0[0]);
                    *sums = [
                        sums[0] + (a + b) * 0.5,
                        sums[1] + a * b,
                        sums[2] + (a - b) * (a - b) * 0.5,
                    ];
                }
            }
        }
        let (residuals, (noises, spreads)) = (0..count)
            .map(|at| {
                let (members, first) = scheme.domains(indicators[at / (cells + groups)]);
                let domain = (at % (cells + groups))
                    .checked_sub(first)
                    .filter(|&own| own < members.group_count());
                let squares: f64 = domain
                    .map_or(0.0, |own| members.weights.row(own).map(|unit| unit.1 * unit.1).sum());
                let (residual, noise, variance) = compare(real[at].0[0], sums[at]);
                (residual, (noise, variance / squares))
            })
            .unzip();

        let loadings = |in_cells: bool| {
            Rows::collect(groups, cells + groups, |group| {
                let parts: Vec<_> = census.parts(group).collect();
                let total: f64 = parts.iter().map(|part| part.2[0]).sum();
                parts.into_iter().map(move |(_, cell, [_, unknown])| {
                    (if in_cells { cell } else { cells + group }, unknown / total)
                })
            })
        };
        Ok(Evidence {
            residuals,
            noises,
            spreads,
            levels,
            places: (0..groups).map(|group| census.rows(group).start).collect(),
            loadings: [true, census.groups_are_cells()].map(loadings),
        })
    }
}

/// Each indicator in each domain, or NaN.
fn values(
    scheme: &Indicators,
    incomes: &[Lanes],
    given: &mut dyn Iterator<Item = Lanes>,
    ordered: &mut Ordered,
) -> Vec<Lanes> {
    let (indicators, none) = (&scheme.setting.indicators, Lanes::splat(f64::NAN));
    let count = scheme.setting.model.cell_count() + scheme.census().group_count();
    let mut values = vec![none; indicators.len() * count];
    let sampled = |members: &Members| -> Vec<usize> {
        (0..members.group_count()).filter(|&domain| members.weights.row(domain).len() > 0).collect()
    };
    for in_cells in [true, false] {
        let is_wanted = |&k: &usize| scheme.is_checked_in_cells(indicators[k]) == in_cells;
        let places: Vec<usize> = (0..indicators.len()).filter(is_wanted).collect();
        let wanted: Vec<Indicator> = places.iter().map(|&k| indicators[k]).collect();
        let Some((members, first)) = wanted.first().map(|&one| scheme.domains(one)) else {
            continue;
        };
        for domain in sampled(members) {
            let own = members.values(domain, incomes, &wanted, ordered);
            places
                .iter()
                .zip(own)
                .for_each(|(k, value)| values[k * count + first + domain] = value);
        }
    }
    for k in (0..indicators.len()).filter(|&k| indicators[k] == Indicator::External) {
        let (members, first) = scheme.domains(Indicator::External);
        for domain in sampled(members) {
            values[k * count + first + domain] = given.next().unwrap_or(none);
        }
    }
    values
}

/// A `direct` estimate's residual, the noise in that, and its sampling variance V. The pairs share the
/// variance s² of the effects. The fit has already taken s² out of the residual, which leaves V − s².
/// `sums` are over the pairs less `direct`: of their means, products and half squared differences.
fn compare(direct: f64, sums: [Lanes; 3]) -> (f64, f64, f64) {
    let [mean, product, within] = sums.map(|sum| sum.sum() / (PAIRS * LANES) as f64);
    // The real survey counts as one more draw, since the model may allow it no variance at all.
    let variance = within + mean * mean / (2 * PAIRS * LANES) as f64;
    let noise = (variance - (product - mean * mean).max(0.0)).max(TUNING.least_noise * variance);
    (if variance > 1e-24 * direct * direct { -mean } else { f64::NAN }, noise, variance)
}
