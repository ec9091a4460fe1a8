//! Functions of the equations that are free of the data, interpolated over a box of points.
//!
//! On the axes log λ, atanh ρ and log ratio they are analytic in a strip about π wide, which says
//! how many Chebyshev nodes a box needs. The result is then checked against exact values.

use super::layout::Point;
use super::system::System;
use super::Sparse;
use crate::control::Control;
use crate::error::Result;
use crate::math::chebyshev;
use crate::math::lanes::{weighted_sum, Lanes, LANES};
use std::f64::consts::FRAC_PI_2;

const MOST_AXES: usize = 2;
const MOST_NODES: usize = 20;
/// Relative errors: that for which nodes are chosen, and the most that the check allows.
const AIM: f64 = 1e-11;
const TOLERANCE: f64 = 1e-9;
/// Where the check is made, as shares of each axis: at the corners, the edges and inside.
const CHECKS: [[f64; LANES]; MOST_AXES] =
    [[0.0, 0.0, 1.0, 1.0, 0.0, 0.41, 0.23, 0.68], [0.0, 1.0, 0.0, 1.0, 0.57, 1.0, 0.36, 0.81]];

/// A number that the equations depend on, by its place in φ or in the shape.
#[derive(Clone, Copy)]
enum Coordinate {
    Size(usize),
    Correlation(usize, f64),
    Ratio(usize),
}

impl Coordinate {
    /// `None` if a term has correlated effects, or constraints, which conjugate gradients cannot take.
    fn all(model: &Sparse) -> Option<Vec<Self>> {
        let (design, mut all) = (&model.design, Vec::new());
        for (term, layout) in design.terms.iter().zip(&model.layout.terms) {
            all.push(
                (term.dim == 1 && term.precision.map().is_none())
                    .then_some(Coordinate::Size(layout.lambda.start))?,
            );
        }
        for (precision, places) in design.shapes() {
            let range = precision.rho_range();
            all.extend(places.map(|at| {
                range.map_or(Coordinate::Ratio(at), |range| Coordinate::Correlation(at, range))
            }));
        }
        Some(all)
    }

    fn of(self, point: &Point) -> Lanes {
        match self {
            Coordinate::Size(at) => point.phi[at].ln(),
            Coordinate::Correlation(at, range) => {
                Lanes(point.shape[at].0.map(|rho| (rho / range).atanh()))
            }
            Coordinate::Ratio(at) => point.shape[at].ln(),
        }
    }

    fn set(self, value: Lanes, point: &mut Point) {
        match self {
            Coordinate::Size(at) => point.phi[at] = value.exp(),
            Coordinate::Correlation(at, range) => {
                point.shape[at] = Lanes(value.0.map(f64::tanh)) * range
            }
            Coordinate::Ratio(at) => point.shape[at] = value.exp(),
        }
    }
}

struct Axis {
    coordinate: Coordinate,
    low: f64,
    high: f64,
    nodes: Vec<f64>,
}

/// A box with a grid of nodes.
pub struct Grid(Vec<Axis>);

impl Grid {
    /// The least box that holds `points`, unless it would need too many nodes.
    pub fn around(model: &Sparse, points: impl Iterator<Item = Point>) -> Option<Self> {
        let coordinates = Coordinate::all(model).filter(|all| all.len() <= MOST_AXES)?;
        let mut ends = vec![(f64::INFINITY, f64::NEG_INFINITY); coordinates.len()];
        for point in points {
            for (coordinate, (low, high)) in coordinates.iter().zip(&mut ends) {
                for value in coordinate.of(&point).0 {
                    (*low, *high) = (low.min(value), high.max(value));
                }
            }
        }
        let axis = |(coordinate, (low, high)): (Coordinate, (f64, f64))| {
            // The error falls by this exponent with each node (Bernstein).
            let rate = (2.0 * FRAC_PI_2 / (high - low)).asinh();
            let count = (-AIM.ln() / rate).ceil() + 1.0;
            let nodes = || chebyshev::nodes(low, high, count as usize);
            (low < high && count <= MOST_NODES as f64).then(|| Axis {
                coordinate,
                low,
                high,
                nodes: nodes(),
            })
        };
        coordinates.into_iter().zip(ends).map(axis).collect::<Option<_>>().map(Grid)
    }

    fn node_count(&self) -> usize {
        self.0.iter().map(|axis| axis.nodes.len()).product()
    }

    /// The number of factorisations that a surface on this grid costs.
    pub fn cost(&self) -> usize {
        self.node_count().div_ceil(LANES) + 1
    }

    /// Moves to a chunk of the nodes, or after the last of those, to the checks.
    fn place(&self, chunk: usize, model: &Sparse, point: &mut Point) {
        let mut stride = 1;
        for (axis, shares) in self.0.iter().zip(CHECKS) {
            let node = |lane| axis.nodes[(chunk * LANES + lane) / stride % axis.nodes.len()];
            let value = match chunk + 1 < self.cost() {
                true => Lanes::from_fn(node),
                false => Lanes(shares) * (axis.high - axis.low) + axis.low,
            };
            axis.coordinate.set(value, point);
            stride *= axis.nodes.len();
        }
        point.s2 = Lanes::ONE;
        model.layout.complete(&model.design, point);
    }

    /// Each node's weight at a point, unless a lane lies outside the box.
    fn weights(&self, point: &Point) -> Option<Vec<Lanes>> {
        let mut weights = vec![Lanes::ONE];
        for Axis { coordinate, low, high, nodes } in &self.0 {
            let (x, leeway) = (coordinate.of(point), 1e-9 * (high - low));
            if !x.0.iter().all(|x| (low - leeway..=high + leeway).contains(x)) {
                return None;
            }
            let (barycentric, mut basis) =
                (chebyshev::barycentric_weights(nodes.len()), nodes.clone());
            let mut own = vec![Lanes::ZERO; nodes.len()];
            for (lane, x) in x.0.into_iter().enumerate() {
                chebyshev::lagrange(nodes, &barycentric, x, &mut basis);
                own.iter_mut().zip(&basis).for_each(|(own, &value)| own.0[lane] = value);
            }
            weights = own.iter().flat_map(|&a| weights.iter().map(move |&b| a * b)).collect();
        }
        Some(weights)
    }
}

pub struct Surface {
    grid: Grid,
    /// The first function at every node, then the second, and so on.
    values: Vec<f64>,
}

impl Surface {
    /// Of the `count` functions that `exact` finds from a factor with s² = 1, or `None` if the
    /// check fails. A function that is smaller than `least` need only be as exact as if it were.
    pub fn new(
        model: &Sparse,
        grid: Grid,
        (count, least): (usize, f64),
        exact: impl Fn(&mut System, &mut [Lanes]) -> Result<()> + Sync,
        control: Control,
    ) -> Result<Option<Self>> {
        let nodes = grid.node_count();
        control.reserve("draws", 16.0 * (count * (nodes + LANES)) as f64)?;
        let evaluate = |system: &mut System, chunk| {
            let mut values = vec![Lanes::ZERO; count];
            grid.place(chunk, model, &mut system.point);
            system.factor(control)?;
            exact(system, &mut values)?;
            Ok(values)
        };
        let chunks = control.map(grid.cost(), || System::new(model), evaluate)?;
        let at_nodes = |f: usize| chunks.iter().flat_map(move |chunk| chunk[f].0).take(nodes);
        let surface = Surface { values: (0..count).flat_map(at_nodes).collect(), grid };

        let (mut point, last) = (model.layout.new_point(&model.design), chunks.len() - 1);
        surface.grid.place(last, model, &mut point);
        let mut found = vec![Lanes::ZERO; count];
        let is_close = |f: usize, found: Lanes| {
            let size = chunks[last][f].0.iter().fold(least, |most, value| value.abs().max(most));
            (found - chunks[last][f]).0.iter().all(|miss| miss.abs() <= TOLERANCE * size)
        };
        let holds = surface.at(&point, &mut found) && (0..count).all(|f| is_close(f, found[f]));
        Ok(holds.then_some(surface))
    }

    /// Sets each function's value, and says whether it could.
    pub fn at(&self, point: &Point, out: &mut [Lanes]) -> bool {
        let Some(weights) = self.grid.weights(point) else { return false };
        vectorised!(for (value, nodes) in out.iter_mut().zip(self.values.chunks(weights.len())) {
            *value = weighted_sum(nodes, &weights);
        });
        true
    }
}
