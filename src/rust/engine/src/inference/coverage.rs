//! Scores the intervals that users would get, on surveys with a known truth.

use super::{draw_replicates, Analysis, Interval, Kind, Options};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::math::random::Key;
use crate::scheme::{Fitted, Samples, Scheme, World};
use std::ops::Range;

pub struct Study {
    /// Each estimator, with the intervals that share its fit and replicates.
    pub analyses: Vec<(Estimator, Vec<Kind>)>,
    pub options: Options,
    pub replicates: usize,
    pub target_count: usize,
}

/// Sums over runs. The fields from `covered` to `cv` list the targets of each interval in turn.
#[derive(Clone, Default)]
pub struct Tally {
    pub covered: Vec<f64>,
    pub length: Vec<f64>,
    /// The estimate less the truth.
    pub error: Vec<f64>,
    pub squared_error: Vec<f64>,
    pub cv: Vec<f64>,
    pub jointly_covered: Vec<f64>,
    pub failed_runs: usize,
    pub replicates: usize,
    pub failed_replicates: usize,
}

impl Study {
    /// One tally for each block of runs. Blocks are summed in order, whoever runs them.
    pub fn run(
        &self,
        world: &dyn World,
        blocks: &[Range<usize>],
        control: Control,
    ) -> Result<Vec<Tally>> {
        let kinds: Vec<Kind> = self.analyses.iter().flat_map(|own| &own.1).copied().collect();
        let cells = kinds.len() * self.target_count;
        control.reserve("targets", 120.0 * (blocks.len() * cells) as f64)?;
        control.begin(blocks.iter().map(Range::len).sum());
        let run_block = |(): &mut (), block: usize| {
            let mut tally = Tally {
                covered: vec![0.0; cells],
                length: vec![0.0; cells],
                error: vec![0.0; cells],
                squared_error: vec![0.0; cells],
                cv: vec![0.0; cells],
                jointly_covered: vec![0.0; kinds.len()],
                ..Tally::default()
            };
            for run in blocks[block].clone() {
                control.check()?;
                let survey = world.survey(run, control.nested());
                match self.intervals_of(survey.samples, survey.seed, &mut tally, control.nested()) {
                    Ok(tables) => tally.score(&kinds, &tables, &survey.truth, survey.unit),
                    Err(
                        Error::NotConverged
                        | Error::Separated
                        | Error::OutOfReach { .. }
                        | Error::TooManyFailures { .. },
                    ) => tally.failed_runs += 1,
                    Err(error) => return Err(error),
                }
                control.advance(1);
            }
            Ok(tally)
        };
        control.map(blocks.len(), || (), run_block)
    }

    fn intervals_of(
        &self,
        samples: Samples,
        seed: i64,
        tally: &mut Tally,
        control: Control,
    ) -> Result<Vec<Vec<Interval>>> {
        let mut tables = vec![Vec::new(); tally.jointly_covered.len()];
        for sample in samples {
            let (scheme, order) = sample?;
            let parts = self.analyse(&*scheme, seed, &order, tally, control)?;
            tables.iter_mut().zip(parts).for_each(|(table, part)| table.extend(part));
        }
        Ok(tables)
    }

    fn analyse(
        &self,
        scheme: &dyn Scheme,
        seed: i64,
        order: &[usize],
        tally: &mut Tally,
        control: Control,
    ) -> Result<Vec<Vec<Interval>>> {
        let mut tables = Vec::new();
        for &(estimator, ref kinds) in &self.analyses {
            let parameters = scheme.fit(&estimator, control)?.psi;
            let fitted = Fitted { parameters, estimator, key: Key::new(seed) };
            let (rounds, has_mspe) = (self.options.calibrate, scheme.has_mspe());
            let resamples = kinds.iter().any(|kind| kind.needs_replicates(rounds, has_mspe));
            let replicates = resamples
                .then(|| draw_replicates(&*scheme.bootstrap(&fitted), self.replicates, control))
                .transpose()?;
            if let Some(replicates) = &replicates {
                tally.replicates += replicates.count() - replicates.refused;
                tally.failed_replicates +=
                    replicates.count() - replicates.refused - replicates.usable();
            }
            let analysis = Analysis::new(scheme, &fitted, replicates.as_ref(), control)?;
            tables.extend(analysis.intervals(kinds, &self.options, order, control)?);
        }
        Ok(tables)
    }
}

impl Tally {
    fn score(&mut self, kinds: &[Kind], tables: &[Vec<Interval>], truth: &[f64], unit: f64) {
        for (index, table) in tables.iter().enumerate() {
            let mut all_covered = true;
            for (t, (interval, &value)) in table.iter().zip(truth).enumerate() {
                // A point interval covers its target but for rounding.
                let slack = 1e-12 * (value.abs() + unit);
                let missed = value < interval.lower - slack || value > interval.upper + slack;
                all_covered &= !missed;
                let (cell, error) = (index * truth.len() + t, interval.estimate - value);
                self.covered[cell] +=
                    if interval.lower.is_nan() { f64::NAN } else { f64::from(!missed) };
                self.length[cell] += interval.upper - interval.lower;
                self.error[cell] += error;
                self.squared_error[cell] += error * error;
                self.cv[cell] += coefficient_of_variation(kinds[index], interval);
            }
            self.jointly_covered[index] += f64::from(all_covered);
        }
    }
}

/// As in R's `pb_table()`: a model's exact estimate has 0, and a direct 0 with no error has none.
fn coefficient_of_variation(kind: Kind, interval: &Interval) -> f64 {
    if interval.se == 0.0 && kind != Kind::Direct {
        0.0
    } else {
        interval.se / interval.estimate.abs()
    }
}
