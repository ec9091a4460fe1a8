//! The deviance and its exact gradient.
//!
//! log det C depends on the mode through the weights. Its slope in a row's η is g = leverage × skew,
//! and one solve for the adjoint b = C⁻¹Λ'Z'g carries that through the mode to every parameter.

use super::mode::Mode;
use super::Data;
use crate::control::Control;
use crate::error::Result;
use crate::math::columns::column;
use crate::math::lanes::Lanes;
use crate::model::sparse::deviance::Kernel;
use crate::model::sparse::layout::Point;
use crate::model::sparse::System;

impl Mode<'_> {
    /// Sets the inverse, and the covariance of each pair of effects.
    pub(super) fn invert(&mut self, control: Control) -> Result<()> {
        self.ldl.invert(self.ldl.pattern.size(), &mut self.inverse, control)?;
        vectorised!({
            self.covariances.fill(Lanes::ZERO);
            for product in &self.model.equations.products {
                let [a, b] = product.factors.map(|at| at as usize);
                self.covariances[product.pair as usize] +=
                    self.point.phi[a] * self.point.phi[b] * self.inverse[product.position as usize];
            }
        });
        Ok(())
    }

    /// After `invert`, sets the adjoint. Each row's `skew` becomes its g.
    pub(super) fn solve_adjoint(&mut self) {
        let (rows, mut vector) = (&self.model.rows, self.adjoint.take());
        vectorised!(for (i, row) in self.rows.iter_mut().enumerate() {
            row.skew *= row.weight * rows.pairs.dot_lanes(i, &self.covariances);
            rows.z.scatter(i, row.skew, &mut vector.effects);
        });
        self.adjoint = self.solve(vector);
    }

    /// −2 log p(y | η), with what the last step added to log det C. Sets the slopes in β, and gives
    /// for each effect Z' times the residuals and Z' times the slopes in η.
    pub(super) fn sum_rows(&mut self, data: &Data) -> (Lanes, [Vec<Lanes>; 2]) {
        let (rows, family) = (&self.model.rows, self.model.family);
        let [mut residuals, mut slopes] = [(); 2].map(|()| vec![Lanes::ZERO; rows.z.width()]);
        let value = vectorised!({
            let mut value = Lanes::ZERO;
            self.beta_slopes.fill(Lanes::ZERO);
            for (i, row) in self.rows.iter().enumerate() {
                let cumulant = family.cumulant(row.eta.exp());
                value += (cumulant * data.trials[i] - data.events[i] * row.eta) * 2.0
                    + row.skew * row.step;
                let slope = row.skew
                    - row.remainder() * 2.0
                    - row.weight * rows.z.dot_lanes(i, &self.adjoint.effects);
                rows.z.scatter(i, row.remainder(), &mut residuals);
                rows.z.scatter(i, slope, &mut slopes);
                for (sum, &x) in self.beta_slopes.iter_mut().zip(column(&rows.x, i)) {
                    *sum += slope * x;
                }
            }
            value
        });
        if let Some(shrunk) = &self.model.shrunk {
            shrunk.fold(&mut residuals);
            shrunk.fold(&mut slopes);
        }
        (value, [residuals, slopes])
    }

    /// What REML adds to the linear model's deviance. It gives the variances back the degrees of
    /// freedom that β takes, and is free of the counts, so it stays finite when they are separated.
    fn restriction(&mut self, slopes: &mut [Lanes], control: Control) -> Result<Lanes> {
        if let Some(shrunk) = &self.model.shrunk {
            let twin = self.twin.get_or_insert_with(|| {
                let mut twin = Mode::new(self.model);
                for (i, variance) in self.model.design().residual.variances.iter().enumerate() {
                    self.model.rows.pairs.scatter(i, Lanes::splat(1.0 / variance), &mut twin.sums);
                }
                twin.into()
            });
            twin.point.clone_from(&self.point);
            twin.factor(control)?;
            return Ok(twin.add_information(shrunk, slopes));
        }
        let (system, solution) = self.linear.get_or_insert_with(|| {
            let system = System::new(&self.model.linear);
            let solution = system.new_solution();
            (system, solution)
        });
        system.point.clone_from(&self.point);
        system.factor(control)?;
        Ok(system.add_information(solution, slopes))
    }

    /// Gives u'Qu, and sets the slopes in φ.
    fn differentiate(
        &self,
        [residuals, of_effects]: &[Vec<Lanes>; 2],
        slopes: &mut [Lanes],
    ) -> Lanes {
        let (u, b) = (&self.solution.unknowns, &self.adjoint.unknowns);
        let (phi, equations) = (&self.point.phi, &self.model.equations);
        vectorised!({
            let mut penalty = Lanes::ZERO;
            slopes.fill(Lanes::ZERO);
            for prior in &equations.priors {
                let (mut form, mut rest) = (Lanes::ZERO, Lanes::ZERO);
                for entry in &prior.entries {
                    let (i, j) = (entry.row as usize, entry.column as usize);
                    form += u[i] * u[j] * entry.weight();
                    rest += (self.inverse[entry.position as usize]
                        - (b[i] * u[j] + b[j] * u[i]) * 0.5)
                        * entry.weight();
                }
                penalty += form * prior.coefficient(phi);
                slopes[prior.factors[2]] += form + rest;
            }
            for product in &equations.products {
                let [i, j] = product.factors.map(|at| at as usize);
                let trace =
                    self.sums[product.pair as usize] * self.inverse[product.position as usize];
                slopes[i] += trace * phi[j];
                slopes[j] += trace * phi[i];
            }
            for load in &equations.loads.all {
                let (effect, unknown) = (load.effect as usize, load.unknown as usize);
                slopes[load.factor as usize] +=
                    of_effects[effect] * u[unknown] + residuals[effect] * b[unknown];
            }
            penalty
        })
    }
}

impl Kernel for Mode<'_> {
    type Response = Data;

    fn point(&mut self) -> &mut Point {
        &mut self.point
    }

    /// The first value is all of the deviance but log det Q, and is NaN where there is no mode.
    fn evaluate(
        &mut self,
        data: &Data,
        restricted: bool,
        slopes: &mut [Lanes],
        control: Control,
    ) -> Result<(Lanes, Lanes)> {
        let found = self.find(data, false, control)?;
        self.invert(control)?;
        self.model.shrunk.iter().for_each(|shrunk| self.slope_shrunk(shrunk));
        self.solve_adjoint();
        let (misfit, sums) = self.sum_rows(data);
        let mut value = misfit
            + self.differentiate(&sums, slopes)
            + self.ldl.log_det(0..self.ldl.pattern.size())
            + self.schur.log_det();
        slopes.iter_mut().zip(&self.schur.slopes).for_each(|(slope, &own)| *slope += own);
        if restricted {
            value += self.restriction(slopes, control)?;
        }
        Ok((found.select(value, Lanes::splat(f64::NAN)), Lanes::ZERO))
    }
}
