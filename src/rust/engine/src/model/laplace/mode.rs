//! The mode of the effects, by iteratively reweighted least squares.
//!
//! The search goes on from its last η, which changes little when the parameters do.

use super::composites::append;
use super::shrunk::Schur;
use super::{Averages, Data, Laplace};
use crate::control::Control;
use crate::error::Result;
use crate::math::columns::column;
use crate::math::lanes::{dot, weighted_sum, Lanes, Mask};
use crate::math::ldl::Ldl;
use crate::math::small::{cholesky, packed, packed_len, solve_factor, solve_transpose};
use crate::model::sparse::layout::Point;
use crate::model::sparse::{Solution, System};

/// The search stops when no η moves by more than this. The deviance errs by about its square.
pub(super) const EXACT: f64 = 1e-5;
pub(super) const ROUGH: f64 = 0.02;
const MOST_STEPS: usize = 60;

/// One row, with the likelihood taken as quadratic about its η.
#[derive(Clone, Copy, Default)]
pub(super) struct Row {
    pub eta: Lanes,
    /// offset + x'β.
    pub fixed: Lanes,
    pub weight: Lanes,
    /// The slope of the log of the weight in η.
    pub skew: Lanes,
    pub residual: Lanes,
    /// Newton's step in η.
    pub step: Lanes,
}

impl Row {
    /// The residual after the step, which meets the equations exactly.
    #[inline(always)]
    pub fn remainder(&self) -> Lanes {
        self.residual - self.weight * self.step
    }
}

/// A vector over the unknowns u, in the factor's order, and over the effects Λu, their composites
/// and the rows' [shrunk parts](super::shrunk).
#[derive(Clone)]
pub(super) struct Vector {
    pub unknowns: Vec<Lanes>,
    pub effects: Vec<Lanes>,
}

pub struct Mode<'a> {
    pub(super) model: &'a Laplace,
    pub(super) point: Point,
    pub(super) beta: Vec<Lanes>,
    /// What `meet_total` adds to each η that the counts bear on.
    pub(super) level: Lanes,
    pub(super) averages: Averages<'a>,
    pub(super) tolerance: f64,
    pub(super) rows: Vec<Row>,
    pub(super) ldl: Ldl<'a>,
    pub(super) schur: Schur,
    pub(super) solution: Vector,
    /// For each pair of effects, its entry of Z'WZ, and after `invert` its covariance.
    pub(super) sums: Vec<Lanes>,
    pub(super) covariances: Vec<Lanes>,
    /// The covariances if the counts weighed twice as much.
    pub(super) doubled: Vec<Lanes>,
    pub(super) inverse: Vec<Lanes>,
    /// C⁻¹ times the slope of log det C in u. The mean of u is its mode less half of this.
    pub(super) adjoint: Vector,
    pub(super) beta_slopes: Vec<Lanes>,
    /// After `inform`: how the effects fall as each β rises, and the factor of β's information.
    pub(super) directions: Vec<Vec<Lanes>>,
    pub(super) information: Vec<Lanes>,
    /// The linear model's equations, once a restricted likelihood has needed them.
    pub(super) linear: Option<(System<'a>, Solution)>,
    /// In their place where some coefficients are shrunk: this model at the linear one's weights.
    pub(super) twin: Option<Box<Mode<'a>>>,
}

impl<'a> Mode<'a> {
    pub fn new(model: &'a Laplace) -> Self {
        let zeros = |length: usize| vec![Lanes::ZERO; length];
        let (equations, solution) = (&model.equations, Vector::new(model));
        Mode {
            model,
            point: model.linear.layout.new_point(model.design()),
            beta: zeros(model.p()),
            level: Lanes::ZERO,
            averages: Averages::default(),
            tolerance: EXACT,
            rows: vec![Row::default(); model.rows.count()],
            ldl: Ldl::new(&equations.pattern),
            schur: Schur::default(),
            adjoint: solution.clone(),
            solution,
            sums: zeros(equations.pair_count),
            covariances: zeros(equations.pair_count),
            doubled: zeros(equations.pair_count),
            inverse: zeros(equations.pattern.rows.len()),
            beta_slopes: zeros(model.p()),
            directions: Vec::new(),
            linear: None,
            twin: None,
            information: zeros(packed_len(model.p())),
        }
    }

    pub fn start_at(&mut self, eta: impl Iterator<Item = Lanes>) {
        self.rows.iter_mut().zip(eta).for_each(|(row, eta)| row.eta = eta);
    }

    /// Starts at the η and the β of another fit, whose model may weigh the rows otherwise.
    pub fn start_from(&mut self, other: &Mode) {
        self.start_at(other.rows.iter().map(|row| row.eta));
        let change = self.model.to_user.solve_upper_triangular(&other.model.to_user);
        for (beta, row) in
            self.beta.iter_mut().zip(change.unwrap_or_default().transpose().column_iter())
        {
            *beta = weighted_sum(row.as_slice(), &other.beta);
        }
    }

    pub(super) fn move_to(&mut self, psi: &[Lanes]) {
        self.model.linear.layout.read_psi(self.model.design(), psi, &mut self.point);
        self.averages = self.model.averages(psi, None);
    }

    /// Gives the lanes that found their mode. With `moves_beta`, that is of β and u together.
    pub(super) fn find(&mut self, data: &Data, moves_beta: bool, control: Control) -> Result<Mask> {
        let mut found = Mask::NONE;
        self.set_fixed();
        for iteration in 0..MOST_STEPS {
            control.check()?;
            self.weigh(data);
            self.factor(control)?;
            self.aim();
            if moves_beta {
                self.inform();
                let step = self.beta_step(&self.beta_scores());
                self.beta.iter_mut().zip(step).for_each(|(beta, step)| *beta += step);
                self.set_fixed();
                self.aim();
            }
            // Whole steps can cycle far from the mode, and shorter ones cannot.
            let error = self.advance(2.0 / (1 + iteration / 12) as f64);
            found = error.below(Lanes::splat(self.tolerance));
            if !(error.is_finite() & !found).any() {
                break;
            }
        }
        Ok(found)
    }

    fn set_fixed(&mut self) {
        vectorised!(for (i, row) in self.rows.iter_mut().enumerate() {
            row.fixed = self.model.rows.fixed(i, &self.beta);
        })
    }

    fn weigh(&mut self, data: &Data) {
        let Laplace { family, rows, .. } = self.model;
        vectorised!({
            self.sums.fill(Lanes::ZERO);
            for (i, row) in self.rows.iter_mut().enumerate() {
                let (mean, variance) = family.moments(row.eta.exp());
                row.weight = variance * data.trials[i];
                row.residual = data.events[i] - mean * data.trials[i];
                row.skew = family.skew(mean);
                rows.pairs.scatter(i, row.weight, &mut self.sums);
            }
        })
    }

    pub(super) fn factor(&mut self, control: Control) -> Result<()> {
        let (phi, values, equations) =
            (&self.point.phi, &mut self.ldl.values[..], &self.model.equations);
        vectorised!({
            values.fill(Lanes::ZERO);
            for prior in &equations.priors {
                let coefficient = prior.coefficient(phi);
                for entry in &prior.entries {
                    values[entry.position as usize] += coefficient * entry.value;
                }
            }
            for product in &equations.products {
                let [a, b] = product.factors.map(|at| at as usize);
                values[product.position as usize] +=
                    self.sums[product.pair as usize] * phi[a] * phi[b] * product.share;
            }
        });
        self.ldl.factor(control)?;
        self.model.shrunk.iter().for_each(|shrunk| self.factor_shrunk(shrunk));
        Ok(())
    }

    /// Sets a vector's unknowns to Λ' times its effects.
    pub(super) fn unload(&self, vector: &mut Vector) {
        vectorised!({
            vector.unknowns.fill(Lanes::ZERO);
            for load in &self.model.equations.loads.all {
                vector.unknowns[load.unknown as usize] +=
                    self.point.phi[load.factor as usize] * vector.effects[load.effect as usize];
            }
        })
    }

    /// From a right-hand side b in its effects, sets a vector to C⁻¹Λ'b.
    pub(super) fn solve(&self, vector: Vector) -> Vector {
        match &self.model.shrunk {
            Some(shrunk) => self.solve_with(shrunk, vector),
            None => self.solve_sparse(vector),
        }
    }

    /// The same as if no row had a shrunk coefficient.
    pub(super) fn solve_sparse(&self, mut vector: Vector) -> Vector {
        self.unload(&mut vector);
        let size = vector.unknowns.len();
        self.ldl.forward(0..size, &mut vector.unknowns);
        self.ldl.backward(0..size, &mut vector.unknowns);
        vectorised!({
            vector.effects.fill(Lanes::ZERO);
            for load in &self.model.equations.loads.all {
                vector.effects[load.effect as usize] +=
                    self.point.phi[load.factor as usize] * vector.unknowns[load.unknown as usize];
            }
        });
        append(&self.model.sums, &mut vector.effects);
        vector
    }

    /// Solves for the working response, and sets each row's step.
    fn aim(&mut self) {
        let (z, mut vector) = (&self.model.rows.z, self.solution.take());
        vectorised!(for (i, row) in self.rows.iter().enumerate() {
            z.scatter(i, row.weight * (row.eta - row.fixed) + row.residual, &mut vector.effects);
        });
        self.solution = self.solve(vector);
        vectorised!(for (i, row) in self.rows.iter_mut().enumerate() {
            row.step = row.fixed + z.dot_lanes(i, &self.solution.effects) - row.eta;
        })
    }

    /// Takes the steps, up to a `limit`, and gives their size. With a large weight, a step of d also
    /// leaves an error of weight × d⁴ in the deviance.
    fn advance(&mut self, limit: f64) -> Lanes {
        vectorised!({
            let (mut longest, mut rest) = (Lanes::ZERO, Lanes::ZERO);
            for row in &mut self.rows {
                let square = row.step * row.step;
                longest = longest.max(square);
                rest += row.weight * square * square;
                let step = row.step.max(Lanes::splat(-limit)).min(Lanes::splat(limit));
                row.eta += row.step.is_finite().select(step, Lanes::ZERO);
            }
            rest.max(longest).sqrt()
        })
    }

    /// Sets the `directions` and the `information`: X'WX less what the effects take of it.
    pub(super) fn inform(&mut self) {
        let (rows, p) = (&self.model.rows, self.model.p());
        self.directions.clear();
        self.information.fill(Lanes::ZERO);
        for j in 0..p {
            let (mut vector, own) =
                (self.solution.clone().take(), &mut self.information[packed(j, 0)..=packed(j, j)]);
            vectorised!(for (i, row) in self.rows.iter().enumerate() {
                let x = column(&rows.x, i);
                rows.z.scatter(i, row.weight * x[j], &mut vector.effects);
                for (entry, &other) in own.iter_mut().zip(x) {
                    *entry += row.weight * (x[j] * other);
                }
            });
            let cross = vector.effects.clone();
            self.directions.push(self.solve(vector).effects);
            vectorised!(for (k, direction) in self.directions.iter().enumerate() {
                self.information[packed(j, k)] -= dot(&cross, direction);
            });
        }
        cholesky(&mut self.information, p);
    }

    /// X' times the residuals.
    pub(super) fn beta_scores(&self) -> Vec<Lanes> {
        let mut scores = vec![Lanes::ZERO; self.model.p()];
        vectorised!(for (i, row) in self.rows.iter().enumerate() {
            for (score, &x) in scores.iter_mut().zip(column(&self.model.rows.x, i)) {
                *score += row.remainder() * x;
            }
        });
        scores
    }

    /// The inverse of the information, times `scores`.
    pub(super) fn beta_step(&self, scores: &[Lanes]) -> Vec<Lanes> {
        let mut step = scores.to_vec();
        solve_factor(&self.information, &mut step);
        solve_transpose(&self.information, &mut step);
        step
    }

    /// Moves the `effects` as their mode moves with a `step` in β.
    pub(super) fn follow_beta(&self, step: &[Lanes], effects: &mut [Lanes]) {
        vectorised!(for (&step, direction) in step.iter().zip(&self.directions) {
            for (effect, &fall) in effects.iter_mut().zip(direction) {
                *effect -= fall * step;
            }
        })
    }
}

impl Vector {
    pub fn new(model: &Laplace) -> Self {
        let [unknowns, effects] =
            [model.design().q(), model.targets.z.width().max(model.rows.z.width())]
                .map(|size| vec![Lanes::ZERO; size]);
        Vector { unknowns, effects }
    }

    /// Its memory, with the effects at zero.
    pub fn take(&mut self) -> Vector {
        self.effects.fill(Lanes::ZERO);
        Vector {
            unknowns: std::mem::take(&mut self.unknowns),
            effects: std::mem::take(&mut self.effects),
        }
    }
}
