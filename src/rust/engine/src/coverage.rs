//! Simulates surveys with a known truth, and scores the intervals that users would get.

use crate::bootstrap::{Replicates, Truth};
use crate::control::Control;
use crate::design::{Process, Targets};
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::interval::{Analysis, Interval, Kind, Options};
use crate::math::lanes::Lanes;
use crate::math::random::{Key, Stream};
use crate::model::Model;
use crate::transform::Transform;
use nalgebra::DVector;
use rand::Rng;
use rand_distr::{Exp1, StandardNormal, StudentT};
use std::ops::Range;

/// The law of the standardised random effects.
#[derive(Clone, Copy)]
pub enum Effects {
    Normal,
    /// Student's, with five degrees of freedom.
    T,
    Exponential,
}

impl Effects {
    fn draw(self, stream: &mut Stream) -> f64 {
        match self {
            Effects::Normal => stream.sample(StandardNormal),
            Effects::T => {
                stream.sample(StudentT::new(5.0).expect("5 is positive")) * 0.6_f64.sqrt()
            }
            Effects::Exponential => stream.sample::<f64, _>(Exp1) - 1.0,
        }
    }
}

/// How the data really arise.
pub struct World {
    pub psi: Vec<f64>,
    /// In the engine's basis.
    pub beta: DVector<f64>,
    pub effects: Effects,
    /// In place of the error variances that the analysis assumes.
    pub error_variances: Option<Vec<f64>>,
    pub key: Key,
}

pub struct Survey {
    pub y: Vec<f64>,
    /// The targets' true values, on the model's scale.
    pub truth: Vec<f64>,
    /// The seed of this survey's bootstraps.
    pub seed: i64,
}

impl World {
    pub fn process<'a>(&self, model: &'a dyn Model, control: Control) -> Result<Process<'a>> {
        let design = model.design();
        control.reserve("model", 256.0 * ((design.n() + design.q()) * control.threads()) as f64)?;
        let mut process = Process::new(design, &self.psi, control)?;
        if let Some(variances) = &self.error_variances {
            process.set_error_variances(variances);
        }
        Ok(process)
    }

    pub fn survey(
        &self,
        model: &dyn Model,
        process: &Process,
        targets: &Targets,
        run: usize,
    ) -> Survey {
        let (design, key) = (model.design(), self.key.child(run));
        let mut stream = key.child(0).stream();
        let mut draw = |count: usize, law: Effects| {
            (0..count).map(|_| Lanes::splat(law.draw(&mut stream))).collect::<Vec<Lanes>>()
        };
        let (mut effects, mut random) =
            (draw(design.q(), self.effects), draw(design.n(), Effects::Normal));
        let noise = draw(targets.noise.width(), Effects::Normal);
        process.colour(&mut effects, &mut random);
        let y: Vec<f64> = (&design.x.q * &self.beta)
            .iter()
            .zip(&random)
            .map(|(fixed, random)| fixed + random.0[0])
            .collect();
        let error_sd = design.residual_scale(&self.psi).sqrt();
        let value = |t| {
            targets.synthetic(t, &y, &self.beta)
                + (targets.random.dot_lanes(t, &effects)
                    + targets.noise.dot_lanes(t, &noise) * error_sd)
                    .0[0]
        };
        Survey { truth: (0..targets.count()).map(value).collect(), y, seed: key.child(1).seed() }
    }
}

pub struct Study<'a> {
    pub model: &'a dyn Model,
    pub targets: &'a Targets,
    pub world: World,
    /// Each estimator, with the intervals that share its fit and replicates.
    pub analyses: Vec<(Estimator, Vec<Kind>)>,
    pub options: Options,
    pub replicates: usize,
    pub transform: Transform,
    /// For a Fay-Herriot model, the direct estimates to hold fixed, one area at a time (Remark 6).
    pub given: Option<Vec<f64>>,
}

/// Sums over runs. `covered` and `length` list the targets of each interval in turn.
#[derive(Clone, Default)]
pub struct Tally {
    pub covered: Vec<f64>,
    pub length: Vec<f64>,
    pub jointly_covered: Vec<f64>,
    pub failed_runs: usize,
    pub replicates: usize,
    pub failed_replicates: usize,
}

impl Study<'_> {
    /// One tally for each block of runs. Blocks are summed in order, whoever runs them.
    pub fn run(&self, blocks: &[Range<usize>], control: Control) -> Result<Vec<Tally>> {
        let (intervals, count) = (
            self.analyses.iter().map(|analysis| analysis.1.len()).sum::<usize>(),
            self.targets.count(),
        );
        control.reserve("targets", 48.0 * (blocks.len() * intervals * count) as f64)?;
        let process = self.world.process(self.model, control)?;
        control.begin(blocks.iter().map(Range::len).sum());
        control.map(
            blocks.len(),
            || (),
            |(), block| {
                let cells = vec![0.0; intervals * count];
                let mut tally = Tally {
                    covered: cells.clone(),
                    length: cells,
                    jointly_covered: vec![0.0; intervals],
                    ..Tally::default()
                };
                for run in blocks[block].clone() {
                    control.check()?;
                    let mut survey = self.world.survey(self.model, &process, self.targets, run);
                    match self.intervals_of(&mut survey, &mut tally, control.nested()) {
                        Ok(tables) => self.score(&tables, &survey.truth, &mut tally),
                        Err(Error::NotConverged | Error::TooManyFailures { .. }) => {
                            tally.failed_runs += 1
                        }
                        Err(error) => return Err(error),
                    }
                    control.advance(1);
                }
                Ok(tally)
            },
        )
    }

    fn intervals_of(
        &self,
        survey: &mut Survey,
        tally: &mut Tally,
        control: Control,
    ) -> Result<Vec<Vec<Interval>>> {
        let all: Vec<usize> = (0..self.targets.count()).collect();
        let Some(given) = &self.given else {
            return self.analyse(&survey.y, survey.seed, &all, tally, control);
        };
        let variances =
            self.world.error_variances.as_ref().unwrap_or(&self.model.design().residual.variances);
        let mut tables = vec![Vec::new(); tally.jointly_covered.len()];
        for t in all {
            let mut y = survey.y.clone();
            for (i, _) in self.targets.direct.row(t) {
                // Moving θ by its regression on y gives a draw of θ given the observed y.
                let a = self.world.psi[0];
                survey.truth[t] += if variances[i] > 0.0 { a / (a + variances[i]) } else { 1.0 }
                    * (given[i] - y[i]);
                y[i] = given[i];
            }
            tables
                .iter_mut()
                .zip(self.analyse(&y, survey.seed, &[t], tally, control)?)
                .for_each(|(table, one)| table.extend(one));
        }
        Ok(tables)
    }

    fn analyse(
        &self,
        y: &[f64],
        seed: i64,
        order: &[usize],
        tally: &mut Tally,
        control: Control,
    ) -> Result<Vec<Vec<Interval>>> {
        let mut tables = Vec::new();
        for (estimator, kinds) in &self.analyses {
            let truth = Truth {
                psi: self.model.fit(y, estimator, control)?.psi,
                estimator: *estimator,
                key: Key::new(seed),
            };
            let resamples = kinds.iter().any(|kind| kind.needs_replicates(&self.options));
            let replicates = resamples
                .then(|| Replicates::draw(self.model, &truth, self.replicates, control))
                .transpose()?;
            if let Some(replicates) = &replicates {
                tally.replicates += replicates.count();
                tally.failed_replicates += replicates.failures();
            }
            let analysis = Analysis::new(
                self.model,
                y,
                &truth,
                self.targets,
                replicates.as_ref(),
                self.transform,
                control,
            )?;
            tables.extend(analysis.intervals(kinds, &self.options, order, control)?);
        }
        Ok(tables)
    }

    fn score(&self, tables: &[Vec<Interval>], truth: &[f64], tally: &mut Tally) {
        for (index, table) in tables.iter().enumerate() {
            let mut all_covered = true;
            for (t, interval) in table.iter().enumerate() {
                // A point interval covers its target but for rounding.
                let value = self.transform.back(truth[t]);
                let slack = 1e-12 * (value.abs() + self.world.psi[0].sqrt());
                let missed = value < interval.lower - slack || value > interval.upper + slack;
                all_covered &= !missed;
                tally.covered[index * truth.len() + t] +=
                    if interval.lower.is_nan() { f64::NAN } else { f64::from(!missed) };
                tally.length[index * truth.len() + t] += interval.upper - interval.lower;
            }
            tally.jointly_covered[index] += f64::from(all_covered);
        }
    }
}
