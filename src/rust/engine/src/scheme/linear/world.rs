//! Surveys drawn from a linear mixed model, which need not be the one that analyses them.

use super::Linear;
use crate::control::Control;
use crate::design::{DesignRows, Process, TargetRows};
use crate::error::{Error, Result};
use crate::math::lanes::Lanes;
use crate::math::random::{Key, Stream};
use crate::scheme::{Samples, Scheme, Survey, World};
use crate::transform::Transform;
use rand::Rng;
use rand_distr::{Exp1, StandardNormal, StudentT};

/// The law of the standardised random effects.
#[derive(Clone, Copy)]
pub enum Effects {
    Normal,
    /// Student's, with five degrees of freedom.
    T,
    Exponential,
}

impl Effects {
    pub fn draw(self, stream: &mut Stream) -> f64 {
        match self {
            Effects::Normal => stream.sample(StandardNormal),
            Effects::T => {
                stream.sample(StudentT::new(5.0).expect("5 is positive")) * 0.6_f64.sqrt()
            }
            Effects::Exponential => stream.sample::<f64, _>(Exp1) - 1.0,
        }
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

pub struct Assumptions {
    pub psi: Vec<f64>,
    pub beta: Vec<f64>,
    pub effects: Effects,
    /// In place of the error variances that the analysis assumes.
    pub error_variances: Option<Vec<f64>>,
    pub data_scale: Option<DataScale>,
    /// For a Fay-Herriot model, the direct estimates to hold fixed, one area at a time (Remark 6).
    pub given: Option<Vec<f64>>,
    pub key: Key,
}

pub struct LinearWorld {
    pub assumed: Assumptions,
    pub(in crate::scheme) design: DesignRows,
    pub(in crate::scheme) targets: TargetRows,
    /// The analysis of a survey whose variances are the design's.
    pub usual: Linear,
}

/// One survey, on the model's scale.
pub struct Drawn {
    pub y: Vec<f64>,
    /// Xβ + Zv.
    pub signal: Vec<f64>,
    truth: Vec<f64>,
}

/// A world, with the factors that its draws need.
pub struct Sampler<'a> {
    pub world: &'a LinearWorld,
    process: Process<'a>,
}

impl LinearWorld {
    pub fn new(
        design: DesignRows,
        targets: TargetRows,
        transform: Transform,
        assumed: Assumptions,
        control: Control,
    ) -> Result<Self> {
        let usual = Linear::new(design.clone(), Some(targets.clone()), transform, None, control)?;
        let mut world = LinearWorld { assumed, design, targets, usual };
        // The numerics are tuned to a response like those to come.
        let first = world.sampler(control)?.draw(0).y;
        world.usual = world.analysis(world.design.variances.clone(), first, control)?;
        Ok(world)
    }

    pub fn analysis(&self, variances: Vec<f64>, y: Vec<f64>, control: Control) -> Result<Linear> {
        let design = DesignRows { variances, ..self.design.clone() };
        Linear::new(design, Some(self.targets.clone()), self.usual.transform, Some(y), control)
    }

    pub fn sampler(&self, control: Control) -> Result<Sampler<'_>> {
        let design = self.usual.model().design();
        control.reserve("model", 256.0 * ((design.n() + design.q()) * control.threads()) as f64)?;
        let mut process = Process::new(design, &self.assumed.psi, control)?;
        if let Some(variances) = &self.assumed.error_variances {
            process.set_error_variances(variances);
        }
        Ok(Sampler { world: self, process })
    }

    pub fn stated_variances(&self) -> &[f64] {
        &self.design.variances
    }

    pub fn error_variances(&self) -> &[f64] {
        let stated = &self.usual.model().design().residual.variances;
        self.assumed.error_variances.as_ref().unwrap_or(stated)
    }

    /// Gives each error the variance that the delta method finds at its area's true value.
    fn rescale_errors(&self, scale: &DataScale, drawn: &mut Drawn) {
        for (i, &variance) in self.error_variances().iter().enumerate() {
            let signal = drawn.signal[i];
            let slope = self.usual.transform.back_slope(signal + scale.offset[i]);
            if variance > 0.0 {
                let error = (drawn.y[i] - signal) * (scale.actual[i] / variance).sqrt() / slope;
                drawn.y[i] = signal + error;
            }
        }
    }

    /// The scheme that a user would make of these estimates.
    fn scheme_for(&self, y: Vec<f64>, control: Control) -> Result<Box<dyn Scheme>> {
        let Some(scale) = &self.assumed.data_scale else {
            return Ok(Box::new(Linear { y, ..self.usual.clone() }));
        };
        let slope = |i: usize| self.usual.transform.back_slope(y[i] + scale.offset[i]);
        let variances: Vec<f64> =
            (0..y.len()).map(|i| scale.stated[i] / slope(i).powi(2)).collect();
        if !variances.iter().chain(&y).all(|value| value.is_finite()) {
            return Err(Error::NotConverged);
        }
        Ok(Box::new(self.analysis(variances, y, control)?))
    }

    /// A sample for each area, in which that area has its `given` estimate. Moving its true value
    /// by its regression on the estimate gives a draw from its conditional law.
    fn condition<'a>(
        &'a self,
        given: &'a [f64],
        drawn: &mut Drawn,
        control: Control<'a>,
    ) -> Samples<'a> {
        let (direct, a, y) = (&self.usual.targets.direct, self.assumed.psi[0], drawn.y.clone());
        for (t, i, _) in direct.triplets() {
            let variance = self.error_variances()[i];
            let slope = if variance > 0.0 { a / (a + variance) } else { 1.0 };
            drawn.truth[t] += slope * (given[i] - y[i]);
        }
        Box::new((0..direct.height()).map(move |t| {
            let mut y = y.clone();
            direct.row(t).for_each(|(i, _)| y[i] = given[i]);
            Ok((self.scheme_for(y, control)?, vec![t]))
        }))
    }
}

impl Sampler<'_> {
    pub fn draw(&self, run: usize) -> Drawn {
        let LinearWorld { assumed, usual, .. } = self.world;
        let (design, targets) = (usual.model().design(), &usual.targets);
        let mut stream = assumed.key.child(run).child(0).stream();
        let mut draw = |count: usize, law: Effects| {
            (0..count).map(|_| Lanes::splat(law.draw(&mut stream))).collect::<Vec<Lanes>>()
        };
        let (mut effects, mut random) =
            (draw(design.q(), assumed.effects), draw(design.n(), Effects::Normal));
        let noise = draw(targets.noise.width(), Effects::Normal);
        self.process.colour(&mut effects, &mut random);
        let beta = design.x.internal(&assumed.beta);
        let fixed = &design.x.q * &beta;
        let y: Vec<f64> = fixed.iter().zip(&random).map(|(x, random)| x + random.0[0]).collect();
        let signal =
            (0..design.n()).map(|i| fixed[i] + design.z.dot_lanes(i, &effects).0[0]).collect();
        let error_sd = design.residual_scale(&assumed.psi).sqrt();
        let value = |t| {
            let random = targets.random.dot_lanes(t, &effects)
                + targets.noise.dot_lanes(t, &noise) * error_sd;
            targets.synthetic(t, &y, &beta) + random.0[0]
        };
        Drawn { truth: (0..targets.count()).map(value).collect(), y, signal }
    }

    /// The survey of a run in which the whole of `drawn` is `analyse`d at once.
    pub fn whole<'a>(
        &self,
        run: usize,
        drawn: Drawn,
        analyse: impl FnOnce(Vec<f64>) -> Result<Box<dyn Scheme>> + 'a,
    ) -> Survey<'a> {
        let (y, all) = (drawn.y.clone(), (0..drawn.truth.len()).collect());
        self.survey_of(run, drawn, Box::new(std::iter::once_with(|| Ok((analyse(y)?, all)))))
    }

    fn survey_of<'a>(&self, run: usize, drawn: Drawn, samples: Samples<'a>) -> Survey<'a> {
        let LinearWorld { assumed, usual, .. } = self.world;
        Survey {
            y: drawn.y,
            truth: drawn.truth.iter().map(|&value| usual.transform.back(value)).collect(),
            unit: assumed.psi[0].sqrt(),
            seed: assumed.key.child(run).child(1).seed(),
            samples,
        }
    }
}

impl World for Sampler<'_> {
    fn survey<'a>(&'a self, run: usize, control: Control<'a>) -> Survey<'a> {
        let (world, mut drawn) = (self.world, self.draw(run));
        if let Some(given) = &world.assumed.given {
            let samples = world.condition(given, &mut drawn, control);
            return self.survey_of(run, drawn, samples);
        }
        if let Some(scale) = &world.assumed.data_scale {
            world.rescale_errors(scale, &mut drawn);
        }
        self.whole(run, drawn, move |y| world.scheme_for(y, control))
    }
}
