//! An estimator's bounds and adjustments, and the free parameters θ that respect them.
//!
//! θ is indexed like ψ. A term's covariance over s² is F + LL', where F is the floor
//! and L = sinh θ; a correlation is 2θ / (1 + θ²) times its limit. Every bound is then
//! a smooth stationary point, so the search needs no constraints. For a series with long gaps,
//! θ, the automatic floor and the adjustment all refer to the usual gap, not to one step.

use super::layout::Point;
use super::system::System;
use super::Sparse;
use crate::control::Control;
use crate::design::{Precision, Term, RHO_LIMIT};
use crate::error::{Error, Result};
use crate::estimate::{Estimator, Floor};
use crate::math::lanes::{Lanes, Mask, LANES};
use crate::math::small::{cholesky, lower_triangle, packed, square_factor};

/// The rank of Z given X, for each term and for all together.
#[derive(Default)]
pub struct Ranks {
    terms: Vec<f64>,
    all: f64,
}

impl Ranks {
    /// A rank is the slope of the restricted log determinant in the log of a large variance.
    pub fn new(model: &Sparse, control: Control) -> Result<Self> {
        let (design, mut system) = (&model.design, System::new(model));
        if design.residual.precision.rho_range().is_none() {
            system.point.shape[design.residual.shape.clone()].fill(Lanes::ONE);
        }
        model.layout.complete(design, &mut system.point);
        // Each term alone and then all, at two sizes each.
        let count = design.terms.len();
        let mut log_dets = Vec::new();
        for first in (0..2 * count + 2).step_by(LANES) {
            for (index, (term, layout)) in design.terms.iter().zip(&model.layout.terms).enumerate()
            {
                let size = Lanes::from_fn(|lane| {
                    let case = (first + lane) / 2;
                    if case == index || case >= count {
                        100.0 * (1 + lane % 2) as f64
                    } else {
                        0.0
                    }
                });
                for ((i, j), entry) in
                    lower_triangle(term.dim).zip(&mut system.point.phi[layout.lambda.clone()])
                {
                    *entry = if i == j { size } else { Lanes::ZERO };
                }
            }
            system.factor(control)?;
            log_dets.extend(system.log_det_equations(true).0);
        }
        let rank = |case: usize| (log_dets[2 * case + 1] - log_dets[2 * case]) / 4.0_f64.ln();
        let terms: Vec<f64> = (0..count).map(rank).collect();
        if let Some(term) = terms.iter().position(|&rank| rank < 0.1) {
            return Err(Error::Unidentifiable { term });
        }
        Ok(Ranks { terms, all: rank(count) })
    }
}

struct TermRule {
    /// The adjustment is det(G / s²) to this power; 0 for none.
    power: f64,
    /// F is this multiple of the identity, plus the packed `given_floor` over s².
    relative_floor: f64,
    given_floor: Vec<f64>,
    /// If not empty, each λ² in the adjustment is divided by 1 + (λ / this)².
    levels_off_at: Vec<f64>,
}

pub struct Rules<'a> {
    model: &'a Sparse,
    pub restricted: bool,
    terms: Vec<TermRule>,
    saturated: bool,
    /// The adjustment also has s² to this power.
    scale_power: f64,
}

/// The power in the adjustment of a term that gets one. Covariates may well have no effect, so
/// theirs is the SD and not the variance (Chung et al. 2013).
fn full_power(term: &Term) -> f64 {
    if term.is_shrunk {
        0.5
    } else {
        1.0
    }
}

/// Each term's power in the adjustment, and the degrees of freedom that they cost together.
///
/// As a variance grows, the likelihood falls by a power for each degree of freedom, and a factor
/// det G takes back two of them for each effect. The product has a maximum only if
/// some are left, for each term and for all. Terms with the most levels are served first.
/// `dims` has each term's dimension and its full power.
fn adjustment_powers(dims: &[(usize, f64)], ranks: &Ranks) -> (Vec<f64>, f64) {
    let (mut powers, mut spent) = (vec![0.0; dims.len()], 0.0);
    let mut order: Vec<usize> = (0..dims.len()).collect();
    order.sort_by(|&a, &b| ranks.terms[b].round().total_cmp(&ranks.terms[a].round()));
    // Ranks are whole numbers that were found numerically.
    let reaches = |rank: f64, needed: f64| rank > needed - 0.5;
    for index in order {
        let (dim, power) = (dims[index].0 as f64, dims[index].1);
        let cost = 2.0 * power * dim;
        let leaves_one_for_each_effect = reaches(ranks.terms[index], cost + dim);
        let leaves_one_in_all = reaches(ranks.all, spent + cost + 1.0);
        if leaves_one_for_each_effect && leaves_one_in_all {
            powers[index] = power;
            spent += cost;
        }
    }
    (powers, spent)
}

impl<'a> Rules<'a> {
    pub fn new(model: &'a Sparse, estimator: &Estimator) -> Self {
        let (design, ranks) = (&model.design, &model.ranks);
        let dims: Vec<_> = design.terms.iter().map(|term| (term.dim, full_power(term))).collect();
        let (powers, spent) = match estimator.method.is_adjusted() {
            true => adjustment_powers(&dims, ranks),
            false => (vec![0.0; dims.len()], 0.0),
        };
        let terms = (powers.into_iter().zip(&model.layout.terms).zip(&design.terms))
            .map(|((power, layout), term)| {
                let (mut relative_floor, mut given_floor) = (0.0, Vec::new());
                match estimator.floor {
                    _ if term.is_shrunk => {}
                    Floor::Automatic if power == 0.0 => relative_floor = layout.automatic_floor,
                    Floor::Given(floor) if floor > 0.0 => {
                        let matrix = &layout.to_engine * layout.to_engine.transpose() * floor;
                        given_floor.extend(lower_triangle(matrix.nrows()).map(|at| matrix[at]));
                    }
                    _ => {}
                }
                TermRule { power, relative_floor, given_floor, levels_off_at: Vec::new() }
            })
            .collect();
        // If Z and X can fit the data exactly, s² can be zero too. Then it divides nothing, and
        // has a factor of its own.
        let saturated = design.residual.scale.is_some()
            && ranks.all > 0.999 * (design.n() - design.p()) as f64 - 0.5;
        let has_three_to_spare = ranks.all > spent + 2.5;
        let own_power = f64::from(spent > 0.0 && has_three_to_spare);
        Rules {
            model,
            restricted: estimator.method.is_restricted(),
            terms,
            saturated,
            scale_power: if saturated { 0.5 * spent + own_power } else { 0.0 },
        }
    }

    /// With a bounded adjustment, which a term of any rank can have, on the restricted likelihood.
    /// `units` are by term and column.
    pub fn bounded(model: &'a Sparse, estimator: &Estimator, units: &[Vec<f64>]) -> Self {
        let mut rules = Rules::new(model, estimator);
        if estimator.method.is_adjusted() {
            rules.restricted = true;
            for ((rule, units), term) in rules.terms.iter_mut().zip(units).zip(&model.design.terms)
            {
                (rule.power, rule.relative_floor) = (full_power(term), 0.0);
                rule.levels_off_at.clone_from(units);
            }
        }
        rules
    }

    pub fn adjusted(&self) -> Vec<bool> {
        self.terms.iter().map(|rule| rule.power > 0.0).collect()
    }

    #[inline(never)]
    pub fn place(&self, theta: &[Lanes], point: &mut Point) {
        vectorised!(self.place_parameters(theta, point));
        self.model.layout.complete(&self.model.design, point);
    }

    #[inline(always)]
    fn place_parameters(&self, theta: &[Lanes], point: &mut Point) {
        let (design, layout) = (&self.model.design, &self.model.layout);
        if let Some(at) = design.residual.scale {
            point.s2 = theta[at].exp();
        }
        let shape = design.residual.shape.clone();
        place_shape(&design.residual.precision, &theta[shape.clone()], &mut point.shape[shape]);
        for ((term, layout), rule) in design.terms.iter().zip(&layout.terms).zip(&self.terms) {
            place_shape(
                &term.precision,
                &theta[term.shape.clone()],
                &mut point.shape[term.shape.clone()],
            );
            let lambda = &mut point.phi[layout.lambda.clone()];
            for (entry, &free) in lambda.iter_mut().zip(&theta[term.covariance.clone()]) {
                let grown = free.exp();
                *entry = (grown - grown.recip()) * 0.5;
            }
            let mut relative_floor = Lanes::splat(rule.relative_floor);
            if let Some(share) = term.precision.innovation_share(&point.shape[term.shape.clone()]) {
                lambda[0] *= share.sqrt();
                relative_floor *= share;
            }
            if rule.relative_floor > 0.0 || !rule.given_floor.is_empty() {
                square_factor(lambda, term.dim);
                for j in 0..term.dim {
                    lambda[packed(j, j)] += relative_floor;
                }
                for (entry, &floor) in lambda.iter_mut().zip(&rule.given_floor) {
                    *entry += Lanes::splat(floor) / point.s2;
                }
                cholesky(lambda, term.dim);
            }
        }
    }

    /// −2 log of the adjustment factor.
    #[inline(never)]
    pub fn penalty(&self, point: &Point) -> Lanes {
        vectorised!(self.sum_penalties(point))
    }

    #[inline(always)]
    fn sum_penalties(&self, point: &Point) -> Lanes {
        let mut penalty = Lanes::ZERO;
        if self.scale_power > 0.0 {
            penalty -= point.s2.ln() * (2.0 * self.scale_power);
        }
        for ((term, layout), rule) in
            self.model.design.terms.iter().zip(&self.model.layout.terms).zip(&self.terms)
        {
            if rule.power > 0.0 {
                let mut root = point.innovation_root(term).recip();
                for j in 0..term.dim {
                    root *= point.phi[layout.lambda.start + packed(j, j)];
                }
                penalty -= root.abs().ln() * (4.0 * rule.power * term.presence);
                for (j, &unit) in rule.levels_off_at.iter().enumerate() {
                    let ratio = point.phi[layout.lambda.start + packed(j, j)]
                        / (point.innovation_root(term) * unit);
                    penalty += (ratio * ratio + 1.0).ln() * (2.0 * rule.power * term.presence);
                }
                if term.precision.map().is_some() {
                    // With this, the factor is the geometric mean of the two parts' variances.
                    let share = point.shape[term.shape.start];
                    penalty -= (share * (Lanes::ONE - share)).ln();
                }
            }
        }
        penalty
    }

    /// A θ near `point`, but clear of the bounds, where the gradient would vanish.
    pub fn start_near(&self, point: &Point) -> Vec<Lanes> {
        let (design, mut theta) = (&self.model.design, point.shape.clone());
        if let Some(at) = design.residual.scale {
            theta[at] = point.s2.ln();
        }
        for (precision, places) in design.shapes() {
            for free in &mut theta[places] {
                *free = Lanes(free.0.map(|value| match precision.rho_range() {
                    Some(range) => {
                        let strength = precision.strength_of(value) / range;
                        (0.5 * strength.clamp(-0.97, 0.97).asin()).tan()
                    }
                    None => value.ln(),
                }));
            }
        }
        for (term, layout) in design.terms.iter().zip(&self.model.layout.terms) {
            let least = Lanes::splat(0.7 * layout.automatic_floor.sqrt());
            let entries = lower_triangle(term.dim).zip(&point.phi[layout.lambda.clone()]);
            for (((i, j), &entry), free) in entries.zip(&mut theta[term.covariance.clone()]) {
                let entry = entry / point.innovation_root(term);
                *free =
                    Lanes(if i == j { entry.abs().max(least) } else { entry }.0.map(f64::asinh));
            }
        }
        theta
    }

    /// Puts on its floor each variance within `closeness` standard errors of it, and says where.
    pub fn snap(&self, theta: &mut [Lanes], closeness: f64) -> Mask {
        let mut at_bound = Mask::NONE;
        for ((term, layout), rule) in
            self.model.design.terms.iter().zip(&self.model.layout.terms).zip(&self.terms)
        {
            if self.saturated && self.scale_power == 0.0 {
                // A variance some thousands of times s² means that s² is on its way to zero.
                at_bound = at_bound | Lanes::splat(5.0).below(theta[term.covariance.start].abs());
            }
            if rule.power == 0.0 || !rule.given_floor.is_empty() {
                for j in 0..term.dim {
                    let free = &mut theta[term.covariance.start + packed(j, j)];
                    let close =
                        (*free * *free).below(Lanes::splat(closeness * layout.automatic_floor));
                    *free = close.select(Lanes::ZERO, *free);
                    at_bound = if term.is_shrunk { at_bound } else { at_bound | close };
                }
            }
        }
        at_bound
    }
}

#[inline(always)]
fn place_shape(precision: &Precision, theta: &[Lanes], shape: &mut [Lanes]) {
    for (value, &free) in shape.iter_mut().zip(theta) {
        *value = match precision.rho_range() {
            Some(range) => {
                precision.rho_for(free / (free * free + 1.0) * (2.0 * RHO_LIMIT * range))
            }
            None => free.exp(),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::unlimited;
    use crate::design::{Design, DesignRows, TermRows};
    use crate::estimate::Method;
    use crate::math::{random::Key, rows::Rows};
    use nalgebra::DMatrix;
    use std::sync::Arc;

    /// Six groups with a slope, crossed with three without.
    fn crossed() -> Sparse {
        let entries = (0..54).flat_map(|i| {
            [(i, 2 * (i % 6), 1.0), (i, 2 * (i % 6) + 1, (i as f64).sin()), (i, 12 + i / 18, 1.0)]
        });
        let identity = |size| Arc::new(Precision::identity(size));
        let rows = DesignRows {
            x: DMatrix::from_element(54, 1, 1.0),
            z: Rows::from_triplets(54, 15, entries),
            terms: vec![TermRows::new(2, identity(6)), TermRows::new(1, identity(3))],
            variances: vec![1.0; 54],
            errors: identity(54),
            estimate_scale: true,
            ols: false,
        };
        unlimited(|control| Sparse::new(Design::new(rows, None, control)?, control))
    }

    #[test]
    fn ranks_are_the_effects_less_what_x_and_other_terms_absorb() {
        let ranks = crossed().ranks;
        assert!((ranks.terms[0] - 11.0).abs() < 0.01 && (ranks.terms[1] - 2.0).abs() < 0.01);
        assert!((ranks.all - 13.0).abs() < 0.01);
    }

    #[test]
    fn a_term_is_adjusted_only_with_degrees_of_freedom_to_spare() {
        let powers = |dims: &[usize], terms: &[f64], all: f64| {
            let dims: Vec<_> = dims.iter().map(|&dim| (dim, 1.0)).collect();
            adjustment_powers(&dims, &Ranks { terms: terms.to_vec(), all }).0
        };
        assert_eq!(powers(&[1, 1], &[2.0, 3.0], 5.0), [0.0, 1.0]);
        assert_eq!(powers(&[2, 2], &[5.0, 6.0], 11.0), [0.0, 1.0]);
        // Nested terms share their degrees of freedom, and the finer one comes first.
        assert_eq!(powers(&[1, 1], &[3.0, 4.0], 4.0), [0.0, 1.0]);
    }

    #[test]
    fn no_theta_takes_a_variance_below_its_floor() {
        let (model, floor) = (crossed(), Floor::Given(0.3));
        let rules = Rules::new(&model, &Estimator { method: Method::Reml, floor });
        let (mut point, mut psi) = (model.layout.new_point(&model.design), vec![Lanes::ZERO; 5]);
        for case in 0..20 {
            let theta: Vec<Lanes> =
                (0..5).map(|j| Key::new(case).normals(j) * (0.1 * case as f64)).collect();
            rules.place(&theta, &mut point);
            model.layout.write_psi(&model.design, &point, &mut psi);
            let (a, c, b, other) = (psi[0] - 0.3, psi[1], psi[2] - 0.3, psi[3] - 0.3);
            let least = a.min(b).min(other).min(a * b - c * c);
            assert!(least.0.iter().all(|&value| value > -1e-9 && (case > 0 || value < 1e-9)));
        }
    }
}
