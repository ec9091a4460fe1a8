//! The number of events R among a population's M unsampled units.
//!
//! R ≤ r when the logit of the probability is below L, the logit of a Beta(r + 1, M − r) variable.
//! So P(R ≤ r) is one integral, however large M is.

use crate::math::curve::Curve;
use crate::math::normal::{upper_quantile, upper_tail};

/// Three-point Gauss-Legendre quadrature on (0, 1).
const LEGENDRE: [(f64, f64); 3] =
    [(0.112_701_665_379_258_3, 5.0), (0.5, 8.0), (0.887_298_334_620_741_7, 5.0)];
/// Knots go out to this score, at about this spacing.
const REACH: f64 = 5.0;
const SPACING: f64 = 0.5;

pub struct Remainder {
    units: f64,
    /// The score of P(R ≤ r), against log((r + 1) / (M − r)).
    curve: Curve,
}

impl Remainder {
    /// The logit is `level` plus an effect with these `quantiles`. `units` is a whole number.
    pub fn new(units: f64, level: f64, quantiles: &Curve) -> Self {
        let (median, sd) = quantiles.value_and_slope(0.0);
        let count_at = |logit: f64| count_at(units, logit).round().clamp(0.0, units - 1.0);
        let knot = |r: f64| (score_of(r + 1.0, units - r, level, quantiles), logit_at(units, r));
        let middle = count_at(level + median);
        let [lower, upper] = [-1.0, 1.0].map(|direction| {
            let (mut r, mut knots) = (middle, vec![knot(middle)]);
            while direction * knots[knots.len() - 1].0 < REACH && knots.len() < 100 {
                let step = SPACING * (sd * sd + 1.0 / (r + 1.0) + 1.0 / (units - r)).sqrt();
                r += direction
                    * (count_at(logit_at(units, r) + direction * step) - r).abs().max(1.0);
                if !(0.0..units).contains(&r) {
                    break;
                }
                knots.push(knot(r));
            }
            knots
        });
        Remainder { units, curve: Curve::new(lower.into_iter().rev().chain(upper)) }
    }

    /// The quantile of R / M.
    pub fn share(&self, score: f64) -> f64 {
        let count = count_at(self.units, self.curve.value(score));
        (count - 1e-9).ceil().clamp(0.0, self.units) / self.units + 0.0
    }

    /// The score nearest to zero at which the quantile reaches this share.
    pub fn score(&self, share: f64) -> f64 {
        let up_to = |r: f64| match r {
            r if r < 0.0 => f64::NEG_INFINITY,
            r if r >= self.units => f64::INFINITY,
            r => self.curve.score(logit_at(self.units, r)),
        };
        let count = share * self.units;
        up_to((count - 1e-6).ceil() - 1.0).max(0.0) + up_to((count + 1e-6).floor()).min(0.0)
    }
}

fn logit_at(units: f64, count: f64) -> f64 {
    ((count + 1.0) / (units - count)).ln()
}

fn count_at(units: f64, logit: f64) -> f64 {
    (units + 1.0) / (1.0 + (-logit).exp()) - 1.0
}

/// The score of P(level + effect < L), for the logit L of a Beta(a, b) variable. The pieces of the
/// integral are short enough for both laws.
fn score_of(a: f64, b: f64, level: f64, quantiles: &Curve) -> f64 {
    let (mode, sd, share) = ((a / b).ln(), (1.0 / a + 1.0 / b).sqrt(), a / (a + b));
    // Its tails are exponential, with rates a and b.
    let out = |z: f64, rate: f64| z * sd + z * z * z / (14.0 * rate);
    let ladder = [0.8, 1.6, 2.5, 3.5, 4.6, 5.8, 7.0];
    let (low, high) = (-out(7.0, a), out(7.0, b));
    let effects = (-5..=5).map(|j| level + quantiles.value(1.2 * f64::from(j)) - mode);
    let mut ends: Vec<f64> = (ladder.iter().flat_map(|&z| [-out(z, a), out(z, b)]).chain([0.0]))
        .chain(effects.filter(|&end| low < end && end < high))
        .collect();
    ends.sort_by(f64::total_cmp);
    // The masses with the effect below L, and above.
    let mut masses = [1e-300; 2];
    for (piece, (place, weight)) in
        ends.windows(2).flat_map(|piece| LEGENDRE.map(|node| (piece, node)))
    {
        let distance = piece[0] + place * (piece[1] - piece[0]);
        let density = (a * distance - (a + b) * (share * distance.exp_m1()).ln_1p()).exp();
        let score = quantiles.score(mode + distance - level);
        let (mass, tail) = (weight * (piece[1] - piece[0]) * density, upper_tail(score.abs()));
        masses[usize::from(score > 0.0)] += mass * tail;
        masses[usize::from(score <= 0.0)] += mass * (1.0 - tail);
    }
    let lesser = masses[0].min(masses[1]) / (masses[0] + masses[1]);
    upper_quantile(lesser).copysign(masses[0] - masses[1])
}
