//! The expected mean, headcount, gap and severity of a group whose units are normal on the model's
//! scale. Each is a sum of one-dimensional integrals, and here the lanes are their nodes.

use super::{Drawer, Indicator, PerRow};
use crate::control::Control;
use crate::error::Result;
use crate::math::hermite;
use crate::math::lanes::{Lanes, LANES};
use crate::math::normal::{density, tail_and_density};
use crate::model::nested::Scale;
use nalgebra::DMatrix;
use std::sync::OnceLock;

/// Two [`Lanes`] of nodes, and their weights.
type Rule = [[Lanes; 2]; 2];

/// The gap is integrated over this many SDs to each side of the mean, or below a lower threshold.
const SPAN: f64 = 5.0;

fn as_lanes(nodes: &[(f64, f64)]) -> Rule {
    let node = |at: usize| nodes.get(at).map_or([0.0; 2], |&(node, weight)| [node, weight]);
    [0, 1].map(|part| [0, 1].map(|half| Lanes::from_fn(|lane| node(half * LANES + lane)[part])))
}

/// Gauss-Hermite for the standard normal law, and Gauss-Legendre on [0, 1].
fn rules() -> &'static [Rule; 2] {
    static RULES: OnceLock<[Rule; 2]> = OnceLock::new();
    RULES.get_or_init(|| {
        let hermite::Rule { centre, pairs } = hermite::rule(LANES - 1);
        let pair =
            |&(z, weight): &(f64, f64)| [z, -z].map(|z| (z, weight * density(z) / density(0.0)));
        let normal: Vec<_> = pairs.iter().flat_map(pair).chain([(0.0, *centre)]).collect();
        let link = |i: usize, j: usize| match i.max(j) as f64 {
            k if i.abs_diff(j) == 1 => k / (4.0 * k * k - 1.0).sqrt(),
            _ => 0.0,
        };
        let eigen = DMatrix::from_fn(2 * LANES, 2 * LANES, link).symmetric_eigen();
        let node =
            |k: usize| (0.5 * (eigen.eigenvalues[k] + 1.0), eigen.eigenvectors[(0, k)].powi(2));
        [as_lanes(&normal), as_lanes(&(0..2 * LANES).map(node).collect::<Vec<_>>())]
    })
}

/// The drawer's population has no errors, and equal lanes. `sds` are of a unit, by cell.
pub fn expectations(
    drawer: &mut Drawer,
    (scale, sds, observed): (&Scale, &[f64], &[f64]),
    group: usize,
    control: Control,
) -> Result<[f64; 4]> {
    let [normal, even] = rules();
    let (mut sums, mut total) = ([Lanes::ZERO; 4], 0.0);
    let (mut incomes, mut chances) = (Vec::new(), Vec::new());
    let shared_line = scale.forward(drawer.census.units.thresholds.at(0));
    drawer.on_model_scale(group, control, |cell, units, rows, means| {
        incomes.clear();
        chances.clear();
        let sd = sds[cell];
        vectorised!(for (row, &mean) in rows.clone().zip(&*means) {
            let line = match units.thresholds {
                PerRow::Same(_) => shared_line,
                PerRow::Each(_) => scale.forward(units.thresholds.at(row)),
            };
            let limit = (line - mean) * sd.recip();
            let low = limit.min(Lanes::ZERO) - SPAN;
            let width = limit.min(Lanes::splat(SPAN)) - low;
            let below = [low + width * even[0][0], low + width * even[0][1]];
            let ([poor, ..], [_, first, second]) = tail_and_density([-limit, below[0], below[1]]);
            for score in [normal[0][0], normal[0][1], below[0], below[1]] {
                incomes.push(mean + score * sd);
            }
            chances.push([poor, first * width * even[1][0], second * width * even[1][1]]);
        });
        scale.back(&mut incomes);
        vectorised!(for ((row, y), chance) in rows.zip(incomes.chunks_exact(4)).zip(&chances) {
            let (threshold, share) = (units.thresholds.at(row), 1.0 / LANES as f64);
            let (terms, factor) = match units.sampled(row) {
                Some(i) => (Indicator::terms(Lanes::splat(observed[i]), threshold), share),
                None => {
                    let (a, b) =
                        (Indicator::terms(y[2], threshold), Indicator::terms(y[3], threshold));
                    let mean = y[0] * normal[1][0] + y[1] * normal[1][1];
                    let gap = a[2] * chance[1] + b[2] * chance[2];
                    ([mean, chance[0] * share, gap, a[3] * chance[1] + b[3] * chance[2]], 1.0)
                }
            };
            total += units.weights.at(row);
            for (sum, term) in sums.iter_mut().zip(terms) {
                *sum += term * (factor * units.weights.at(row));
            }
        });
    })?;
    Ok(sums.map(|sum| sum.sum() / total))
}
