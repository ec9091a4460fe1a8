//! From the model's scale back to the data's.

use crate::math::normal::density;
use std::f64::consts::FRAC_PI_2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transform {
    Identity,
    Log,
    Logit,
    Arcsine,
}

impl Transform {
    #[inline]
    pub fn back(self, value: f64) -> f64 {
        match self {
            Transform::Identity => value,
            Transform::Log => value.exp(),
            Transform::Logit => 1.0 / (1.0 + (-value).exp()),
            Transform::Arcsine => value.clamp(0.0, FRAC_PI_2).sin().powi(2),
        }
    }

    /// The derivative of `back`.
    pub fn back_slope(self, value: f64) -> f64 {
        match self {
            Transform::Identity => 1.0,
            Transform::Log => value.exp(),
            Transform::Logit => self.back(value) * self.back(-value),
            Transform::Arcsine => (2.0 * value).sin().abs(),
        }
    }

    /// The mean and SD of `back` of a normal variable.
    pub fn moments(self, mean: f64, sd: f64) -> (f64, f64) {
        match self {
            Transform::Identity => (mean, sd),
            Transform::Log => {
                let expected = (mean + 0.5 * sd * sd).exp();
                (expected, expected * (sd * sd).exp_m1().sqrt())
            }
            // The trapezoid rule, which converges geometrically against a normal density.
            Transform::Logit | Transform::Arcsine => {
                const STEP: f64 = 0.125;
                let (centre, mut first, mut second) = (self.back(mean), 0.0, 0.0);
                for z in (-60..=60).map(|node| f64::from(node) * STEP) {
                    let (weight, distance) = (STEP * density(z), self.back(mean + sd * z) - centre);
                    first += weight * distance;
                    second += weight * distance * distance;
                }
                (centre + first, (second - first * first).max(0.0).sqrt())
            }
        }
    }
}
