//! Each drawn pivot as a normal score of its smooth law, by cubic Hermite interpolation.

use super::smooth::{Draws, Smooth};
use crate::math::lanes::{Lanes, LANES};

/// The distance between the knots, on the normal scale.
const KNOT_SPACING: f64 = 1.4;
const MOST_KNOTS: usize = 24;

/// Where a piece starts, and the coefficients of a cubic in the distance from there.
type Piece = (f64, [[f64; 2]; 2]);

/// The score as a function of a positive pivot, as far as the score `reach`, and then a line.
fn curve(smooth: Smooth, reach: f64) -> Vec<Piece> {
    let mut pieces = Vec::new();
    let (mut from, mut z, mut slope, mut to) =
        (0.0, 0.0, None, smooth.moments().guess(KNOT_SPACING));
    while z < reach && pieces.len() < MOST_KNOTS {
        let (next_z, next_slope) = smooth.tail(to).score();
        let (width, secant) = (to - from, (next_z - z) / (to - from));
        // The curve is odd, which fixes its slope at 0; slopes within three secants keep it rising.
        let first = slope.unwrap_or(1.5 * secant - 0.5 * next_slope).max(0.0).min(3.0 * secant);
        let last = next_slope.max(0.0).min(3.0 * secant);
        pieces.push((
            from,
            [
                [z, first],
                [
                    (3.0 * secant - 2.0 * first - last) / width,
                    (first + last - 2.0 * secant) / (width * width),
                ],
            ],
        ));
        (from, z, slope) = (to, next_z, Some(next_slope));
        to += (KNOT_SPACING / next_slope).min(3.0 * to);
    }
    pieces.push((from, [[z, slope.unwrap_or(1.0)], [0.0; 2]]));
    pieces
}

pub fn scores(draws: &Draws, reach: f64) -> Vec<f64> {
    let pieces = curve(Smooth::new(draws), reach);
    let mut scores = vec![0.0; draws.error.len()];
    vectorised!(for (at, out) in scores.chunks_exact_mut(LANES).enumerate() {
        let pivot =
            Lanes::load(&draws.error[at * LANES..]) / Lanes::load(&draws.scale[at * LANES..]);
        let (size, mut score) = (pivot.abs(), Lanes::ZERO);
        for (start, cubic) in &pieces {
            score =
                Lanes::splat(*start).below(size).select((size - *start).polynomial(cubic), score);
        }
        pivot.below(Lanes::ZERO).select(-score, score).store(out);
    });
    scores.truncate(draws.count);
    scores
}
