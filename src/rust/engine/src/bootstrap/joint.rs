//! Statements about all targets at once, from the largest pivot of each replicate.
//!
//! Each pivot is first put on the normal scale of its own distribution, so that
//! every target has the same marginal level (Beran's balance).

use super::smooth::Smooth;
use super::{Draws, Replay};
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{Lanes, LANES};
use crate::math::normal::{upper_quantile, upper_tail, LARGEST_SCORE};

#[derive(Clone, Copy, PartialEq)]
pub enum Sides {
    Both,
    Upper,
    Lower,
}

impl Sides {
    pub fn orient(self, value: f64) -> f64 {
        match self {
            Sides::Both => value.abs(),
            Sides::Upper => value,
            Sides::Lower => -value,
        }
    }

    pub fn count(self) -> f64 {
        if self == Sides::Both {
            2.0
        } else {
            1.0
        }
    }
}

/// The distance between the knots of the score curve, on the normal scale.
const KNOT_SPACING: f64 = 1.4;
const MOST_KNOTS: usize = 24;
/// The exact score never exceeds Bonferroni's. But to cut an estimate off there removes only its
/// errors on the safe side, so that is done only where this many replicates lie beyond it.
const LEAST_RANK_TO_CAP: f64 = 5.0;

/// Each replicate's pivot as a normal score, by cubic Hermite interpolation up to about `reach`.
fn scores(draws: &Draws, reach: f64) -> Vec<f64> {
    let smooth = Smooth::new(draws);
    // Each piece is its start, and the coefficients of a cubic in the distance from it.
    let mut pieces: Vec<(f64, [[f64; 2]; 2])> = Vec::new();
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

/// Shows `visit` the largest score of each replicate, after each target in `order` joins.
fn running_maxima(
    replay: &Replay,
    order: &[usize],
    sides: Sides,
    control: Control,
    mut visit: impl FnMut(&[f64]),
) -> Result<Vec<f64>> {
    let reach = upper_quantile(0.025 / order.len() as f64);
    let mut maxima =
        vec![f64::NEG_INFINITY; replay.replicates.count() - replay.replicates.failures()];
    let joint = Replay { joint: true, ..*replay };
    joint.for_each(
        order,
        control,
        |_, draws| draws.map(|draws| scores(draws, reach)),
        |scores| {
            for (most, score) in maxima.iter_mut().zip(scores.unwrap_or_default()) {
                let score = sides.orient(score);
                *most = if score > *most { score } else { *most };
            }
            visit(&maxima);
        },
    )?;
    Ok(maxima)
}

/// The score that bounds all targets but with probability `alpha`, and its Monte Carlo error.
pub fn critical_score(
    replay: &Replay,
    order: &[usize],
    alpha: f64,
    control: Control,
) -> Result<(f64, f64)> {
    let mut maxima = running_maxima(replay, order, Sides::Both, control, |_| ())?;
    maxima.sort_unstable_by(|a, b| b.total_cmp(a));
    let (marginal, bonferroni) =
        (upper_quantile(0.5 * alpha), upper_quantile(0.5 * alpha / order.len() as f64));
    let rank = alpha * (maxima.len() + 1) as f64;
    let cap = if can_cap(rank) || order.len() == 1 { bonferroni } else { LARGEST_SCORE };
    let largest = |rank: f64| match (rank + 1e-9) as usize {
        0 => bonferroni,
        rank => maxima[rank.min(maxima.len()) - 1].clamp(marginal, cap),
    };
    let rank_se = (rank * (1.0 - alpha)).sqrt();
    let se = 0.25 * (largest(rank - 2.0 * rank_se) - largest(rank + 2.0 * rank_se)).abs();
    Ok((largest(rank), se))
}

fn can_cap(rank: f64) -> bool {
    rank + 1e-9 >= LEAST_RANK_TO_CAP
}

/// Westfall and Young's step-down adjustment of the marginal `p_values`.
pub fn step_down(
    replay: &Replay,
    p_values: &[f64],
    sides: Sides,
    control: Control,
) -> Result<Vec<f64>> {
    let mut order: Vec<usize> = (0..p_values.len()).collect();
    order.sort_by(|&a, &b| p_values[b].total_cmp(&p_values[a]));
    let (mut adjusted, mut joined) = (p_values.to_vec(), 0);
    running_maxima(replay, &order, sides, control, |maxima| {
        let p = p_values[order[joined]];
        let observed = upper_quantile(p / sides.count());
        let beyond = maxima.iter().filter(|&&most| most >= observed).count();
        let share = (1 + beyond) as f64 / (1 + maxima.len()) as f64;
        // As for the 95% region; and beyond every replicate, the bound is all there is to go by.
        let capped = can_cap(0.05 * (1 + maxima.len()) as f64) || beyond == 0 || joined == 0;
        let cap = if capped { p * (joined + 1) as f64 } else { 1.0 };
        adjusted[order[joined]] = share.clamp(p, cap);
        joined += 1;
    })?;
    let mut most = 0.0_f64;
    for &t in order.iter().rev() {
        most = most.max(adjusted[t]);
        adjusted[t] = most;
    }
    Ok(adjusted)
}

/// The miss rate of the two-sided interval with score `z`.
pub fn miss_rate(z: f64) -> f64 {
    2.0 * upper_tail(z)
}
