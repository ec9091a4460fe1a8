//! Polynomials, exp and ln of several [`Lanes`] at once.
//!
//! Each is a long chain of dependent operations. Taking K arguments through it
//! step by step keeps the processor busy while any one of them waits.
//! The Chebyshev fits here and in `normal` and `random` come from tools/dev/polynomials.R.

use super::lanes::{Lanes, LANES};
use std::f64::consts::{FRAC_1_SQRT_2, LOG2_E};

/// An array of `K` values, made in order.
macro_rules! each {
    (|$k:ident| $value:expr) => {{
        let mut out = [Lanes::ZERO; K];
        let mut $k = 0;
        while $k < K {
            out[$k] = $value;
            $k += 1;
        }
        out
    }};
}

// ln 2 in two parts, so that a whole multiple of the first is exact.
const LN2_HIGH: f64 = 0.693_147_180_369_123_8;
const LN2_LOW: f64 = 1.908_214_929_270_587_7e-10;
/// Adding 1.5 × 2⁵² rounds to a whole number, left in the low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;

/// exp r for |r| ≤ ½ ln 2: Taylor's series to 1e-14, and a Chebyshev fit to 6e-11.
pub const EXP_FULL: [[f64; 2]; 6] = [
    [1.0, 1.0],
    [1.0 / 2.0, 1.0 / 6.0],
    [1.0 / 24.0, 1.0 / 120.0],
    [1.0 / 720.0, 1.0 / 5040.0],
    [1.0 / 40320.0, 1.0 / 362_880.0],
    [1.0 / 3_628_800.0, 1.0 / 39_916_800.0],
];
pub const EXP_QUICK: [[f64; 2]; 4] = [
    [0.9999999999595618, 0.999999999995509],
    [0.5000000107729166, 0.16666666786308587],
    [0.041666218319291945, 0.008333283538708528],
    [0.0013948578326459795, 0.00019907569310848288],
];
/// 2 atanh(s) / s in s², for |s| ≤ 0.172: Taylor's series to 1e-16, and a Chebyshev fit to 2e-9.
pub const LN_FULL: [[f64; 2]; 5] = [
    [2.0, 2.0 / 3.0],
    [2.0 / 5.0, 2.0 / 7.0],
    [2.0 / 9.0, 2.0 / 11.0],
    [2.0 / 13.0, 2.0 / 15.0],
    [2.0 / 17.0, 2.0 / 19.0],
];
pub const LN_QUICK: [[f64; 2]; 2] =
    [[1.9999999986313182, 0.6666681533815119], [0.3997485051751905, 0.29924390479144986]];

/// Coefficients come in pairs, constant first. Even and odd powers are summed apart.
#[inline(always)]
pub fn polynomial<const K: usize, const N: usize>(
    x: [Lanes; K],
    pairs: &[[f64; 2]; N],
) -> [Lanes; K] {
    let square = each!(|k| x[k] * x[k]);
    let mut even = [Lanes::splat(pairs[N - 1][0]); K];
    let mut odd = [Lanes::splat(pairs[N - 1][1]); K];
    for pair in pairs[..N - 1].iter().rev() {
        even = each!(|k| even[k] * square[k] + pair[0]);
        odd = each!(|k| odd[k] * square[k] + pair[1]);
    }
    each!(|k| even[k] + odd[k] * x[k])
}

/// For |x| ≤ 708: 2ⁿ exp(x − n ln 2).
#[inline(always)]
pub fn exp<const K: usize, const N: usize>(x: [Lanes; K], series: &[[f64; 2]; N]) -> [Lanes; K] {
    let rounded = each!(|k| x[k] * LOG2_E + ROUNDER);
    let n = each!(|k| rounded[k] - ROUNDER);
    let reduced = polynomial(each!(|k| x[k] - n[k] * LN2_HIGH - n[k] * LN2_LOW), series);
    each!(|k| reduced[k]
        * Lanes(lanewise!(|i| f64::from_bits(rounded[k].0[i].to_bits().wrapping_add(1023) << 52))))
}

/// For positive x = 2ⁿm, with m in [√½, √2): n ln 2 + 2 atanh((m − 1) / (m + 1)).
#[inline(always)]
pub fn ln<const K: usize, const N: usize>(x: [Lanes; K], series: &[[f64; 2]; N]) -> [Lanes; K] {
    let origin = FRAC_1_SQRT_2.to_bits();
    let shifted = |k: usize, i: usize| x[k].0[i].to_bits().wrapping_add(1f64.to_bits() - origin);
    let m = each!(|k| Lanes(lanewise!(|i| f64::from_bits(
        (shifted(k, i) & (u64::MAX >> 12)) + origin
    ))));
    let s = each!(|k| (m[k] - 1.0) / (m[k] + 1.0));
    let n =
        each!(|k| Lanes(lanewise!(|i| f64::from_bits(ROUNDER.to_bits() | (shifted(k, i) >> 52))))
            - (ROUNDER + 1023.0));
    let series = polynomial(each!(|k| s[k] * s[k]), series);
    each!(|k| n[k] * LN2_HIGH + (s[k] * series[k] + n[k] * LN2_LOW))
}
