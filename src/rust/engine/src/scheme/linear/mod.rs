//! The paper's scheme: a linear mixed model, whose replicates are drawn from the fitted normal law.
//!
//! The pivot's law is free of β, so replicates are drawn with β = 0.

pub(super) mod oneway;
mod oneway_replay;
pub(super) mod predictions;
pub(super) mod replay;
mod sparse;
pub(super) mod sparse_replay;
pub(super) mod summable;
#[cfg(test)]
mod tests;
pub(super) mod world;

pub use world::{Assumptions, DataScale, Effects, LinearWorld};

use super::{Bootstrap, Fitted, Predictions, Ratio, Scheme, Summable, Summary};
use crate::control::Control;
use crate::design::{Design, DesignRows, TargetRows, Targets};
use crate::error::Result;
use crate::estimate::{Estimator, Fit, Floor};
use crate::model::predict::{ols_covariance, Blup};
use crate::model::{Model, Path};
use crate::replicate::Layout;
use crate::transform::Transform;
use std::sync::Arc;

#[derive(Clone)]
pub struct Linear {
    pub(super) path: Arc<Path>,
    pub(super) targets: Arc<Targets>,
    pub(super) transform: Transform,
    /// On the model's scale, and less its offset.
    pub(super) y: Vec<f64>,
}

impl Linear {
    /// With no `y`, the model can only be simulated from.
    pub fn new(
        design: DesignRows,
        targets: Option<TargetRows>,
        transform: Transform,
        y: Option<Vec<f64>>,
        control: Control,
    ) -> Result<Self> {
        let design = Design::new(design, y.as_deref(), control)?;
        let targets = targets.unwrap_or_else(|| TargetRows::none(&design));
        let targets = Arc::new(Targets::new(&design, targets, control)?);
        let path = Arc::new(Path::new(design, control)?);
        Ok(Linear { path, targets, transform, y: y.unwrap_or_default() })
    }

    pub(super) fn model(&self) -> &dyn Model {
        self.path.model()
    }
}

impl Scheme for Linear {
    fn target_count(&self) -> usize {
        self.targets.count()
    }

    fn layout(&self) -> Layout {
        match &*self.path {
            Path::OneWay(model) => oneway::layout(&model.design),
            Path::Sparse(model) => sparse::layout(model),
        }
    }

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit> {
        self.model().fit(&self.y, estimator, control)
    }

    fn summary(&self, psi: &[f64], control: Control) -> Result<Summary> {
        summarise(self.model(), &self.y, psi, control)
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>> {
        Ok(Box::new(predictions::Solved::new(self, self.model(), &self.targets, fitted, control)?))
    }

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(replay::LinearBootstrap::new(self, fitted))
    }

    /// An estimated residual variance only sets the units, unless a floor is given in those units.
    fn ratio(&self, estimator: &Estimator) -> Option<Ratio> {
        let design = self.model().design();
        let denominator = design.residual.scale;
        let has_absolute_floor = matches!(estimator.floor, Floor::Given(floor) if floor > 0.0);
        let is_one = design.terms.len() == 1
            && match denominator {
                None => design.k() == 1,
                Some(_) => design.k() == 2 && !has_absolute_floor,
            };
        is_one.then_some(Ratio { denominator })
    }

    fn summable(&self) -> Option<&dyn Summable> {
        Some(self)
    }
}

pub(super) fn summarise(
    model: &dyn Model,
    y: &[f64],
    psi: &[f64],
    control: Control,
) -> Result<Summary> {
    let design = model.design();
    let gls = model.gls(y, psi, control)?;
    let blup = match design.ols {
        true => Blup::new(model, y, psi, control)?,
        false => Blup::with_beta(model, y, psi, gls.beta, control)?,
    };
    let covariance = if design.ols { ols_covariance(model, psi, control)? } else { gls.covariance };
    let to_user = &design.x.r_inverse;
    Ok(Summary {
        beta: (to_user * &blup.beta).data.into(),
        covariance: to_user * covariance * to_user.transpose(),
        effects: blup.effects,
        deviance: gls.deviance,
        log_det_information: gls.log_det_information + design.x.log_det(),
    })
}
