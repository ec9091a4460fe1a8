//! Bootstrap calibration (Remark 7): the nominal level whose interval has the wanted coverage.
//!
//! An interval is μ̂ ± q(ψ̂, z)σ̂, where z is the normal score of its nominal level. A round of
//! calibration needs q at every replicate's ψ*. With one variance ratio, q is interpolated from
//! a grid of ratios; otherwise each replicate has an inner bootstrap of its own.

use super::smooth::Smooth;
use super::{Draws, Replay, Replicates, Truth};
use crate::control::Control;
use crate::design::Design;
use crate::error::Result;
use crate::estimate::{Estimator, Floor};
use crate::math::normal::LARGEST_SCORE;
use crate::predict::second_order_mspe;

/// q is tabled at these multiples of the wanted z, and is a power of z between and beyond them.
const SCORES: [f64; 4] = [0.85, 1.0, 1.25, 1.7];
const GRID_NODES: usize = 12;
/// The nodes span at most this much of the log ratio. Lower replicates get nodes of their own.
const GRID_SPAN: f64 = 9.0;
const MOST_LOWER_NODES: usize = 24;
/// Smooth quantiles need few inner replicates, and their errors average out over the outer ones.
const INNER_REPLICATES: usize = 96;
const INNER_STREAMS: usize = 100;
/// A nominal score is kept within these multiples of the wanted one.
const SCORE_RANGE: (f64, f64) = (0.2, 50.0);

/// The interval before calibration.
#[derive(Clone, Copy, PartialEq)]
pub enum Base {
    /// q = z.
    Normal,
    /// q = z √mspe / σ̂.
    Mspe,
    Bootstrap,
}

/// log q at [`SCORES`].
type Curve = [f64; SCORES.len()];

/// The values of ψ at which q is tabled.
struct Nodes {
    psi: Vec<Vec<f64>>,
    /// For a grid, the logs of its ratios, in increasing order.
    grid: Option<Vec<f64>>,
}

pub struct Calibration {
    z: f64,
    base: Base,
    nodes: Nodes,
    /// Where each outer replicate lies among the nodes.
    places: Vec<(usize, f64)>,
    /// For each round, node and place in the order of targets.
    tables: Vec<Vec<Vec<Curve>>>,
}

/// Whether the pivot's law depends on one variance ratio alone.
pub fn has_one_ratio(design: &Design, estimator: &Estimator) -> bool {
    let scale_free = !matches!(estimator.floor, Floor::Given(floor) if floor > 0.0);
    match design.residual.scale {
        None => design.k() == 1 && design.terms.len() == 1,
        Some(at) => design.k() == 2 && at == 1 && scale_free,
    }
}

impl Nodes {
    fn log_ratio(design: &Design, psi: &[f64]) -> f64 {
        (psi[0] / design.residual_scale(psi)).ln()
    }

    fn new(replay: &Replay, rounds: usize, use_grid: bool) -> Self {
        let design = replay.model.design();
        let estimates = replay.replicates.estimates(design.k());
        if !use_grid {
            return Nodes { psi: estimates, grid: None };
        }
        let ratios: Vec<f64> = estimates.iter().map(|psi| Nodes::log_ratio(design, psi)).collect();
        let grid = Nodes::grid(ratios, rounds);
        let at = |log_ratio: &f64| {
            let mut psi = replay.truth.psi.clone();
            psi[0] = log_ratio.exp() * design.residual_scale(&psi);
            psi
        };
        Nodes { psi: grid.iter().map(at).collect(), grid: Some(grid) }
    }

    /// Even steps over the bulk of the replicates' log `ratios`, then a node near each lower one:
    /// near a tiny floor, q changes by orders of magnitude.
    fn grid(mut ratios: Vec<f64>, rounds: usize) -> Vec<f64> {
        let high = ratios.iter().copied().fold(-300.0, f64::max);
        let low = ratios.iter().copied().fold(high, f64::min).max(high - GRID_SPAN);
        // A second round looks at replicates of replicates, which spread further.
        let margin = 0.01 + 0.25 * (rounds - 1) as f64 * (high - low);
        let count = GRID_NODES * rounds;
        let (first, spacing) = (low - margin, (high - low + 2.0 * margin) / (count - 1) as f64);
        let mut grid: Vec<f64> = (0..count).map(|node| first + node as f64 * spacing).collect();
        ratios.retain(|&ratio| ratio < first);
        ratios.sort_by(f64::total_cmp);
        ratios.dedup_by(|later, kept| *later <= *kept + spacing);
        ratios.truncate(MOST_LOWER_NODES);
        grid.splice(0..0, ratios);
        grid
    }

    /// For each replicate, the node below its ψ* and its share of the way to the next.
    fn places(&self, design: &Design, replicates: &Replicates) -> Vec<(usize, f64)> {
        let estimates = replicates.estimates(design.k());
        let Some(grid) = &self.grid else {
            return (0..estimates.len()).map(|b| (b, 0.0)).collect();
        };
        let place = |psi: &Vec<f64>| {
            let ratio = Nodes::log_ratio(design, psi);
            match grid.partition_point(|&node| node <= ratio) {
                0 => (0, 0.0),
                above if above == grid.len() || ratio == grid[above - 1] => (above - 1, 0.0),
                // A node at a variance of zero serves that value alone.
                above if grid[above - 1].is_infinite() => (above, 0.0),
                above => (above - 1, (ratio - grid[above - 1]) / (grid[above] - grid[above - 1])),
            }
        };
        estimates.iter().map(place).collect()
    }
}

impl Calibration {
    /// Prepares `rounds` of calibration to score `z`. Two rounds need the grid.
    pub fn new(
        outer: &Replay,
        order: &[usize],
        base: Base,
        z: f64,
        rounds: usize,
        use_grid: bool,
        control: Control,
    ) -> Result<Self> {
        let nodes = Nodes::new(outer, rounds, use_grid);
        let cells = rounds * nodes.psi.len() * order.len();
        control.reserve("calibration", (cells * size_of::<Curve>()) as f64)?;
        let places = nodes.places(outer.model.design(), outer.replicates);
        let mut calibration = Calibration { z, base, nodes, places, tables: Vec::new() };
        for _ in 0..rounds {
            let count = calibration.nodes.psi.len();
            let curves = |(): &mut (), node| {
                control.advance(1);
                calibration.next_curves(outer, order, node, control.nested())
            };
            control.begin(count);
            let table = control.map(count, || (), curves)?;
            calibration.tables.push(table);
        }
        Ok(calibration)
    }

    /// Each target's q at one node, for the interval calibrated as often as there are tables.
    fn next_curves(
        &self,
        outer: &Replay,
        order: &[usize],
        node: usize,
        control: Control,
    ) -> Result<Vec<Curve>> {
        let (model, targets, estimator) = (outer.model, outer.targets, outer.truth.estimator);
        let (psi, round) = (self.nodes.psi[node].clone(), self.tables.len());
        let normal = SCORES.map(|multiple| (multiple * self.z).ln());
        if round == 0 && self.base == Base::Normal {
            return Ok(vec![normal; order.len()]);
        }
        let variances = model.variances(&psi, targets, control)?;
        if round == 0 && self.base == Base::Mspe {
            let mspe = second_order_mspe(model, &psi, &estimator, targets, &variances, control)?;
            let log_ratio = |t: usize| (mspe[t].sqrt() / variances.scale(t, outer.centre)).ln();
            return Ok(order.iter().map(|&t| normal.map(|log_z| log_z + log_ratio(t))).collect());
        }
        // The grid shares the outer streams, so that their Monte Carlo errors cancel.
        let (key, count) = match self.nodes.grid {
            Some(_) => (outer.truth.key, outer.replicates.count()),
            None => (outer.truth.key.child(INNER_STREAMS).child(node), INNER_REPLICATES),
        };
        let truth = &Truth { psi, estimator, key };
        let replicates = &Replicates::draw(model, truth, count, control)?;
        let inner = Replay { truth, replicates, variances: &variances, joint: false, ..*outer };
        if round == 0 {
            return inner.map(order, control, |_, draws| {
                draws.map_or(normal, |draws| bootstrap_curve(draws, self.z))
            });
        }
        let (places, position) = (self.nodes.places(model.design(), replicates), positions(order));
        let calibrated = |at: usize, draws: &Draws, multiple: f64| {
            let (nominal, _) = self.solve(round - 1, at, &places, draws, multiple * self.z);
            interpolate(&self.tables[round - 1][node][at], nominal / self.z).0
        };
        inner.map(order, control, |t, draws| {
            draws.map_or(normal, |draws| {
                SCORES.map(|multiple| calibrated(position(t), draws, multiple))
            })
        })
    }

    /// The calibrated nominal score of the target at `position`, and its Monte Carlo error.
    pub fn score(&self, position: usize, draws: &Draws) -> (f64, f64) {
        (0..self.tables.len()).rev().fold((self.z, 0.0), |(z, se), round| {
            let (nominal, nominal_se) = self.solve(round, position, &self.places, draws, z);
            (nominal, nominal_se.hypot(se))
        })
    }

    /// The nominal score at which the intervals of one table cover as score `wanted` would.
    fn solve(
        &self,
        round: usize,
        position: usize,
        places: &[(usize, f64)],
        draws: &Draws,
        wanted: f64,
    ) -> (f64, f64) {
        let (table, wanted) = (&self.tables[round], wanted.min(LARGEST_SCORE));
        let (mut nominal, mut se, mut half_widths) = (wanted, 0.0, draws.scale.clone());
        for _ in 0..30 {
            let (logs, powers): (Vec<f64>, Vec<f64>) =
                table.iter().map(|node| interpolate(&node[position], nominal / self.z)).unzip();
            let q: Vec<f64> = logs.iter().chain(logs.last()).map(|log| log.exp()).collect();
            for ((half_width, scale), &(node, share)) in
                half_widths.iter_mut().zip(&draws.scale).zip(places)
            {
                *half_width = scale * (q[node] + share * (q[node + 1] - q[node]));
            }
            // Every interval should be stretched by this factor, and q grows as a power of z.
            let stretch = Smooth::new(draws).with_scale(&half_widths).quantile_from(wanted, 1.0);
            let power = (places.iter().map(|place| powers[place.0]).sum::<f64>()
                / places.len() as f64)
                .max(0.5);
            let next = (nominal * stretch.value.powf(1.0 / power))
                .clamp(SCORE_RANGE.0 * wanted, SCORE_RANGE.1 * wanted);
            let settled = (next / nominal - 1.0).abs() < 1e-4;
            (nominal, se) = (next, next * stretch.se / power);
            if settled {
                break;
            }
        }
        (nominal, se)
    }
}

/// Finds a target's place in an increasing `order`.
pub fn positions(order: &[usize]) -> impl Fn(usize) -> usize + Sync + '_ {
    |t| order.binary_search(&t).expect("the target is in the order")
}

fn bootstrap_curve(draws: &Draws, z: f64) -> Curve {
    let smooth = Smooth::new(draws);
    SCORES.map(|multiple| smooth.quantile((multiple * z).min(LARGEST_SCORE)).value.ln())
}

/// log q at this multiple of the wanted score, and its slope in the log of the multiple.
fn interpolate(curve: &Curve, multiple: f64) -> (f64, f64) {
    let j = SCORES[1..SCORES.len() - 1].partition_point(|&knot| knot < multiple);
    let power = (curve[j + 1] - curve[j]) / (SCORES[j + 1] / SCORES[j]).ln();
    (curve[j] + power * (multiple / SCORES[j]).ln(), power)
}
