//! The standard normal law.

use super::elementary::{exp, polynomial, EXP_QUICK};
use super::lanes::Lanes;
use statrs::function::erf::{erfc, erfc_inv};
use std::f64::consts::SQRT_2;

const DENSITY_AT_ZERO: f64 = 0.398_942_280_401_432_7;

/// Quantiles are not sought at scores beyond this, where tails all but underflow.
pub const LARGEST_SCORE: f64 = 25.0;

/// P(Z > x).
pub fn upper_tail(x: f64) -> f64 {
    0.5 * erfc(x / SQRT_2)
}

/// The x with P(Z > x) = `tail`.
pub fn upper_quantile(tail: f64) -> f64 {
    SQRT_2 * erfc_inv(2.0 * tail)
}

pub fn density(x: f64) -> f64 {
    DENSITY_AT_ZERO * (-0.5 * x * x).exp()
}

/// P(Z > x) and the density at x, each with relative error under 2e-9.
#[inline(always)]
pub fn tail_and_density<const K: usize>(x: [Lanes; K]) -> ([Lanes; K], [Lanes; K]) {
    // Mills' ratio over t, as a Chebyshev fit in t = 4 / (4 + |x|) for |x| ≤ 38.
    const MILLS: [[f64; 2]; 7] = [
        [0.2500000208513073, 0.24999913578037192],
        [0.23439005925075718, 0.20298198028246853],
        [0.15996732717836434, 0.10611641000467799],
        [0.0591814551048891, 0.0413318023556395],
        [-0.10847582080895535, 0.21214501074574374],
        [-0.32941208004602984, 0.25976669965237664],
        [-0.10009876380705257, 0.015420900791388234],
    ];
    // The cap keeps products with the density clear of slow subnormal numbers.
    let size = each!(|k| x[k].abs().min(Lanes::splat(30.0)));
    let t = each!(|k| Lanes::splat(4.0) / (size[k] + 4.0));
    let density = exp(each!(|k| size[k] * size[k] * -0.5 + DENSITY_AT_ZERO.ln()), &EXP_QUICK);
    let mills = polynomial(t, &MILLS);
    let beyond = each!(|k| density[k] * (t[k] * mills[k]));
    (each!(|k| x[k].below(Lanes::ZERO).select(Lanes::ONE - beyond[k], beyond[k])), density)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_tail_matches_the_scalar_one() {
        for step in -1200..1200 {
            let x = Lanes::from_fn(|lane| (8 * step + lane as i32) as f64 / 330.0);
            let ([tail], [height]) = vectorised!(tail_and_density([x]));
            for (lane, &x) in x.0.iter().enumerate() {
                assert!((tail.0[lane] / upper_tail(x) - 1.0).abs() < 2e-9, "{x}");
                assert!((height.0[lane] / density(x) - 1.0).abs() < 2e-9, "{x}");
            }
        }
    }
}
