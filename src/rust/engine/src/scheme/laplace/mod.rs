//! Binomial or Poisson counts with any random terms.
//!
//! The pivot is the normal score of a target's linear predictor given the counts.

mod draws;
mod predictions;
mod replay;
mod replicate;
mod summable;
mod world;

pub use world::LaplaceWorld;

use super::rates::{self, PoolRows, Pooled, Pools, BETA};
use super::{Bootstrap, Fitted, Predictions, Ratio, Refitted, Scheme, Summable, Summary};
use crate::control::Control;
use crate::design::{Composites, TermRows, Working};
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::math::rows::Rows;
use crate::model::counts::Family;
use crate::model::laplace::{Laplace, Merged, Predictors};
use crate::replicate::Layout;
use nalgebra::{DMatrix, DVector};
use predictions::{Conditional, Solved};
use std::sync::{Arc, Mutex};

/// The model and its targets as the user states them, without the counts.
pub struct Stated {
    pub family: Family,
    pub terms: Vec<TermRows>,
    pub rows: Predictors,
    /// Or exposures.
    pub trials: Vec<f64>,
    /// For a pseudo-likelihood.
    pub working: Option<Working>,
    /// The terms that the targets average over.
    pub averaged: Vec<usize>,
    pub targets: Option<(Predictors, PoolRows)>,
    pub composites: Option<Composites>,
}

/// All that does not depend on the counts.
pub struct Setting {
    stated: Stated,
    merged: Merged,
    targets: Predictors,
    composites: Composites,
    pools: Arc<Pools>,
    /// Each target's place in an order that ignores the user's.
    ranks: Vec<usize>,
}

impl Setting {
    pub fn new(mut stated: Stated, control: Control) -> Result<Arc<Self>> {
        let Stated { family, rows, trials, working, targets, composites, .. } = &mut stated;
        let (targets, pools) = targets.take().unwrap_or_else(|| {
            let (x, z) = (DMatrix::zeros(0, rows.x.ncols()), Rows::new(rows.z.width()));
            (Predictors { x, z, offset: Vec::new() }, PoolRows::none(trials.len()))
        });
        let composites = composites.take().unwrap_or_else(|| Composites {
            of_rows: Rows::zeros(targets.offset.len(), 0),
            sums: Rows::new(rows.z.width()),
            term: 0,
            rests: Vec::new(),
        });
        let size =
            |own: &Predictors| 40 * (own.x.len() + own.z.entry_count() + 8 * own.offset.len());
        control.reserve("model", (size(rows) + size(&targets)) as f64)?;
        let mut ranks = vec![0; targets.offset.len()];
        let order = targets.runs(pools.populations.as_deref().unwrap_or_default()).concat();
        order.iter().enumerate().for_each(|(rank, &t)| ranks[t] = rank);
        let (merged, pools) = (
            Merged::new(rows, trials, working.as_ref().map_or(&[], |own| &own.weights)),
            Pools::new(*family, pools, trials),
        );
        Ok(Arc::new(Setting { stated, merged, targets, composites, pools, ranks }))
    }
}

/// A setting with its counts.
struct Sampled {
    model: Laplace,
    /// The same without its survey weights, if it has any and there are targets.
    unweighted: Option<Laplace>,
    /// Of the merged rows.
    counts: Vec<f64>,
    /// The log likelihood's part that no parameter enters.
    constant: f64,
    /// Most tasks of a call need the same one.
    latest: Mutex<Option<Arc<Solved>>>,
}

pub struct LaplaceScheme {
    setting: Arc<Setting>,
    data: Arc<Sampled>,
    pooled: Pooled,
}

impl LaplaceScheme {
    pub fn new(setting: Arc<Setting>, counts: &[f64], control: Control) -> Result<Self> {
        let Setting { stated, merged, targets, composites, pools, .. } = &*setting;
        let rate = counts.iter().sum::<f64>() / stated.trials.iter().sum::<f64>();
        let load = |working: Option<&Working>, rows: &Merged| {
            let terms = (&stated.terms[..], &stated.averaged[..], working);
            Laplace::new((stated.family, rate), terms, (rows, targets, composites), control)
        };
        let model = load(stated.working.as_ref(), merged)?;
        let unweighted = (stated.working.is_some() && !targets.offset.is_empty())
            .then(|| {
                load(None, &Merged { weights: vec![1.0; merged.trials.len()], ..merged.clone() })
            })
            .transpose()?;
        let constant = |i: usize| {
            stated.family.constant(counts[i], stated.trials[i])
                * stated.working.as_ref().map_or(1.0, |own| own.weights[i])
        };
        let (pooled, constant) =
            (Pooled::new(pools, counts), (0..counts.len()).map(constant).sum());
        let (counts, latest) = (merged.members.times(counts), Mutex::new(None));
        let data = Arc::new(Sampled { model, unweighted, counts, constant, latest });
        Ok(LaplaceScheme { setting, data, pooled })
    }

    fn solved(&self, psi: &[f64], is_adjusted: bool, control: Control) -> Result<Arc<Solved>> {
        let Sampled { model, counts, latest, .. } = &*self.data;
        let serves = |known: &Arc<Solved>| {
            known.posterior.psi == psi && known.posterior.is_adjusted == is_adjusted
        };
        if let Some(known) = latest.lock().ok().and_then(|known| known.clone()).filter(serves) {
            return Ok(known);
        }
        let solved = Arc::new(Solved::new(
            model.posterior(counts, (psi, is_adjusted), control)?,
            model.family,
        ));
        if let Ok(mut latest) = latest.lock() {
            *latest = Some(solved.clone());
        }
        Ok(solved)
    }

    fn solved_at(&self, fitted: &Fitted, control: Control) -> Result<Arc<Solved>> {
        self.solved(&fitted.parameters, fitted.estimator.method.is_adjusted(), control)
    }

    fn summarise(&self, psi: &[f64], is_adjusted: bool, control: Control) -> Result<Summary> {
        let (posterior, to_user) =
            (&self.solved(psi, is_adjusted, control)?.posterior, &self.data.model.to_user);
        let mut effects = posterior.effects.clone();
        self.setting.stated.working.iter().for_each(|own| own.rescale(&mut effects));
        Ok(Summary {
            beta: (to_user * DVector::from_column_slice(&posterior.beta)).data.into(),
            covariance: to_user * &posterior.covariance * to_user.transpose(),
            effects,
            deviance: posterior.deviance - 2.0 * self.data.constant,
            log_det_information: f64::NAN,
        })
    }
}

impl Scheme for LaplaceScheme {
    fn target_count(&self) -> usize {
        self.setting.ranks.len()
    }

    fn layout(&self) -> Layout {
        Layout::new(self.data.model.design().k()).with(BETA, self.data.model.p())
    }

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit> {
        self.data.model.fit(&self.data.counts, estimator, control)
    }

    fn summary(&self, psi: &[f64], control: Control) -> Result<Summary> {
        self.summarise(psi, false, control)
    }

    fn summary_by(&self, psi: &[f64], estimator: &Estimator, control: Control) -> Result<Summary> {
        self.summarise(psi, estimator.method.is_adjusted(), control)
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>> {
        Ok(Box::new(Conditional::new(self, fitted, control)?))
    }

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(replay::LaplaceBootstrap { scheme: self, fitted })
    }

    fn ratio(&self, _: &Estimator) -> Option<Ratio> {
        None
    }

    fn summable(&self) -> Option<&dyn Summable> {
        Some(self)
    }

    fn refit_surveys(
        &self,
        fitted: &Fitted,
        surveys: &[Vec<f64>],
        control: Control,
    ) -> Result<Vec<Refitted>> {
        let refits = replicate::Shared::new(self, fitted, control)?;
        rates::refit_surveys(surveys, control, &|eight| refits.of_surveys(self, eight, control))
    }
}
