//! Another world's surveys, summed. An outside figure is the survey's own true mean, plus its error.
//! A published figure has the error of that survey's direct estimates.

use super::{Benchmark, Plan, Sums};
use crate::control::Control;
use crate::math::random::Key;
use crate::scheme::{Scheme, Survey, World};
use std::sync::Arc;

pub struct SumsWorld<'a> {
    pub cells: &'a dyn World,
    pub plan: Arc<Plan>,
}

impl World for SumsWorld<'_> {
    fn survey<'a>(&'a self, run: usize, control: Control<'a>) -> Survey<'a> {
        let (survey, plan) = (self.cells.survey(run, control), &self.plan);
        let areas = plan.pool.times(&survey.truth);
        let survey_weights = plan.benchmark.as_ref().and_then(Benchmark::direct_weights);
        let figures = plan.benchmark.as_ref().and_then(|benchmark| {
            let outside = benchmark.outside.as_ref()?;
            let errors = match survey_weights {
                Some(weights) => weights.times(&areas).iter().map(|mean| -mean).collect(),
                None => outside.errors(Key::new(!survey.seed), 0),
            };
            let means = benchmark.weights.times(&areas);
            Some(means.iter().zip(errors).map(|(mean, error)| mean + error).collect::<Vec<f64>>())
        });
        let adds_direct = survey_weights.is_some();
        let samples = Box::new(survey.samples.map(move |sample| {
            let sums = Sums {
                cells: sample?.0.into(),
                plan: plan.clone(),
                figures: figures.clone(),
                adds_direct,
            };
            Ok((Box::new(sums) as Box<dyn Scheme>, (0..plan.sums.height()).collect()))
        }));
        Survey { truth: plan.add_up(&areas), samples, ..survey }
    }
}
