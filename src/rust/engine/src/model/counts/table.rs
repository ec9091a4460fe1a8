//! The law of one effect given the data, on a grid.

use super::posterior::Posterior;
use super::Family;
use crate::math::curve::Curve;
use crate::math::lanes::{Lanes, LANES};
use crate::math::normal::upper_quantile;

/// The grid ends where the log density is this far below the mode's, at a score of about 7.
const DEPTH: f64 = 25.0;
/// Every second point becomes a knot.
const POINTS: usize = 128;

pub struct Table {
    pub quantiles: Curve,
    /// For the trapezoid rule at the knots, which converges geometrically: exp v, and its weight.
    nodes: Vec<(f64, f64)>,
    pub mean: f64,
    pub variance: f64,
}

impl Table {
    pub const BYTES: usize = 24 * POINTS;

    pub fn new(posterior: &Posterior) -> Self {
        let log_ratio =
            |distance: Lanes| vectorised!(posterior.log_ratio(distance, distance.exp()));
        Table::of_density(posterior.mode.0[0], posterior.sd.0[0], log_ratio)
    }

    pub fn normal(sd: f64) -> Self {
        Table::of_density(0.0, sd, |distance| distance * distance * (-0.5 / (sd * sd)))
    }

    /// For a concave `log_ratio`, at distances from the `mode`.
    fn of_density(mode: f64, sd: f64, log_ratio: impl Fn(Lanes) -> Lanes) -> Self {
        let [low, high] = [-sd, sd].map(|unit| {
            let ladder =
                |round: i32| Lanes::from_fn(|lane| unit * 1.2_f64.powi(8 * round + lane as i32));
            let steps =
                (0..50).map(ladder).flat_map(|steps| steps.0.into_iter().zip(log_ratio(steps).0));
            steps.into_iter().find(|step| step.1 < -DEPTH).map_or(7.0 * unit, |step| step.0)
        });
        let distance = |j: usize| low + (high - low) * j as f64 / (POINTS - 1) as f64;
        let logs: Vec<f64> = (0..POINTS / LANES)
            .flat_map(|chunk| log_ratio(Lanes::from_fn(|lane| distance(chunk * LANES + lane))).0)
            .collect();
        let heights: Vec<f64> = logs.iter().map(|log| log.exp()).collect();
        // Between points the log density is taken as a line, which holds far into the tails.
        let mass = |j: usize| match logs[j + 1] - logs[j] {
            rise if rise.abs() < 1e-6 => heights[j],
            rise => (heights[j + 1] - heights[j]) / rise,
        };
        let masses: Vec<f64> = (0..POINTS - 1).map(mass).collect();
        let (total, mut below) = (masses.iter().sum::<f64>(), 0.0);
        let knots = (1..POINTS - 1).step_by(2).map(|j| {
            below += masses[j.max(2) - 2..j].iter().sum::<f64>();
            (-upper_quantile((below / total).min(1.0)), mode + distance(j))
        });
        let quantiles = Curve::new(knots);

        let kept = || (1..POINTS).step_by(2);
        let total: f64 = kept().map(|j| heights[j]).sum();
        let moment =
            |power: i32| kept().map(|j| heights[j] * distance(j).powi(power)).sum::<f64>() / total;
        let nodes = kept().map(|j| ((mode + distance(j)).exp(), heights[j] / total)).collect();
        Table { quantiles, nodes, mean: mode + moment(1), variance: moment(2) - moment(1).powi(2) }
    }

    /// The mean and variance of the rate whose linear predictor is `level` plus the effect.
    pub fn rate_moments(&self, family: Family, level: f64) -> (f64, f64) {
        let (odds, centre) = (level.exp(), family.mean((level + self.mean).exp()));
        let (mut first, mut second) = (0.0, 0.0);
        for &(factor, weight) in &self.nodes {
            let distance = family.mean(odds * factor) - centre;
            first += weight * distance;
            second += weight * distance * distance;
        }
        (centre + first, second - first * first)
    }
}
