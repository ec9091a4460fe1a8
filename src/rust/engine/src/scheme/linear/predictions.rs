//! Each rule's estimates and units, from the EBLUP and its variances.

use super::Linear;
use crate::control::Control;
use crate::design::Targets;
use crate::error::Result;
use crate::model::predict::{second_order_mspe, Blup};
use crate::model::{Model, Variances};
use crate::replicate::Replicates;
use crate::scheme::{Centre, Fitted, Predictions, Predictor, Rule};
use crate::transform::Transform;

/// What scales one target's pivot, in the fit and in the replicates.
#[derive(Clone, Copy)]
pub struct Denominator {
    /// The variance of the target's random part: given the data, or for a synthetic pivot, not.
    random: f64,
    g2: f64,
    total: f64,
    /// Whether the data fix the target, as D = 0 does.
    pub is_exact: bool,
}

impl Denominator {
    pub fn new(variances: &Variances, t: usize, centre: Centre) -> Self {
        let (prior, total) = (variances.prior[t], variances.total(t));
        let (random, is_exact) = match centre {
            // What the data leave of the prior variance is only rounding.
            Centre::Eblup => (variances.g1[t], total <= 1e-22 * prior),
            // The synthetic estimate ignores the area's data, so only a constant is exact.
            Centre::Synthetic => (prior, total <= 0.0 && prior <= 0.0),
        };
        Denominator { random, g2: variances.g2[t], total, is_exact }
    }

    /// A replicate whose random part has no more variance than this is scaled by √g2 instead.
    /// The fit decides for all its replicates, except where a variance is exactly zero.
    pub fn negligible(&self) -> f64 {
        let rounding = 1e-14 * self.total;
        if self.random == 0.0 {
            rounding
        } else if self.random <= rounding {
            f64::INFINITY
        } else {
            1e-14 * self.random
        }
    }

    /// σ̂. Where there is no random part, √g2 stands in.
    pub fn scale(&self) -> f64 {
        if self.random > self.negligible() { self.random } else { self.g2 }.sqrt()
    }
}

pub struct Solved<'a> {
    scheme: &'a Linear,
    targets: &'a Targets,
    fitted: &'a Fitted,
    blup: Blup<'a>,
    variances: Variances,
}

impl<'a> Solved<'a> {
    /// The `model` and `targets` need not be the scheme's own.
    pub fn new(
        scheme: &'a Linear,
        model: &'a dyn Model,
        targets: &'a Targets,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Self> {
        let psi = &fitted.parameters;
        let blup = Blup::new(model, &scheme.y, psi, control)?;
        Ok(Solved {
            scheme,
            targets,
            fitted,
            blup,
            variances: model.variances(psi, targets, control)?,
        })
    }

    fn model_based(&self, t: usize, centre: Centre, unit: impl Fn(Denominator) -> f64) -> Point {
        let (targets, denominator) = (self.targets, Denominator::new(&self.variances, t, centre));
        Point {
            mean: match centre {
                Centre::Eblup => self.blup.predict(targets, t),
                Centre::Synthetic => self.blup.synthetic(targets, t),
            },
            conditional_sd: denominator.random.sqrt(),
            unit: if denominator.is_exact { 0.0 } else { unit(denominator) },
        }
    }

    fn points(&self, rule: Rule, control: Control) -> Result<Points> {
        let (targets, fitted) = (self.targets, self.fitted);
        control.reserve("targets", (size_of::<Point>() * targets.count()) as f64)?;
        let all = 0..targets.count();
        let points = match rule {
            Rule::Pivot(centre) => {
                all.map(|t| self.model_based(t, centre, |pivot| pivot.scale())).collect()
            }
            Rule::PlugIn(centre) => {
                all.map(|t| self.model_based(t, centre, |pivot| pivot.random.sqrt())).collect()
            }
            Rule::Mspe => {
                let (model, psi) = (self.blup.model, &fitted.parameters);
                let mspe = second_order_mspe(
                    model,
                    psi,
                    &fitted.estimator,
                    targets,
                    &self.variances,
                    control,
                )?;
                all.map(|t| self.model_based(t, Centre::Eblup, |_| mspe[t].sqrt())).collect()
            }
            Rule::Direct | Rule::Sampling => {
                let mspe = match rule {
                    Rule::Direct => self.blup.direct_mspe(targets, control)?,
                    _ => self.blup.sampling_variances(targets, control)?,
                };
                let mean = |t| self.blup.direct(targets, t);
                all.map(|t| Point { mean: mean(t), conditional_sd: 0.0, unit: mspe[t].sqrt() })
                    .collect()
            }
        };
        let (transform, is_direct) = (self.scheme.transform, rule.is_direct());
        Ok(Points { points, transform, is_direct })
    }

    /// The squares of the targets' units, on the model's scale.
    pub fn squared_units(&self, rule: Rule, control: Control) -> Result<Vec<f64>> {
        Ok(self.points(rule, control)?.points.iter().map(|point| point.unit.powi(2)).collect())
    }

    /// How far each target moves on the data's scale for a unit on the model's.
    pub fn slopes(&self, rule: Rule, control: Control) -> Result<Vec<f64>> {
        let points = self.points(rule, control)?;
        let slope = |(t, point): (usize, &Point)| match points.se(t, None) / point.unit {
            slope if slope.is_finite() => slope,
            _ => points.transform.back_slope(point.mean).max(0.0),
        };
        Ok(points.points.iter().enumerate().map(slope).collect())
    }
}

impl Predictions for Solved<'_> {
    fn by(&self, rule: Rule, control: Control) -> Result<Box<dyn Predictor + '_>> {
        Ok(Box::new(self.points(rule, control)?))
    }

    fn direct(&self, t: usize) -> f64 {
        self.scheme.transform.back(self.blup.direct(self.targets, t))
    }

    fn bagged(&self, replicates: &Replicates, control: Control) -> Result<Vec<f64>> {
        let (blup, targets) =
            (self.blup.averaged_over(&replicates.parameters(), control)?, self.targets);
        let estimate = |t| {
            self.scheme.transform.moments(blup.predict(targets, t), self.variances.g1[t].sqrt()).0
        };
        Ok((0..targets.count()).map(estimate).collect())
    }

    fn variances(&self, t: usize) -> [f64; 3] {
        [self.variances.prior[t], self.variances.g1[t], self.variances.g2[t]]
    }
}

/// On the model's scale, a target is `mean` + pivot × `unit`.
struct Point {
    mean: f64,
    unit: f64,
    conditional_sd: f64,
}

struct Points {
    points: Vec<Point>,
    transform: Transform,
    is_direct: bool,
}

impl Predictor for Points {
    /// The conditional mean on the data's scale.
    fn estimate(&self, t: usize) -> f64 {
        let Point { mean, conditional_sd, .. } = self.points[t];
        if self.is_direct {
            self.transform.back(mean)
        } else {
            self.transform.moments(mean, conditional_sd).0
        }
    }

    fn value(&self, t: usize, pivot: f64) -> f64 {
        self.transform.back(self.points[t].mean + pivot * self.points[t].unit)
    }

    fn pivot(&self, t: usize, value: f64) -> f64 {
        let Point { mean, unit, .. } = self.points[t];
        let distance = self.transform.forward(value) - mean;
        let is_same_point = unit == 0.0 && distance.abs() <= 1e-12 * mean.abs();
        if is_same_point {
            0.0
        } else {
            distance / unit
        }
    }

    fn se(&self, t: usize, mean_square: Option<f64>) -> f64 {
        let Point { mean, unit, .. } = self.points[t];
        if self.is_direct {
            // Undoes the delta method, which gave the variance on the model's scale.
            return unit * self.transform.back_slope(mean);
        }
        // The estimate is the mean under another variance, and may lie far from this law's.
        let (centre, sd) = self.transform.moments(mean, mean_square.map_or(unit, f64::sqrt));
        if unit > 0.0 && !self.is_linear() {
            sd.max((centre - self.estimate(t)).abs())
        } else {
            sd
        }
    }

    fn is_linear(&self) -> bool {
        self.transform == Transform::Identity
    }
}
