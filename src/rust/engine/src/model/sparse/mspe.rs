//! The second-order MSPE of Das, Jiang and Rao (2004), with no n × n matrix.
//!
//! The correction to g1 + g2 is g3 − ½ tr(I⁻¹∇²g1) − bias'∇g1; where Σ is linear in ψ,
//! the middle term is a second g3. Derivatives in ψ are central differences. Expectations
//! over y are sums over probes y with Σ yy' = Var(Y): exact in small models, and 256 fixed
//! random ones in large models, where the correction is a small share of the MSPE.

use super::equations::Response;
use super::rules::Rules;
use super::system::System;
use super::variance::for_plans;
use super::{Simulation, Sparse};
use crate::control::Control;
use crate::design::{Process, Targets};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::math::lanes::{lane_of, splat_all, Lanes, LANES, LANE_BYTES};
use crate::math::random::Key;
use crate::math::small::{lower_triangle, packed};
use nalgebra::{DMatrix, DVector};
use rand::Rng;
use std::ops::Range;

const MOST_EXACT_PROBES: usize = 2048;
const RANDOM_PROBES: usize = 256;
const STEP: f64 = 0.01;

/// ψ = `centre` + `axes` × t, where a unit of t is a change of about 100%.
struct Chart {
    centre: DVector<f64>,
    axes: DMatrix<f64>,
}

impl Chart {
    /// A singular covariance is moved just inside its range, to leave room for differences.
    fn new(model: &Sparse, psi: &[f64]) -> Self {
        let (design, layout) = (&model.design, &model.layout);
        let mut point = layout.new_point(design);
        layout.read_psi(design, &splat_all(psi), &mut point);
        let mut chart = Chart {
            centre: DVector::from_column_slice(psi),
            axes: DMatrix::from_diagonal(&DVector::from_column_slice(psi)),
        };
        for (precision, Range { start: at, .. }) in design.shapes() {
            if precision.map().is_some() {
                chart.centre[at] = psi[at].max(STEP);
                chart.axes[(at, at)] = chart.centre[at] * (1.0 - chart.centre[at]);
            } else if let Some(range) = precision.rho_range() {
                chart.axes[(at, at)] = range - psi[at] * psi[at] / range;
            }
        }
        for (index, (term, term_layout)) in design.terms.iter().zip(&layout.terms).enumerate() {
            let lambda = &point.phi[term_layout.lambda.clone()];
            let least = 0.1 * term_layout.automatic_floor.sqrt() * point.innovation_root(term).0[0];
            let root = DMatrix::from_fn(term.dim, term.dim, |i, j| match i.cmp(&j) {
                std::cmp::Ordering::Less => 0.0,
                std::cmp::Ordering::Equal => lambda[packed(i, j)].0[0].max(least),
                std::cmp::Ordering::Greater => lambda[packed(i, j)].0[0],
            });
            let for_user = |matrix: DMatrix<f64>| {
                let entries: Vec<Lanes> =
                    lower_triangle(term.dim).map(|at| Lanes::splat(matrix[at])).collect();
                let mut out = entries.clone();
                layout.covariance_for_user(index, &entries, point.s2, &mut out);
                lane_of(&out, 0)
            };
            let (first, count) = (term.covariance.start, term.covariance.len());
            chart
                .centre
                .rows_mut(first, count)
                .copy_from_slice(&for_user(&root * root.transpose()));
            for (axis, (i, j)) in lower_triangle(term.dim).enumerate() {
                let outer = root.column(i) * root.column(j).transpose();
                chart
                    .axes
                    .view_mut((first, first + axis), (count, 1))
                    .copy_from_slice(&for_user((&outer + outer.transpose()) * 0.5));
            }
        }
        chart
    }

    fn psi(&self, t: &DVector<f64>) -> Vec<Lanes> {
        splat_all((&self.centre + &self.axes * t).as_slice())
    }
}

fn probes(model: &Sparse, psi: &[f64], control: Control) -> Result<Vec<Response>> {
    let (process, sources) =
        (Process::new(&model.design, psi, control)?, model.design.q() + model.design.n());
    let exact = sources <= MOST_EXACT_PROBES;
    let chunks = if exact { sources } else { RANDOM_PROBES }.div_ceil(LANES);
    let per_chunk =
        LANE_BYTES * ((model.design.q() + model.design.p()) * model.layout.residual.len()) as f64;
    control.reserve(
        "factor",
        chunks as f64 * per_chunk + (2 + control.threads()) as f64 * System::bytes(model),
    )?;
    control.map(
        chunks,
        || Simulation::new(model),
        |simulation, chunk| {
            let (mut stream, size) =
                (Key::new(0).child(chunk).stream(), (RANDOM_PROBES as f64).sqrt().recip());
            for (source, draw) in simulation.effects.iter_mut().chain(&mut simulation.y).enumerate()
            {
                *draw = Lanes::from_fn(|lane| match exact {
                    true => f64::from(source == chunk * LANES + lane),
                    false if stream.random() => size,
                    false => -size,
                });
            }
            simulation.colour(model, &process);
            Ok(simulation.response.clone())
        },
    )
}

/// The restricted information in t, and the mean of the estimator's score.
fn information(
    system: &mut System,
    chart: &Chart,
    rules: &Rules,
    probes: &[Response],
    control: Control,
) -> Result<(DMatrix<f64>, DVector<f64>)> {
    let k = chart.centre.len();
    let mut unknowns = system.new_solution().unknowns;
    // The expected restricted deviance, and what the estimator's criterion adds to it.
    let mut at = |t: DVector<f64>| {
        system.factor_at(&chart.psi(&t), control)?;
        let quadratic: f64 =
            probes.iter().map(|probe| system.quadratic(probe, &mut unknowns).sum()).sum();
        let dropped = if rules.restricted { Lanes::ZERO } else { system.log_det_information() };
        Ok((
            system.log_det(true).0[0] + quadratic / system.point.s2.0[0],
            (rules.penalty(&system.point) - dropped).0[0],
        ))
    };
    let centre = at(DVector::zeros(k))?.0;
    let (mut bends, mut score) = (DMatrix::zeros(k, k), DVector::zeros(k));
    for (i, j) in lower_triangle(k) {
        let step = DVector::from_fn(k, |axis, _| if axis == i || axis == j { STEP } else { 0.0 });
        let (behind, ahead) = (at(-&step)?, at(step)?);
        bends[(i, j)] = (ahead.0 - 2.0 * centre + behind.0) / (STEP * STEP);
        if i == j {
            score[i] = -0.25 * (ahead.1 - behind.1) / STEP;
        }
    }
    let hessian = |i: usize, j: usize| {
        if i == j {
            bends[(i, i)]
        } else {
            0.5 * (bends[(i.max(j), i.min(j))] - bends[(i, i)] - bends[(j, j)])
        }
    };
    Ok((DMatrix::from_fn(k, k, |i, j| 0.5 * hessian(i, j)), score))
}

/// Directions in t along which the estimates are independent, each with its variance.
/// Those that the data cannot tell apart are left out.
fn independent_directions(information: &DMatrix<f64>) -> Vec<(DVector<f64>, f64)> {
    let scale =
        information.diagonal().map(|value| if value > 1e-9 { value.sqrt().recip() } else { 0.0 });
    let correlation = information.component_mul(&(&scale * scale.transpose()));
    let finite = correlation.iter().all(|value| value.is_finite());
    let Some(eigen) = finite.then(|| correlation.symmetric_eigen()) else { return Vec::new() };
    let pairs = eigen
        .eigenvalues
        .iter()
        .zip(eigen.eigenvectors.column_iter())
        .filter(|pair| *pair.0 > 1e-3);
    pairs
        .map(|(value, vector)| {
            let direction = vector.component_mul(&scale);
            (direction.normalize(), direction.norm_squared() / value)
        })
        .collect()
}

pub fn correction(
    model: &Sparse,
    psi: &[f64],
    estimator: &Estimator,
    targets: &Targets,
    control: Control,
) -> Result<Vec<f64>> {
    let chart = Chart::new(model, psi);
    let probes = probes(model, chart.centre.as_slice(), control)?;
    let mut systems = [System::new(model), System::new(model)];
    let (mut information, score) =
        information(&mut systems[0], &chart, &Rules::new(model, estimator), &probes, control)?;
    for term in &model.design.terms {
        term.covariance.clone().for_each(|at| information[(at, at)] /= term.presence);
    }
    let directions = independent_directions(&information);
    let known_beta = (!model.design.has_shrunk()).then(|| vec![Lanes::ZERO; model.design.p()]);
    let mut corrections = Vec::new();
    for_plans(model, targets, control, |plan, g1| {
        let mut sums = vec![0.0; g1.len()];
        // Adds `weight` × E(difference of two predictions)².
        let add_mean_square = |sums: &mut [f64], weight: f64, pair: [&System; 2], ols: bool| {
            let mut solutions = [pair[0].new_solution(), pair[1].new_solution()];
            for probe in &probes {
                control.check()?;
                let [first, second] = &mut solutions;
                let betas =
                    if ols { [probe.ols.as_deref(), None] } else { [known_beta.as_deref(); 2] };
                pair[0].solve(probe, betas[0], first);
                pair[1].solve(probe, betas[1], second);
                vectorised!({
                    first
                        .effects
                        .iter_mut()
                        .zip(&second.effects)
                        .for_each(|(effect, &other)| *effect -= other);
                    for (t, sum) in sums.iter_mut().enumerate() {
                        let difference = plan.loadings.dot_lanes(t, &first.effects);
                        *sum += weight * (difference * difference).sum();
                    }
                });
            }
            Ok(())
        };
        systems[0].factor_at(&splat_all(chart.centre.as_slice()), control)?;
        plan.conditional_variances(&mut systems[0], g1, control)?;
        let centre = lane_of(g1, 0);
        if model.design.ols {
            add_mean_square(&mut sums, 1.0, [&systems[0]; 2], true)?;
        }
        for (direction, variance) in &directions {
            let bias = variance * direction.dot(&score);
            for (system, step) in systems.iter_mut().zip([STEP, -STEP]) {
                system.factor_at(&chart.psi(&(direction * step)), control)?;
                plan.conditional_variances(system, g1, control)?;
                let weight = 0.5 * (variance / (step * step) + bias / step);
                (0..sums.len()).for_each(|t| sums[t] -= weight * (g1[t].0[0] - centre[t]));
            }
            add_mean_square(
                &mut sums,
                variance / (4.0 * STEP * STEP),
                [&systems[0], &systems[1]],
                false,
            )?;
        }
        corrections.extend(sums);
        Ok(())
    })?;
    Ok(corrections)
}
