//! The empirical best predictor: each indicator's mean given the data, at the estimated parameters.
//!
//! With normal errors, means over units have closed forms. All else is averaged over censuses with
//! fixed random numbers, so that an estimate does not depend on the seed. A group's effects are
//! spread evenly over their law, and the smaller it is, the more censuses it gets.

use super::evidence::Evidence;
use super::populations::Populations;
use super::Indicators;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{Lanes, LANES};
use crate::math::normal::{density, upper_quantile};
use crate::math::random::Key;
use crate::model::census::{
    expectations, shuffled, Census, Drawer, Errors, Population, Summariser,
};

/// A group has about this many incomes drawn, which leaves an error of about 0.5% of their spread.
const INCOMES_PER_GROUP: usize = 40_000;
const CENSUSES: [usize; 2] = [32, 1024];
/// Where no errors are drawn, only the effects vary.
const AVERAGED_CENSUSES: usize = 64;

/// A value for each target. A direct estimate is NaN where there is none.
#[derive(Clone)]
pub struct Estimates {
    pub estimates: Vec<f64>,
    /// Given the data, with the parameters taken as known.
    pub variances: Vec<f64>,
    pub direct: Vec<f64>,
    pub direct_variances: Vec<f64>,
    pub evidence: Option<Evidence>,
}

/// Eight of the censuses of the groups that have `count` of them.
#[derive(Clone, Copy)]
pub struct Batch {
    count: usize,
    chunk: usize,
    groups: usize,
}

impl Indicators {
    fn census_count(&self, group: usize) -> usize {
        let census = self.census();
        let wanted = if self.setting.is_averaged {
            AVERAGED_CENSUSES
        } else {
            INCOMES_PER_GROUP / census.rows(group).len()
        };
        wanted.clamp(CENSUSES[0], CENSUSES[1]).next_power_of_two()
    }

    /// For the first `groups` of the census's groups and runs.
    pub(super) fn batches(&self, groups: usize) -> Vec<Batch> {
        let mut counts: Vec<_> = (0..groups).map(|g| self.census_count(g)).collect();
        counts.sort_unstable();
        counts.dedup();
        let of = |count: usize| (0..count / LANES).map(move |chunk| Batch { count, chunk, groups });
        counts.into_iter().flat_map(of).collect()
    }

    /// The share of incomes that the back-transform would cut off, in eight censuses.
    pub fn bounded_share(&self, psi: &[f64], control: Control) -> Result<f64> {
        let (census, populations) = (self.census(), Populations::new(self, psi, control)?);
        let population = populations.estimated(Key::new(0), |key| key.normals(0));
        let ceiling = population.scale.ceiling();
        let count = |drawer: &mut Drawer, group: usize| {
            let mut count = Lanes::ZERO;
            drawer.on_model_scale(group, control, |_, _, _, values| {
                vectorised!(for &z in &*values {
                    count += ceiling.below(z).select(Lanes::ONE, Lanes::ZERO);
                })
            })?;
            Ok(count.sum())
        };
        let drawer = || Drawer::new(census, &population, &self.incomes);
        let counts = control.map(census.group_count(), drawer, count)?;
        Ok(counts.iter().sum::<f64>() / (LANES * census.size()) as f64)
    }
}

impl Batch {
    pub fn groups(self, scheme: &Indicators) -> impl Iterator<Item = usize> + '_ {
        (0..self.groups).filter(move |&g| scheme.census_count(g) == self.count)
    }

    pub fn population(self, populations: &Populations) -> Population {
        // The means of equally likely slices of the normal law, stretched to a variance of 1.
        let edge = |at: usize| density(upper_quantile(at as f64 / self.count as f64));
        let edges: Vec<f64> = (0..=self.count).map(edge).collect();
        let means: Vec<f64> = edges.windows(2).map(|ends| ends[1] - ends[0]).collect();
        let sd = (means.iter().map(|mean| mean * mean).sum::<f64>() / self.count as f64).sqrt();
        let scores = |key: Key| {
            Lanes::from_fn(|lane| means[shuffled(key, self.count, self.chunk * LANES + lane)] / sd)
        };
        populations.estimated(Key::new(self.count as i64).child(self.chunk), scores)
    }
}

impl Estimates {
    /// `external` is as for [`Evidence::new`].
    pub fn new(
        scheme: &Indicators,
        (psi, external): (&[f64], &[Vec<f64>]),
        control: Control,
    ) -> Result<Self> {
        let (census, setting) = (scheme.census(), &*scheme.setting);
        let (groups, populations) = (census.group_count(), Populations::new(scheme, psi, control)?);
        let targets = groups * setting.indicators.len();
        control.reserve("targets", (160 + 32 * control.threads()) as f64 * targets as f64)?;
        let has_means = setting.indicators.iter().any(|indicator| indicator.term().is_some());
        let is_checked = setting.cell_members.is_some();
        let parts = if is_checked && has_means { census.part_count() } else { groups };
        let (of_parts, variances) = moments(scheme, &populations, parts, control)?;
        let of_groups =
            |all: &[f64]| all.chunks(parts).flat_map(|own| &own[..groups]).copied().collect();
        let [mut estimates, mut variances]: [Vec<f64>; 2] =
            [of_groups(&of_parts), of_groups(&variances)];
        let evidence = is_checked.then(|| {
            let levels = add_up(scheme, &of_parts, &mut estimates);
            Evidence::new(scheme, &populations, (levels, external), control)
        });
        if !setting.is_empirical && has_means {
            for (group, exact) in
                closed_forms(scheme, census, &populations, control)?.iter().enumerate()
            {
                for (at, indicator) in setting.indicators.iter().enumerate() {
                    let estimate = &mut estimates[at * groups + group];
                    let term = indicator.term().filter(|_| census.is_uncertain(group));
                    *estimate = term.map_or(*estimate, |term| exact[term]);
                }
            }
        }
        // Replicates may vary where these censuses did not, and they need a unit.
        for (t, variance) in variances.iter_mut().enumerate() {
            let least = 1e-16 * estimates[t].powi(2).max(if *variance > 0.0 { 0.0 } else { 1.0 });
            *variance = if census.is_uncertain(t % groups) { variance.max(least) } else { 0.0 };
        }
        let own = |(): &mut (), group| {
            Ok(setting.members.direct(group, &scheme.incomes, &setting.indicators))
        };
        let direct = control.map(groups, || (), own)?;
        let [direct, direct_variances] =
            [0, 1].map(|part| (0..targets).map(|t| direct[t % groups][t / groups][part]).collect());
        Ok(Estimates {
            estimates,
            variances,
            direct,
            direct_variances,
            evidence: evidence.transpose()?,
        })
    }
}

/// Makes each group's means those of its runs, and gives the cells' as [`Evidence`] has them.
fn add_up(scheme: &Indicators, of_parts: &[f64], estimates: &mut [f64]) -> Vec<f64> {
    let (census, indicators) = (scheme.census(), &scheme.setting.indicators);
    let (groups, parts) = (census.group_count(), of_parts.len() / indicators.len());
    let domains = scheme.setting.model.cell_count() + groups;
    let mut sums = vec![[0.0; 2]; indicators.len() * domains];
    for group in 0..groups {
        let own: Vec<_> = census.parts(group).filter(|part| part.2[0] > 0.0).collect();
        let total: f64 = own.iter().map(|part| part.2[0]).sum();
        for k in (0..indicators.len()).filter(|&k| indicators[k].term().is_some()) {
            let mut mean = 0.0;
            for &(part, cell, [weight, _]) in &own {
                let (value, [sum, weights]) =
                    (of_parts[k * parts + part], sums[k * domains + cell]);
                sums[k * domains + cell] = [sum + weight * value, weights + weight];
                mean += weight / total * value;
            }
            estimates[k * groups + group] = mean;
        }
    }
    sums.into_iter().map(|[sum, weight]| sum / weight).collect()
}

/// Each target's mean and variance over its censuses.
fn moments(
    scheme: &Indicators,
    populations: &Populations,
    groups: usize,
    control: Control,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let (census, batches, count) =
        (scheme.census(), scheme.batches(groups), scheme.setting.indicators.len());
    // Sums are of differences from the first draw, so that a constant has no rounding error.
    let mut sums = vec![[f64::NAN, 0.0, 0.0]; groups * count];
    control.begin(batches.len());
    for round in batches.chunks((1 << 20) / (groups * count) + control.threads()) {
        let draw = |summariser: &mut Summariser, at: usize| {
            let (population, mut draws) = (round[at].population(populations), Vec::new());
            let mut drawer = Drawer::new(census, &population, &scheme.incomes);
            for group in round[at].groups(scheme) {
                let keep = |k: usize, values: Lanes| draws.push((k * groups + group, values.0));
                summariser.summarise(&mut drawer, group, control, keep)?;
            }
            control.advance(1);
            Ok(draws)
        };
        for (t, values) in
            control.map(round.len(), || scheme.summariser(), draw)?.into_iter().flatten()
        {
            let [first, sum, squares] = &mut sums[t];
            *first = if first.is_nan() { values[0] } else { *first };
            for value in values {
                (*sum, *squares) = (*sum + (value - *first), *squares + (value - *first).powi(2));
            }
        }
    }
    let moments = |(t, [first, sum, squares]): (usize, [f64; 3])| {
        let count = scheme.census_count(t % groups) as f64;
        (first + sum / count, (squares / count - (sum / count).powi(2)).max(0.0))
    };
    Ok(sums.into_iter().enumerate().map(moments).unzip())
}

fn closed_forms(
    scheme: &Indicators,
    census: &Census,
    populations: &Populations,
    control: Control,
) -> Result<Vec<[f64; 4]>> {
    let centred = populations.estimated(Key::new(0), |_| Lanes::ZERO);
    let population = Population { errors: Errors::Averaged(Vec::new()), ..centred };
    let effects = populations.own.solved.effects.iter().zip(&population.spreads);
    let sds: Vec<f64> = effects.map(|(effect, error)| effect.sd().0[0].hypot(error.0[0])).collect();
    let given = (&population.scale, &sds[..], &scheme.incomes[..]);
    control.map(
        census.group_count(),
        || Drawer::new(census, &population, &scheme.incomes),
        |drawer, group| expectations(drawer, given, group, control),
    )
}
