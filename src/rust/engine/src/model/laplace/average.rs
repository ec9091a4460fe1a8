//! A rate averaged over effects that vary among the units that a target stands for.

use super::Laplace;
use crate::math::hermite;
use crate::math::lanes::Lanes;
use crate::math::normal::density;
use crate::model::counts::Family;

/// Pairs of Gauss-Hermite nodes. A logit then errs by under 0.001 for an SD of up to 2.
const PAIRS: usize = 6;

/// Takes a linear predictor to that of its mean rate.
#[derive(Clone, Default)]
pub struct Average {
    /// For a binomial, each node's factor on the odds and its weight.
    nodes: Vec<(Lanes, f64)>,
    /// For a Poisson, half the variance.
    shift: Lanes,
}

impl Laplace {
    pub fn average(&self, psi: &[Lanes]) -> Average {
        let variance = |sum, &term: &usize| sum + psi[self.design().terms[term].covariance.start];
        let variance = self.averaged.iter().fold(Lanes::ZERO, variance);
        if self.averaged.is_empty() || self.family == Family::Poisson {
            return Average { nodes: Vec::new(), shift: variance * 0.5 };
        }
        let hermite::Rule { centre, pairs } = hermite::rule(PAIRS);
        let pair = |&(z, weight): &(f64, f64)| {
            [z, -z].map(|z| ((variance.sqrt() * z).exp(), weight * density(z) / density(0.0)))
        };
        Average {
            nodes: pairs.iter().flat_map(pair).chain([(Lanes::ONE, *centre)]).collect(),
            shift: Lanes::ZERO,
        }
    }
}

impl Average {
    /// The new predictor, and its slope in the old.
    #[inline(always)]
    pub fn of(&self, eta: Lanes) -> (Lanes, Lanes) {
        if self.nodes.is_empty() {
            (eta + self.shift, Lanes::ONE)
        } else {
            self.of_logit(eta)
        }
    }

    #[inline(never)]
    fn of_logit(&self, eta: Lanes) -> (Lanes, Lanes) {
        vectorised!({
            let (odds, [mut successes, mut failures, mut slope]) = (eta.exp(), [Lanes::ZERO; 3]);
            for &(factor, weight) in &self.nodes {
                let failure = (odds * factor + 1.0).recip();
                let success = odds * factor * failure * weight;
                successes += success;
                failures += failure * weight;
                slope += success * failure;
            }
            ((successes / failures).ln(), slope / (successes * failures))
        })
    }
}
