//! The deviance and its gradient in the free parameters θ.

use super::equations::Response;
use super::layout::Point;
use super::nearby::Nearby;
use super::rules::Rules;
use super::system::{Solution, System};
use super::Sparse;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::Lanes;

/// A way to evaluate the likelihood at a point.
pub trait Kernel {
    type Response: ?Sized;

    fn point(&mut self) -> &mut Point;

    /// Returns log det C and s² r'Σ⁻¹r, and sets the derivatives in φ of the first plus the
    /// second over s².
    fn evaluate(
        &mut self,
        response: &Self::Response,
        restricted: bool,
        slopes: &mut [Lanes],
        control: Control,
    ) -> Result<(Lanes, Lanes)>;
}

/// The kernel of any model: its mixed-model equations.
pub struct General<'a> {
    pub(super) system: System<'a>,
    pub(super) solution: Solution,
    determinant: Vec<Lanes>,
    shortcuts: Option<&'a Shortcuts<'a>>,
}

/// What the refits from one start can share.
pub struct Shortcuts<'a> {
    /// The factor at the start, and its [`System::determinant`].
    pub start: System<'a>,
    pub determinant: Vec<Lanes>,
    pub nearby: Option<Nearby>,
}

impl<'a> General<'a> {
    pub(super) fn new(model: &'a Sparse, shortcuts: Option<&'a Shortcuts>) -> Self {
        let system = System::new(model);
        let determinant = system.new_determinant();
        General { solution: system.new_solution(), system, determinant, shortcuts }
    }
}

impl Kernel for General<'_> {
    type Response = Response;

    fn point(&mut self) -> &mut Point {
        &mut self.system.point
    }

    fn evaluate(
        &mut self,
        response: &Response,
        restricted: bool,
        slopes: &mut [Lanes],
        control: Control,
    ) -> Result<(Lanes, Lanes)> {
        let General { system, solution, determinant, shortcuts } = self;
        control.check()?;
        let shortcut = shortcuts.and_then(|shared| {
            if shared.start.point.phi == system.point.phi {
                determinant.copy_from_slice(&shared.determinant);
                return Some(shared.start.solve(response, None, solution));
            }
            shared.nearby.as_ref()?.solve(system, response, solution, determinant)
        });
        let quadratic = match shortcut {
            Some(quadratic) => quadratic,
            None => {
                system.factor(control)?;
                system.determinant(restricted, determinant, control)?;
                system.solve(response, None, solution)
            }
        };
        system.differentiate(determinant, response, solution, slopes);
        Ok((determinant[0], quadratic))
    }
}

pub struct Deviance<'a, K> {
    pub model: &'a Sparse,
    pub kernel: K,
    slopes: Vec<Lanes>,
    moved_theta: Vec<Lanes>,
    pub moved: Point,
}

impl<'a, K: Kernel> Deviance<'a, K> {
    pub fn new(model: &'a Sparse, kernel: K) -> Self {
        let moved = model.layout.new_point(&model.design);
        Deviance {
            model,
            kernel,
            slopes: moved.phi.clone(),
            moved_theta: moved.shape.clone(),
            moved,
        }
    }

    /// The derivatives in φ are exact. The map from θ to φ is cheap, so it is differenced.
    pub fn evaluate(
        &mut self,
        rules: &Rules,
        response: &K::Response,
        theta: &[Lanes],
        gradient: &mut [Lanes],
        control: Control,
    ) -> Result<Lanes> {
        const STEP: f64 = 1.0 / (1 << 24) as f64;
        let point = self.kernel.point();
        rules.place(theta, point);
        let (log_det, quadratic) =
            self.kernel.evaluate(response, rules.restricted, &mut self.slopes, control)?;
        let (point, df) = (&*self.kernel.point(), self.model.scale_df(rules.restricted));
        vectorised!({
            let (base, misfit) = (point.log_det + rules.penalty(point), quadratic / point.s2);
            for (j, gradient) in gradient.iter_mut().enumerate() {
                self.moved_theta.copy_from_slice(theta);
                self.moved_theta[j] += Lanes::splat(STEP);
                rules.place(&self.moved_theta, &mut self.moved);
                let mut change = self.moved.log_det + rules.penalty(&self.moved) - base;
                for ((&slope, &moved), &phi) in
                    self.slopes.iter().zip(&self.moved.phi).zip(&point.phi)
                {
                    change += slope * (moved - phi);
                }
                *gradient = change * (1.0 / STEP);
            }
            if let Some(at) = self.model.design.residual.scale {
                gradient[at] -= misfit - df;
                return Ok(log_det + base + misfit + theta[at] * df);
            }
            Ok(log_det + base + misfit)
        })
    }

    pub fn write_psi(&mut self, rules: &Rules, theta: &[Lanes], psi: &mut [Lanes]) {
        rules.place(theta, &mut self.moved);
        self.model.layout.write_psi(&self.model.design, &self.moved, psi);
    }
}
