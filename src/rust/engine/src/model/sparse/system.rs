//! The equations at one point: their factor, solutions and derivatives.

use super::equations::Response;
use super::groups::{Eliminated, Groups};
use super::layout::Point;
use super::Sparse;
use crate::control::Control;
use crate::error::Result;
use crate::math::dense::Dense;
use crate::math::lanes::{dot, Lanes, LANE_BYTES};
use crate::math::ldl::Ldl;

pub struct System<'a> {
    pub model: &'a Sparse,
    pub point: Point,
    pub ldl: Ldl<'a>,
    pub eliminated: Eliminated,
    /// After `invert`, entries of C⁻¹ on the factor's pattern.
    pub inverse: Vec<Lanes>,
    /// For conjugate gradients.
    pub work: [Vec<Lanes>; 3],
}

pub struct Solution {
    /// (u, β), in the factor's order.
    pub unknowns: Vec<Lanes>,
    /// (v, β), in the engine's basis.
    pub effects: Vec<Lanes>,
}

impl<'a> System<'a> {
    /// With room for a simulated response and a few solutions.
    pub fn bytes(model: &Sparse) -> f64 {
        let pattern = &model.equations.pattern;
        LANE_BYTES
            * (2 * pattern.rows.len()
                + 2 * model.design.n()
                + (11 + model.layout.residual.len()) * (model.design.q() + model.design.p()))
                as f64
            + model.equations.groups.as_ref().map_or(0.0, Groups::bytes)
            + Dense::bytes(pattern.dense_size)
    }

    pub fn new(model: &'a Sparse) -> Self {
        System {
            model,
            point: model.layout.new_point(&model.design),
            ldl: Ldl::new(&model.equations.pattern),
            eliminated: Eliminated::default(),
            inverse: Vec::new(),
            work: Default::default(),
        }
    }

    pub fn new_solution(&self) -> Solution {
        let zeros = vec![Lanes::ZERO; self.size(true)];
        Solution { unknowns: zeros.clone(), effects: zeros }
    }

    /// Room for the [`System::determinant`].
    pub fn new_determinant(&self) -> Vec<Lanes> {
        let slopes =
            self.groups().map_or(self.model.equations.summands.len(), |_| self.point.phi.len());
        vec![Lanes::ZERO; 1 + slopes]
    }

    fn groups(&self) -> Option<&'a Groups> {
        self.model.equations.groups.as_ref()
    }

    /// The first unknown that the factor has: 0, unless there are groups.
    pub fn first(&self) -> usize {
        self.size(true) - self.ldl.pattern.size()
    }

    fn factor_size(&self, with_beta: bool) -> usize {
        self.size(with_beta) - self.first()
    }

    pub fn move_to(&mut self, psi: &[Lanes]) {
        self.model.layout.read_psi(&self.model.design, psi, &mut self.point);
    }

    pub fn factor_at(&mut self, psi: &[Lanes], control: Control) -> Result<()> {
        self.move_to(psi);
        self.factor(control)
    }

    pub fn factor(&mut self, control: Control) -> Result<()> {
        control.check()?;
        self.assemble();
        self.ldl.factor(control)
    }

    /// Factors the equations of a sample with no data, whose inverse is the prior covariance.
    pub fn factor_prior(&mut self, control: Control) -> Result<()> {
        self.point.phi[self.model.layout.residual.clone()].fill(Lanes::ZERO);
        self.assemble();
        for beta in self.model.design.q()..self.ldl.pattern.size() {
            self.ldl.values[self.ldl.pattern.starts[beta]] = Lanes::ONE;
        }
        self.ldl.factor(control)
    }

    fn assemble(&mut self) {
        if let Some(groups) = self.groups() {
            return groups.assemble(self);
        }
        let (phi, values) = (&self.point.phi, &mut self.ldl.values[..]);
        vectorised!({
            values.fill(Lanes::ZERO);
            for summand in &self.model.equations.summands {
                let coefficient = summand.coefficient(phi);
                for entry in &summand.entries {
                    values[entry.position as usize] += coefficient * entry.value;
                }
            }
        })
    }

    /// Inverts C, or only its block for u, which takes β as known.
    pub fn invert(&mut self, with_beta: bool, control: Control) -> Result<()> {
        self.inverse.resize(self.ldl.values.len(), Lanes::ZERO);
        self.ldl.invert(self.factor_size(with_beta), &mut self.inverse, control)
    }

    /// Frees all but the factor.
    pub fn shrink(&mut self) {
        self.inverse = Vec::new();
        self.ldl.shrink();
    }

    pub fn size(&self, with_beta: bool) -> usize {
        self.model.design.q() + if with_beta { self.model.design.p() } else { 0 }
    }

    /// log det C, or that of its block for u.
    pub fn log_det_equations(&self, with_beta: bool) -> Lanes {
        self.ldl.log_det(0..self.factor_size(with_beta)) + self.eliminated.log_det
    }

    fn log_det_beta(&self) -> Lanes {
        self.ldl.log_det(self.factor_size(false)..self.factor_size(true))
    }

    /// log det Σ, but for a constant, plus log det X'Σ⁻¹X if `restricted`.
    pub fn log_det(&self, restricted: bool) -> Lanes {
        self.log_det_equations(restricted)
            + self.point.log_det
            + self.point.s2.ln() * self.model.scale_df(restricted)
    }

    pub fn log_det_information(&self) -> Lanes {
        self.log_det_beta() - self.point.s2.ln() * self.model.design.p() as f64
    }

    /// Sets `x` to the right-hand side after forward substitution, and returns s² r'Σ⁻¹r.
    pub fn quadratic(&self, response: &Response, x: &mut [Lanes]) -> Lanes {
        let mut total = self.right_side(response, x);
        if let Some(groups) = self.groups() {
            total -= groups.forward(self, x);
        }
        total - self.ldl.forward(0..self.factor_size(true), &mut x[self.first()..])
    }

    /// Sets `x` to the right-hand side, and returns y'Sy.
    pub fn right_side(&self, response: &Response, x: &mut [Lanes]) -> Lanes {
        let (phi, size) = (&self.point.phi, x.len());
        let coefficients = &phi[self.model.layout.residual.clone()];
        vectorised!({
            x.fill(Lanes::ZERO);
            for (part, &coefficient) in coefficients.iter().enumerate() {
                let cross = &response.cross[part * size..][..size];
                for load in &self.model.equations.loads.all {
                    x[load.unknown as usize] +=
                        coefficient * phi[load.factor as usize] * cross[load.effect as usize];
                }
            }
            dot(coefficients, &response.squares)
        })
    }

    /// Solves for v, and for β unless it is given. Returns s² r'Σ⁻¹r at the GLS β.
    pub fn solve(
        &self,
        response: &Response,
        beta: Option<&[Lanes]>,
        solution: &mut Solution,
    ) -> Lanes {
        let quadratic = self.quadratic(response, &mut solution.unknowns);
        if let Some(beta) = beta {
            solution.unknowns[self.size(false)..].copy_from_slice(beta);
        }
        self.substitute_back(self.size(beta.is_none()), solution);
        quadratic
    }

    /// The j-th of p independent directions in which the error of the GLS β moves the solution.
    pub fn beta_direction(&self, j: usize, solution: &mut Solution) {
        let at = self.size(false) + j;
        solution.unknowns.fill(Lanes::ZERO);
        solution.unknowns[at] = (self.point.s2 * self.ldl.inverse_pivot(at - self.first())).sqrt();
        self.substitute_back(at, solution);
    }

    fn substitute_back(&self, end: usize, solution: &mut Solution) {
        self.ldl.backward(0..end - self.first(), &mut solution.unknowns[self.first()..]);
        if let Some(groups) = self.groups() {
            groups.backward(self, &mut solution.unknowns);
        }
        self.load_effects(solution);
    }

    /// Sets the effects from the unknowns.
    pub fn load_effects(&self, solution: &mut Solution) {
        vectorised!({
            solution.effects.fill(Lanes::ZERO);
            for load in &self.model.equations.loads.all {
                solution.effects[load.effect as usize] +=
                    self.point.phi[load.factor as usize] * solution.unknowns[load.unknown as usize];
            }
        })
    }

    /// Sets `out` to log det C, then its slope in each summand's coefficient, or with groups in φ.
    pub fn determinant(
        &mut self,
        with_beta: bool,
        out: &mut [Lanes],
        control: Control,
    ) -> Result<()> {
        self.invert(with_beta, control)?;
        out[0] = self.log_det_equations(with_beta);
        if let Some(groups) = self.groups() {
            groups.set_slopes(self, &mut out[1..]);
        }
        vectorised!(
            for (summand, out) in self.model.equations.summands.iter().zip(&mut out[1..]) {
                let mut trace = Lanes::ZERO;
                for entry in &summand.entries {
                    trace += self.inverse[entry.position as usize] * entry.weight();
                }
                *out = trace;
            }
        );
        Ok(())
    }

    /// Gives log det X'Σ⁻¹X, but for a constant, and adds its derivatives in φ to `slopes`. They are
    /// the quadratic forms of β's directions.
    pub fn add_information(&self, solution: &mut Solution, slopes: &mut [Lanes]) -> Lanes {
        let (phi, precision) = (&self.point.phi, self.point.s2.recip());
        for j in 0..self.model.design.p() {
            self.beta_direction(j, solution);
            let x = &solution.unknowns;
            if let Some(groups) = self.groups() {
                groups.add_form_slopes(self, x, slopes);
            }
            vectorised!(for summand in &self.model.equations.summands {
                summand.add_slopes(summand.form(x) * precision, phi, slopes);
            });
        }
        self.log_det_beta()
    }

    /// The derivatives in φ of log det C + quadratic / s², from the `determinant` and a solution.
    pub fn differentiate(
        &self,
        determinant: &[Lanes],
        response: &Response,
        solution: &Solution,
        slopes: &mut [Lanes],
    ) {
        let (phi, x, equations) = (&self.point.phi, &solution.unknowns[..], &self.model.equations);
        if let Some(groups) = self.groups() {
            slopes.copy_from_slice(&determinant[1..]);
            return groups.add_form_slopes(self, x, slopes);
        }
        vectorised!({
            let precision = self.point.s2.recip();
            slopes.fill(Lanes::ZERO);
            for (summand, &trace) in equations.summands.iter().zip(&determinant[1..]) {
                summand.add_slopes(trace + summand.form(x) * precision, phi, slopes);
            }
            for (part, at) in self.model.layout.residual.clone().enumerate() {
                let (cross, scale) =
                    (&response.cross[part * x.len()..][..x.len()], phi[at] * precision * 2.0);
                slopes[at] +=
                    (response.squares[part] - dot(cross, &solution.effects) * 2.0) * precision;
                for load in &equations.loads.all {
                    slopes[load.factor as usize] -=
                        scale * cross[load.effect as usize] * x[load.unknown as usize];
                }
            }
        })
    }
}
