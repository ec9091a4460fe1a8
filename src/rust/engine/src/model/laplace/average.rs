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
enum Average {
    /// Under a log link it rises by half the variance.
    Shift(Lanes),
    /// Each node's factor on the odds, and its weight.
    Logit(Vec<(Lanes, f64)>),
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
            let each = self.averaged.iter().take(1).map(|_| self.family.average(total));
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
            self.family.average((total + excess - variance * rest).max(Lanes::ZERO))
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
            Some(Average::Shift(shift)) => (eta + *shift, Lanes::ONE),
            Some(Average::Logit(nodes)) => mean_logit(nodes, eta),
        }
    }
}

impl Family {
    fn average(self, variance: Lanes) -> Average {
        match self {
            Family::Binomial => Average::Logit(nodes(variance)),
            Family::Poisson => Average::Shift(variance * 0.5),
        }
    }
}

fn nodes(variance: Lanes) -> Vec<(Lanes, f64)> {
    let hermite::Rule { centre, pairs } = hermite::rule(PAIRS);
    let pair = |&(z, weight): &(f64, f64)| {
        [z, -z].map(|z| ((variance.sqrt() * z).exp(), weight * density(z) / density(0.0)))
    };
    pairs.iter().flat_map(pair).chain([(Lanes::ONE, *centre)]).collect()
}

#[inline(never)]
fn mean_logit(nodes: &[(Lanes, f64)], eta: Lanes) -> (Lanes, Lanes) {
    vectorised!({
        let (odds, [mut successes, mut failures, mut slope]) = (eta.exp(), [Lanes::ZERO; 3]);
        for &(factor, weight) in nodes {
            let failure = (odds * factor + 1.0).recip();
            let success = odds * factor * failure * weight;
            successes += success;
            failures += failure * weight;
            slope += success * failure;
        }
        ((successes / failures).ln(), slope / (successes * failures))
    })
}
