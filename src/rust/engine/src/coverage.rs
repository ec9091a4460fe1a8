//! Simulates surveys with a known truth, and scores the intervals that users would get.

use crate::bootstrap::{Replicates, Truth};
use crate::control::Control;
use crate::design::{Design, DesignRows, Process, TargetRows, Targets};
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::interval::{Analysis, Interval, Kind, Options};
use crate::math::lanes::Lanes;
use crate::math::random::{Key, Stream};
use crate::model::{self, Model};
use crate::transform::Transform;
use rand::Rng;
use rand_distr::{Exp1, StandardNormal, StudentT};
use std::ops::Range;
use std::sync::Arc;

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
    pub beta: Vec<f64>,
    pub effects: Effects,
    /// In place of the error variances that the analysis assumes.
    pub error_variances: Option<Vec<f64>>,
    pub key: Key,
}

pub struct Survey {
    pub y: Vec<f64>,
    /// Xβ + Zv.
    pub signal: Vec<f64>,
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
        let beta = design.x.internal(&self.beta);
        let fixed = &design.x.q * &beta;
        let y: Vec<f64> = fixed.iter().zip(&random).map(|(x, random)| x + random.0[0]).collect();
        let signal =
            (0..design.n()).map(|i| fixed[i] + design.z.dot_lanes(i, &effects).0[0]).collect();
        let error_sd = design.residual_scale(&self.psi).sqrt();
        let value = |t| {
            targets.synthetic(t, &y, &beta)
                + (targets.random.dot_lanes(t, &effects)
                    + targets.noise.dot_lanes(t, &noise) * error_sd)
                    .0[0]
        };
        let truth = (0..targets.count()).map(value).collect();
        Survey { truth, y, signal, seed: key.child(1).seed() }
    }
}

/// A model and its targets, ready to analyse.
pub struct Prepared {
    pub model: Arc<dyn Model>,
    pub targets: Targets,
}

impl Prepared {
    fn new(
        design: DesignRows,
        targets: &TargetRows,
        y: Option<&[f64]>,
        control: Control,
    ) -> Result<Self> {
        let model = model::prepare(Design::new(design, y, control)?, control)?;
        Ok(Prepared { targets: Targets::new(model.design(), targets.clone(), control)?, model })
    }
}

/// Sampling variances on the data's scale. Under a transform, the variances that the model sees
/// then depend on each survey's estimates.
pub struct DataScale {
    pub offset: Vec<f64>,
    /// What the analysis is told, and what the surveys are drawn with.
    pub stated: Vec<f64>,
    pub actual: Vec<f64>,
}

pub struct Study {
    pub design: DesignRows,
    pub targets: TargetRows,
    pub data_scale: Option<DataScale>,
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

impl Study {
    /// The model, with its numerics tuned to the first survey.
    fn prepare(&self, control: Control) -> Result<Prepared> {
        let untuned = Prepared::new(self.design.clone(), &self.targets, None, control)?;
        let process = self.world.process(&*untuned.model, control)?;
        let first = self.world.survey(&*untuned.model, &process, &untuned.targets, 0);
        Prepared::new(self.design.clone(), &self.targets, Some(&first.y), control)
    }

    /// Gives each error the variance that the delta method finds at its area's true value.
    fn rescale_errors(&self, scale: &DataScale, drawn_with: &[f64], survey: &mut Survey) {
        for (i, (y, &signal)) in survey.y.iter_mut().zip(&survey.signal).enumerate() {
            let slope = self.transform.back_slope(signal + scale.offset[i]);
            if drawn_with[i] > 0.0 {
                *y = signal + (*y - signal) * (scale.actual[i] / drawn_with[i]).sqrt() / slope;
            }
        }
    }

    /// The model that a user would fit to these estimates.
    fn prepare_for(&self, scale: &DataScale, y: &[f64], control: Control) -> Result<Prepared> {
        let slope = |i: usize| self.transform.back_slope(y[i] + scale.offset[i]);
        let variances: Vec<f64> =
            (0..y.len()).map(|i| scale.stated[i] / slope(i).powi(2)).collect();
        if !variances.iter().chain(y).all(|value| value.is_finite()) {
            return Err(Error::NotConverged);
        }
        let design = DesignRows { variances, ..self.design.clone() };
        Prepared::new(design, &self.targets, Some(y), control)
    }

    /// One tally for each block of runs. Blocks are summed in order, whoever runs them.
    pub fn run(&self, blocks: &[Range<usize>], control: Control) -> Result<Vec<Tally>> {
        let usual = self.prepare(control)?;
        let (model, count) = (&*usual.model, usual.targets.count());
        let intervals: usize = self.analyses.iter().map(|analysis| analysis.1.len()).sum();
        control.reserve("targets", 48.0 * (blocks.len() * intervals * count) as f64)?;
        let process = self.world.process(model, control)?;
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
                    let mut survey = self.world.survey(model, &process, &usual.targets, run);
                    match self.intervals_of(&usual, &mut survey, &mut tally, control.nested()) {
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
        usual: &Prepared,
        survey: &mut Survey,
        tally: &mut Tally,
        control: Control,
    ) -> Result<Vec<Vec<Interval>>> {
        let all: Vec<usize> = (0..usual.targets.count()).collect();
        let variances =
            self.world.error_variances.as_ref().unwrap_or(&usual.model.design().residual.variances);
        let Some(given) = &self.given else {
            if let Some(scale) = &self.data_scale {
                self.rescale_errors(scale, variances, survey);
            }
            return self.analyse(usual, &survey.y, survey.seed, &all, tally, control);
        };
        let mut tables = vec![Vec::new(); tally.jointly_covered.len()];
        for t in all {
            let mut y = survey.y.clone();
            for (i, _) in usual.targets.direct.row(t) {
                // Moving θ by its regression on y gives a draw of θ given the observed y.
                let a = self.world.psi[0];
                survey.truth[t] += if variances[i] > 0.0 { a / (a + variances[i]) } else { 1.0 }
                    * (given[i] - y[i]);
                y[i] = given[i];
            }
            tables
                .iter_mut()
                .zip(self.analyse(usual, &y, survey.seed, &[t], tally, control)?)
                .for_each(|(table, one)| table.extend(one));
        }
        Ok(tables)
    }

    fn analyse(
        &self,
        usual: &Prepared,
        y: &[f64],
        seed: i64,
        order: &[usize],
        tally: &mut Tally,
        control: Control,
    ) -> Result<Vec<Vec<Interval>>> {
        let own = self.data_scale.as_ref().map(|scale| self.prepare_for(scale, y, control));
        let own = own.transpose()?;
        let Prepared { model, targets } = own.as_ref().unwrap_or(usual);
        let (model, mut tables) = (&**model, Vec::new());
        for (estimator, kinds) in &self.analyses {
            let truth = Truth {
                psi: model.fit(y, estimator, control)?.psi,
                estimator: *estimator,
                key: Key::new(seed),
            };
            let resamples = kinds.iter().any(|kind| kind.needs_replicates(&self.options));
            let replicates = resamples
                .then(|| Replicates::draw(model, &truth, self.replicates, control))
                .transpose()?;
            if let Some(replicates) = &replicates {
                tally.replicates += replicates.count();
                tally.failed_replicates += replicates.failures();
            }
            let analysis = Analysis::new(
                model,
                y,
                &truth,
                targets,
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
