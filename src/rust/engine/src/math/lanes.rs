//! Eight numbers in step: one for each of eight replicates.

use std::f64::consts::{FRAC_1_SQRT_2, LOG2_E};
use std::ops::{Add, AddAssign, BitAnd, BitOr, Div, Mul, MulAssign, Neg, Not, Sub, SubAssign};

pub const LANES: usize = 8;
pub const LANE_BYTES: f64 = (8 * LANES) as f64;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C, align(64))]
pub struct Lanes(pub [f64; LANES]);

/// All ones in a lane where a comparison holds, else zero.
#[derive(Clone, Copy, Debug)]
pub struct Mask([u64; LANES]);

/// An array built lane by lane, in the form that the compiler vectorises.
macro_rules! lanewise {
    (|$i:ident| $value:expr) => {{
        let mut out = [Default::default(); LANES];
        let mut $i = 0;
        while $i < LANES {
            out[$i] = $value;
            $i += 1;
        }
        out
    }};
}

// ln 2 in two parts, so that a whole multiple of the first is exact.
const LN2_HIGH: f64 = 0.693_147_180_369_123_8;
const LN2_LOW: f64 = 1.908_214_929_270_587_7e-10;
/// Adding 1.5 × 2⁵² rounds to a whole number, left in the low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;

impl Lanes {
    pub const ZERO: Lanes = Lanes([0.0; LANES]);
    pub const ONE: Lanes = Lanes([1.0; LANES]);

    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Lanes([value; LANES])
    }

    pub fn from_fn(value: impl FnMut(usize) -> f64) -> Self {
        Lanes(std::array::from_fn(value))
    }

    #[inline(always)]
    pub fn load(values: &[f64]) -> Self {
        let values = &values[..LANES];
        Lanes(lanewise!(|i| values[i]))
    }

    #[inline(always)]
    pub fn store(self, out: &mut [f64]) {
        out[..LANES].copy_from_slice(&self.0);
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        self.0.iter().sum()
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        Lanes(lanewise!(|i| self.0[i].sqrt()))
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        Lanes(lanewise!(|i| self.0[i].abs()))
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        Lanes::ONE / self
    }

    /// Keeps `self` where it is NaN.
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Lanes(lanewise!(|i| if self.0[i] < other.0[i] { other.0[i] } else { self.0[i] }))
    }

    /// Keeps `self` where it is NaN.
    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        Lanes(lanewise!(|i| if self.0[i] > other.0[i] { other.0[i] } else { self.0[i] }))
    }

    #[inline(always)]
    pub fn below(self, other: Self) -> Mask {
        Mask(lanewise!(|i| if self.0[i] < other.0[i] { u64::MAX } else { 0 }))
    }

    #[inline(always)]
    pub fn is_finite(self) -> Mask {
        self.abs().below(Lanes::splat(f64::INFINITY))
    }

    /// The polynomial with these coefficients, constant first. Even and odd
    /// powers are summed apart, which halves the chain of dependent operations.
    #[inline(always)]
    pub fn polynomial<const N: usize>(self, pairs: &[[f64; 2]; N]) -> Self {
        let square = self * self;
        let mut even = Lanes::splat(pairs[N - 1][0]);
        let mut odd = Lanes::splat(pairs[N - 1][1]);
        let mut k = N - 1;
        while k > 0 {
            k -= 1;
            even = even * square + pairs[k][0];
            odd = odd * square + pairs[k][1];
        }
        even + odd * self
    }

    /// Relative error under 1e-14. The argument is clamped to ±708.
    #[inline(always)]
    pub fn exp(self) -> Self {
        const TAYLOR: [[f64; 2]; 6] = [
            [1.0, 1.0],
            [1.0 / 2.0, 1.0 / 6.0],
            [1.0 / 24.0, 1.0 / 120.0],
            [1.0 / 720.0, 1.0 / 5040.0],
            [1.0 / 40320.0, 1.0 / 362_880.0],
            [1.0 / 3_628_800.0, 1.0 / 39_916_800.0],
        ];
        let x = self.max(Lanes::splat(-708.0)).min(Lanes::splat(708.0));
        let rounded = x * LOG2_E + ROUNDER;
        let n = rounded - ROUNDER;
        let power = lanewise!(|i| f64::from_bits(rounded.0[i].to_bits().wrapping_add(1023) << 52));
        (x - n * LN2_HIGH - n * LN2_LOW).polynomial(&TAYLOR) * Lanes(power)
    }

    /// NaN unless the argument is positive and finite.
    #[inline(always)]
    pub fn ln(self) -> Self {
        // ln m = 2 atanh((m − 1) / (m + 1)), for a mantissa m in [√½, √2).
        const ATANH: [[f64; 2]; 5] = [
            [2.0, 2.0 / 3.0],
            [2.0 / 5.0, 2.0 / 7.0],
            [2.0 / 9.0, 2.0 / 11.0],
            [2.0 / 13.0, 2.0 / 15.0],
            [2.0 / 17.0, 2.0 / 19.0],
        ];
        let origin = FRAC_1_SQRT_2.to_bits();
        let shifted: [u64; LANES] =
            lanewise!(|i| self.0[i].to_bits().wrapping_add(1f64.to_bits() - origin));
        let biased = Lanes(lanewise!(|i| f64::from_bits(ROUNDER.to_bits() | (shifted[i] >> 52))));
        let exponent = biased - (ROUNDER + 1023.0);
        let mantissa =
            Lanes(lanewise!(|i| f64::from_bits((shifted[i] & (u64::MAX >> 12)) + origin)));
        let s = (mantissa - 1.0) / (mantissa + 1.0);
        let log = exponent * LN2_HIGH + (s * (s * s).polynomial(&ATANH) + exponent * LN2_LOW);
        (Lanes::ZERO.below(self) & self.is_finite()).select(log, Lanes::splat(f64::NAN))
    }
}

impl Mask {
    pub const NONE: Mask = Mask([0; LANES]);

    #[inline(always)]
    pub fn select(self, yes: Lanes, no: Lanes) -> Lanes {
        Lanes(lanewise!(|i| f64::from_bits(
            (yes.0[i].to_bits() & self.0[i]) | (no.0[i].to_bits() & !self.0[i])
        )))
    }

    #[inline(always)]
    pub fn any(self) -> bool {
        self.0.iter().fold(0, |all, lane| all | lane) != 0
    }

    pub fn holds(self, lane: usize) -> bool {
        self.0[lane] != 0
    }
}

macro_rules! arithmetic {
    ($($trait:ident $method:ident $op:tt),*) => {$(
        impl $trait for Lanes {
            type Output = Lanes;
            #[inline(always)]
            fn $method(self, other: Lanes) -> Lanes {
                Lanes(lanewise!(|i| self.0[i] $op other.0[i]))
            }
        }
        impl $trait<f64> for Lanes {
            type Output = Lanes;
            #[inline(always)]
            fn $method(self, other: f64) -> Lanes {
                self $op Lanes::splat(other)
            }
        }
    )*};
}
arithmetic!(Add add +, Sub sub -, Mul mul *, Div div /);

macro_rules! assignment {
    ($($trait:ident $method:ident $op:tt),*) => {$(
        impl $trait for Lanes {
            #[inline(always)]
            fn $method(&mut self, other: Lanes) {
                *self = *self $op other;
            }
        }
    )*};
}
assignment!(AddAssign add_assign +, SubAssign sub_assign -, MulAssign mul_assign *);

macro_rules! logic {
    ($($trait:ident $method:ident $op:tt),*) => {$(
        impl $trait for Mask {
            type Output = Mask;
            #[inline(always)]
            fn $method(self, other: Mask) -> Mask {
                Mask(lanewise!(|i| self.0[i] $op other.0[i]))
            }
        }
    )*};
}
logic!(BitAnd bitand &, BitOr bitor |);

impl Not for Mask {
    type Output = Mask;
    #[inline(always)]
    fn not(self) -> Mask {
        Mask(lanewise!(|i| !self.0[i]))
    }
}

impl Neg for Lanes {
    type Output = Lanes;
    #[inline(always)]
    fn neg(self) -> Lanes {
        Lanes(lanewise!(|i| -self.0[i]))
    }
}

#[inline(always)]
pub fn dot(a: &[Lanes], b: &[Lanes]) -> Lanes {
    let mut sum = Lanes::ZERO;
    for (&a, &b) in a.iter().zip(b) {
        sum += a * b;
    }
    sum
}

/// The dot product with weights that all lanes share.
#[inline(always)]
pub fn weighted_sum(weights: &[f64], values: &[Lanes]) -> Lanes {
    let mut sum = Lanes::ZERO;
    for (&weight, &value) in weights.iter().zip(values) {
        sum += value * weight;
    }
    sum
}

pub fn splat_all(values: &[f64]) -> Vec<Lanes> {
    values.iter().map(|&value| Lanes::splat(value)).collect()
}

pub fn lane_of(values: &[Lanes], lane: usize) -> Vec<f64> {
    values.iter().map(|value| value.0[lane]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Key;

    #[test]
    fn exp_and_ln_match_the_scalar_functions() {
        for i in 0..4000 {
            let x = Key::new(1).child(i).normals() * [1e-3, 1.0, 100.0][i % 3];
            let (exp, ln) = vectorised!((x.exp(), x.abs().ln()));
            for lane in 0..LANES {
                assert!((exp.0[lane] / x.0[lane].exp() - 1.0).abs() < 1e-14);
                assert!((ln.0[lane] - x.0[lane].abs().ln()).abs() < 4e-15);
            }
        }
    }

    #[test]
    fn ln_flags_what_is_not_positive() {
        let x = Lanes([0.0, -0.0, -1.0, -1e300, f64::NAN, -f64::NAN, f64::INFINITY, -1e-300]);
        assert!(x.ln().0.iter().all(|value| value.is_nan()));
    }
}
