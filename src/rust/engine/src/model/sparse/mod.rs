//! Every other model, through sparse mixed-model equations.
//!
//! With v = Λu, Var(u) = s²Q⁻¹ and Var(e) = s²S⁻¹, the matrix is
//! C = [ZΛ X]'S[ZΛ X] + diag(Q, 0). It stays regular when a variance is zero.

mod border;
pub(super) mod deviance;
mod diagonal;
pub(super) mod equations;
pub(super) mod fit;
mod group_targets;
mod groups;
pub(super) mod layout;
mod mspe;
mod nearby;
mod refit;
pub(super) mod rules;
mod span;
mod surface;
mod system;
#[cfg(test)]
mod tests;
mod variance;

pub use deviance::General;
pub use diagonal::{Diagonal, DiagonalRows};
pub use equations::Response;
pub use nearby::Nearby;
pub use refit::{Refit, WarmStart};
pub use system::{Solution, System};
pub use variance::Plan;

use super::{Gls, Model, Variances, WeightedPsi};
use crate::control::Control;
use crate::design::{Design, Process, Targets};
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::math::lanes::{splat_all, Lanes};
use crate::math::random::Key;
use equations::Equations;
use layout::Layout;
use nalgebra::{DMatrix, DVector};

pub struct Sparse {
    pub design: Design,
    pub(super) layout: Layout,
    pub(super) equations: Equations,
    ranks: rules::Ranks,
}

/// Eight simulated data sets, with β = 0.
pub struct Simulation {
    pub effects: Vec<Lanes>,
    pub y: Vec<Lanes>,
    pub response: Response,
}

impl Simulation {
    pub fn new(model: &Sparse) -> Self {
        let zeros = |length| vec![Lanes::ZERO; length];
        Simulation {
            effects: zeros(model.design.q()),
            y: zeros(model.design.n()),
            response: Response::default(),
        }
    }

    pub fn draw(&mut self, model: &Sparse, process: &Process, key: Key) {
        key.child(0).fill(&mut self.effects);
        key.child(1).fill(&mut self.y);
        self.colour(model, process);
    }

    /// From the standard draws now in `effects` and `y`.
    fn colour(&mut self, model: &Sparse, process: &Process) {
        process.colour(&mut self.effects, &mut self.y);
        model.equations.summarise(&model.design, &self.y, &mut self.response);
    }
}

impl Sparse {
    pub fn new(design: Design, control: Control) -> Result<Self> {
        Sparse::with_equations(design, true, control)
    }

    fn with_equations(design: Design, by_groups: bool, control: Control) -> Result<Self> {
        let layout = Layout::new(&design)?;
        let equations = Equations::new(&design, &layout, by_groups, control)?;
        let mut model = Sparse { design, layout, equations, ranks: rules::Ranks::default() };
        model.reserve_systems(2, control)?;
        model.ranks = rules::Ranks::new(&model, control)?;
        Ok(model)
    }

    pub fn reserve_systems(&self, count: usize, control: Control) -> Result<()> {
        control.reserve("factor", count as f64 * System::bytes(self))
    }

    fn scale_df(&self, restricted: bool) -> f64 {
        (self.design.n() - if restricted { self.design.p() } else { 0 }) as f64
    }

    fn summarise(&self, y: &[f64]) -> Response {
        self.response(&splat_all(y))
    }

    pub fn response(&self, y: &[Lanes]) -> Response {
        let mut response = Response::default();
        self.equations.summarise(&self.design, y, &mut response);
        response
    }

    /// The GLS β of eight responses, each at its own ψ, and then any shrunk coefficients.
    pub fn coefficients(&self, y: &[Lanes], psi: &[Lanes], control: Control) -> Result<Vec<Lanes>> {
        let mut system = System::new(self);
        system.factor_at(psi, control)?;
        let mut solution = system.new_solution();
        system.solve(&self.response(y), None, &mut solution);
        let for_user = |j| self.equations.change_of_basis.dot_lanes(j, &solution.effects);
        let beta = solution.effects[self.design.q()..].iter().copied();
        Ok(beta.chain(self.design.shrunk().map(for_user)).collect())
    }

    pub fn system_at(&self, psi: &[f64], control: Control) -> Result<System<'_>> {
        self.reserve_systems(1, control)?;
        let mut system = System::new(self);
        system.factor_at(&splat_all(psi), control)?;
        Ok(system)
    }
}

impl Model for Sparse {
    fn design(&self) -> &Design {
        &self.design
    }

    fn fit(&self, y: &[f64], estimator: &Estimator, control: Control) -> Result<Fit> {
        fit::fit(self, y, estimator, control)
    }

    fn gls(&self, y: &[f64], psi: &[f64], control: Control) -> Result<Gls> {
        let (p, q) = (self.design.p(), self.design.q());
        let (ols, residuals) = self.design.x.project(y);
        let system = self.system_at(psi, control)?;
        let mut solution = system.new_solution();
        let quadratic = system.solve(&self.summarise(&residuals), None, &mut solution);
        let beta = ols + DVector::from_fn(p, |j, _| solution.effects[q + j].0[0]);
        let mut covariance = DMatrix::zeros(p, p);
        for j in 0..p {
            system.beta_direction(j, &mut solution);
            let direction = DVector::from_fn(p, |i, _| solution.effects[q + i].0[0]);
            covariance.ger(1.0, &direction, &direction, 1.0);
        }
        let deviance =
            system.log_det(false) + quadratic / system.point.s2 + self.layout.log_det_variances;
        Ok(Gls {
            beta,
            covariance,
            deviance: deviance.0[0],
            log_det_information: system.log_det_information().0[0],
        })
    }

    fn effects(
        &self,
        residuals: &[f64],
        psi: &[WeightedPsi],
        control: Control,
    ) -> Result<Vec<f64>> {
        self.reserve_systems(control.threads().min(psi.len()), control)?;
        let (response, beta) = (self.summarise(residuals), vec![Lanes::ZERO; self.design.p()]);
        let mut mean = vec![0.0; self.design.q()];
        for batch in psi.chunks(64) {
            let weighted = control.map(
                batch.len(),
                || System::new(self),
                |system, i| {
                    system.factor_at(batch[i].0, control)?;
                    let mut solution = system.new_solution();
                    system.solve(&response, Some(&beta), &mut solution);
                    Ok(solution
                        .effects
                        .iter()
                        .map(|&effect| (effect * batch[i].1).sum())
                        .collect::<Vec<f64>>())
                },
            )?;
            weighted.iter().for_each(|effects| {
                mean.iter_mut().zip(effects).for_each(|(sum, effect)| *sum += effect)
            });
        }
        self.layout.effects_for_user(&self.design, &mut mean);
        Ok(mean)
    }

    fn variances(&self, psi: &[f64], targets: &Targets, control: Control) -> Result<Variances> {
        variance::variances(self, psi, targets, control)
    }

    fn mspe_correction(
        &self,
        psi: &[f64],
        estimator: &Estimator,
        targets: &Targets,
        control: Control,
    ) -> Result<Vec<f64>> {
        mspe::correction(self, psi, estimator, targets, control)
    }
}
