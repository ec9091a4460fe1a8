//! Chebyshev interpolation on an interval.

use super::lanes::Lanes;
use std::f64::consts::PI;

/// The `count` Chebyshev points inside `[low, high]`.
pub fn nodes(low: f64, high: f64, count: usize) -> Vec<f64> {
    (0..count).map(|j| 0.5 * (low + high + (high - low) * angle(j, count).cos())).collect()
}

fn angle(node: usize, count: usize) -> f64 {
    PI * (node as f64 + 0.5) / count as f64
}

/// The barycentric weights of [`nodes`].
pub fn barycentric_weights(count: usize) -> Vec<f64> {
    (0..count).map(|j| angle(j, count).sin() * if j % 2 == 0 { 1.0 } else { -1.0 }).collect()
}

/// Sets `basis` to the Lagrange polynomials of `nodes` at `x`.
pub fn lagrange(nodes: &[f64], weights: &[f64], x: f64, basis: &mut [f64]) {
    if let Some(hit) = nodes.iter().position(|&node| node == x) {
        basis.fill(0.0);
        basis[hit] = 1.0;
        return;
    }
    for ((value, node), weight) in basis.iter_mut().zip(nodes).zip(weights) {
        *value = weight / (x - node);
    }
    let scale = 1.0 / basis.iter().sum::<f64>();
    basis.iter_mut().for_each(|value| *value *= scale);
}

/// A function on `[-1, 1]`, from its values at [`nodes`].
pub struct Series(Vec<f64>);

impl Series {
    pub fn new(values: &[f64]) -> Self {
        let count = values.len();
        let coefficient = |k: usize| {
            let terms = values.iter().enumerate();
            let sum: f64 = terms.map(|(j, v)| v * (k as f64 * angle(j, count)).cos()).sum();
            sum * if k == 0 { 1.0 } else { 2.0 } / count as f64
        };
        Series((0..count).map(coefficient).collect())
    }

    /// Clenshaw's recurrence.
    #[inline(always)]
    pub fn at(&self, x: Lanes) -> Lanes {
        let (mut next, mut after) = (Lanes::ZERO, Lanes::ZERO);
        for &coefficient in self.0[1..].iter().rev() {
            (next, after) = (x * 2.0 * next - (after - coefficient), next);
        }
        x * next - after + self.0[0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_reproduce_a_smooth_function() {
        let points = nodes(-1.0, 1.0, 20);
        let values: Vec<f64> = points.iter().map(|x| x.exp()).collect();
        let mut basis = vec![0.0; 20];
        for x in [-1.0, -0.3, points[4], 0.9] {
            lagrange(&points, &barycentric_weights(20), x, &mut basis);
            let interpolated: f64 = basis.iter().zip(&values).map(|(b, v)| b * v).sum();
            assert!((interpolated - x.exp()).abs() < 1e-13);
            assert!((Series::new(&values).at(Lanes::splat(x)).0[0] - x.exp()).abs() < 1e-13);
        }
    }
}
