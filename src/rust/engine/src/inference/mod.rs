//! Intervals, joint regions, tests, calibration and coverage, for any scheme.
//!
//! These see a target only through its [`Law`], whose two tails they treat apart, and its
//! [`Predictor`](crate::scheme::Predictor).

mod calibrate;
pub mod coverage;
mod distribution;
mod grid;
mod interval;
mod joint;
#[cfg(test)]
mod toy;

pub use interval::{Interval, Kind, Options};
pub use joint::Sides;

use crate::control::Control;
use crate::error::Result;
use crate::law::Law;
use crate::replicate::Replicates;
use crate::scheme::{Bootstrap, Centre, Fitted, Predictions, Scheme, View};

/// Results for about this many draws are held before they are handed on.
const BATCH_DRAWS: usize = 1 << 22;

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

/// The targets' laws, which are made on demand and not kept.
#[derive(Clone, Copy)]
struct Laws<'a> {
    bootstrap: &'a dyn Bootstrap,
    replicates: &'a Replicates,
    view: View,
}

impl Laws<'_> {
    /// Hands `sink` the `summary` of each target in `order`, in that order.
    /// A target that the data fix has no law.
    fn for_each<T: Send>(
        &self,
        order: &[usize],
        control: Control,
        summary: impl Fn(usize, Option<&dyn Law>) -> T + Sync,
        mut sink: impl FnMut(T),
    ) -> Result<()> {
        let batch = (BATCH_DRAWS / self.replicates.count()).max(control.threads());
        self.bootstrap.replay(self.replicates, self.view, order, control, &mut |targets, block| {
            control.begin(targets.len());
            for first in (0..targets.len()).step_by(batch) {
                let results = control.map(
                    batch.min(targets.len() - first),
                    || block.reader(),
                    |reader, i| Ok(summary(targets[first + i], reader.law(first + i))),
                )?;
                control.advance(results.len());
                results.into_iter().for_each(&mut sink);
            }
            Ok(())
        })
    }

    fn map<T: Send>(
        &self,
        order: &[usize],
        control: Control,
        summary: impl Fn(usize, Option<&dyn Law>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let mut results = Vec::with_capacity(order.len());
        self.for_each(order, control, summary, |result| results.push(result))?;
        Ok(results)
    }
}

/// A normal score, and its Monte Carlo error.
#[derive(Clone, Copy, Debug)]
struct Score {
    z: f64,
    se: f64,
}
