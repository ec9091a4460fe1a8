//! Smooth quantiles from a few moments of the draws. With thousands of areas the
//! refits differ so little that these settle the quantile; otherwise they start its search.

use super::Quantile;
use crate::math::normal::{density, upper_tail};

/// The expansion serves while its last term is this small a share of the probability.
/// What it leaves out is then under 1e-6.
const LAST_TERM: f64 = 1e-5;

/// Moments of d = δ / s and e = σ̂* / s − `centre`.
pub struct Moments {
    pub centre: f64,
    /// The means of e to e⁴.
    pub scale: [f64; 4],
    /// The means of d², d²e and d²e².
    pub mixed: [f64; 3],
    pub delta4: f64,
    pub count: usize,
}

impl Moments {
    /// The q with normal score `z`, if δ and σ̂* were normal.
    pub fn guess(&self, z: f64) -> f64 {
        let (square, variance) =
            ((self.centre + self.scale[0]).powi(2), self.scale[1] - self.scale[0].powi(2));
        z * ((1.0 + self.mixed[0]) / (square - z * z * variance).max(0.4 * square)).sqrt()
    }

    /// The means of u to u⁴, for u = qe ± d.
    fn powers(&self, q: f64) -> [f64; 4] {
        let ([e1, e2, e3, e4], [d2, d2e1, d2e2], q2) = (self.scale, self.mixed, q * q);
        [
            q * e1,
            q2 * e2 + d2,
            q * (q2 * e3 + 3.0 * d2e1),
            q2 * (q2 * e4 + 6.0 * d2e2) + self.delta4,
        ]
    }

    /// Solves the fourth-order expansion of Φ̄(x + u) about x = q × `centre`, if it is accurate.
    pub fn quantile(&self, z: f64) -> Option<Quantile> {
        let mut q = self.guess(z);
        let accurate = self.powers(q)[3] * (1.0 + z * z).powi(2) / 24.0 < LAST_TERM;
        if !accurate {
            return None;
        }
        let (wanted, slope) = (upper_tail(z), density(z) * (self.centre + self.scale[0]));
        for _ in 0..2 {
            let (x, [u1, u2, u3, u4]) = (q * self.centre, self.powers(q));
            let change =
                u1 - x * u2 / 2.0 + (x * x - 1.0) * u3 / 6.0 - x * (x * x - 3.0) * u4 / 24.0;
            q += (upper_tail(x) - density(x) * change - wanted) / slope;
        }
        // A replicate's probability varies as the density times qe − x(q²e² + d²) / 2.
        let (x, [u1, u2, ..], [_, e2, e3, e4], [_, d2e1, d2e2]) =
            (q * self.centre, self.powers(q), self.scale, self.mixed);
        let square = q * q * e2 - x * q * (q * q * e3 + d2e1)
            + 0.25 * x * x * (q * q * (q * q * e4 + 2.0 * d2e2) + self.delta4);
        let variance =
            (square - (u1 - 0.5 * x * u2).powi(2)).max(0.0) / (self.count - 1).max(1) as f64;
        Some(Quantile { value: q, se: density(x) * variance.sqrt() / slope, density: slope })
    }
}
