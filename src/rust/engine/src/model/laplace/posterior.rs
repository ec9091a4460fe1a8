//! The data's own fit at one ψ: its targets' laws, and their errors from the parameters.

use super::fit::Search;
use super::mode::{Mode, Row};
use super::moments::NO_SHARE;
use super::{Data, Laplace, Marginal, Moments};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::bfgs::{common_hessian, positive_inverses};
use crate::estimate::{Estimator, Floor};
use crate::math::lanes::{dot, lane_of, splat_all, Lanes, LANES};
use crate::math::rows::Rows;
use crate::math::small::invert_factor;
use crate::model::counts::Family;
use crate::model::sparse::deviance::Kernel;
use nalgebra::{DMatrix, DVector};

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
    /// Each target's mode and mean, its variance before the data and given them, and its `share`.
    modes: Vec<f64>,
    means: Vec<f64>,
    pub priors: Vec<f64>,
    pub variances: Vec<f64>,
    shares: Vec<f64>,
    gains: Vec<f64>,
    /// What sets each target's law with β's error.
    laws: Vec<[f64; 4]>,
    /// For a [`Total`](super::Total): the same for each row, the rows' W, and the pooled law.
    pub(super) rows: Vec<[f64; 4]>,
    pub(super) weights: Vec<f64>,
    pub(super) pooled: Marginal,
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
        mode.meet_total(counts);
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
        let [mut modes, mut means, mut variances, mut shares, mut gains, mut errors] =
            [(); 6].map(|()| Vec::new());
        // A target's loadings on this, over its g2, are the counts' share in the precision of its β.
        let [mut own, mut third] = [(); 2].map(|()| vec![Lanes::ZERO; p]);
        for (i, row) in mode.rows.iter().enumerate() {
            let weight = row.weight * mode.moments_of(&self.rows, i, &mut own).g2;
            third.iter_mut().zip(&own).for_each(|(sum, &error)| *sum += weight * error);
        }
        let law_of = |moments: Moments, errors: &[Lanes]| {
            moments.with_skewed_beta(self.family, dot(errors, &third) * moments.gain / moments.g2)
        };
        let mut laws = Vec::with_capacity(count);
        vectorised!(for t in 0..count {
            let moments = mode.moments(t, &mut own);
            let Moments { mode, mean, g1, share, gain, .. } = moments;
            laws.push(law_of(moments, &own));
            modes.push(mode.0[0]);
            shares.push(share.0[0]);
            means.push(mean.0[0]);
            variances.push(g1.0[0]);
            gains.push(gain.0[0]);
            errors.extend(own.iter().map(|error| error.0[0]));
        });
        let of_row = |i: usize| {
            let row = mode.moments_of(&self.rows, i, &mut own);
            law_of(
                Moments { mode: row.mode + mode.level, mean: row.mean + mode.level, ..row },
                &own,
            )
        };
        let (rows, pooled) = ((0..self.rows.count()).map(of_row).collect(), mode.pooled(&data));
        let mut covariance = vec![Lanes::ZERO; p * p];
        invert_factor(&mut mode.information, p, &mut covariance);
        let mut effects = lane_of(&mode.solution.effects[..self.design().q()], 0);
        effects.iter_mut().for_each(|effect| *effect *= self.linear.layout.unit.sqrt());
        self.linear.layout.effects_for_user(self.design(), &mut effects);
        let score = |(row, leverage): (&Row, &f64)| {
            let expected = self.family.added_trials() * self.family.mean(row.eta.0[0].exp());
            f64::from(is_adjusted) * leverage * (0.5 - expected)
        };
        let mut pull = &self.rows.x
            * DVector::from_vec(mode.rows.iter().zip(&self.leverages).map(score).collect());
        let mut weighted = self.rows.x.clone();
        weighted.column_iter_mut().zip(&mode.rows).for_each(|(mut x, row)| x *= row.weight.0[0]);
        let beta_root =
            (weighted * self.rows.x.transpose()).cholesky().ok_or(Error::Separated)?.unpack();
        beta_root.solve_lower_triangular_mut(&mut pull);
        let (eta, weights) = mode.rows.iter().map(|row| (row.eta.0[0], row.weight.0[0])).unzip();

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
            modes,
            means,
            priors: priors
                .iter()
                .zip(&gains)
                .map(|(prior, gain)| prior.0[0] * gain.powi(2))
                .collect(),
            variances,
            shares,
            gains,
            laws,
            rows,
            weights,
            pooled,
            errors: DMatrix::from_vec(p, count, errors),
        })
    }
}

impl Posterior {
    /// How far a target's η moves with the level.
    pub fn follows_level(&self, t: usize) -> f64 {
        f64::from(self.shares[t] > NO_SHARE) * self.gains[t]
    }

    /// The laws of eight `targets`, with β known.
    pub fn marginal(&self, family: Family, targets: [usize; LANES]) -> Marginal {
        let moments = [&self.modes, &self.means, &self.variances, &self.shares]
            .map(|values| Lanes(targets.map(|t| values[t])));
        vectorised!(Marginal::new(family, moments))
    }

    /// One target's law with β's error too.
    pub fn law(&self, family: Family, t: usize) -> Marginal {
        vectorised!(Marginal::new(family, self.laws[t].map(Lanes::splat)))
    }

    /// A search that starts at this fit.
    pub fn mode<'a>(&self, model: &'a Laplace) -> Mode<'a> {
        let mut mode = Mode::new(model);
        mode.start_at(self.eta.iter().copied().map(Lanes::splat));
        mode.move_to(&splat_all(&self.psi));
        mode.beta = splat_all(&self.beta);
        mode
    }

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
        let mut mode = self.mode(model);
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
                for (sum, &weight) in composites.iter().enumerate().take(model.sums.height()) {
                    model.sums.scatter(sum, weight, effects);
                }
                Ok(mode.variance_of(vector).0)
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
