//! The law of a count, with its canonical link: log p(k | η) = kη − n b(η) + a constant, for n trials.
//!
//! Every formula is an exhaustive `match`, so that a new family does not compile without it.

use crate::math::lanes::Lanes;
use crate::math::random::Stream;
use crate::transform::Transform;
use rand::Rng;
use rand_distr::{Binomial, Poisson};
use statrs::function::gamma::ln_gamma;

#[derive(Clone, Copy)]
pub enum Family {
    Binomial,
    Poisson,
}

impl Family {
    pub fn link(self) -> Transform {
        match self {
            Family::Binomial => Transform::Logit,
            Family::Poisson => Transform::Log,
        }
    }

    /// b(η). The `odds` are the exponential of η.
    #[inline(always)]
    pub fn cumulant(self, odds: Lanes) -> Lanes {
        match self {
            Family::Binomial => (odds + 1.0).ln(),
            Family::Poisson => odds,
        }
    }

    /// The rise in b when the odds are multiplied by `factor`.
    #[inline(always)]
    pub fn cumulant_rise(self, odds: Lanes, factor: Lanes) -> Lanes {
        match self {
            Family::Binomial => ((odds * factor + 1.0) / (odds + 1.0)).ln(),
            Family::Poisson => odds * (factor - 1.0),
        }
    }

    /// b' and b'': the mean and variance of one trial, or of one unit of exposure.
    #[inline(always)]
    pub fn moments(self, odds: Lanes) -> (Lanes, Lanes) {
        match self {
            Family::Binomial => {
                let failure = (odds + 1.0).recip();
                (odds * failure, odds * failure * failure)
            }
            Family::Poisson => (odds, odds),
        }
    }

    /// The slope in η of the log of the variance.
    #[inline(always)]
    pub fn skew(self, mean: Lanes) -> Lanes {
        match self {
            Family::Binomial => Lanes::ONE - mean * 2.0,
            Family::Poisson => Lanes::ONE,
        }
    }

    /// The mean rate for a normal linear predictor, by three-point quadrature.
    pub fn mean_rate(self, mean: Lanes, variance: Lanes) -> Lanes {
        let (step, at) = ((variance * 3.0).sqrt(), |eta: Lanes| self.moments(eta.exp()).0);
        (at(mean - step) + at(mean) * 4.0 + at(mean + step)) / 6.0
    }

    pub fn mean(self, odds: f64) -> f64 {
        match self {
            Family::Binomial => 1.0 / (1.0 + 1.0 / odds),
            Family::Poisson => odds,
        }
    }

    pub fn variance(self, mean: f64) -> f64 {
        match self {
            Family::Binomial => mean * (1.0 - mean),
            Family::Poisson => mean,
        }
    }

    /// The trials that Firth's adjustment adds with each half of an event.
    pub fn added_trials(self) -> f64 {
        match self {
            Family::Binomial => 1.0,
            Family::Poisson => 0.0,
        }
    }

    /// A count from `trials` at this mean for each.
    pub fn draw(self, trials: f64, mean: f64, stream: &mut Stream) -> f64 {
        match self {
            Family::Binomial => draw_binomial(trials, mean, stream),
            Family::Poisson => {
                Poisson::new(trials * mean).map_or(trials * mean, |law| stream.sample(law))
            }
        }
    }

    /// The log likelihood's part that no parameter enters.
    pub fn constant(self, count: f64, trials: f64) -> f64 {
        match self {
            Family::Binomial => {
                ln_gamma(trials + 1.0) - ln_gamma(count + 1.0) - ln_gamma(trials - count + 1.0)
            }
            Family::Poisson => count * trials.ln() - ln_gamma(count + 1.0),
        }
    }
}

/// A fraction of a trial is met by scaling a draw from the whole number above or below, chosen so
/// that the variance is right.
fn draw_binomial(trials: f64, mean: f64, stream: &mut Stream) -> f64 {
    let fewer = trials.floor().max(1.0);
    let rounds_up =
        trials > fewer && stream.random::<f64>() < (trials - fewer) * (fewer + 1.0) / trials;
    let whole = fewer + f64::from(rounds_up);
    let count = match whole == 1.0 {
        true => f64::from(stream.random::<f64>() < mean),
        false => Binomial::new(whole as u64, mean).map_or(0.0, |law| stream.sample(law) as f64),
    };
    count * (trials / whole)
}
