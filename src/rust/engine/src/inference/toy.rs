//! A scheme whose laws are skewed and known exactly, for testing inference.
//!
//! A pivot is a standard normal variable times `lower` if that is negative, and otherwise times
//! the one parameter. Each target is its own pivot.

use super::{draw_replicates, Analysis, Options};
use crate::control::{Control, Monitor};
use crate::error::Result;
use crate::estimate::{Estimator, Fit, Floor, Method, Status};
use crate::law::{Drawn, Law, MeanSquare, Quantile, Side};
use crate::math::lanes::{Lanes, LANES};
use crate::math::normal::{density, upper_tail};
use crate::math::random::Key;
use crate::replicate::{Layout, Record, Replicates, Replicator, Resampler};
use crate::scheme::*;

#[derive(Clone, Copy)]
pub struct Toy {
    pub lower: f64,
    pub upper: f64,
    /// The SD of the log of the parameter's estimate.
    pub log_sd: f64,
    pub targets: usize,
    /// Targets this many apart are one and the same, and others are independent.
    pub period: usize,
    pub key: Key,
    /// The chunk or target in hand, and the number of replicates.
    pub at: usize,
    pub count: usize,
}

impl Default for Toy {
    fn default() -> Self {
        let (key, period) = (Key::new(1), usize::MAX);
        Toy { lower: 0.5, upper: 3.0, log_sd: 0.0, targets: 1, period, key, at: 0, count: 0 }
    }
}

pub fn options() -> Options {
    let (empirical, simultaneous) = (false, false);
    Options { level: 0.95, empirical, simultaneous, calibrate: 0, grid: true, empirical_se: true }
}

pub fn analyse<T: Send>(
    toy: Toy,
    count: usize,
    work: impl FnOnce(&Analysis, Control) -> Result<T> + Send,
) -> Result<T> {
    Control::run(&Monitor::default(), 1, f64::INFINITY, |control| {
        let estimator = Estimator { method: Method::Ml, floor: Floor::Automatic };
        let fitted = Fitted { parameters: vec![toy.upper], estimator, key: toy.key };
        let replicates = draw_replicates(&*toy.bootstrap(&fitted), count, control)?;
        let analysis = Analysis::new(&toy, &fitted, Some(&replicates), control)?;
        work(&analysis, control)
    })
}

impl Toy {
    fn factor(&self, side: Side) -> f64 {
        [self.lower, self.upper][side as usize]
    }
}

impl Scheme for Toy {
    fn target_count(&self) -> usize {
        self.targets
    }
    fn layout(&self) -> Layout {
        Layout::new(1)
    }
    fn fit(&self, _: &Estimator, _: Control) -> Result<Fit> {
        unreachable!("the toy has no data")
    }
    fn summary(&self, _: &[f64], _: Control) -> Result<Summary> {
        unreachable!("the toy has no data")
    }
    fn predictions<'a>(&'a self, _: &'a Fitted, _: Control) -> Result<Box<dyn Predictions + 'a>> {
        Ok(Box::new(*self))
    }
    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(Toy { upper: fitted.parameters[0], key: fitted.key, ..*self })
    }
    fn ratio(&self, _: &Estimator) -> Option<Ratio> {
        Some(Ratio { denominator: None })
    }
}

impl Predictions for Toy {
    fn by(&self, _: Rule, _: Control) -> Result<Box<dyn Predictor + '_>> {
        Ok(Box::new(*self))
    }
    fn direct(&self, _: usize) -> f64 {
        f64::NAN
    }
    fn bagged(&self, _: &Replicates, _: Control) -> Result<Vec<f64>> {
        Ok(vec![0.0; self.targets])
    }
    fn variances(&self, _: usize) -> [f64; 3] {
        [1.0, 1.0, 0.0]
    }
}

impl Predictor for Toy {
    fn estimate(&self, _: usize) -> f64 {
        0.0
    }
    fn value(&self, _: usize, pivot: f64) -> f64 {
        pivot
    }
    fn pivot(&self, _: usize, value: f64) -> f64 {
        value
    }
    fn se(&self, _: usize, mean_square: Option<f64>) -> f64 {
        mean_square.map_or(1.0, f64::sqrt)
    }
    fn is_linear(&self) -> bool {
        true
    }
}

impl Bootstrap for Toy {
    fn resampler(&self, _: Control) -> Result<Box<dyn Resampler + '_>> {
        Ok(Box::new(*self))
    }
    fn replay(
        &self,
        replicates: &Replicates,
        _: View,
        order: &[usize],
        _: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let count = replicates.count();
        order.iter().try_for_each(|&at| visit(&[at], &Toy { at, count, ..*self }))
    }
    fn mspe_units(&self, _: Control) -> Result<Vec<f64>> {
        Ok(vec![1.0; self.targets])
    }
}

impl Resampler for Toy {
    fn layout(&self) -> Layout {
        Layout::new(1)
    }
    fn replicator(&self) -> Box<dyn Replicator + '_> {
        Box::new(*self)
    }
}

impl Replicator for Toy {
    fn simulate(&mut self, chunk: usize) {
        self.at = chunk;
    }
    fn refit(&mut self, _: Control) -> Result<[Status; LANES]> {
        Ok([Status::Interior; LANES])
    }
    fn record(&mut self, record: &mut Record) {
        let error = self.key.child(0).normals(self.at) * self.log_sd;
        record.field(Layout::PARAMETERS)[0] = error.exp() * self.upper;
    }
}

impl Block for Toy {
    fn reader(&self) -> Box<dyn Reader + '_> {
        Box::new(*self)
    }
}

impl Reader for Toy {
    fn law(&mut self, _: usize) -> Option<&dyn Law> {
        Some(self)
    }
}

impl Law for Toy {
    fn distance(&self, side: Side, z: f64) -> Quantile {
        let factor = self.factor(if z < 0.0 { side.other() } else { side });
        Quantile { value: factor * z, se: 0.0, density: density(z) / factor }
    }
    fn tail(&self, side: Side, distance: f64) -> f64 {
        upper_tail(distance / self.factor(if distance < 0.0 { side.other() } else { side }))
    }
    fn stretch(&self, side: Side, distances: &[f64], z: f64) -> Quantile {
        let (mut low, mut high, wanted) = (0.0, 64.0, upper_tail(z) * distances.len() as f64);
        while high - low > 1e-6 {
            let middle = 0.5 * (low + high);
            let misses: f64 =
                distances.iter().map(|distance| self.tail(side, middle * distance)).sum();
            *(if misses > wanted { &mut low } else { &mut high }) = middle;
        }
        Quantile { value: low, ..Quantile::default() }
    }
    fn mean_square(&self) -> MeanSquare {
        let plain = 0.5 * (self.lower.powi(2) + self.upper.powi(2));
        MeanSquare { plain, bias_corrected: plain, inflation: 1.0 }
    }
    fn drawn(&self, what: Drawn) -> Vec<f64> {
        let mut normals = vec![Lanes::ZERO; self.count.div_ceil(LANES)];
        self.key.child(1).child(self.at % self.period).fill(&mut normals);
        let scores = normals.iter().flat_map(|lanes| lanes.0).take(self.count);
        match what {
            Drawn::Scores(_) => scores.collect(),
            _ => scores.map(|z| self.distance(Side::Upper, z).value).collect(),
        }
    }
}
