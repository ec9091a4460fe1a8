//! Moving the areas of a group until their weighted mean is a given figure.
//!
//! Each area takes a share of the gap in proportion to its weight times its prediction variance.
//! The moves are made on the link's scale, so that no area leaves its range.

use crate::error::{Error, Result};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::transform::Transform;
use rand::Rng;
use rand_distr::StandardNormal;

/// The stream of the outside figures' errors.
const FIGURES: usize = 41;

/// An estimate at the end of its range has no slope on the link's scale, and would take all of the
/// move. So a slope counts as at least this share of the estimate's SD.
const LEAST_SLOPE: f64 = 1e-3;

pub struct Benchmark {
    /// Each group's areas, with weights that add up to 1. An area is in one group at most.
    pub weights: Rows,
    /// With none, the figures are the means of the areas' direct estimates.
    pub outside: Option<Figures>,
    /// If those figures were published from the same survey, the areas' weights in them.
    pub survey: Option<Rows>,
}

impl Benchmark {
    /// The weights of the areas' direct estimates in the figures, unless those are independent.
    pub fn direct_weights(&self) -> Option<&Rows> {
        match self.outside {
            Some(_) => self.survey.as_ref(),
            None => Some(&self.weights),
        }
    }
}

pub struct Figures {
    pub values: Vec<f64>,
    pub variances: Vec<f64>,
}

impl Figures {
    /// Each group's error in one survey or replicate.
    pub fn errors(&self, key: Key, index: usize) -> Vec<f64> {
        let mut stream = key.child(FIGURES).child(index).stream();
        self.variances.iter().map(|v| v.sqrt() * stream.sample::<f64, _>(StandardNormal)).collect()
    }
}

/// A benchmark, with how it shares out its gaps for one fit.
pub struct Sharing<'a> {
    pub benchmark: &'a Benchmark,
    /// That of each group's areas.
    links: Vec<Transform>,
    /// Each area's move for a gap of 1 in its group, to first order. A column for each group.
    pub shares: Rows,
    /// The same on the link's scale, in the order of the weights, and at most 1 in each group.
    rates: Vec<Vec<f64>>,
}

impl<'a> Sharing<'a> {
    pub fn new(
        benchmark: &'a Benchmark,
        link: impl Fn(usize) -> Transform,
        estimates: &[f64],
        variances: &[f64],
    ) -> Result<Self> {
        let (weights, mut rates, mut links) = (&benchmark.weights, Vec::new(), Vec::new());
        let mut shares = Rows::new(weights.width());
        for group in 0..weights.height() {
            let total: f64 = weights.row(group).map(|(area, w)| w * w * variances[area]).sum();
            if total.is_nan() || total <= 0.0 {
                return Err(Error::NothingToAdjust { group });
            }
            shares.push(weights.row(group).map(|(area, w)| (area, w * variances[area] / total)));
            links.extend(weights.row(group).next().map(|(area, _)| link(area)));
            let rate = |(area, share): (usize, f64)| match share > 0.0 {
                true => {
                    let least = LEAST_SLOPE * variances[area].sqrt();
                    share / link(area).slope_at(estimates[area]).max(least)
                }
                false => 0.0,
            };
            let most = shares.row(group).map(rate).fold(0.0, f64::max);
            rates.push(shares.row(group).map(|entry| rate(entry) / most).collect());
        }
        Ok(Sharing { benchmark, links, shares: shares.transpose(), rates })
    }

    /// Brings the `values` of all areas as near to the figures as their range allows. Gives the
    /// first group whose figure is out of reach.
    pub fn meet(&self, figures: &[f64], values: &mut [f64]) -> Option<usize> {
        let missed = |&group: &usize| !self.meet_one(group, figures[group], values);
        (0..figures.len()).filter(missed).min()
    }

    /// Newton's method on the size of the moves, within a bracket.
    fn meet_one(&self, group: usize, figure: f64, values: &mut [f64]) -> bool {
        let (link, areas) = (self.links[group], self.benchmark.weights.row(group));
        let starts: Vec<f64> =
            areas.clone().map(|(area, _)| link.forward(link.within_range(values[area]))).collect();
        let (mut size, mut low, mut high) = (0.0, f64::NEG_INFINITY, f64::INFINITY);
        for _ in 0..80 {
            let (mut excess, mut slope, mut scale) = (-figure, 0.0, 0.0);
            for (((area, weight), start), rate) in
                areas.clone().zip(&starts).zip(&self.rates[group])
            {
                if *rate > 0.0 {
                    values[area] = link.back(start + size * rate);
                    slope += weight * rate * link.slope_at(values[area]);
                }
                excess += weight * values[area];
                scale += weight * values[area].abs();
            }
            // Rounding, in a sum of this many terms.
            if excess.abs()
                <= 1e-15
                    * (8.0 + (starts.len() as f64).sqrt())
                    * scale
                    * (1.0 + size.abs().min(50.0))
            {
                return scale.is_finite() && link.forward(figure).is_finite();
            }
            *(if excess < 0.0 { &mut low } else { &mut high }) = size;
            let most = if link == Transform::Identity { f64::INFINITY } else { 1.0 + size.abs() };
            let next = size - (excess / slope).max(-most).min(most);
            size = match low < next && next < high {
                true => next,
                false => (0.5 * (low + high)).max(size - most).min(size + most),
            };
        }
        false
    }
}
