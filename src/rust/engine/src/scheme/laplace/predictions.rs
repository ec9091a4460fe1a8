//! Each target's rate given the counts, at the fitted parameters.

use super::LaplaceScheme;
use crate::control::Control;
use crate::error::Result;
use crate::math::curve::Curve;
use crate::math::hermite::MOST_PAIRS;
use crate::math::lanes::{interleave, splat_all, LANES};
use crate::math::rows::Rows;
use crate::model::counts::Family;
use crate::model::laplace::Posterior;
use crate::replicate::Replicates;
use crate::scheme::rates::Pooled;
use crate::scheme::{Fitted, Normal, Predictions, Predictor, Rule};
use crate::transform::Transform;
use nalgebra::DVector;
use std::sync::Arc;

/// The bagged estimate averages over this many of the replicates' parameters.
const BAGGED: usize = 64;

pub struct Solved {
    family: Family,
    pub posterior: Posterior,
    /// The mean and SD of each target's rate, with β known.
    rates: Vec<(f64, f64)>,
}

impl Solved {
    pub fn new(posterior: Posterior, family: Family) -> Self {
        let count = posterior.variances.len();
        let of_eight = |first: usize| {
            let targets = std::array::from_fn(|lane| (first + lane).min(count - 1));
            let (means, sds) = posterior.marginal(family, targets).rate(MOST_PAIRS);
            means.0.into_iter().zip(sds.0)
        };
        let rates = (0..count).step_by(LANES).flat_map(of_eight).take(count).collect();
        Solved { rates, posterior, family }
    }

    /// A target's η as a function of its pivot.
    pub fn quantiles(&self, t: usize, is_beta_known: bool) -> Curve {
        match is_beta_known {
            true => self.posterior.marginal(self.family, [t; LANES]).quantiles(),
            false => self.posterior.law(self.family, t).quantiles(),
        }
    }

    /// Whether a target's law is too wide to have quantiles. The first test only saves time.
    pub fn overflows(&self, t: usize) -> bool {
        self.unit(t).exp().is_infinite() && self.quantiles(t, false).scores.len() < 2
    }

    fn g2(&self, t: usize) -> f64 {
        self.posterior.errors.column(t).norm_squared()
    }

    /// The mean square of a target's rate about its estimate, with β's error too.
    fn square(&self, t: usize) -> f64 {
        let (mean, sd) = self.posterior.law(self.family, t).rate(MOST_PAIRS);
        (mean.0[0] - self.rates[t].0).powi(2) + sd.0[0].powi(2)
    }

    /// The SD of a target's η. It has β's error too, so that it is never zero.
    pub fn unit(&self, t: usize) -> f64 {
        (self.posterior.variances[t] + self.g2(t)).sqrt()
    }
}

pub struct Conditional<'a> {
    scheme: &'a LaplaceScheme,
    pooled: &'a Pooled,
    fitted: &'a Fitted,
    solved: Arc<Solved>,
}

impl<'a> Conditional<'a> {
    pub fn new(scheme: &'a LaplaceScheme, fitted: &'a Fitted, control: Control) -> Result<Self> {
        let solved = scheme.solved_at(fitted, control)?;
        Ok(Conditional { scheme, pooled: &scheme.pooled, fitted, solved })
    }

    fn link(&self) -> Transform {
        self.scheme.data.model.family.link()
    }

    /// The variance from counting a target's unsampled units.
    fn noise(&self, t: usize) -> f64 {
        let (rate, sd) = self.solved.rates[t];
        self.pooled.noise(t, rate, sd * sd)
    }

    fn estimate(&self, t: usize) -> f64 {
        self.pooled.with_sample(t, self.solved.rates[t].0)
    }

    /// The squared unit of each sum of targets, by the delta method.
    pub fn sum_variances(&self, rule: Rule, weights: &Rows, control: Control) -> Result<Vec<f64>> {
        let (pooled, data, posterior) = (self.pooled, &self.scheme.data, &self.solved.posterior);
        if rule.is_direct() {
            return Ok(pooled.direct_variances(weights));
        }
        let slope = |t: usize| match (self.solved.rates[t], posterior.variances[t]) {
            ((_, sd), variance) if variance > 1e-12 => sd / variance.sqrt(),
            ((rate, _), _) => self.link().slope_at(rate),
        };
        let slopes = Rows::diagonal((0..pooled.direct.len()).map(|t| pooled.part(t) * slope(t)));
        let of_predictors = weights.checked_product(&slopes, control)?;
        let all_errors = (rule == Rule::Mspe)
            .then(|| posterior.parameter_errors(&data.model, &self.fitted.estimator, control))
            .transpose()?;
        let errors = all_errors.as_ref().unwrap_or(&posterior.errors);
        let mut variances = posterior.sum_variances(&data.model, &of_predictors, control)?;
        for (sum, variance) in variances.iter_mut().enumerate() {
            *variance += weights.row(sum).map(|(t, w)| w * w * self.noise(t)).sum::<f64>();
            if !matches!(rule, Rule::PlugIn(_)) {
                let mut total = DVector::zeros(errors.nrows());
                of_predictors.row(sum).for_each(|(t, w)| total.axpy(w, &errors.column(t), 1.0));
                *variance += total.norm_squared();
            }
        }
        Ok(variances)
    }
}

impl Predictions for Conditional<'_> {
    fn by(&self, rule: Rule, control: Control) -> Result<Box<dyn Predictor + '_>> {
        let estimates = match rule {
            Rule::Pivot(_) | Rule::PlugIn(_) => {
                let is_beta_known = matches!(rule, Rule::PlugIn(_));
                return Ok(Box::new(OnLink { of: self, is_beta_known }));
            }
            Rule::Mspe => (0..self.solved.rates.len()).map(|t| self.estimate(t)).collect(),
            Rule::Direct | Rule::Sampling => self.pooled.direct.clone(),
        };
        let variances = self.sum_variances(rule, &Rows::identity(estimates.len()), control)?;
        Ok(Box::new(Normal::new(estimates, variances, |_| self.link())))
    }

    fn direct(&self, t: usize) -> f64 {
        self.pooled.direct[t]
    }

    fn bagged(&self, replicates: &Replicates, control: Control) -> Result<Vec<f64>> {
        let (data, mut estimates) = (&self.scheme.data, replicates.parameters());
        estimates.truncate(BAGGED);
        let (mut means, mut errors) =
            (vec![0.0; self.solved.rates.len()], splat_all(&self.solved.posterior.beta));
        for chunk in estimates.chunks(LANES) {
            let psi = (&interleave(chunk)[..], self.solved.posterior.is_adjusted);
            let mode = data.model.profile(&data.counts, psi, control)?.0;
            for (t, mean) in means.iter_mut().enumerate() {
                let rates = mode.moments(t, &mut errors).rate(data.model.family);
                *mean += rates.0[..chunk.len()].iter().sum::<f64>() / estimates.len() as f64;
            }
        }
        Ok(means
            .into_iter()
            .enumerate()
            .map(|(t, rate)| self.pooled.with_sample(t, rate))
            .collect())
    }

    fn variances(&self, t: usize) -> [f64; 3] {
        [self.solved.posterior.priors[t], self.solved.posterior.variances[t], self.solved.g2(t)]
    }
}

/// A target's rate is the inverse link of η's quantile at the pivot. Its population's own
/// randomness is left to [`sums`](crate::scheme::sums).
struct OnLink<'a> {
    of: &'a Conditional<'a>,
    is_beta_known: bool,
}

impl Predictor for OnLink<'_> {
    fn estimate(&self, t: usize) -> f64 {
        self.of.estimate(t)
    }

    fn value(&self, t: usize, pivot: f64) -> f64 {
        let eta = self.of.solved.quantiles(t, self.is_beta_known).value(pivot);
        self.of.pooled.with_sample(t, self.of.link().back(eta))
    }

    fn pivot(&self, t: usize, value: f64) -> f64 {
        let rate = (value - self.of.pooled.with_sample(t, 0.0)) / self.of.pooled.part(t);
        self.of.solved.quantiles(t, self.is_beta_known).score(self.of.link().forward(rate))
    }

    fn se(&self, t: usize, mean_square: Option<f64>) -> f64 {
        let (part, noise) = (self.of.pooled.part(t), self.of.noise(t));
        let solved = &self.of.solved;
        let square = mean_square.map_or(solved.rates[t].1.powi(2), |own| own * solved.square(t));
        (part * part * square + noise).sqrt()
    }
}
