//! Eight numbers in step: one for each of eight replicates.

use super::elementary::{exp, ln, polynomial, EXP_FULL, LN_FULL};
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

    /// If the compiler sees the lanes being added, it takes apart the loop that made them.
    #[inline(always)]
    pub fn sum(self) -> f64 {
        std::hint::black_box(self).0.iter().sum()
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

    /// The polynomial with these coefficients, constant first.
    #[inline(always)]
    pub fn polynomial<const N: usize>(self, pairs: &[[f64; 2]; N]) -> Self {
        polynomial([self], pairs)[0]
    }

    /// Relative error under 1e-14. The argument is clamped to ±708.
    #[inline(always)]
    pub fn exp(self) -> Self {
        exp([self.max(Lanes::splat(-708.0)).min(Lanes::splat(708.0))], &EXP_FULL)[0]
    }

    /// NaN unless the argument is positive and finite.
    #[inline(always)]
    pub fn ln(self) -> Self {
        (Lanes::ZERO.below(self) & self.is_finite())
            .select(ln([self], &LN_FULL)[0], Lanes::splat(f64::NAN))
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

/// One vector in each lane. If there are fewer than eight, they repeat.
pub fn interleave(vectors: &[Vec<f64>]) -> Vec<Lanes> {
    let entry = |j: usize| Lanes::from_fn(|lane| vectors[lane % vectors.len()][j]);
    (0..vectors[0].len()).map(entry).collect()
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
            let x = Key::new(1).normals(i) * [1e-3, 1.0, 100.0][i % 3];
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
