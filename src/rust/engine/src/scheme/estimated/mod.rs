//! An area-level model whose sampling variances were estimated and smoothed.
//!
//! The fit and the predictions take the smoothed variances as known. Each replicate draws its true
//! ones from their posterior, and is analysed with the smoothed ones, as the data were. That needs
//! areas that are independent. Any other model is bootstrapped as if its variances were known.

mod areas;
mod replay;
mod replicate;
mod world;

pub use world::EstimatedWorld;

use super::linear::replay::LinearBootstrap;
use super::linear::{oneway, Linear};
use super::{BlockVisitor, Bootstrap, Fitted, Predictions, Ratio, Scheme, Summable, Summary, View};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::math::lanes::LANE_BYTES;
use crate::model::smoothing::Uncertainty;
use crate::model::Path;
use crate::replicate::{Layout, Replicates, Resampler};
use areas::Areas;
use replicate::{OneVariance, TwoVariances};

struct Estimated {
    linear: Linear,
    areas: Areas,
}

/// The scheme for a model that was given the smoothed variances.
pub fn scheme(linear: Linear, uncertainty: &Uncertainty) -> Box<dyn Scheme> {
    let design = linear.model().design();
    let is_known = uncertainty.own.iter().all(|&sd| sd == 0.0);
    let has_own_refit = match *linear.path {
        Path::OneWay(_) => !is_known,
        Path::Sparse(_) => design.terms.len() == 2 && !design.ols,
    };
    match Areas::new(design, uncertainty).filter(|_| has_own_refit) {
        Some(areas) => Box::new(Estimated { linear, areas }),
        None => Box::new(linear),
    }
}

impl Scheme for Estimated {
    fn target_count(&self) -> usize {
        self.linear.target_count()
    }

    fn layout(&self) -> Layout {
        oneway::layout(self.linear.model().design())
    }

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit> {
        self.linear.fit(estimator, control)
    }

    fn summary(&self, psi: &[f64], control: Control) -> Result<Summary> {
        self.linear.summary(psi, control)
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>> {
        self.linear.predictions(fitted, control)
    }

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(EstimatedBootstrap {
            scheme: self,
            fitted,
            known: LinearBootstrap::new(&self.linear, fitted),
        })
    }

    fn ratio(&self, estimator: &Estimator) -> Option<Ratio> {
        self.linear.ratio(estimator)
    }

    fn summable(&self) -> Option<&dyn Summable> {
        Some(&self.linear)
    }
}

struct EstimatedBootstrap<'a> {
    scheme: &'a Estimated,
    fitted: &'a Fitted,
    known: LinearBootstrap<'a>,
}

impl Bootstrap for EstimatedBootstrap<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        let Estimated { linear, areas } = self.scheme;
        Ok(match &*linear.path {
            Path::OneWay(model) => Box::new(OneVariance::new(model, areas, self.fitted, control)?),
            Path::Sparse(model) => Box::new(TwoVariances::new(model, areas, self.fitted, control)?),
        })
    }

    fn replay(
        &self,
        replicates: &Replicates,
        view: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let (Estimated { linear, areas }, records) = (self.scheme, &replicates.records);
        let lanes = records.chunk_count() * (records.layout.width() + 8);
        control.reserve("replicates", 2.0 * LANE_BYTES * lanes as f64)?;
        let replay = &self.known.start_replay(replicates, view, control)?;
        replay.show(order, &replay::Replayer::new(linear.model().design(), areas, replay), visit)
    }

    fn mspe_units(&self, control: Control) -> Result<Vec<f64>> {
        self.known.mspe_units(control)
    }
}
