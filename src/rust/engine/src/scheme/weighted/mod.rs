//! A nested-error model with survey weights. Each replicate draws every unit, refits the variances,
//! and predicts with the weights, as the data did.

mod replay;
mod terms;

pub use terms::{WeightedTerms, WeightedTermsWorld};

use super::linear::predictions::Solved;
use super::linear::replay::{mspe_units, LinearBootstrap, Replay};
use super::linear::world::Sampler;
use super::linear::{oneway, summarise, Linear};
use super::{
    BlockVisitor, Bootstrap, Fitted, Predictions, Ratio, Rule, Scheme, Summable, Summary, Survey,
    View, World,
};
use crate::control::Control;
use crate::design::{TargetRows, Targets};
use crate::error::{Error, Result};
use crate::estimate::{Estimator, Fit};
use crate::math::rows::Rows;
use crate::model::oneway::{OneWay, Pseudo, Weighting};
use crate::model::{Model, Path};
use crate::replicate::{Layout, Replicates, Resampler};
use crate::transform::Transform;
use std::sync::Arc;

#[derive(Clone)]
pub struct Weighted {
    /// The unweighted model, with the targets as they truly are.
    linear: Linear,
    pseudo: Arc<Pseudo>,
    /// The targets as they are predicted: the sampled units of a finite population count by their
    /// weights, so that the estimate is consistent under the design.
    predicted: Arc<Targets>,
}

impl Weighted {
    /// `targets` are those that `linear` was made with.
    pub fn new(
        linear: Linear,
        targets: Option<TargetRows>,
        weights: &[f64],
        control: Control,
    ) -> Result<Self> {
        let Path::OneWay(model) = &*linear.path else {
            // No unit has another in its group to tell its error from its effect.
            return Err(Error::Unidentifiable { term: 0 });
        };
        let weighting = Weighting::new(model, weights, control)?;
        let mut rows = targets.unwrap_or_else(|| TargetRows::none(&model.design));
        rows.observed = rows.observed.map(|observed| weighting.reweigh(&observed));
        let predicted = Arc::new(Targets::new(&model.design, rows, control)?);
        let reweighing: Rows = predicted.observed.plus(-1.0, &linear.targets.observed);
        let pseudo =
            Arc::new(Pseudo { model: model.clone(), weighting: Arc::new(weighting), reweighing });
        Ok(Weighted { linear, pseudo, predicted })
    }

    fn model(&self) -> &OneWay {
        &self.pseudo.model
    }
}

impl Scheme for Weighted {
    fn target_count(&self) -> usize {
        self.linear.target_count()
    }

    fn layout(&self) -> Layout {
        oneway::layout(&self.model().design)
    }

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit> {
        self.linear.fit(estimator, control)
    }

    fn summary(&self, psi: &[f64], control: Control) -> Result<Summary> {
        summarise(&*self.pseudo, &self.linear.y, psi, control)
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>> {
        Ok(Box::new(Solved::new(&self.linear, &*self.pseudo, &self.predicted, fitted, control)?))
    }

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        let unweighted = LinearBootstrap::new(&self.linear, fitted);
        Box::new(WeightedBootstrap { scheme: self, fitted, unweighted })
    }

    fn ratio(&self, estimator: &Estimator) -> Option<Ratio> {
        self.linear.ratio(estimator)
    }

    fn summable(&self) -> Option<&dyn Summable> {
        Some(self)
    }
}

impl Summable for Weighted {
    fn link(&self, _: usize) -> Transform {
        self.linear.transform
    }

    fn variances(
        &self,
        fitted: &Fitted,
        rule: Rule,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<f64>> {
        let Pseudo { model, weighting, reweighing } = &*self.pseudo;
        let reweighing = weights.checked_product(reweighing, control)?;
        let pseudo = Pseudo { model: model.clone(), weighting: weighting.clone(), reweighing };
        let sums = Targets::clone(&self.predicted).combined(weights, control)?;
        Solved::new(&self.linear, &pseudo, &sums, fitted, control)?.squared_units(rule, control)
    }

    fn gaps(
        &self,
        fitted: &Fitted,
        replicates: &Replicates,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        let pseudo = (&*self.pseudo as &dyn Model, &*self.predicted);
        self.linear.gaps_of(pseudo, fitted, replicates.usable(), weights, control)
    }
}

struct WeightedBootstrap<'a> {
    scheme: &'a Weighted,
    fitted: &'a Fitted,
    unweighted: LinearBootstrap<'a>,
}

impl Bootstrap for WeightedBootstrap<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        Ok(Box::new(replay::Refits::new(self.scheme, self.fitted, control)?))
    }

    fn replay(
        &self,
        replicates: &Replicates,
        view: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let Weighted { pseudo, predicted, .. } = self.scheme;
        let own = &pseudo.variances(&self.fitted.parameters, predicted, control)?;
        let replay = &Replay { own, ..self.unweighted.start_replay(replicates, view, control)? };
        replay.in_blocks(order, control, visit, |block| {
            replay::chunks(self.scheme, replay, block, control)
        })
    }

    fn mspe_units(&self, control: Control) -> Result<Vec<f64>> {
        let Weighted { pseudo, predicted, .. } = self.scheme;
        let variances = pseudo.variances(&self.fitted.parameters, predicted, control)?;
        mspe_units(&**pseudo, predicted, self.fitted, &variances, control)
    }
}

/// Surveys from the model, each with the data's weights. So their design is not informative.
pub struct WeightedWorld<'a> {
    sampler: Sampler<'a>,
    usual: Weighted,
}

impl<'a> WeightedWorld<'a> {
    pub fn new(sampler: Sampler<'a>, weights: &[f64], control: Control) -> Result<Self> {
        let world = sampler.world;
        let usual =
            Weighted::new(world.usual.clone(), Some(world.targets.clone()), weights, control)?;
        Ok(WeightedWorld { sampler, usual })
    }
}

impl World for WeightedWorld<'_> {
    fn survey<'a>(&'a self, run: usize, _: Control<'a>) -> Survey<'a> {
        self.sampler.whole(run, self.sampler.draw(run), |y| {
            let mut scheme = self.usual.clone();
            scheme.linear.y = y;
            Ok(Box::new(scheme))
        })
    }
}
