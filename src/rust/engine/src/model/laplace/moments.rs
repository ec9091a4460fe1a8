//! The targets' linear predictors given the counts: the moments that set each one's [`Marginal`].

use super::marginal::SLIGHT_SKEW;
use super::mode::{Mode, ROUGH};
use super::{Data, Loadings, Marginal};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::bfgs::{minimise, Idle};
use crate::math::columns::column;
use crate::math::lanes::{dot, Lanes};
use crate::math::small::{invert_factor, solve_factor};
use crate::model::counts::Family;
use crate::model::sparse::deviance::Kernel;
use crate::model::sparse::fit::FIT_TOLERANCE;

/// A rate in a refit is a sum over this many pairs of nodes.
const REFIT_PAIRS: usize = 3;
/// A smaller `share` is rounding: no count bears on the target.
pub(super) const NO_SHARE: f64 = 1e-13;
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
    pub(super) fn with_skewed_beta(&self, family: Family, share: Lanes) -> [f64; 4] {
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
    pub(super) fn profile(&mut self, data: &Data, control: Control) -> Result<Lanes> {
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
