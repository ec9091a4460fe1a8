//! Replicates whose true sampling variances differ from those that they are refitted with.

use super::areas::{both, Areas, MEANS, OWN_ERROR};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::Status;
use crate::math::lanes::{splat_all, Lanes, LANES, LANE_BYTES};
use crate::math::random::{fill_normals, Key};
use crate::model::oneway::OneWay;
use crate::model::sparse::{Diagonal, DiagonalRows, Refit, Sparse, WarmStart};
use crate::replicate::{Layout, Record, Replicator, Resampler};
use crate::scheme::linear::oneway::{self, BETA, BETA_SHIFT};
use crate::scheme::Fitted;

/// The stream of the responses whose curvature starts every search.
const CURVATURE: usize = 6;

#[derive(Clone, Copy)]
struct Simulator<'a> {
    areas: &'a Areas,
    psi: [f64; 2],
    key: Key,
}

impl Simulator<'_> {
    fn new<'a>(areas: &'a Areas, fitted: &Fitted) -> Simulator<'a> {
        Simulator { areas, psi: both(&fitted.parameters), key: fitted.key }
    }

    /// Sets `y` to one chunk's responses. `own` is working memory of the same length.
    fn draw(&self, chunk: usize, y: &mut [Lanes], own: &mut [Lanes]) {
        for (values, stream) in [(&mut *y, MEANS), (&mut *own, OWN_ERROR)] {
            let key = self.key.child(stream);
            fill_normals(values, |i| key.child(i).skip(chunk));
        }
        let trend_errors = self.areas.trend_errors(self.key, chunk);
        vectorised!(for (i, (y, &own)) in y.iter_mut().zip(&*own).enumerate() {
            let variance = self.areas.true_variance(i, own, &trend_errors);
            *y *= (variance + self.areas.signal(i, self.psi)).sqrt();
        })
    }
}

/// With one variance, the refit is the one-way model's own.
pub struct OneVariance<'a> {
    simulator: Simulator<'a>,
    shared: oneway::Shared<'a>,
    /// Each area's place among the model's groups.
    groups: Vec<usize>,
}

struct OneVarianceChunk<'a> {
    parent: &'a OneVariance<'a>,
    inner: oneway::Chunk<'a>,
    y: Vec<Lanes>,
}

impl<'a> OneVariance<'a> {
    pub fn new(
        model: &'a OneWay,
        areas: &'a Areas,
        fitted: &Fitted,
        control: Control,
    ) -> Result<Self> {
        control.reserve("model", 2.0 * LANE_BYTES * (areas.d.len() * control.threads()) as f64)?;
        let group_of = |(_, effect, _): (usize, usize, f64)| model.groups.of_effect[effect];
        Ok(OneVariance {
            simulator: Simulator::new(areas, fitted),
            shared: oneway::Shared::new(model, fitted, control)?,
            groups: model.design.z.triplets().filter_map(group_of).map(|g| g as usize).collect(),
        })
    }
}

impl Resampler for OneVariance<'_> {
    fn layout(&self) -> Layout {
        self.shared.layout()
    }

    fn replicator(&self) -> Box<dyn Replicator + '_> {
        let y = vec![Lanes::ZERO; self.groups.len()];
        Box::new(OneVarianceChunk { parent: self, inner: self.shared.chunk(), y })
    }
}

impl Replicator for OneVarianceChunk<'_> {
    fn simulate(&mut self, chunk: usize) {
        let (means, per_s) = (&mut self.inner.sample.means, self.parent.shared.s2.sqrt().recip());
        self.parent.simulator.draw(chunk, &mut self.y, means);
        vectorised!(for (&y, &group) in self.y.iter().zip(&self.parent.groups) {
            means[group] = y * per_s;
        })
    }

    fn refit(&mut self, control: Control) -> Result<[Status; LANES]> {
        self.inner.refit(control)
    }

    fn record(&mut self, record: &mut Record) {
        self.inner.record(record);
    }
}

/// With two, it is the general search, on the diagonal likelihood.
pub struct TwoVariances<'a> {
    simulator: Simulator<'a>,
    rows: DiagonalRows<'a>,
    start: WarmStart<'a>,
    layout: Layout,
}

struct TwoVariancesChunk<'a> {
    simulator: Simulator<'a>,
    refit: Refit<'a, Diagonal<'a>>,
    y: Vec<Lanes>,
    own: Vec<Lanes>,
}

impl<'a> TwoVariances<'a> {
    pub fn new(
        model: &'a Sparse,
        areas: &'a Areas,
        fitted: &Fitted,
        control: Control,
    ) -> Result<Self> {
        let (count, p) = (areas.d.len(), model.design.p());
        let per_area = 8.0 * (p * (p + 2)) as f64 + 3.0 * LANE_BYTES * control.threads() as f64;
        control.reserve("model", count as f64 * per_area)?;
        let (simulator, rows) =
            (Simulator::new(areas, fitted), DiagonalRows::new(model, &areas.loadings));
        let mut typical = vec![Lanes::ZERO; count];
        Simulator { key: fitted.key.child(CURVATURE), ..simulator }.draw(
            0,
            &mut typical,
            &mut vec![Lanes::ZERO; count],
        );
        let Fitted { parameters, estimator, .. } = fitted;
        let start =
            WarmStart::new(model, Diagonal::new(&rows), estimator, parameters, &typical, control)?;
        Ok(TwoVariances { simulator, rows, start, layout: oneway::layout(&model.design) })
    }
}

impl Resampler for TwoVariances<'_> {
    fn layout(&self) -> Layout {
        self.layout.clone()
    }

    fn replicator(&self) -> Box<dyn Replicator + '_> {
        let (simulator, y) = (self.simulator, vec![Lanes::ZERO; self.simulator.areas.d.len()]);
        let refit = Refit::new(&self.start, Diagonal::new(&self.rows));
        Box::new(TwoVariancesChunk { simulator, refit, own: y.clone(), y })
    }
}

impl Replicator for TwoVariancesChunk<'_> {
    fn simulate(&mut self, chunk: usize) {
        self.simulator.draw(chunk, &mut self.y, &mut self.own);
    }

    fn refit(&mut self, control: Control) -> Result<[Status; LANES]> {
        self.refit.fit(&self.y, control)
    }

    fn record(&mut self, record: &mut Record) {
        let psi = self.refit.psi.clone();
        record.field(Layout::PARAMETERS).copy_from_slice(&psi);
        let kernel = self.refit.kernel();
        kernel.solve_at(&psi, &self.y);
        let refitted = kernel.beta.clone();
        record.field(BETA).copy_from_slice(&refitted);
        kernel.solve_at(&splat_all(&self.simulator.psi), &self.y);
        for (j, shift) in record.field(BETA_SHIFT).iter_mut().enumerate() {
            *shift = refitted[j] - kernel.beta[j];
        }
    }
}
