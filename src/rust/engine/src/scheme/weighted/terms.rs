//! Survey weights with any random terms. The variances and the replicates are those of the model
//! itself, and a [`Working`] model predicts.

use crate::control::Control;
use crate::design::{DesignRows, TargetRows, Working};
use crate::error::{Error, Result};
use crate::estimate::{Estimator, Fit};
use crate::math::rows::Rows;
use crate::model::sparse::Sparse;
use crate::model::Path;
use crate::replicate::{Layout, Replicates, Resampler};
use crate::scheme::linear::replay::{LinearBootstrap, Replay};
use crate::scheme::linear::world::Sampler;
use crate::scheme::linear::{sparse_replay, Linear};
use crate::scheme::{
    BlockVisitor, Bootstrap, Fitted, Predictions, Ratio, Rule, Scheme, Summable, Summary, Survey,
    View, World,
};
use crate::transform::Transform;
use std::sync::Arc;

#[derive(Clone)]
pub struct WeightedTerms {
    linear: Linear,
    working: Linear,
    weighting: Arc<Working>,
}

fn sparse(scheme: &Linear) -> Result<&Sparse> {
    match &*scheme.path {
        Path::Sparse(model) => Ok(model),
        Path::OneWay(_) => Err(Error::Unidentifiable { term: 0 }),
    }
}

impl WeightedTerms {
    /// `design` and `targets` are those that `linear` was made with.
    pub fn new(
        linear: Linear,
        (design, targets): (&DesignRows, Option<TargetRows>),
        working: &Working,
        control: Control,
    ) -> Result<Self> {
        let targets = targets.map(|own| working.targets(own));
        let weighting = Arc::new(working.clone());
        let working = Linear::new(
            working.of(design),
            targets,
            linear.transform,
            Some(linear.y.clone()),
            control,
        )?;
        Ok(WeightedTerms { linear, working, weighting })
    }
}

impl Scheme for WeightedTerms {
    fn target_count(&self) -> usize {
        self.linear.target_count()
    }

    fn layout(&self) -> Layout {
        self.linear.layout()
    }

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit> {
        self.linear.fit(estimator, control)
    }

    /// The likelihood is the unweighted one, which the variances maximise.
    fn summary(&self, psi: &[f64], control: Control) -> Result<Summary> {
        let Summary { deviance, log_det_information, .. } = self.linear.summary(psi, control)?;
        let mut weighted = self.working.summary(psi, control)?;
        self.weighting.rescale(&mut weighted.effects);
        Ok(Summary { deviance, log_det_information, ..weighted })
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>> {
        self.working.predictions(fitted, control)
    }

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(Refits {
            scheme: self,
            fitted,
            unweighted: LinearBootstrap::new(&self.linear, fitted),
        })
    }

    fn ratio(&self, _: &Estimator) -> Option<Ratio> {
        None
    }

    fn summable(&self) -> Option<&dyn Summable> {
        Some(self)
    }
}

impl Summable for WeightedTerms {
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
        self.working.variances(fitted, rule, weights, control)
    }

    fn gaps(
        &self,
        fitted: &Fitted,
        replicates: &Replicates,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        self.working.gaps(fitted, replicates, weights, control)
    }
}

struct Refits<'a> {
    scheme: &'a WeightedTerms,
    fitted: &'a Fitted,
    unweighted: LinearBootstrap<'a>,
}

impl Bootstrap for Refits<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        self.unweighted.resampler(control)
    }

    fn replay(
        &self,
        replicates: &Replicates,
        view: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let WeightedTerms { linear, working, .. } = self.scheme;
        let models = (sparse(linear)?, Some((sparse(working)?, &*working.targets)));
        let own = &working.model().variances(&self.fitted.parameters, &working.targets, control)?;
        let replay = &Replay { own, ..self.unweighted.start_replay(replicates, view, control)? };
        replay.in_blocks(order, control, visit, |block| {
            sparse_replay::chunks(models, replay, block, control)
        })
    }

    fn mspe_units(&self, control: Control) -> Result<Vec<f64>> {
        self.scheme.working.bootstrap(self.fitted).mspe_units(control)
    }
}

/// As [`WeightedWorld`](super::WeightedWorld).
pub struct WeightedTermsWorld<'a> {
    sampler: Sampler<'a>,
    usual: WeightedTerms,
}

impl<'a> WeightedTermsWorld<'a> {
    pub fn new(sampler: Sampler<'a>, working: &Working, control: Control) -> Result<Self> {
        let world = sampler.world;
        let usual = WeightedTerms::new(
            world.usual.clone(),
            (&world.design, Some(world.targets.clone())),
            working,
            control,
        )?;
        Ok(WeightedTermsWorld { sampler, usual })
    }
}

impl World for WeightedTermsWorld<'_> {
    fn survey<'a>(&'a self, run: usize, _: Control<'a>) -> Survey<'a> {
        self.sampler.whole(run, self.sampler.draw(run), |y| {
            let mut scheme = self.usual.clone();
            (scheme.linear.y, scheme.working.y) = (y.clone(), y);
            Ok(Box::new(scheme))
        })
    }
}
