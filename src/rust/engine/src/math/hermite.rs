//! Gauss-Hermite quadrature against the standard normal density.

use nalgebra::DMatrix;
use std::sync::OnceLock;

pub const MOST_PAIRS: usize = 20;

/// The weight of the node at 0, and each positive node with the weight that it and its mirror have.
/// Weights are divided by exp(−z²/2), for an integrand that holds its own density.
pub struct Rule {
    pub centre: f64,
    pub pairs: Vec<(f64, f64)>,
}

/// The rule with 2 × `pairs` + 1 nodes.
pub fn rule(pairs: usize) -> &'static Rule {
    static RULES: [OnceLock<Rule>; MOST_PAIRS + 1] = [const { OnceLock::new() }; MOST_PAIRS + 1];
    RULES[pairs].get_or_init(|| {
        let count = 2 * pairs + 1;
        let link = |i: usize, j: usize| f64::from(i.abs_diff(j) == 1) * (i.max(j) as f64).sqrt();
        let mut nodes: Vec<f64> =
            DMatrix::from_fn(count, count, link).symmetric_eigenvalues().data.into();
        nodes.sort_by(f64::total_cmp);
        // From the orthonormal polynomials: eigenvectors would lose the outer weights in rounding.
        let weight = |z: f64| {
            let step = |(before, last): (f64, f64), degree: usize| {
                (last, (z * last - ((degree - 1) as f64).sqrt() * before) / (degree as f64).sqrt())
            };
            (0.5 * z * z).exp() / (count as f64 * (1..count).fold((0.0, 1.0), step).1.powi(2))
        };
        let pairs = nodes[pairs + 1..].iter().map(|&z| (z, weight(z))).collect();
        Rule { centre: weight(0.0), pairs }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_give_the_normal_moments() {
        for Rule { centre, pairs } in [2, 7, MOST_PAIRS].map(rule) {
            let moment = |power: i32| -> f64 {
                pairs.iter().map(|(z, w)| 2.0 * w * (-0.5 * z * z).exp() * z.powi(power)).sum()
            };
            assert!((centre + moment(0) - 1.0).abs() < 1e-12);
            assert!((moment(2) - 1.0).abs() < 1e-12 && (moment(8) / 105.0 - 1.0).abs() < 1e-12);
        }
    }
}
