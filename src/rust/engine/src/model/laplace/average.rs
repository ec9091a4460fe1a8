//! A rate averaged over effects that vary among the units that a target stands for.

use super::Laplace;
use crate::design::Composites;
use crate::math::hermite;
use crate::math::lanes::Lanes;
use crate::math::normal::density;
use crate::math::rows::Rows;
use crate::model::counts::Family;

/// Pairs of Gauss-Hermite nodes. A logit then errs by under 0.001 for an SD of up to 2.
const PAIRS: usize = 6;

/// Takes a linear predictor to that of its mean rate.
struct Average {
    /// For a binomial, each node's factor on the odds and its weight.
    nodes: Vec<(Lanes, f64)>,
    /// For a Poisson, half the variance.
    shift: Lanes,
}

/// One for all the targets, or one for each composite. The default leaves a predictor as it is.
#[derive(Default)]
pub struct Averages<'a> {
    each: Vec<Average>,
    of_rows: Option<&'a Rows>,
}

impl Laplace {
    /// The mean of an area's clusters is in its predictor, and its units vary only about that: by as
    /// much as these true `effects` do, or else by as much as is expected.
    pub fn averages(&self, psi: &[Lanes], effects: Option<&[Lanes]>) -> Averages<'_> {
        let of_term = |term: usize| psi[self.design().terms[term].covariance.start];
        let total = self.averaged.iter().fold(Lanes::ZERO, |sum, &term| sum + of_term(term));
        let Composites { of_rows, sums, term, rests } = &self.composites;
        if rests.is_empty() {
            let each = self.averaged.iter().take(1).map(|_| Average::new(self.family, total));
            return Averages { each: each.collect(), of_rows: None };
        }
        let variance = of_term(*term);
        let of_area = |(area, &rest): (usize, &f64)| {
            let excess = match effects {
                None => -variance * sums.row(area).map(|(_, share)| share * share).sum::<f64>(),
                Some(v) => {
                    let mean = sums.dot_lanes(area, v);
                    let add =
                        |sum, (j, share): (usize, f64)| sum + (v[j] * v[j] - variance) * share;
                    sums.row(area).fold(-mean * mean, add)
                }
            };
            Average::new(self.family, (total + excess - variance * rest).max(Lanes::ZERO))
        };
        Averages { each: rests.iter().enumerate().map(of_area).collect(), of_rows: Some(of_rows) }
    }
}

impl Averages<'_> {
    /// A target's new predictor, and its slope in the old.
    #[inline(always)]
    pub fn of(&self, t: usize, eta: Lanes) -> (Lanes, Lanes) {
        let area = self.of_rows.and_then(|rows| rows.row(t).next()).map_or(0, |entry| entry.0);
        match self.each.get(area) {
            None => (eta, Lanes::ONE),
            Some(own) if own.nodes.is_empty() => (eta + own.shift, Lanes::ONE),
            Some(own) => own.of_logit(eta),
        }
    }
}

impl Average {
    fn new(family: Family, variance: Lanes) -> Self {
        if family == Family::Poisson {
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
