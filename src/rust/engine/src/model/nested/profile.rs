//! Estimates a transformation's parameter by REML, and traces its profile likelihood.
//!
//! Likelihoods on different scales compare once each z is divided by the geometric mean of its
//! slopes (Gurka and others 2006).

use super::scale::{TransformFamily, Transformation};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::{Estimator, Floor, Method};
use crate::math::curve::Curve;
use crate::model::Model;

const POWERS: [f64; 2] = [-1.0, 2.0];
/// The least y + shift, in units of the mean's distance from the least y: where it is put if some
/// income is not positive, and the range in which it is sought.
const SHIFTED_LEAST: f64 = 0.1;
const SOUGHT_LEAST: [f64; 2] = [0.01, 100.0];
/// The shift sets in once the least income is under this share of the mean.
const ONSET: f64 = 1e-3;
const GRID: usize = 9;
/// The profile is traced as far as this normal score.
const TRACED_SCORE: f64 = 3.3;

const REML: Estimator = Estimator { method: Method::Reml, floor: Floor::Given(0.0) };

struct Profile<'a> {
    model: &'a dyn Model,
    y: &'a [f64],
    family: TransformFamily,
    least: f64,
    shift: f64,
}

impl Profile<'_> {
    /// The search is over the power, or over the log of the least y + shift.
    fn at(&self, place: f64) -> Transformation {
        let (power, shift) = match self.family {
            TransformFamily::BoxCox => (place, self.shift),
            TransformFamily::LogShift => (0.0, place.exp() - self.least),
            TransformFamily::Identity | TransformFamily::Log => (0.0, self.shift),
        };
        Transformation { family: self.family, power, shift, law: Curve::default() }
    }

    fn deviance(&self, place: f64, control: Control) -> Result<f64> {
        let (Transformation { power, shift, .. }, design) = (self.at(place), self.model.design());
        let logs = self.y.iter().map(|y| (y + shift).ln());
        let mean_log = logs.clone().sum::<f64>() / self.y.len() as f64;
        // Where X spans the constant, measuring from the geometric mean only saves digits.
        let ones = design.x.project(&vec![1.0; self.y.len()]).1;
        let origin = if ones.iter().all(|rest| rest.abs() < 1e-9) { mean_log } else { 0.0 };
        let per_slope = (mean_log - power * (mean_log - origin)).exp();
        let transformed = |log: f64| match power {
            0.0 => log - origin,
            _ => (power * (log - origin)).exp_m1() / power,
        };
        let z: Vec<f64> = logs.map(|log| transformed(log) * per_slope).collect();
        match self.model.fit(&z, &REML, control) {
            Err(Error::NotConverged) => Ok(f64::INFINITY),
            fit => {
                let gls = self.model.gls(&z, &fit?.psi, control)?;
                Ok(gls.deviance + gls.log_det_information)
            }
        }
    }

    /// The best node of a grid, then parabolas through ever closer neighbours.
    fn minimum(&self, [low, high]: [f64; 2], control: Control) -> Result<(f64, f64)> {
        let (mut best, mut step) = ((low, f64::INFINITY), (high - low) / (GRID - 1) as f64);
        let attempt = |place: f64, best: &mut (f64, f64)| {
            let deviance = self.deviance(place.clamp(low, high), control)?;
            if deviance < best.1 {
                *best = (place.clamp(low, high), deviance);
            }
            Ok(deviance)
        };
        for node in 0..GRID {
            attempt(low + step * node as f64, &mut best)?;
        }
        for _ in 0..5 {
            step /= 3.0;
            let centre = best.0.clamp(low + step, high - step);
            let middle = if centre == best.0 { best.1 } else { attempt(centre, &mut best)? };
            let (before, after) =
                (attempt(centre - step, &mut best)?, attempt(centre + step, &mut best)?);
            let curvature = before - 2.0 * middle + after;
            if curvature > 0.0 && curvature.is_finite() {
                let shift = (0.5 * (before - after) / curvature).clamp(-3.0, 3.0);
                attempt(centre + shift * step, &mut best)?;
            }
        }
        best.1.is_finite().then_some(best).ok_or(Error::NotConverged)
    }

    /// Places from the minimum towards `end`, each with the root of its excess deviance.
    fn trace(&self, best: (f64, f64), end: f64, control: Control) -> Result<Vec<(f64, f64)>> {
        let (mut knots, mut share) = (Vec::new(), 0.02_f64);
        while (end - best.0).abs() > 1e-9 && knots.len() < 12 {
            let place = best.0 + share * (end - best.0);
            let score = (self.deviance(place, control)? - best.1).max(0.0).sqrt();
            knots.push((score.copysign(end - best.0), place));
            if score > TRACED_SCORE || share == 1.0 {
                break;
            }
            // About one score further each time.
            share = (share * (1.0 + 1.0 / score).min(4.0)).min(1.0);
        }
        Ok(knots)
    }
}

/// The log of an income near 0 is an outlier of any size, so the shift that 0 needs grows as the
/// least income falls towards it. Incomes that reach as far above their mean, on the log scale, have
/// such values by nature: the onset is then the cube of the mean over the greatest.
fn fixed_shift(y: &[f64], least: f64, unit: f64) -> f64 {
    let (mean, greatest) = (least + unit, y.iter().copied().fold(least, f64::max));
    if least <= 0.0 {
        return SHIFTED_LEAST * unit - least;
    }
    let onset = mean * ONSET.min((mean / greatest).powi(3));
    SHIFTED_LEAST * unit * (1.0 - least / onset).max(0.0).powi(2)
}

impl Transformation {
    /// `y` must vary.
    pub fn estimate(
        family: TransformFamily,
        model: &dyn Model,
        y: &[f64],
        control: Control,
    ) -> Result<Self> {
        let least = y.iter().copied().fold(f64::INFINITY, f64::min);
        let unit = y.iter().sum::<f64>() / y.len() as f64 - least;
        let shift =
            if family == TransformFamily::Identity { 0.0 } else { fixed_shift(y, least, unit) };
        let profile = Profile { model, y, family, least, shift };
        let range = match family {
            TransformFamily::Identity | TransformFamily::Log => return Ok(profile.at(0.0)),
            TransformFamily::BoxCox => POWERS,
            TransformFamily::LogShift => {
                let [low, high] = SOUGHT_LEAST.map(|share| share * unit);
                [low.min(least + shift).ln(), high.max(least + shift).ln()]
            }
        };
        let best = profile.minimum(range, control)?;
        let mut knots = profile.trace(best, range[0], control)?;
        knots.reverse();
        knots.push((0.0, best.0));
        knots.extend(profile.trace(best, range[1], control)?);
        let parameter = |place: f64| match family {
            TransformFamily::BoxCox => place,
            _ => profile.at(place).shift,
        };
        let law = Curve::new(knots.into_iter().map(|(score, place)| (score, parameter(place))));
        Ok(Transformation { law, ..profile.at(best.0) })
    }
}
