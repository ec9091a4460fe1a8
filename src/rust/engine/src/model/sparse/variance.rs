//! Predictions and conditional variances of a block of targets.

use super::border::Border;
use super::group_targets::GroupTargets;
use super::nearby::Nearby;
use super::surface::Grid;
use super::system::{Solution, System};
use super::Sparse;
use crate::control::Control;
use crate::design::Targets;
use crate::error::Result;
use crate::math::lanes::{interleave, lane_of, Lanes, LANES};
use crate::math::rows::Rows;
use crate::model::Variances;
use std::collections::HashMap;

/// A target on more effects than this is solved for, rather than read off the inverse.
const MOST_EFFECTS_BY_INVERSE: usize = 12;
/// Targets are planned this many at a time.
const BLOCK: usize = 1 << 17;

/// One term of the covariance of two effects: φ × φ × an entry of the inverse.
struct Product {
    pair: u32,
    factors: [u32; 2],
    position: u32,
}

pub struct Plan<'a> {
    /// Each target's loadings on (v, β).
    pub loadings: Rows,
    noise: Vec<f64>,
    /// Each target's variance, as a sum over covariances of pairs of effects.
    over_pairs: Rows,
    pair_count: usize,
    products: Vec<Product>,
    /// The other targets, each with the columns that its forward solve touches.
    solved: Vec<(usize, Vec<u32>)>,
    border: Option<Border>,
    /// In place of the pairs, the solves and the border.
    by_groups: Option<GroupTargets<'a>>,
}

impl<'a> Plan<'a> {
    pub fn new(
        model: &'a Sparse,
        targets: &Targets,
        block: &[usize],
        control: Control,
    ) -> Result<Self> {
        let (equations, q) = (&model.equations, model.design.q());
        let entries: usize =
            block.iter().map(|&t| targets.random.row(t).len() + model.design.p() + 8).sum();
        control.reserve("targets", 64.0 * entries as f64)?;
        let loadings = Rows::collect(block.len(), q + model.design.p(), |i| {
            let random = targets.random.row(block[i]).flat_map(|(effect, k)| {
                equations.change_of_basis.row(effect).map(move |(j, t)| (j, k * t))
            });
            random.chain((q..).zip(targets.fixed(block[i]).iter().copied()))
        });
        let (mut pairs, mut products, mut solved) =
            (HashMap::<(usize, usize), Option<usize>>::new(), Vec::new(), Vec::new());
        let (mut over_pairs, mut seen, mut pair_count) = (Rows::new(usize::MAX), vec![false; q], 0);
        let mut pair_of = |i: usize, j: usize| {
            *pairs.entry((i, j)).or_insert_with(|| {
                let both = equations
                    .loads
                    .of(i)
                    .iter()
                    .flat_map(|a| equations.loads.of(j).iter().map(move |b| (a, b)));
                let found: Option<Vec<Product>> = both
                    .map(|(a, b)| {
                        let position =
                            equations.pattern.position(a.unknown as usize, b.unknown as usize)?
                                as u32;
                        Some(Product {
                            pair: pair_count as u32,
                            factors: [a.factor, b.factor],
                            position,
                        })
                    })
                    .collect();
                products.extend(found?);
                pair_count += 1;
                Some(pair_count - 1)
            })
        };
        let (mut reached, mut next_check) = (0, 1 << 20);
        let by_groups =
            equations.groups.as_ref().map(|own| GroupTargets::new(model, own, &loadings));
        let border = by_groups.is_none().then(|| Border::new(&model.design, &loadings)).flatten();
        let q = model.design.shrunk().start;
        for t in (0..block.len()).filter(|_| by_groups.is_none()) {
            let effects: Vec<(usize, f64)> = loadings.row(t).filter(|entry| entry.0 < q).collect();
            let weigh = |(a, b): (usize, usize)| {
                let ((i, ki), (j, kj)) = (effects[a], effects[b]);
                Some((pair_of(i, j)?, if a == b { ki * kj } else { 2.0 * ki * kj }))
            };
            let few = effects.len() <= MOST_EFFECTS_BY_INVERSE;
            let terms: Option<Vec<_>> = few
                .then(|| crate::math::small::lower_triangle(effects.len()).map(weigh).collect())
                .flatten();
            if terms.is_none() {
                let unknowns = effects
                    .iter()
                    .flat_map(|entry| equations.loads.of(entry.0))
                    .map(|load| load.unknown as usize);
                solved.push((t, equations.pattern.reach(unknowns, q, &mut seen)));
                reached += solved[solved.len() - 1].1.len();
                if reached > next_check {
                    next_check *= 2;
                    control.reserve("targets", 8.0 * next_check as f64)?;
                }
            }
            over_pairs.push(terms.unwrap_or_default());
        }
        let noise = block.iter().map(|&t| targets.noise_variance(t) / model.layout.unit).collect();
        Ok(Plan { loadings, noise, over_pairs, pair_count, products, solved, border, by_groups })
    }

    /// Sets `out` to σ²_T at the system's point: g1 of [`Variances`].
    pub fn conditional_variances(
        &self,
        system: &mut System,
        out: &mut [Lanes],
        control: Control,
    ) -> Result<()> {
        match &self.by_groups {
            Some(targets) => self.of_groups((targets, false), system, out, control),
            None => self.variances(system, self.border.as_ref(), out, control),
        }
    }

    fn of_groups(
        &self,
        (targets, is_prior): (&GroupTargets, bool),
        system: &mut System,
        out: &mut [Lanes],
        control: Control,
    ) -> Result<()> {
        targets.variances(system, is_prior, out, control)?;
        out.iter_mut()
            .zip(&self.noise)
            .for_each(|(out, &noise)| *out = (*out + noise) * system.point.s2);
        Ok(())
    }

    /// The same for `prior`. The system's factor is spent.
    pub fn prior_variances(
        &self,
        system: &mut System,
        out: &mut [Lanes],
        control: Control,
    ) -> Result<()> {
        if let Some(targets) = &self.by_groups {
            return self.of_groups((targets, true), system, out, control);
        }
        let mut of_regression = Vec::new();
        if let Some(border) = &self.border {
            of_regression.resize(out.len(), Lanes::ZERO);
            system.invert(true, control)?;
            border.add_variances(system, &mut of_regression);
        }
        system.factor_prior(control)?;
        self.variances(system, None, out, control)?;
        out.iter_mut().zip(of_regression).for_each(|(out, own)| *out += own * system.point.s2);
        Ok(())
    }

    /// With no `border`, all coefficients are taken as known.
    fn variances(
        &self,
        system: &mut System,
        border: Option<&Border>,
        out: &mut [Lanes],
        control: Control,
    ) -> Result<()> {
        if self.pair_count > 0 || border.is_some() {
            system.invert(border.is_some(), control)?;
        }
        out.fill(Lanes::ZERO);
        if let Some(border) = border {
            border.add_variances(system, out);
            border.add_covariances(system, out);
        }
        let (phi, s2, first) =
            (&system.point.phi, system.point.s2, system.model.design.shrunk().start);
        let end = if border.is_some() { system.size(true) } else { first };
        let mut covariances = vec![Lanes::ZERO; self.pair_count];
        vectorised!({
            for product in &self.products {
                let [a, b] = product.factors;
                covariances[product.pair as usize] +=
                    phi[a as usize] * phi[b as usize] * system.inverse[product.position as usize];
            }
            for (t, (variance, &noise)) in out.iter_mut().zip(&self.noise).enumerate() {
                let of_effects = *variance + self.over_pairs.dot_lanes(t, &covariances);
                *variance = (of_effects.max(Lanes::ZERO) + noise) * s2;
            }
        });
        let mut x = vec![Lanes::ZERO; if self.solved.is_empty() { 0 } else { system.size(true) }];
        for (t, reach) in &self.solved {
            control.check()?;
            let effects = self.loadings.row(*t).filter(|entry| entry.0 < end);
            system.model.equations.loads.scatter(effects, phi, &mut x);
            let columns = reach.iter().map(|&column| column as usize).chain(first..end);
            out[*t] = (system.ldl.forward(columns.clone(), &mut x) + self.noise[*t]) * s2;
            columns.for_each(|column| x[column] = Lanes::ZERO);
        }
        Ok(())
    }

    /// For solutions and σ²_T / s² at many `estimates` about `centre`, if that is the quicker way.
    pub fn nearby(
        &self,
        centre: &System,
        estimates: &[Vec<f64>],
        control: Control,
    ) -> Result<Option<Nearby>> {
        let model = centre.model;
        let point = |chunk: &[Vec<f64>]| {
            let mut point = centre.point.clone();
            model.layout.read_psi(&model.design, &interleave(chunk), &mut point);
            point
        };
        let grid = Grid::around(model, estimates.chunks(LANES).map(point));
        let Some(grid) = grid.filter(|grid| 3 * LANES * grid.cost() < 2 * estimates.len()) else {
            return Ok(None);
        };
        let exact = |system: &mut System, out: &mut [Lanes]| {
            self.conditional_variances(system, out, control)
        };
        Nearby::new(centre, grid, (self.noise.len(), 0.0), exact, control)
    }

    /// Sets `out` to g2 at the system's point.
    pub fn beta_variances(&self, system: &System, solution: &mut Solution, out: &mut [Lanes]) {
        out.fill(Lanes::ZERO);
        for j in (0..system.model.design.p()).filter(|_| !system.model.design.has_shrunk()) {
            system.beta_direction(j, solution);
            vectorised!(for (t, variance) in out.iter_mut().enumerate() {
                let moved = self.loadings.dot_lanes(t, &solution.effects);
                *variance += moved * moved;
            });
        }
    }
}

/// Calls `visit` with the plan of each block of targets, and a buffer of the block's length.
pub fn for_plans(
    model: &Sparse,
    targets: &Targets,
    control: Control,
    mut visit: impl FnMut(&Plan, &mut [Lanes]) -> Result<()>,
) -> Result<()> {
    for first in (0..targets.count()).step_by(BLOCK) {
        let block: Vec<usize> = (first..targets.count().min(first + BLOCK)).collect();
        visit(&Plan::new(model, targets, &block, control)?, &mut vec![Lanes::ZERO; block.len()])?;
    }
    Ok(())
}

pub fn variances(
    model: &Sparse,
    psi: &[f64],
    targets: &Targets,
    control: Control,
) -> Result<Variances> {
    let mut variances = Variances::default();
    for_plans(model, targets, control, |plan, buffer| {
        let mut system = model.system_at(psi, control)?;
        plan.conditional_variances(&mut system, buffer, control)?;
        variances.g1.extend(lane_of(buffer, 0));
        plan.beta_variances(&system, &mut system.new_solution(), buffer);
        variances.g2.extend(lane_of(buffer, 0));
        plan.prior_variances(&mut system, buffer, control)?;
        variances.prior.extend(lane_of(buffer, 0));
        Ok(())
    })?;
    Ok(variances)
}
