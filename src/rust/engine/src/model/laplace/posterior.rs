//! The targets' linear predictors given the counts: the moments that set each one's [`Marginal`].

use super::fit::Search;
use super::marginal::SLIGHT_SKEW;
use super::mode::{Mode, Row, ROUGH};
use super::{Data, Laplace, Loadings, Marginal};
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

/// A rate in a refit is a sum over this many pairs of nodes.
const REFIT_PAIRS: usize = 3;
/// A smaller `share` is rounding: no count bears on the target.
const NO_SHARE: f64 = 1e-13;
/// Newton's method for β ends with a step under this length, or after so many.
const SHORT_BETA_STEP: f64 = 0.05;
const MOST_BETA_STEPS: usize = 10;

/// One target's η in eight fits.
#[derive(Clone, Copy)]
pub struct Moments {
    pub mode: Lanes,
    pub mean: Lanes,
    /// Its variance with β known, and what estimating β adds.
    pub g1: Lanes,
    pub g2: Lanes,
    /// The counts' share in its precision 1 / g1, which is by how much that rises if they weigh twice.
    pub share: Lanes,
    /// Its slope in its effects, which is under 1 if it is an average of rates.
    pub gain: Lanes,
}

impl Moments {
    /// With β known.
    pub(super) fn marginal(self, family: Family) -> Marginal {
        Marginal::new(family, [self.mode, self.mean, self.g1, self.share])
    }

    /// The mean rate with β known.
    pub fn rate(self, family: Family) -> Lanes {
        self.marginal(family).rate(REFIT_PAIRS).0
    }

    /// Whether a normal law would serve badly in any of the fits.
    #[inline(always)]
    pub(super) fn is_skewed(&self) -> bool {
        let square = self.share * self.share * (self.g1 + self.g2);
        (!square.below(Lanes::splat(SLIGHT_SKEW * SLIGHT_SKEW))).any()
    }

    /// With β's error too.
    #[inline(always)]
    pub(super) fn with_beta(&self, family: Family) -> Marginal {
        Marginal::new(family, [self.mode, self.mean, self.g1 + self.g2, self.share])
    }

    /// What sets the data's own law with β's error. That error too takes the shape of the counts'
    /// likelihood, by its `share`, which matters where a category has next to no events.
    fn with_skewed_beta(&self, family: Family, share: Lanes) -> [f64; 4] {
        let share = share.is_finite().select(share, Lanes::ZERO).max(Lanes::ZERO).min(Lanes::ONE);
        let (variance, skew) = (self.g1 + self.g2, family.skew(family.moments(self.mode.exp()).0));
        let part = (self.g2 / variance) * (self.g2 / variance);
        let mean = self.mean - skew * share * self.g2 * 0.5;
        [self.mode, mean, variance, self.share + (share - self.share) * part].map(|own| own.0[0])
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

    /// The same with β at its best for this ψ, by Newton's steps from the start. The last is so short
    /// that all else follows it in a line. A target's average takes in any true `effects`.
    pub fn condition_on_psi(
        &mut self,
        data: &Data,
        psi: &[Lanes],
        effects: Option<&[Lanes]>,
        control: Control,
    ) -> Result<()> {
        self.move_to(psi);
        self.averages = self.model.averages(psi, effects);
        self.tolerance = ROUGH;
        for _ in 0..MOST_BETA_STEPS {
            self.locate(data, control)?;
            self.sum_rows(data);
            let mut step = self.beta_step(&self.beta_slopes);
            // A unit of β moves a typical trial's η by 1.
            let length = dot(&step, &step).sqrt() * 0.5;
            let factor =
                length.is_finite().select(-(length.max(Lanes::ONE) * 2.0).recip(), Lanes::ZERO);
            step.iter_mut()
                .for_each(|own| *own = own.is_finite().select(*own * factor, Lanes::ZERO));
            self.beta.iter_mut().zip(&step).for_each(|(beta, &step)| *beta += step);
            let mut effects = std::mem::take(&mut self.solution.effects);
            self.follow_beta(&step, &mut effects);
            self.solution.effects = effects;
            if !Lanes::splat(SHORT_BETA_STEP).below(length).any() {
                break;
            }
        }
        self.double(control)
    }

    fn settle(&mut self, data: &Data, control: Control) -> Result<()> {
        self.locate(data, control)?;
        self.double(control)
    }

    /// Sets all that `moments` need, but for the `doubled` covariances.
    fn locate(&mut self, data: &Data, control: Control) -> Result<()> {
        self.find(data, false, control)?;
        self.invert(control)?;
        self.cover_composites();
        self.model.shrunk.iter().for_each(|shrunk| self.cover_shrunk(shrunk));
        self.solve_adjoint();
        self.inform();
        Ok(())
    }

    fn double(&mut self, control: Control) -> Result<()> {
        std::mem::swap(&mut self.covariances, &mut self.doubled);
        self.cover(2.0, control)?;
        self.model.shrunk.iter().for_each(|shrunk| self.cover_shrunk(shrunk));
        std::mem::swap(&mut self.covariances, &mut self.doubled);
        Ok(())
    }

    /// Sets the covariances for counts that weigh so many `times` as much. The factor is spent.
    fn cover(&mut self, times: f64, control: Control) -> Result<()> {
        self.sums.iter_mut().for_each(|sum| *sum = *sum * times);
        self.factor(control)?;
        self.invert(control)?;
        self.cover_composites();
        Ok(())
    }

    /// Leaves in `errors` the target's loadings on p independent standard errors of β.
    #[inline(always)]
    pub fn moments(&self, t: usize, errors: &mut [Lanes]) -> Moments {
        let Moments { mode, mean, g1, g2, share, .. } =
            self.moments_of(&self.model.targets, t, errors);
        let level = Lanes::splat(NO_SHARE).below(share).select(self.level, Lanes::ZERO);
        let (average, gain) = self.averages.of(t, mean + level);
        for error in errors.iter_mut() {
            *error *= gain;
        }
        let (mode, square) = (average + (mode - mean) * gain, gain * gain);
        Moments { mode, mean: average, g1: g1 * square, g2: g2 * square, share, gain }
    }

    /// The same for any of the `rows`, with no level and no average.
    #[inline(always)]
    pub(super) fn moments_of(&self, rows: &Loadings, i: usize, errors: &mut [Lanes]) -> Moments {
        for ((error, direction), &x) in
            errors.iter_mut().zip(&self.directions).zip(column(&rows.x, i))
        {
            *error = Lanes::splat(x) - rows.z.dot_lanes(i, direction);
        }
        solve_factor(&self.information, errors);
        let mode = rows.fixed(i, &self.beta) + rows.z.dot_lanes(i, &self.solution.effects);
        let mean = mode - rows.z.dot_lanes(i, &self.adjoint.effects) * 0.5;
        let g1 = rows.pairs.dot_lanes(i, &self.covariances).max(Lanes::ZERO);
        let share = Lanes::ZERO.max(g1 / rows.pairs.dot_lanes(i, &self.doubled) - 1.0);
        Moments {
            mode,
            mean,
            g1,
            g2: dot(errors, errors),
            share: share.min(Lanes::ONE),
            gain: Lanes::ONE,
        }
    }

    /// The variances of the targets' random parts before the data, with no shrunk coefficients. It
    /// leaves no `moments`.
    pub fn priors(&mut self, control: Control) -> Result<Vec<Lanes>> {
        self.cover(0.0, control)?;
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
