//! Binomial or Poisson counts with one random intercept.
//!
//! The pivot is the target's normal score in its fitted conditional distribution. Its law depends
//! on β, so replicates are drawn at the β that the data give with the fitted variance.

mod cells;
mod predictions;
mod replay;
mod replicate;
mod summable;
mod world;

pub use cells::CellRows;
pub use world::CountWorld;

use super::rates::{self, Pooled, BETA};
use super::{Bootstrap, Fitted, Predictions, Ratio, Refitted, Scheme, Summable, Summary};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::model::counts::{CountRows, Counts, Solution};
use crate::replicate::Layout;
use cells::Cells;
use std::sync::{Arc, Mutex};

pub struct CountScheme {
    model: Arc<Counts>,
    cells: Arc<Cells>,
    counts: Vec<f64>,
    pooled: Pooled,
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
        let pooled = Pooled::new(&cells.pools, &counts);
        CountScheme { model, cells, counts, pooled, latest: Mutex::new(None) }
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
        rates::refit_surveys(surveys, control, &|eight| refits.of_surveys(self, eight, control))
    }
}
