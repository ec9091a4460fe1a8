//! Surveys that estimate their own sampling variances, which are then smoothed as the data's were.

use crate::control::Control;
use crate::model::smoothing::{Smoother, Uncertainty};
use crate::scheme::linear::world::Sampler;
use crate::scheme::{Survey, World};
use rand::Rng;
use rand_distr::{ChiSquared, StandardNormal};

/// The stream of a run that its variances come from.
const VARIANCES: usize = 2;

pub struct EstimatedWorld<'a> {
    pub sampler: Sampler<'a>,
    pub smoother: &'a Smoother,
    /// If the true variances are not given, each survey draws them about the smoothed ones.
    pub uncertainty: Option<&'a Uncertainty>,
}

impl World for EstimatedWorld<'_> {
    fn survey<'a>(&'a self, run: usize, control: Control<'a>) -> Survey<'a> {
        let (world, mut drawn) = (self.sampler.world, self.sampler.draw(run));
        let mut stream = world.assumed.key.child(run).child(VARIANCES).stream();
        let mut variances = world.error_variances().to_vec();
        if let Some(uncertainty) = self.uncertainty {
            let shared: Vec<f64> =
                (0..uncertainty.shared.ncols()).map(|_| stream.sample(StandardNormal)).collect();
            for (i, variance) in variances.iter_mut().enumerate() {
                let own = uncertainty.own[i] * stream.sample::<f64, _>(StandardNormal);
                let trend: f64 =
                    uncertainty.shared.row(i).iter().zip(&shared).map(|(a, b)| a * b).sum();
                let factor = (own + trend + uncertainty.constant(i)).exp();
                *variance *= factor;
                drawn.y[i] = drawn.signal[i] + (drawn.y[i] - drawn.signal[i]) * factor.sqrt();
            }
        }
        // A known variance is told as it was stated, even if that is not the true one.
        let estimate = |(i, &df): (usize, &f64)| match ChiSquared::new(df) {
            Ok(law) if df.is_finite() => variances[i] * stream.sample(law) / df,
            _ => world.stated_variances()[i],
        };
        let raw: Vec<f64> = self.smoother.df.iter().enumerate().map(estimate).collect();
        self.sampler.whole(run, drawn, move |y| {
            let smoothed = self.smoother.smooth(&raw, Some(&y), control)?;
            Ok(super::scheme(
                world.analysis(smoothed.variances, y, control)?,
                &smoothed.uncertainty,
            ))
        })
    }
}
