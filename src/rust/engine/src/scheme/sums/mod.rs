//! Sums of another scheme's targets on the data's scale, which may be benchmarked first.
//!
//! That scheme's targets are cells. Cells are pooled into areas, areas are benchmarked, and the
//! targets here are sums of areas. Each replicate's pivots, read jointly on the data's own
//! predictors, give one draw of every cell. A sum's law is that of the sum of those draws.

mod benchmark;
mod draws;
mod means;
mod predictions;
mod world;

pub use benchmark::{Benchmark, Figures};
pub use world::SumsWorld;

use super::{Bootstrap, Fitted, Predictions, Ratio, Scheme, Summable, Summary};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::math::rows::Rows;
use crate::replicate::Layout;
use crate::transform::Transform;
use means::Means;
use std::sync::Arc;

pub struct Plan {
    pool: Rows,
    benchmark: Option<Benchmark>,
    sums: Rows,
    means: Option<Means>,
    /// Whether each sum is a mean, which lies within the cells' range.
    are_means: bool,
    /// The sums' direct estimates, if those are not sums of the cells'.
    direct: Option<Figures>,
}

impl Plan {
    /// The sums are the `contrast` of the areas' `average`, each less the mean of its group if
    /// they have `shares` in such means.
    pub fn new(
        pool: Rows,
        benchmark: Option<Benchmark>,
        [average, contrast, shares]: [Option<Rows>; 3],
        direct: Option<Figures>,
        control: Control,
    ) -> Result<Self> {
        let (are_means, mut sums) = (contrast.is_none(), Rows::identity(pool.height()));
        for weights in [average, contrast].iter().flatten() {
            sums = weights.checked_product(&sums, control)?;
        }
        let means = shares.map(|shares| Means::new(&shares, &sums, control)).transpose()?;
        Ok(Plan { pool, benchmark, sums, means, are_means, direct })
    }

    /// The targets, from a value for each area.
    fn add_up(&self, areas: &[f64]) -> Vec<f64> {
        let mut sums = self.sums.times(areas);
        self.means.iter().for_each(|means| means.take_off(areas, &mut sums));
        sums
    }
}

pub struct Sums {
    cells: Arc<dyn Scheme>,
    plan: Arc<Plan>,
    /// The benchmark's outside figures, if it has any.
    figures: Option<Vec<f64>>,
    /// Whether they are still to have the direct estimates added, as in a simulated survey.
    adds_direct: bool,
}

impl Sums {
    pub fn new(cells: Arc<dyn Scheme>, plan: Arc<Plan>) -> Self {
        let outside = plan.benchmark.as_ref().and_then(|benchmark| benchmark.outside.as_ref());
        let figures = outside.map(|figures| figures.values.clone());
        Sums { adds_direct: figures.is_none(), figures, cells, plan }
    }

    fn parts(&self) -> &dyn Summable {
        self.cells.summable().expect("every model's scheme can be summed")
    }

    /// An area's cells share their link.
    fn link(&self, area: usize) -> Transform {
        self.parts().link(self.plan.pool.row(area).next().map_or(0, |cell| cell.0))
    }
}

impl Scheme for Sums {
    fn target_count(&self) -> usize {
        self.plan.sums.height()
    }

    fn layout(&self) -> Layout {
        self.cells.layout()
    }

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit> {
        self.cells.fit(estimator, control)
    }

    fn summary(&self, parameters: &[f64], control: Control) -> Result<Summary> {
        self.cells.summary(parameters, control)
    }

    fn summary_by(
        &self,
        parameters: &[f64],
        estimator: &Estimator,
        control: Control,
    ) -> Result<Summary> {
        self.cells.summary_by(parameters, estimator, control)
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>> {
        Ok(Box::new(predictions::Areas::new(self, fitted, control)?))
    }

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(draws::SumsBootstrap { scheme: self, fitted, cells: self.cells.bootstrap(fitted) })
    }

    fn ratio(&self, _: &Estimator) -> Option<Ratio> {
        None
    }

    fn has_mspe(&self) -> bool {
        self.cells.has_mspe()
    }
}
