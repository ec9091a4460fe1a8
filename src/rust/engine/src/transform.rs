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

    pub fn forward(self, value: f64) -> f64 {
        match self {
            Transform::Identity => value,
            Transform::Log => value.ln(),
            Transform::Logit => (value / (1.0 - value)).ln(),
            Transform::Arcsine => value.sqrt().asin(),
        }
    }

    /// The nearest value that `back` can give.
    pub fn within_range(self, value: f64) -> f64 {
        match self {
            Transform::Identity => value,
            Transform::Log => value.clamp(0.0, f64::INFINITY),
            Transform::Logit | Transform::Arcsine => value.clamp(0.0, 1.0),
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

    /// The same derivative, where `back` is `value`.
    pub fn slope_at(self, value: f64) -> f64 {
        match self {
            Transform::Identity => 1.0,
            Transform::Log => value,
            Transform::Logit => value * (1.0 - value),
            Transform::Arcsine => 2.0 * (value * (1.0 - value)).sqrt(),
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

#[cfg(test)]
mod tests {
    use super::Transform::*;

    #[test]
    fn back_undoes_forward_and_has_its_stated_slope() {
        for transform in [Identity, Log, Logit, Arcsine] {
            for value in [1e-6, 0.3, 0.95] {
                let at = transform.forward(value);
                assert!((transform.back(at) / value - 1.0).abs() < 1e-12);
                let secant = (transform.back(at + 1e-6) - transform.back(at - 1e-6)) / 2e-6;
                assert!((transform.back_slope(at) / secant - 1.0).abs() < 1e-8);
            }
        }
    }

    #[test]
    fn moments_match_closed_forms_and_a_fine_sum() {
        // E sin²x = (1 − exp(−2σ²) cos 2μ) / 2, away from the clamps.
        let mean = 0.5 * (1.0 - (-0.02_f64).exp() * 1.4_f64.cos());
        assert!((Arcsine.moments(0.7, 0.1).0 - mean).abs() < 1e-10);
        for transform in [Log, Logit] {
            let power = |k: i32| {
                let term =
                    |z: f64| transform.back(-1.0 + 0.8 * z).powi(k) * super::density(z) * 1e-3;
                (-12_000..=12_000).map(|node| term(f64::from(node) * 1e-3)).sum::<f64>()
            };
            let (mean, sd) = transform.moments(-1.0, 0.8);
            assert!((mean - power(1)).abs() < 1e-10);
            assert!((sd * sd + mean * mean - power(2)).abs() < 1e-10);
        }
    }
}
