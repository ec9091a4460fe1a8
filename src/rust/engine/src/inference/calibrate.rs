//! Bootstrap calibration (Remark 7): the nominal level whose interval has the wanted coverage.
//!
//! A limit lies at a distance q(ψ̂, z) on the pivot's scale, where z is the normal score of its
//! nominal level. A round of calibration needs q at every replicate's ψ*. With one variance ratio,
//! q is interpolated from a grid; otherwise each replicate has an inner bootstrap of its own.
//! Each side is calibrated to its own tail.

use super::grid::{Nodes, Place};
use super::{draw_replicates, Analysis, Laws, Options, Score};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::law::{each_side, Law, Side};
use crate::math::normal::LARGEST_SCORE;
use crate::scheme::{Centre, Fitted};

/// q is tabled at these multiples of the wanted z, and is a power of z between and beyond them.
const SCORES: [f64; 4] = [0.85, 1.0, 1.25, 1.7];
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
/// For each node, each target's curves on its lower and upper sides.
type Table = Vec<Vec<[Curve; 2]>>;

pub struct Calibration<'a> {
    analysis: &'a Analysis<'a>,
    centre: Centre,
    /// The targets, in increasing order.
    order: &'a [usize],
    z: f64,
    base: Base,
    nodes: Nodes,
    /// Where each outer replicate lies among the nodes.
    places: Vec<Place>,
    rounds: Vec<Table>,
}

impl<'a> Calibration<'a> {
    /// Prepares the rounds that `options` ask for, to the score `z`.
    pub fn new(
        analysis: &'a Analysis<'a>,
        (base, centre): (Base, Centre),
        order: &'a [usize],
        z: f64,
        options: &Options,
        control: Control,
    ) -> Result<Self> {
        let ratio = analysis.scheme.ratio(&analysis.fitted.estimator).filter(|_| options.grid);
        if options.calibrate > 1 && ratio.is_none() {
            return Err(Error::NeedsOneRatio);
        }
        let estimates = analysis.laws(centre, false).replicates.parameters();
        let nodes = Nodes::new(&analysis.fitted.parameters, &estimates, ratio, options.calibrate);
        let (count, places) = (nodes.parameters.len(), nodes.places(&estimates));
        let cells = options.calibrate * count * order.len();
        control.reserve("calibration", (cells * size_of::<[Curve; 2]>()) as f64)?;
        let mut calibration =
            Calibration { analysis, centre, order, z, base, nodes, places, rounds: Vec::new() };
        for _ in 0..options.calibrate {
            let curves = |(): &mut (), node| {
                control.advance(1);
                calibration.next_curves(node, control.nested())
            };
            control.begin(count);
            let table = control.map(count, || (), curves)?;
            calibration.rounds.push(table);
        }
        Ok(calibration)
    }

    /// Each target's q at one node, for the interval calibrated as often as there are rounds.
    fn next_curves(&self, node: usize, control: Control) -> Result<Vec<[Curve; 2]>> {
        let (Analysis { scheme, fitted, .. }, order) = (self.analysis, self.order);
        let (outer, normal) = (
            self.analysis.laws(self.centre, false),
            SCORES.map(|multiple| (multiple * self.z).ln()),
        );
        // The grid shares the outer streams, so that their Monte Carlo errors cancel.
        let (key, count) = match self.nodes.is_grid() {
            true => (fitted.key, outer.replicates.count()),
            false => (fitted.key.child(INNER_STREAMS).child(node), INNER_REPLICATES),
        };
        let at_node = Fitted { parameters: self.nodes.parameters[node].clone(), key, ..**fitted };
        let bootstrap = &*scheme.bootstrap(&at_node);
        match (self.rounds.last(), self.base) {
            (None, Base::Normal) => Ok(vec![[normal; 2]; order.len()]),
            (None, Base::Mspe) => {
                let units = bootstrap.mspe_units(control)?;
                Ok(order.iter().map(|&t| [normal.map(|log_z| log_z + units[t].ln()); 2]).collect())
            }
            (earlier, _) => {
                let replicates = &draw_replicates(bootstrap, count, control)?;
                let places = earlier.map(|_| self.nodes.places(&replicates.parameters()));
                let log_q = |t: usize, law: &dyn Law, side: Side, z: f64| match earlier
                    .zip(places.as_ref())
                {
                    None => law.distance(side, z.min(LARGEST_SCORE)).value.max(1e-9).ln(),
                    Some((table, places)) => {
                        let nominal = self.solve(table, t, side, places, law, z).z;
                        interpolate(self.curve(&table[node], t, side), nominal / self.z).0
                    }
                };
                Laws { bootstrap, replicates, ..outer }.map(order, control, |t, law| {
                    let Some(law) = law else { return [normal; 2] };
                    each_side(law, |side| {
                        SCORES.map(|multiple| log_q(t, law, side, multiple * self.z))
                    })
                })
            }
        }
    }

    fn curve<'b>(&self, node: &'b [[Curve; 2]], t: usize, side: Side) -> &'b Curve {
        let position = self.order.binary_search(&t).expect("the target is in the order");
        &node[position][side as usize]
    }

    /// A target's calibrated nominal score on one side.
    pub fn score(&self, t: usize, law: &dyn Law, side: Side) -> Score {
        self.rounds.iter().rev().fold(Score { z: self.z, se: 0.0 }, |wanted, table| {
            let nominal = self.solve(table, t, side, &self.places, law, wanted.z);
            Score { z: nominal.z, se: nominal.se.hypot(wanted.se) }
        })
    }

    /// The nominal score at which the limits of one table miss as often as score `wanted` would.
    fn solve(
        &self,
        table: &Table,
        t: usize,
        side: Side,
        places: &[Place],
        law: &dyn Law,
        wanted: f64,
    ) -> Score {
        let curves: Vec<&Curve> = table.iter().map(|node| self.curve(node, t, side)).collect();
        let wanted = wanted.min(LARGEST_SCORE);
        let mut nominal = Score { z: wanted, se: 0.0 };
        for _ in 0..30 {
            let (logs, powers): (Vec<f64>, Vec<f64>) =
                curves.iter().map(|curve| interpolate(curve, nominal.z / self.z)).unzip();
            let q: Vec<f64> = logs.iter().chain(logs.last()).map(|log| log.exp()).collect();
            let distances: Vec<f64> = places
                .iter()
                .map(|&(node, share)| q[node] + share * (q[node + 1] - q[node]))
                .collect();
            // Every limit should be stretched by this factor, and q grows as a power of z.
            let stretch = law.stretch(side, &distances, wanted);
            let mean_power =
                places.iter().map(|place| powers[place.0]).sum::<f64>() / places.len() as f64;
            let power = mean_power.max(0.5);
            let z = (nominal.z * stretch.value.powf(1.0 / power))
                .clamp(SCORE_RANGE.0 * wanted, SCORE_RANGE.1 * wanted);
            let is_settled = (z / nominal.z - 1.0).abs() < 1e-4;
            nominal = Score { z, se: z * stretch.se / power };
            if is_settled {
                break;
            }
        }
        nominal
    }
}

/// log q at this multiple of the wanted score, and its slope in the log of the multiple.
fn interpolate(curve: &Curve, multiple: f64) -> (f64, f64) {
    let j = SCORES[1..SCORES.len() - 1].partition_point(|&knot| knot < multiple);
    let power = (curve[j + 1] - curve[j]) / (SCORES[j + 1] / SCORES[j]).ln();
    (curve[j] + power * (multiple / SCORES[j]).ln(), power)
}

#[cfg(test)]
mod tests {
    use super::super::toy::{analyse, options, Toy};
    use super::super::Kind;
    use super::*;
    use crate::math::normal::upper_quantile;

    fn limits(toy: Toy, kind: Kind, calibrate: usize, grid: bool) -> Result<[f64; 2]> {
        let options = Options { calibrate, grid, ..options() };
        analyse(toy, 4000, |analysis, control| {
            let interval = analysis.intervals(&[kind], &options, &[0], control)?[0][0];
            Ok([interval.lower, interval.upper])
        })
    }

    #[test]
    fn calibrating_a_normal_interval_finds_each_tail_of_a_skewed_law() {
        let (toy, z) = (Toy::default(), upper_quantile(0.025));
        for grid in [true, false] {
            let [lower, upper] = limits(toy, Kind::Cox, 1, grid).unwrap();
            assert!((lower + toy.lower * z).abs() < 1e-3 && (upper - toy.upper * z).abs() < 1e-3);
        }
    }

    /// The upper distance is the parameter, whose log is estimated with a normal error. So the
    /// true pivot beyond a plug-in limit is a normal variable over a lognormal one.
    #[test]
    fn a_round_allows_for_the_error_in_the_parameters() {
        let toy = Toy { log_sd: 0.3, ..Toy::default() };
        let miss = |distance: f64| {
            let term = |u: f64| {
                let threshold = distance / toy.upper * (toy.log_sd * u).exp();
                crate::math::normal::upper_tail(threshold) * crate::math::normal::density(u) * 0.01
            };
            (-800..=800).map(|node| term(f64::from(node) * 0.01)).sum::<f64>()
        };
        let plain = limits(toy, Kind::EqualTailed, 0, true).unwrap();
        assert!(miss(plain[1]) > 0.035);
        for (rounds, grid) in [(1, true), (1, false), (2, true)] {
            let [lower, upper] = limits(toy, Kind::EqualTailed, rounds, grid).unwrap();
            assert!((miss(upper) - 0.025).abs() < 0.002, "{rounds} rounds: {}", miss(upper));
            assert!((lower - plain[0]).abs() < 1e-3);
        }
    }

    #[test]
    fn two_rounds_need_a_grid() {
        assert_eq!(limits(Toy::default(), Kind::Cox, 2, false), Err(Error::NeedsOneRatio));
    }
}
