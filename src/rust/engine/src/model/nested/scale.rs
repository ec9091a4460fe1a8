//! Between incomes and the model's scale: z = ((y + shift)^power − 1) / power, or log(y + shift).

use crate::math::curve::Curve;
use crate::math::elementary::{exp, ln, EXP_QUICK, LN_QUICK};
use crate::math::lanes::Lanes;

/// A simulated y + shift stays within this factor of the least and the greatest that were sampled.
/// Without a bound, a negative power sends some values to infinity.
pub const REACH: f64 = 100.0;
/// Stands for a power of 0, so that all lanes can share one formula.
const LEAST_POWER: f64 = 1e-6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TransformFamily {
    Identity,
    Log,
    /// The shift is estimated.
    LogShift,
    /// The power is estimated.
    BoxCox,
}

#[derive(Clone)]
pub struct Transformation {
    pub family: TransformFamily,
    pub power: f64,
    pub shift: f64,
    /// The estimated parameter at each normal score of its profile likelihood. Empty if it has none.
    pub law: Curve,
}

impl Transformation {
    pub fn forward(&self, y: f64) -> f64 {
        match self.family {
            TransformFamily::Identity => y,
            _ if self.power == 0.0 => (y + self.shift).ln(),
            _ => (self.power * (y + self.shift).ln()).exp_m1() / self.power,
        }
    }

    pub fn is_estimated(&self) -> bool {
        !self.law.scores.is_empty()
    }

    /// With each lane's parameter at its normal score, or at its estimate. `[least, typical,
    /// greatest]` are of the sample. All lanes agree in value and slope at the typical income, so
    /// their variances and floors are in the same units.
    pub fn at(&self, scores: Option<Lanes>, [least, typical, greatest]: [f64; 3]) -> Scale {
        let drawn = |family: TransformFamily, estimate: f64| match (scores, &self.law.scores[..]) {
            (Some(scores), &[first, .., last]) if self.family == family => {
                Lanes::from_fn(|lane| self.law.value(scores.0[lane].clamp(first, last)))
            }
            _ => Lanes::splat(estimate),
        };
        let (power, shift) = (
            drawn(TransformFamily::BoxCox, self.power),
            drawn(TransformFamily::LogShift, self.shift),
        );
        let (origin, small) = (shift + typical, Lanes::splat(LEAST_POWER));
        // Incomes that stop at 0, or very near it, have a floor there.
        let lowest = ((shift + least) / REACH).max(shift - REACH * least.abs());
        let mut scale = Scale {
            family: self.family,
            power: power.abs().below(small).select(small, power),
            centre: self.forward(typical),
            slope: origin * (typical + self.shift).powf(self.power - 1.0),
            bounds: [Lanes::ZERO; 2],
            origin,
            shift,
        };
        scale.bounds = [lowest, (shift + greatest) * REACH].map(|y| scale.standard(y / origin));
        scale
    }
}

/// Eight transformations: z = centre + slope × u, where u is the transform of (y + shift) / origin.
#[derive(Clone)]
pub struct Scale {
    family: TransformFamily,
    power: Lanes,
    shift: Lanes,
    origin: Lanes,
    centre: f64,
    slope: Lanes,
    /// On u.
    bounds: [Lanes; 2],
}

impl Scale {
    #[inline(always)]
    fn standard(&self, ratio: Lanes) -> Lanes {
        match self.family {
            TransformFamily::BoxCox => ((ratio.ln() * self.power).exp() - 1.0) / self.power,
            _ => ratio.ln(),
        }
    }

    #[inline(always)]
    pub fn forward(&self, y: f64) -> Lanes {
        if self.family == TransformFamily::Identity {
            return Lanes::splat(y);
        }
        let ratio = ((self.shift + y) / self.origin).max(Lanes::splat(1e-100));
        self.standard(ratio) * self.slope + self.centre
    }

    /// The greatest z that is not cut off.
    pub fn ceiling(&self) -> Lanes {
        match self.family {
            TransformFamily::Identity => Lanes::splat(f64::INFINITY),
            _ => self.bounds[1] * self.slope + self.centre,
        }
    }

    /// To a relative error of about 1e-8.
    pub fn back(&self, values: &mut [Lanes]) {
        const K: usize = 4;
        if self.family == TransformFamily::Identity {
            return;
        }
        vectorised!({
            let (per_slope, per_power) = (self.slope.recip(), self.power.recip());
            for group in values.chunks_mut(K) {
                let z = each!(|k| group[k.min(group.len() - 1)]);
                let [low, high] = self.bounds;
                let mut u = each!(|k| ((z[k] - self.centre) * per_slope).max(low).min(high));
                if self.family == TransformFamily::BoxCox {
                    let base = each!(|k| (u[k] * self.power + 1.0).max(Lanes::splat(1e-100)));
                    let log = ln(base, &LN_QUICK);
                    u = each!(|k| log[k] * per_power);
                }
                for (value, ratio) in group.iter_mut().zip(exp(u, &EXP_QUICK)) {
                    *value = ratio * self.origin - self.shift;
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn transformation(family: TransformFamily, power: f64, law: [f64; 2]) -> Transformation {
        let law = Curve::new([(-3.0, law[0]), (3.0, law[1])].into_iter());
        Transformation { family, power, shift: 4.0, law }
    }

    #[test]
    fn back_undoes_forward_in_every_lane_and_is_bounded() {
        let scores = Lanes([-9.0, -3.0, -1.0, 0.0, 0.5, 1.0, 2.0, 9.0]);
        let cases = [
            (TransformFamily::BoxCox, 0.5, [-1.0, 2.0]),
            (TransformFamily::LogShift, 0.0, [3.5, 50.0]),
        ];
        for (family, power, law) in cases {
            let transformation = transformation(family, power, law);
            let scale = transformation.at(Some(scores), [-3.0, 20.0, 500.0]);
            for y in [-3.0, 0.0, 20.0, 499.0] {
                let mut values = [scale.forward(y)];
                scale.back(&mut values);
                assert!((values[0] - y).abs().0.iter().all(|&error| error < 1e-7 * (y + 60.0)));
                let own = transformation.at(None, [-3.0, 20.0, 500.0]).forward(y).0[0];
                assert!((own - transformation.forward(y)).abs() < 1e-10);
            }
            let mut extremes = [Lanes::splat(-1e9), Lanes::splat(1e9)];
            scale.back(&mut extremes);
            let ratio = (extremes[1] + scale.shift) / (scale.shift + 500.0);
            assert!(ratio.0.iter().all(|ratio| (ratio / REACH - 1.0).abs() < 1e-6));
            assert!(!(extremes[0] + scale.shift).below(Lanes::ZERO).any());
        }
    }
}
