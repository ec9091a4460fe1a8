//! Intervals, joint regions, tests, calibration and coverage, for any scheme.
//!
//! These see a target only through its [`Law`](crate::law::Law), whose two tails they treat
//! apart, and its [`Predictor`](crate::scheme::Predictor).

mod calibrate;
pub mod coverage;
mod distribution;
mod error;
mod grid;
mod interval;
mod joint;
#[cfg(test)]
mod toy;

pub use interval::{Interval, Kind, Options};
pub use joint::Sides;

use crate::control::Control;
use crate::error::Result;
use crate::replicate::Replicates;
use crate::scheme::{Bootstrap, Centre, Fitted, Laws, Predictions, Scheme, View};

/// A fitted scheme and, if anything needs them, its replicates.
pub struct Analysis<'a> {
    pub scheme: &'a dyn Scheme,
    pub predictions: Box<dyn Predictions + 'a>,
    fitted: &'a Fitted,
    bootstrap: Box<dyn Bootstrap + 'a>,
    replicates: Option<&'a Replicates>,
}

impl<'a> Analysis<'a> {
    pub fn new(
        scheme: &'a dyn Scheme,
        fitted: &'a Fitted,
        replicates: Option<&'a Replicates>,
        control: Control,
    ) -> Result<Self> {
        let (predictions, bootstrap) =
            (scheme.predictions(fitted, control)?, scheme.bootstrap(fitted));
        Ok(Analysis { scheme, predictions, fitted, bootstrap, replicates })
    }

    fn laws(&self, centre: Centre, joint: bool) -> Laws<'_> {
        let replicates = self.replicates.expect("the caller drew replicates");
        Laws { bootstrap: &*self.bootstrap, replicates, view: View { centre, joint } }
    }

    fn all_targets(&self) -> Vec<usize> {
        (0..self.scheme.target_count()).collect()
    }
}

pub fn draw_replicates(
    bootstrap: &dyn Bootstrap,
    count: usize,
    control: Control,
) -> Result<Replicates> {
    Replicates::draw(&*bootstrap.resampler(control)?, count, control)
}

/// A normal score, and its Monte Carlo error.
#[derive(Clone, Copy, Debug)]
struct Score {
    z: f64,
    se: f64,
}
