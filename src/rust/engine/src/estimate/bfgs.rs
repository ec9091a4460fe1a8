//! Eight quasi-Newton minimisations in step, each with its own line search.

use crate::error::Result;
use crate::math::lanes::{dot, Lanes, Mask, LANES};
use crate::math::small::multiply;
use nalgebra::DMatrix;

const MOST_EVALUATIONS: usize = 300;
/// Parameters are scaled so that a step of 1 is long.
const LONGEST_STEP: f64 = 1.0;
/// For differences of the gradient.
const STEP: f64 = 1e-3;

/// Returns the value at a point, and sets the gradient.
pub type Objective<'a> = dyn FnMut(&[Lanes], &mut [Lanes]) -> Result<Lanes> + 'a;

pub struct Minimum {
    pub at: Vec<Lanes>,
    pub value: Lanes,
    pub converged: Mask,
}

struct State {
    at: Vec<Lanes>,
    value: Lanes,
    gradient: Vec<Lanes>,
    inverse_hessian: Vec<Lanes>,
    /// The full step is minus this.
    direction: Vec<Lanes>,
    length: Lanes,
    active: Mask,
    converged: Mask,
    work: [Vec<Lanes>; 3],
}

/// Where lanes that have ended are evaluated, while others go on.
#[derive(Clone, Copy, PartialEq)]
pub enum Idle {
    /// At the point of one that has not, which costs a dense factor nothing.
    Follows,
    /// At their own, for an objective that starts from its last solution.
    Stays,
}

/// A lane stops when its next step promises less than `tolerance`; that step is still taken.
pub fn minimise(
    objective: &mut Objective,
    start: &[Lanes],
    inverse_hessian: &[Lanes],
    (tolerance, idle): (f64, Idle),
) -> Result<Minimum> {
    let zeros = || vec![Lanes::ZERO; start.len()];
    let mut gradient = zeros();
    let value = objective(start, &mut gradient)?;
    let mut state = State {
        at: start.to_vec(),
        value,
        gradient,
        inverse_hessian: inverse_hessian.to_vec(),
        direction: zeros(),
        length: Lanes::ZERO,
        active: value.is_finite(),
        converged: Mask::NONE,
        work: [zeros(), zeros(), zeros()],
    };
    let (mut trial, mut trial_gradient) = (zeros(), zeros());
    vectorised!(state.aim(state.active, tolerance, &mut trial));
    for _ in 0..MOST_EVALUATIONS {
        let Some(busy) = (0..LANES).find(|&lane| state.active.holds(lane)) else { break };
        if idle == Idle::Follows {
            vectorised!(for value in &mut trial {
                *value = state.active.select(*value, Lanes::splat(value.0[busy]));
            });
        }
        let value = objective(&trial, &mut trial_gradient)?;
        vectorised!({
            let accepted = state.judge(&trial, value, &trial_gradient);
            state.aim(accepted, tolerance, &mut trial);
        });
    }
    Ok(Minimum { at: state.at, value: state.value, converged: state.converged })
}

impl State {
    /// Picks a new direction in the `fresh` lanes, and the next trial point in all.
    #[inline(always)]
    fn aim(&mut self, fresh: Mask, tolerance: f64, trial: &mut [Lanes]) {
        multiply(&self.inverse_hessian, &self.gradient, &mut self.direction);
        let mut longest = Lanes::splat(LONGEST_STEP);
        for direction in &self.direction {
            longest = longest.max(direction.abs());
        }
        self.length = fresh.select(Lanes::splat(LONGEST_STEP) / longest, self.length);
        let promise = dot(&self.gradient, &self.direction);
        // A tiny promise that was not kept is lost in the rounding of the value.
        let enough = fresh.select(Lanes::splat(tolerance), Lanes::splat(tolerance.max(1e-7)));
        let finished = self.active & promise.below(enough);
        self.length = finished.select(Lanes::splat(LONGEST_STEP) / longest, self.length);
        // Rounding can stall a line search that is all but done.
        let stalled = self.active & !Lanes::splat(1e-9).below(self.length * longest);
        self.converged = self.converged | finished | (stalled & promise.below(Lanes::splat(1e-3)));
        self.active = self.active & !finished & !stalled;
        for ((at, trial), &direction) in self.at.iter_mut().zip(trial).zip(&self.direction) {
            let next = *at - direction * self.length;
            *at = finished.select(next, *at);
            *trial = self.active.select(next, *at);
        }
    }

    /// Moves to the trial point where it is low enough (Armijo), and shortens the step elsewhere.
    #[inline(always)]
    fn judge(&mut self, trial: &[Lanes], value: Lanes, gradient: &[Lanes]) -> Mask {
        let [step, change, image] = &mut self.work;
        for i in 0..trial.len() {
            step[i] = trial[i] - self.at[i];
            change[i] = gradient[i] - self.gradient[i];
        }
        let slope = dot(&self.gradient, step);
        let rounding = self.value.abs() * 1e-14;
        let curvature = dot(step, change);
        let accepted =
            self.active & value.below(self.value + slope * 1e-4 + rounding) & curvature.is_finite();
        let parabola = slope / ((slope - (value - self.value)) * 2.0);
        self.length *= Lanes::splat(0.1).max(parabola).min(Lanes::splat(0.5));

        // Where the function curves down the update would break; longer steps get out sooner.
        let convex = (slope.abs() * 1e-8).below(curvature);
        multiply(&self.inverse_hessian, change, image);
        let rho = curvature.recip();
        let stretch = rho * (dot(change, image) * rho + 1.0);
        let size = trial.len();
        for i in 0..size {
            for j in 0..size {
                let old = self.inverse_hessian[i * size + j];
                let updated = old + step[i] * step[j] * stretch
                    - (step[i] * image[j] + image[i] * step[j]) * rho;
                self.inverse_hessian[i * size + j] =
                    accepted.select(convex.select(updated, old * 2.0), old);
            }
            self.at[i] = accepted.select(trial[i], self.at[i]);
            self.gradient[i] = accepted.select(gradient[i], self.gradient[i]);
        }
        self.value = accepted.select(value, self.value);
        accepted
    }
}

/// Each lane's Hessian, by differences of the gradient.
pub fn hessians(objective: &mut Objective, at: &[Lanes]) -> Result<Vec<DMatrix<f64>>> {
    let size = at.len();
    let (mut base, mut moved) = (vec![Lanes::ZERO; size], vec![Lanes::ZERO; size]);
    objective(at, &mut base)?;
    let mut hessians = vec![DMatrix::zeros(size, size); LANES];
    for j in 0..size {
        let mut point = at.to_vec();
        point[j] += Lanes::splat(STEP);
        objective(&point, &mut moved)?;
        for (lane, hessian) in hessians.iter_mut().enumerate() {
            (0..size).for_each(|i| hessian[(i, j)] = (moved[i].0[lane] - base[i].0[lane]) / STEP);
        }
    }
    Ok(hessians)
}

/// The same where all lanes have one objective and one point, so that they can share the steps.
pub fn common_hessian(objective: &mut Objective, at: &[Lanes]) -> Result<DMatrix<f64>> {
    let size = at.len();
    let mut gradients = vec![vec![Lanes::ZERO; size]; (size + 1).div_ceil(LANES)];
    for (chunk, gradient) in gradients.iter_mut().enumerate() {
        let step = |j| Lanes::from_fn(|lane| if chunk * LANES + lane == j { STEP } else { 0.0 });
        objective(&(0..size).map(|j| at[j] + step(j)).collect::<Vec<_>>(), gradient)?;
    }
    let moved = |i: usize, j: usize| gradients[j / LANES][i].0[j % LANES];
    Ok(DMatrix::from_fn(size, size, |i, j| (moved(i, j) - moved(i, size)) / STEP))
}

/// The inverses of the nearest safely positive matrices, as `minimise` takes them.
/// One matrix serves all lanes.
pub fn positive_inverses(hessians: &[DMatrix<f64>]) -> Vec<Lanes> {
    let inverses: Vec<DMatrix<f64>> = hessians
        .iter()
        .map(|hessian| {
            let symmetric = (hessian + hessian.transpose()) * 0.5;
            let finite = symmetric.iter().all(|value| value.is_finite());
            match finite.then(|| symmetric.try_symmetric_eigen(f64::EPSILON, 1000)).flatten() {
                Some(mut eigen) => {
                    eigen.eigenvalues.apply(|value| *value = 1.0 / value.abs().max(0.1));
                    eigen.recompose()
                }
                None => DMatrix::identity(hessian.nrows(), hessian.nrows()),
            }
        })
        .collect();
    (0..inverses[0].len())
        .map(|at| Lanes::from_fn(|lane| inverses[lane % inverses.len()][at]))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanes_that_share_the_steps_find_the_same_hessian() {
        let mut chain = |x: &[Lanes], gradient: &mut [Lanes]| {
            (0..x.len()).for_each(|i| gradient[i] = x[i].exp() * x[(i + 1) % x.len()]);
            Ok(Lanes::ZERO)
        };
        for size in [1, 7, 8, 11] {
            let at: Vec<Lanes> = (0..size).map(|i| Lanes::splat(0.1 * f64::from(i))).collect();
            assert_eq!(
                common_hessian(&mut chain, &at).unwrap(),
                hessians(&mut chain, &at).unwrap()[0]
            );
        }
    }

    #[test]
    fn each_lane_finds_the_floor_of_its_own_curved_valley() {
        let centre = Lanes::from_fn(|lane| 0.3 * lane as f64 - 1.0);
        let mut rosenbrock = |x: &[Lanes], gradient: &mut [Lanes]| {
            let (along, across) = (x[0] - centre, x[1] - x[0] * x[0]);
            gradient[0] = along * 2.0 - across * x[0] * 400.0;
            gradient[1] = across * 200.0;
            Ok(along * along + across * across * 100.0)
        };
        let start = [Lanes::splat(-1.2), Lanes::ONE];
        let inverse = positive_inverses(&hessians(&mut rosenbrock, &start).unwrap());
        let minimum = minimise(&mut rosenbrock, &start, &inverse, (1e-14, Idle::Follows)).unwrap();
        assert!(!(!minimum.converged).any());
        assert!((minimum.at[0] - centre).abs().0.iter().all(|&miss| miss < 1e-6));
    }
}
