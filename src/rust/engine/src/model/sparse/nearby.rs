//! The equations near one point, with no factor of their own.
//!
//! A factor can cost a hundred times a product with C, as on a large map. Then what is free of the
//! data comes from a [`Surface`], and solutions from conjugate gradients. Both are exact to about
//! ten digits, and wherever either declines, the caller factors after all.

use super::equations::Response;
use super::surface::{Grid, Surface};
use super::system::{Solution, System};
use super::Sparse;
use crate::control::Control;
use crate::error::Result;
use crate::math::conjugate::Preconditioner;
use crate::math::lanes::Lanes;
use crate::math::rows::Rows;

/// The least work of a factor, for each entry of C, at which this is quicker.
const LEAST_WORK: f64 = 120.0;

pub struct Nearby {
    surface: Surface,
    preconditioner: Preconditioner,
    /// The first row of each summand of C, then the second of each, and so on.
    summands: Rows,
}

impl Nearby {
    pub fn suits(model: &Sparse) -> bool {
        let entries: usize = model.equations.summands.iter().map(|part| part.entries.len()).sum();
        model.equations.groups.is_none()
            && model.equations.pattern.work > LEAST_WORK * entries as f64
    }

    /// For points in the `grid`, which lies about the factored `centre`. See [`Surface::new`].
    pub fn new(
        centre: &System,
        grid: Grid,
        functions: (usize, f64),
        exact: impl Fn(&mut System, &mut [Lanes]) -> Result<()> + Sync,
        control: Control,
    ) -> Result<Option<Self>> {
        let (model, size) = (centre.model, centre.size(true));
        let Some(surface) = Surface::new(model, grid, functions, exact, control)? else {
            return Ok(None);
        };
        let count = model.equations.summands.len();
        let entries = model.equations.summands.iter().enumerate().flat_map(|(s, summand)| {
            summand.entries.iter().flat_map(move |entry| {
                let (i, j) = (entry.row as usize, entry.column as usize);
                let both = [(i * count + s, j, entry.value), (j * count + s, i, entry.value)];
                both.into_iter().take(1 + usize::from(i != j))
            })
        });
        let summands = Rows::from_triplets(size * count, size, entries);
        let preconditioner = Preconditioner::new(&centre.ldl, centre.size(false));
        Ok(Some(Nearby { surface, preconditioner, summands }))
    }

    /// As [`System::solve`] for the GLS β, and sets the surface's `values`, at the system's point.
    pub fn solve(
        &self,
        system: &mut System,
        response: &Response,
        solution: &mut Solution,
        values: &mut [Lanes],
    ) -> Option<Lanes> {
        self.surface.at(&system.point, values).then_some(())?;
        let total = system.right_side(response, &mut solution.unknowns);
        let coefficients: Vec<Lanes> = (system.model.equations.summands.iter())
            .map(|summand| summand.coefficient(&system.point.phi))
            .collect();
        let multiply = |x: &[Lanes], out: &mut [Lanes]| {
            vectorised!(for (i, out) in out.iter_mut().enumerate() {
                let mut sum = Lanes::ZERO;
                for (row, &coefficient) in (i * coefficients.len()..).zip(&coefficients) {
                    sum += self.summands.dot_lanes(row, x) * coefficient;
                }
                *out = sum;
            })
        };
        let form = self.preconditioner.solve(multiply, &mut solution.unknowns, &mut system.work)?;
        system.load_effects(solution);
        Some(total - form)
    }
}

#[cfg(test)]
mod tests {
    use super::super::Simulation;
    use super::*;
    use crate::control::unlimited;
    use crate::design::{Design, DesignRows, Precision, Process, Structure, TermRows};
    use crate::math::random::Key;
    use nalgebra::DMatrix;
    use std::sync::Arc;

    /// Areas on a torus, each with four neighbours.
    fn torus(side: usize, control: Control) -> Result<Sparse> {
        let size = side * side;
        let links = (0..size).flat_map(|i| {
            [1, size - 1, side, size - side].map(|step| (i, (i + step) % size, 0.25))
        });
        let sar = Structure::Sar { weights: Rows::from_triplets(size, size, links), radius: 1.0 };
        let rows = DesignRows {
            x: DMatrix::from_fn(size, 2, |i, j| ((i * j) as f64).cos()),
            z: Rows::identity(size),
            terms: vec![TermRows::new(1, Arc::new(Precision::new(size, sar, control)?))],
            variances: (0..size).map(|i| (2.0 * (i as f64).sin()).exp()).collect(),
            errors: Arc::new(Precision::identity(size)),
            estimate_scale: false,
            ols: false,
        };
        Sparse::new(Design::new(rows, None, control)?, control)
    }

    #[test]
    fn inside_its_box_it_is_the_factor_and_outside_it_declines() {
        unlimited(|control| {
            let model = torus(20, control)?;
            let (count, mut data) = (1 + model.equations.summands.len(), Simulation::new(&model));
            for (variance, rho) in [(1.0, 0.5_f64), (0.02, 0.97), (50.0, -0.7)] {
                let centre = model.system_at(&[variance, rho], control)?;
                data.draw(
                    &model,
                    &Process::new(&model.design, &[variance, rho], control)?,
                    Key::new(1),
                );
                let mut system = System::new(&model);
                let psi = |reach: f64, seed: i64| {
                    let steps = |j| Key::new(seed).normals(j).0.map(|z| reach * z.sin());
                    [
                        Lanes(steps(0)).exp() * variance,
                        Lanes(steps(1).map(|z| (rho.atanh() + z).tanh())),
                    ]
                };
                let points = (0..50).map(|seed| {
                    system.move_to(&psi(0.4, seed));
                    system.point.clone()
                });
                let grid = Grid::around(&model, points).unwrap();
                let exact =
                    |system: &mut System, out: &mut [Lanes]| system.determinant(true, out, control);
                let nearby = Nearby::new(&centre, grid, (count, 1.0), exact, control)?.unwrap();

                let (mut found, mut wanted) = (system.new_solution(), system.new_solution());
                let (mut values, mut truth) = (vec![Lanes::ZERO; count], vec![Lanes::ZERO; count]);
                system.factor_at(&psi(0.35, 99), control)?;
                exact(&mut system, &mut truth)?;
                truth.push(system.solve(&data.response, None, &mut wanted));
                let quadratic = nearby.solve(&mut system, &data.response, &mut found, &mut values);
                values.push(quadratic.unwrap());
                let pairs =
                    values.iter().chain(&found.effects).zip(truth.iter().chain(&wanted.effects));
                for (&found, &wanted) in pairs {
                    assert!(!(!(found - wanted).abs().below((wanted.abs() + 1.0) * 1e-8)).any());
                }
                system.move_to(&psi(0.9, 99));
                assert!(nearby
                    .solve(&mut system, &data.response, &mut found, &mut values)
                    .is_none());
            }
            Ok(())
        })
    }

    #[test]
    fn a_function_that_is_not_smooth_fails_the_check() {
        unlimited(|control| {
            let model = torus(5, control)?;
            let ends = [0.4, 0.6].map(|value| model.system_at(&[value; 2], control).unwrap().point);
            let kinked = |system: &mut System, out: &mut [Lanes]| {
                out[0] = (system.point.shape[1] - 0.5).abs();
                Ok(())
            };
            let grid = Grid::around(&model, ends.into_iter()).unwrap();
            assert!(Surface::new(&model, grid, (1, 1.0), kinked, control)?.is_none());
            Ok(())
        })
    }
}
