//! Maximises the likelihood from a known start, as each replicate does.

use super::deviance::{Deviance, General, Kernel, Shortcuts};
use super::fit::LOOSE_TOLERANCE;
use super::nearby::Nearby;
use super::rules::Rules;
use super::surface::Grid;
use super::system::System;
use super::{Simulation, Sparse};
use crate::control::Control;
use crate::design::Process;
use crate::error::Result;
use crate::estimate::bfgs::{hessians, minimise, positive_inverses, Idle};
use crate::estimate::{Estimator, Status};
use crate::math::lanes::{splat_all, Lanes, LANES};
use crate::math::random::Key;
use nalgebra::DMatrix;

/// In units of deviance, for refits that may have to tell a variance on its bound from one near it.
const BOUNDARY_TOLERANCE: f64 = 1e-4;
/// Nearly every step of a refit stays within this many standard errors of its start.
const REACH: f64 = 4.0;

/// A start for fits whose estimates lie near a known ψ.
pub struct WarmStart<'a> {
    model: &'a Sparse,
    rules: Rules<'a>,
    theta: Vec<Lanes>,
    inverse_hessian: Vec<Lanes>,
    tolerance: f64,
    shortcuts: Option<Box<Shortcuts<'a>>>,
}

impl<'a> WarmStart<'a> {
    /// The first Hessian is the mean of those at ψ of eight `typical` responses.
    pub fn new<K: Kernel>(
        model: &'a Sparse,
        kernel: K,
        estimator: &Estimator,
        psi: &[f64],
        typical: &K::Response,
        control: Control,
    ) -> Result<Self> {
        let (rules, mut deviance) = (Rules::new(model, estimator), Deviance::new(model, kernel));
        model.layout.read_psi(&model.design, &splat_all(psi), &mut deviance.moved);
        let theta = rules.start_near(&deviance.moved);
        let mut objective = |theta: &[Lanes], gradient: &mut [Lanes]| {
            deviance.evaluate(&rules, typical, theta, gradient, control)
        };
        let total: DMatrix<f64> = hessians(&mut objective, &theta)?.into_iter().sum();
        let inverse_hessian = positive_inverses(&[total / LANES as f64]);
        let is_interior = !rules.adjusted().contains(&false);
        let tolerance = if is_interior { LOOSE_TOLERANCE } else { BOUNDARY_TOLERANCE };
        Ok(WarmStart { model, rules, theta, inverse_hessian, tolerance, shortcuts: None })
    }

    /// For the general kernel, with typical responses drawn from `key`.
    pub fn at(
        model: &'a Sparse,
        estimator: &Estimator,
        psi: &[f64],
        key: Key,
        control: Control,
    ) -> Result<Self> {
        model.reserve_systems(control.threads() + 1, control)?;
        let mut typical = Simulation::new(model);
        typical.draw(model, &Process::new(&model.design, psi, control)?, key);
        let kernel = General::new(model, None);
        let mut start = WarmStart::new(model, kernel, estimator, psi, &typical.response, control)?;
        start.shortcuts = Some(start.shortcuts(control)?.into());
        Ok(start)
    }

    fn shortcuts(&self, control: Control) -> Result<Shortcuts<'a>> {
        let exact = |system: &mut System, out: &mut [Lanes]| {
            system.determinant(self.rules.restricted, out, control)
        };
        let mut start = System::new(self.model);
        let mut determinant = start.new_determinant();
        self.rules.place(&self.theta, &mut start.point);
        start.factor(control)?;
        exact(&mut start, &mut determinant)?;
        start.shrink();
        let nearby = match Nearby::suits(self.model).then(|| self.reach()).flatten() {
            Some(grid) => Nearby::new(&start, grid, (determinant.len(), 1.0), exact, control)?,
            None => None,
        };
        Ok(Shortcuts { start, determinant, nearby })
    }

    fn reach(&self) -> Option<Grid> {
        let (model, count) = (self.model, self.theta.len());
        let ends = |j: usize| {
            let (mut theta, mut point) =
                (self.theta.clone(), model.layout.new_point(&model.design));
            let standard_error = (self.inverse_hessian[j * count + j] * 2.0).sqrt();
            theta[j] +=
                standard_error * Lanes::from_fn(|lane| if lane == 0 { -REACH } else { REACH });
            self.rules.place(&theta, &mut point);
            point
        };
        Grid::around(model, (0..count).map(ends))
    }

    /// Working memory for the refits of a start that was made by [`WarmStart::at`].
    pub fn general(&'a self) -> Refit<'a, General<'a>> {
        Refit::new(self, General::new(self.model, self.shortcuts.as_deref()))
    }
}

/// Fits eight responses at a time from a [`WarmStart`].
pub struct Refit<'a, K> {
    start: &'a WarmStart<'a>,
    deviance: Deviance<'a, K>,
    pub psi: Vec<Lanes>,
}

impl<'a, K: Kernel> Refit<'a, K> {
    pub fn new(start: &'a WarmStart<'a>, kernel: K) -> Self {
        Refit { start, deviance: Deviance::new(start.model, kernel), psi: start.theta.clone() }
    }

    pub fn kernel(&mut self) -> &mut K {
        &mut self.deviance.kernel
    }

    pub fn fit(&mut self, response: &K::Response, control: Control) -> Result<[Status; LANES]> {
        let WarmStart { rules, theta, inverse_hessian, tolerance, .. } = self.start;
        let mut objective = |theta: &[Lanes], gradient: &mut [Lanes]| {
            self.deviance.evaluate(rules, response, theta, gradient, control)
        };
        let mut minimum =
            minimise(&mut objective, theta, inverse_hessian, (*tolerance, Idle::Follows))?;
        let at_bound = rules.snap(&mut minimum.at, 1e-3);
        self.deviance.write_psi(rules, &minimum.at, &mut self.psi);
        Ok(std::array::from_fn(|lane| {
            match (minimum.converged.holds(lane), at_bound.holds(lane)) {
                (false, _) => Status::Failed,
                (true, true) => Status::AtBound,
                (true, false) => Status::Interior,
            }
        }))
    }
}
