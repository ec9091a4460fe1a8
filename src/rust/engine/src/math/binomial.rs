//! Eight binomial draws at once, where one at a time would take most of a replay.

use super::lanes::Lanes;
use super::random::Key;

/// From this mean on, a count is a rounded normal variable with the right skewness.
const LARGE_MEAN: f64 = 16.0;
/// Below that mean, no uniform number reaches this count.
const MOST: f64 = 80.0;

/// By repeated squares, which for few trials is far quicker than a logarithm.
#[inline(always)]
fn power(mut base: Lanes, mut exponent: u64) -> Lanes {
    let mut product = Lanes::ONE;
    while exponent > 0 {
        if exponent % 2 == 1 {
            product *= base;
        }
        // The floor keeps the squares from subnormal numbers, which are slow.
        (base, exponent) = ((base * base).max(Lanes::splat(1e-20)), exponent / 2);
    }
    product
}

/// The successes in a whole number of `trials`.
#[inline(always)]
pub fn draw(trials: f64, chance: Lanes, key: Key) -> Lanes {
    let (rarer, is_turned) = (chance.min(Lanes::ONE - chance), Lanes::splat(0.5).below(chance));
    let (mean, other) = (rarer * trials, Lanes::ONE - rarer);
    let (is_small, mut count) = (mean.below(Lanes::splat(LARGE_MEAN)), Lanes::ZERO);
    if is_small.any() {
        // The inverse of the distribution function.
        let (mut mass, odds) = (power(other, trials as u64), rarer / other);
        let (mut left, mut k) = (is_small.select(key.uniforms() - mass, Lanes::ZERO), 0.0);
        while k < trials.min(MOST) && Lanes::ZERO.below(left).any() {
            count += Lanes::ZERO.below(left).select(Lanes::ONE, Lanes::ZERO);
            mass *= odds * ((trials - k) / (k + 1.0));
            left -= mass;
            k += 1.0;
        }
    }
    if (!is_small).any() {
        // Rounding adds a twelfth to the variance, and the sum with 2⁵² rounds.
        let (z, whole) = (key.normals(2), 2f64.powi(52));
        let skewed = (mean * other - 1.0 / 12.0).sqrt() * z + (other - rarer) * (z * z - 1.0) / 6.0;
        let rounded = (mean + skewed).max(Lanes::ZERO) + whole - whole;
        count = is_small.select(count, rounded.min(Lanes::splat(trials)));
    }
    is_turned.select(Lanes::splat(trials) - count, count)
}

#[cfg(test)]
mod tests {
    use super::*;
    use statrs::distribution::{Binomial, DiscreteCDF};

    #[test]
    fn draws_have_the_library_distribution_function() {
        let cases = [(1, 0.3), (7, 0.9), (40, 0.39), (40, 0.41), (900, 0.02), (1 << 30, 1e-9)];
        for (case, (trials, chance)) in cases.into_iter().enumerate() {
            let key = |chunk| Key::new(6).child(case).child(chunk);
            let eight = |chunk| draw(trials as f64, Lanes::splat(chance), key(chunk)).0;
            let draws: Vec<f64> = (0..20_000).flat_map(eight).collect();
            for k in 0..trials.min(40) {
                let exact = Binomial::new(chance, trials).unwrap().cdf(k);
                let found = draws.iter().filter(|&&own| own <= k as f64).count() as f64 / 16e4;
                let error = (exact * (1.0 - exact) / 16e4).sqrt();
                assert!((found - exact).abs() <= 4.5 * error + 1e-5, "case {case}, {k}: {found}");
            }
        }
    }
}
