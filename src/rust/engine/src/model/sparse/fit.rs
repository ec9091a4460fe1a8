//! Maximises the likelihood from afar.

use super::deviance::{Deviance, General};
use super::equations::Response;
use super::rules::Rules;
use super::Sparse;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::bfgs::{
    common_hessian, hessians, minimise, positive_inverses, Idle, Objective,
};
use crate::estimate::{Estimator, Fit};
use crate::math::lanes::{lane_of, splat_all, Lanes, LANES};
use crate::math::small::lower_triangle;

// Tolerances are in units of deviance.
pub const FIT_TOLERANCE: f64 = 1e-11;
/// A step that promises less is taken, but not evaluated. With a fresh Hessian, which is good to three
/// digits, it leaves less than `FIT_TOLERANCE`.
const LAST_STEP_TOLERANCE: f64 = 1e-7;
/// Ends within about a hundredth of a standard error.
pub const LOOSE_TOLERANCE: f64 = 2e-3;

/// Eight starts, one for each lane, of variances large and small and of either sign of correlation.
pub fn starts(model: &Sparse) -> Vec<Lanes> {
    const SIZES: [f64; LANES] = [0.9, 0.3, 2.0, 1.4, 0.6, 3.0, 1.1, 0.45];
    const CORRELATIONS: Lanes = Lanes([0.2, 0.0, 0.45, -0.25, 0.6, 0.1, -0.05, 0.35]);
    let mut theta = vec![CORRELATIONS; model.design.k()];
    for (index, term) in model.design.terms.iter().enumerate() {
        for ((i, j), free) in lower_triangle(term.dim).zip(&mut theta[term.covariance.clone()]) {
            *free = if i == j {
                Lanes::from_fn(|lane| SIZES[lane * (2 * (index + i) + 1) % LANES])
            } else {
                CORRELATIONS - 0.2
            };
        }
    }
    theta
}

impl Deviance<'_, General<'_>> {
    /// θ with the s² that suits the rest of it, and the deviance there.
    fn at_best_scale(
        &mut self,
        rules: &Rules,
        response: &Response,
        mut theta: Vec<Lanes>,
        control: Control,
    ) -> Result<(Vec<Lanes>, Lanes)> {
        let (design, General { system, solution, .. }) = (&self.model.design, &mut self.kernel);
        if let Some(at) = design.residual.scale {
            let largest = response.squares.iter().fold(Lanes::ZERO, |most, &each| most.max(each));
            theta[at] = (largest / design.n() as f64).ln();
        }
        rules.place(&theta, &mut system.point);
        system.factor(control)?;
        let quadratic = system.quadratic(response, &mut solution.unknowns);
        if let Some(at) = design.residual.scale {
            system.point.s2 = quadratic / self.model.scale_df(rules.restricted);
            theta[at] = system.point.s2.ln();
        }
        let misfit = quadratic / system.point.s2 + rules.penalty(&system.point);
        Ok((theta, system.log_det(rules.restricted) + misfit))
    }
}

/// The lane of the least finite value, and its θ in all lanes.
fn best_lane(theta: &[Lanes], values: Lanes) -> Option<(usize, Vec<Lanes>)> {
    let finite = (0..LANES).filter(|&lane| values.0[lane].is_finite());
    let best = finite.min_by(|&a, &b| values.0[a].total_cmp(&values.0[b]))?;
    Some((best, splat_all(&lane_of(theta, best))))
}

/// Explores from every start, then polishes the best with a fresh Hessian. Says if it converged.
pub fn explore_and_polish(
    objective: &mut Objective,
    theta: Vec<Lanes>,
) -> Result<(Vec<Lanes>, bool)> {
    search_to(FIT_TOLERANCE, objective, theta)
}

fn search_to(
    last: f64,
    objective: &mut Objective,
    mut theta: Vec<Lanes>,
) -> Result<(Vec<Lanes>, bool)> {
    let mut converged = false;
    for tolerance in [LOOSE_TOLERANCE, last] {
        let inverse = match theta == splat_all(&lane_of(&theta, 0)) {
            true => positive_inverses(&[common_hessian(objective, &theta)?]),
            false => positive_inverses(&hessians(objective, &theta)?),
        };
        let minimum = minimise(objective, &theta, &inverse, (tolerance, Idle::Follows))?;
        let (lane, best) = best_lane(&minimum.at, minimum.value).ok_or(Error::NotConverged)?;
        converged |= minimum.converged.holds(lane);
        theta = best;
    }
    Ok((theta, converged))
}

pub fn fit(model: &Sparse, y: &[f64], estimator: &Estimator, control: Control) -> Result<Fit> {
    model.reserve_systems(1, control)?;
    let (design, rules) = (&model.design, Rules::new(model, estimator));
    let residuals = design.x.project(y).1;
    let response = model.summarise(&residuals);
    let mut deviance = Deviance::new(model, General::new(model, None));
    let (starts, values) = deviance.at_best_scale(&rules, &response, starts(model), control)?;
    let mut search = |starts: Vec<Lanes>, tolerance: f64| {
        // Each stage starts where its Hessian was made, and the last lane has been there.
        let last_lane = |values: &[Lanes]| splat_all(&lane_of(values, LANES - 1));
        let (mut at, mut slopes, mut value) = (Vec::new(), Vec::new(), Lanes::ZERO);
        let mut objective = |theta: &[Lanes], gradient: &mut [Lanes]| {
            if theta == at {
                gradient.copy_from_slice(&slopes);
                return Ok(Lanes::splat(value.0[LANES - 1]));
            }
            value = deviance.evaluate(&rules, &response, theta, gradient, control)?;
            (at, slopes) = (last_lane(theta), last_lane(gradient));
            Ok(value)
        };
        let (mut theta, converged) = search_to(tolerance, &mut objective, starts)?;
        let at_bound = rules.snap(&mut theta, 1e-7).holds(0);
        Ok((theta, converged, at_bound))
    };
    // With a dense block each start costs as much again, so the others are tried only on doubt.
    let alone = best_lane(&starts, values).filter(|_| model.equations.pattern.dense_size > 0);
    let (theta, converged, at_bound) =
        match alone.map(|(_, start)| search(start, LAST_STEP_TOLERANCE)) {
            Some(Ok((theta, true, false))) => (theta, true, false),
            _ => search(starts, FIT_TOLERANCE)?,
        };
    let mut psi = theta.clone();
    deviance.write_psi(&rules, &theta, &mut psi);
    let psi = lane_of(&psi, 0);
    if !converged || psi.iter().any(|value| !value.is_finite()) {
        return Err(Error::NotConverged);
    }
    let automatic_floor = model.layout.automatic_floor(design, design.residual_scale(&psi));
    Ok(Fit { psi, at_bound, adjusted: rules.adjusted(), automatic_floor })
}
