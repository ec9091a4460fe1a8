//! The targets' linear predictors given the counts: normal, about a mean that allows for their skew.

use super::fit::Search;
use super::mode::{Mode, Row, ROUGH};
use super::{Data, Laplace};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::bfgs::{common_hessian, minimise, positive_inverses, Idle};
use crate::estimate::{Estimator, Floor};
use crate::math::columns::column;
use crate::math::lanes::{dot, lane_of, splat_all, Lanes, LANES};
use crate::math::rows::Rows;
use crate::math::small::{invert_factor, solve_factor};
use crate::model::counts::Family;
use crate::model::sparse::deviance::Kernel;
use crate::model::sparse::fit::FIT_TOLERANCE;
use nalgebra::{DMatrix, DVector};

/// One target's η in eight fits.
#[derive(Clone, Copy)]
pub struct Moments {
    pub mean: Lanes,
    /// Its variance with β known, and what estimating β adds.
    pub g1: Lanes,
    pub g2: Lanes,
    /// Its slope in its effects, which is under 1 if it is an average of rates.
    pub gain: Lanes,
}

impl Moments {
    /// The mean rate with β known.
    pub fn rate(self, family: Family) -> Lanes {
        family.mean_rate(self.mean, self.g1)
    }
}

impl Mode<'_> {
    /// Makes ready for `moments`, at these parameters.
    pub fn condition(
        &mut self,
        data: &Data,
        (psi, beta): (&[Lanes], &[Lanes]),
        control: Control,
    ) -> Result<()> {
        self.move_to(psi);
        self.beta.copy_from_slice(beta);
        self.tolerance = ROUGH;
        self.settle(data, control)
    }

    fn settle(&mut self, data: &Data, control: Control) -> Result<()> {
        self.find(data, false, control)?;
        self.invert(control)?;
        self.cover_composites();
        self.solve_adjoint();
        self.inform();
        Ok(())
    }

    /// Leaves in `errors` the target's loadings on p independent standard errors of β.
    #[inline(always)]
    pub fn moments(&self, t: usize, errors: &mut [Lanes]) -> Moments {
        let targets = &self.model.targets;
        for ((error, direction), &x) in
            errors.iter_mut().zip(&self.directions).zip(column(&targets.x, t))
        {
            *error = Lanes::splat(x) - targets.z.dot_lanes(t, direction);
        }
        solve_factor(&self.information, errors);
        let random = targets.z.dot_lanes(t, &self.solution.effects)
            - targets.z.dot_lanes(t, &self.adjoint.effects) * 0.5;
        let g1 = targets.pairs.dot_lanes(t, &self.covariances).max(Lanes::ZERO);
        let (mean, gain) = self.averages.of(t, targets.fixed(t, &self.beta) + random);
        for error in errors.iter_mut() {
            *error *= gain;
        }
        Moments { mean, g1: g1 * gain * gain, g2: dot(errors, errors), gain }
    }

    /// The variances of the targets' random parts before the data. It leaves no `moments`.
    pub fn priors(&mut self, control: Control) -> Result<Vec<Lanes>> {
        self.sums.fill(Lanes::ZERO);
        self.factor(control)?;
        self.invert(control)?;
        self.cover_composites();
        let targets = &self.model.targets;
        Ok((0..targets.count()).map(|t| targets.pairs.dot_lanes(t, &self.covariances)).collect())
    }

    /// Sets β to the best for each lane's ψ, and gives the deviance there.
    fn profile(&mut self, data: &Data, control: Control) -> Result<Lanes> {
        let (p, mut slopes) = (self.model.p(), self.point.phi.clone());
        self.start_beta(data, control)?;
        let (start, mut inverse) = (self.beta.clone(), vec![Lanes::ZERO; p * p]);
        invert_factor(&mut self.information, p, &mut inverse);
        inverse.iter_mut().for_each(|entry| *entry = *entry * 0.5);
        let mut objective = |beta: &[Lanes], gradient: &mut [Lanes]| {
            self.beta.copy_from_slice(beta);
            let value = self.evaluate(data, false, &mut slopes, control)?.0;
            gradient.copy_from_slice(&self.beta_slopes);
            Ok(value)
        };
        let minimum = minimise(&mut objective, &start, &inverse, (FIT_TOLERANCE, Idle::Stays))?;
        self.beta = minimum.at;
        self.settle(data, control)?;
        Ok(minimum.value)
    }
}

/// The data's fit at one ψ.
pub struct Posterior {
    pub psi: Vec<f64>,
    pub is_adjusted: bool,
    data: Data,
    eta: Vec<f64>,
    /// In the engine's basis.
    pub beta: Vec<f64>,
    /// For `vary_beta`: the Cholesky factor L of X'WX, and L⁻¹ times the adjustment's score.
    beta_root: DMatrix<f64>,
    pull: DVector<f64>,
    pub covariance: DMatrix<f64>,
    /// The modes, as the user has them.
    pub effects: Vec<f64>,
    /// With no adjustment, and less the constants of the counts.
    pub deviance: f64,
    /// Each target's mean, and its variance before the data and given them.
    pub means: Vec<f64>,
    pub priors: Vec<f64>,
    pub variances: Vec<f64>,
    gains: Vec<f64>,
    /// A column for each target: its loadings on independent errors of β.
    pub errors: DMatrix<f64>,
}

impl Laplace {
    /// The fits of one set of counts at eight values of ψ, ready for their `moments`.
    pub fn profile(
        &self,
        counts: &[f64],
        (psi, is_adjusted): (&[Lanes], bool),
        control: Control,
    ) -> Result<(Mode<'_>, Data)> {
        let (mut mode, mut data) = (Mode::new(self), Data::default());
        self.weigh(&splat_all(counts), is_adjusted, &mut data);
        mode.move_to(psi);
        let is_found = mode.profile(&data, control)?.is_finite().any();
        is_found.then_some((mode, data)).ok_or(Error::NotConverged)
    }

    pub fn posterior(
        &self,
        counts: &[f64],
        (psi, is_adjusted): (&[f64], bool),
        control: Control,
    ) -> Result<Posterior> {
        let (mut mode, data) = self.profile(counts, (&splat_all(psi), is_adjusted), control)?;
        let (p, count) = (self.p(), self.targets.count());
        let (mut means, mut variances, mut errors) = (Vec::new(), Vec::new(), Vec::new());
        let (mut own, mut gains) = (vec![Lanes::ZERO; p], Vec::new());
        vectorised!(for t in 0..count {
            let Moments { mean, g1, gain, .. } = mode.moments(t, &mut own);
            means.push(mean.0[0]);
            variances.push(g1.0[0]);
            gains.push(gain.0[0]);
            errors.extend(own.iter().map(|error| error.0[0]));
        });
        let mut covariance = vec![Lanes::ZERO; p * p];
        invert_factor(&mut mode.information, p, &mut covariance);
        let mut effects = lane_of(&mode.solution.effects[..self.design().q()], 0);
        effects.iter_mut().for_each(|effect| *effect *= self.linear.layout.unit.sqrt());
        self.linear.layout.effects_for_user(self.design(), &mut effects);
        let score = |(row, leverage): (&Row, &f64)| {
            let failures = if self.family == Family::Binomial {
                self.family.mean(row.eta.0[0].exp())
            } else {
                0.0
            };
            f64::from(is_adjusted) * leverage * (0.5 - failures)
        };
        let mut pull = &self.rows.x
            * DVector::from_vec(mode.rows.iter().zip(&self.leverages).map(score).collect());
        let mut weighted = self.rows.x.clone();
        weighted.column_iter_mut().zip(&mode.rows).for_each(|(mut x, row)| x *= row.weight.0[0]);
        let beta_root =
            (weighted * self.rows.x.transpose()).cholesky().ok_or(Error::Separated)?.unpack();
        beta_root.solve_lower_triangular_mut(&mut pull);
        let eta = mode.rows.iter().map(|row| row.eta.0[0]).collect();

        let (mut plain, mut slopes) = (Data::default(), mode.point.phi.clone());
        self.weigh(&splat_all(counts), false, &mut plain);
        let deviance = mode.evaluate(&plain, false, &mut slopes, control)?.0 + mode.point.log_det;
        let priors = mode.priors(control)?;
        Ok(Posterior {
            psi: psi.to_vec(),
            is_adjusted,
            data,
            eta,
            beta: lane_of(&mode.beta, 0),
            beta_root,
            pull,
            covariance: DMatrix::from_vec(p, p, lane_of(&covariance, 0)),
            effects,
            deviance: deviance.0[0],
            means,
            priors: priors
                .iter()
                .zip(&gains)
                .map(|(prior, gain)| prior.0[0] * gain.powi(2))
                .collect(),
            variances,
            gains,
            errors: DMatrix::from_vec(p, count, errors),
        })
    }
}

impl Posterior {
    /// The variance of each weighted sum of the targets' η, with β known.
    pub fn sum_variances(
        &self,
        model: &Laplace,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<f64>> {
        let alone = |sum: usize| weights.row(sum).map(|(t, w)| w * w * self.variances[t]).sum();
        let mut variances: Vec<f64> = (0..weights.height()).map(alone).collect();
        let several: Vec<usize> =
            (0..weights.height()).filter(|&sum| weights.row(sum).len() > 1).collect();
        if several.is_empty() {
            return Ok(variances);
        }
        let mut mode = Mode::new(model);
        mode.start_at(self.eta.iter().copied().map(Lanes::splat));
        mode.move_to(&splat_all(&self.psi));
        mode.beta = splat_all(&self.beta);
        mode.find(&self.data, false, control)?;
        let solved = control.map(
            several.len().div_ceil(LANES),
            || mode.solution.clone(),
            |vector, chunk| {
                vector.effects.fill(Lanes::ZERO);
                for (lane, &sum) in several[chunk * LANES..].iter().take(LANES).enumerate() {
                    for (t, weight) in weights.row(sum) {
                        model.targets.z.row(t).for_each(|(effect, z)| {
                            vector.effects[effect].0[lane] += weight * self.gains[t] * z
                        });
                    }
                }
                let (effects, composites) = vector.effects.split_at_mut(model.sums.width());
                for (sum, &weight) in composites.iter().enumerate() {
                    model.sums.scatter(sum, weight, effects);
                }
                mode.unload(vector);
                Ok(mode.ldl.forward(0..vector.unknowns.len(), &mut vector.unknowns).0)
            },
        )?;
        several
            .iter()
            .zip(solved.as_flattened())
            .for_each(|(&sum, own)| variances[sum] = own.max(0.0));
        Ok(variances)
    }

    /// As `errors`, but for the errors of θ and β together (Kass and Steffey 1989). Each is half the
    /// change in a target between one standard error below and one above.
    pub fn parameter_errors(
        &self,
        model: &Laplace,
        estimator: &Estimator,
        control: Control,
    ) -> Result<DMatrix<f64>> {
        let mut search = Search::new(model, &Estimator { floor: Floor::Given(0.0), ..*estimator });
        search.data.clone_from(&self.data);
        search.mode().start_at(self.eta.iter().copied().map(Lanes::splat));
        let centre = [search.theta_near(&self.psi), splat_all(&self.beta)].concat();
        let (size, k) = (centre.len(), self.psi.len());
        let mut objective =
            |free: &[Lanes], gradient: &mut [Lanes]| search.evaluate(free, gradient, control);
        let inverse = positive_inverses(&[common_hessian(&mut objective, &centre)?]);
        let covariance = DMatrix::from_vec(size, size, lane_of(&inverse, 0)) * 2.0;
        let mut root = covariance.cholesky().ok_or(Error::NotConverged)?.unpack();
        // Where the likelihood is flat, a unit of θ is as far as its curvature tells anything.
        for mut axis in root.column_iter_mut() {
            axis /= axis.rows(0, k).amax().max(1.0);
        }
        let (mut errors, mut own) = (DMatrix::zeros(size, self.means.len()), splat_all(&self.beta));
        for first in (0..size).step_by(LANES / 2) {
            let step = |j: usize| {
                Lanes::from_fn(|lane| {
                    [1.0, -1.0][lane % 2] * root[(j, (first + lane / 2).min(size - 1))]
                })
            };
            let free: Vec<Lanes> = (0..size).map(|j| centre[j] + step(j)).collect();
            search.evaluate(&free, &mut centre.clone(), control)?;
            search.mode().inform();
            search.mode().averages = model.averages(&search.psi_at(&free[..k]), None);
            for (t, mut errors) in errors.column_iter_mut().enumerate() {
                let means = search.mode().moments(t, &mut own).mean.0;
                let halves = means.chunks(2).map(|pair| 0.5 * (pair[0] - pair[1]));
                errors.iter_mut().skip(first).zip(halves).for_each(|(error, half)| *error = half);
            }
        }
        Ok(errors)
    }

    /// A draw of β from its law given the effects, for standard normal `scores`. Its centre is one
    /// more Newton step away from separation, so that the draws span what such counts leave open.
    pub fn vary_beta(&self, scores: &mut [Lanes]) {
        for lane in 0..LANES {
            let mut own = DVector::from_vec(lane_of(scores, lane)) + &self.pull;
            self.beta_root.tr_solve_lower_triangular_mut(&mut own);
            (0..scores.len()).for_each(|j| scores[j].0[lane] = self.beta[j] + own[j]);
        }
    }
}
