//! Binomial or Poisson counts with one random intercept.
//!
//! The pivot is the target's normal score in its fitted conditional distribution. Its law depends
//! on β, so replicates are drawn at the β that the data give with the fitted variance.

mod cells;
pub mod pools;
mod predictions;
mod replay;
mod replicate;
mod summable;
mod world;

pub use cells::CellRows;
pub use world::CountWorld;

use super::{Bootstrap, Fitted, Predictions, Ratio, Refitted, Scheme, Summable, Summary};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::math::lanes::LANES;
use crate::model::counts::{CountRows, Counts, Solution};
use crate::replicate::Layout;
use cells::Cells;
use std::sync::{Arc, Mutex};

/// β* in the engine's basis.
const BETA: &str = "beta";

pub struct CountScheme {
    model: Arc<Counts>,
    cells: Arc<Cells>,
    counts: Vec<f64>,
    /// Each cell's direct estimate, and the rate in its own sample.
    direct: Vec<f64>,
    sampled: Vec<f64>,
    /// Whether cells with a population are its shares, or else their probabilities.
    is_finite: bool,
    /// Most tasks of a call need the same one.
    latest: Mutex<Option<Arc<Solution>>>,
}

impl CountScheme {
    pub fn new(
        rows: CountRows,
        cells: Option<CellRows>,
        counts: Vec<f64>,
        control: Control,
    ) -> Result<Self> {
        let model = Counts::new(rows, control)?;
        let cells = Arc::new(Cells::new(&model, cells, control)?);
        Ok(CountScheme::of_parts(Arc::new(model), cells, counts))
    }

    fn of_parts(model: Arc<Counts>, cells: Arc<Cells>, counts: Vec<f64>) -> Self {
        let ([direct, sampled], latest) = (cells.pools.rates(&counts), Mutex::new(None));
        CountScheme { model, cells, counts, direct, sampled, is_finite: true, latest }
    }

    fn with_counts(&self, counts: Vec<f64>) -> Self {
        CountScheme::of_parts(self.model.clone(), self.cells.clone(), counts)
    }

    fn latest(&self) -> Option<Arc<Solution>> {
        self.latest.lock().ok()?.clone()
    }

    fn solution(&self, parameters: &[f64], control: Control) -> Result<Arc<Solution>> {
        if let Some(solution) = self.latest().filter(|latest| latest.asked == parameters[0]) {
            return Ok(solution);
        }
        let solution = Arc::new(self.model.solve(&self.counts, parameters[0], control)?);
        if let Ok(mut latest) = self.latest.lock() {
            *latest = Some(solution.clone());
        }
        Ok(solution)
    }

    /// The number of a cell's units that were not sampled, if its target is their share.
    fn unsampled(&self, t: usize) -> Option<f64> {
        self.cells.pools.unsampled(t).filter(|_| self.is_finite)
    }
}

impl Scheme for CountScheme {
    fn target_count(&self) -> usize {
        self.cells.count()
    }

    fn layout(&self) -> Layout {
        Layout::new(1).with(BETA, self.model.p())
    }

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit> {
        self.model.fit(&self.counts, estimator, control)
    }

    fn summary(&self, parameters: &[f64], control: Control) -> Result<Summary> {
        let (solution, p) = (self.solution(parameters, control)?, self.model.p());
        let (to_user, beta) = (&self.model.basis.r_inverse, solution.beta.iter().map(|b| b.0[0]));
        let effect = |group: &Option<usize>| group.map_or(0.0, |g| solution.tables[g].mean);
        Ok(Summary {
            beta: (to_user * nalgebra::DVector::from_iterator(p, beta)).data.into(),
            covariance: to_user * solution.covariance.view((0, 0), (p, p)) * to_user.transpose(),
            effects: self.model.of_effect.iter().map(effect).collect(),
            deviance: -2.0 * solution.log_likelihood,
            log_det_information: f64::NAN,
        })
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>> {
        Ok(Box::new(predictions::Conditional::new(self, &fitted.parameters, control)?))
    }

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(replay::CountBootstrap { scheme: self, fitted })
    }

    /// The laws depend on β too.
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
        let refits = replicate::Refits::new(self, fitted, control)?;
        let chunks: Vec<_> = surveys.chunks(LANES).collect();
        control.map(chunks.len(), || (), |(), at| refits.of_surveys(self, chunks[at], control))
    }
}
