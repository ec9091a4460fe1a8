//! Order statistics of the drawn pivots: the paper's algorithm to the letter.
//!
//! The p-quantile is order statistic p(B + 1), interpolated, which is unbiased in probability.

use super::Side;

/// The pivots, with at least the tails that the quantiles need in order.
pub struct Sampled(pub(super) Vec<f64>);

impl Sampled {
    /// For quantiles no further than `reach` from 0 or 1.
    pub fn new(mut pivots: Vec<f64>, reach: f64) -> Self {
        let (count, tail) = (pivots.len(), (reach * (pivots.len() + 1) as f64) as usize + 2);
        if !sort_tails(&mut pivots, tail) {
            pivots[..count].sort_unstable_by(f64::total_cmp);
        }
        Sampled(pivots)
    }

    pub fn quantile(&self, p: f64) -> f64 {
        interpolated(self.0.len(), p, |at| self.0[at])
    }

    /// The share of `pivots` at a distance or beyond it, counting the data's own as one more.
    pub fn tail(pivots: &[f64], side: Side, distance: f64) -> f64 {
        let beyond = pivots.iter().filter(|&&pivot| side.sign() * pivot >= distance).count();
        (1 + beyond) as f64 / (1 + pivots.len()) as f64
    }

    /// The lower tail probabilities of the intervals, missing `alpha`, that begin at a draw.
    pub fn lower_tails(&self, alpha: f64) -> impl Iterator<Item = f64> {
        let step = 1.0 / (self.0.len() + 1) as f64;
        (1..).map(move |rank| f64::from(rank) * step).take_while(move |lower| lower + step <= alpha)
    }
}

/// The p-quantile of `count` sorted values.
pub(super) fn interpolated(count: usize, p: f64, sorted: impl Fn(usize) -> f64) -> f64 {
    let rank = (p * (count + 1) as f64 - 1.0).clamp(0.0, (count - 1) as f64);
    let (below, share) = (rank as usize, rank.fract());
    sorted(below) + share * (sorted((below + 1).min(count - 1)) - sorted(below))
}

/// Puts the `tail` least and greatest values in order at the ends, if a filter finds them.
fn sort_tails(values: &mut [f64], tail: usize) -> bool {
    let count = values.len();
    if 8 * tail > count {
        return false;
    }
    // A fifth of the sizes of the first few values marks off about a tenth on each side.
    let mut sizes: Vec<f64> = values[..count.min(128)].iter().map(|value| value.abs()).collect();
    let rank = sizes.len().saturating_sub(1 + 4 * tail * sizes.len() / count);
    let cut = *sizes.select_nth_unstable_by(rank, f64::total_cmp).1;
    let (mut outer, mut kept) = (vec![0.0; count + 1], 0);
    for &value in values.iter() {
        outer[kept] = value;
        kept += usize::from(value.abs() > cut);
    }
    let outer = &mut outer[..kept];
    outer.sort_unstable_by(f64::total_cmp);
    let enough = kept >= 2 * tail && outer[tail - 1] < 0.0 && outer[kept - tail] > 0.0;
    if enough {
        values[..tail].copy_from_slice(&outer[..tail]);
        values[count - tail..].copy_from_slice(&outer[kept - tail..]);
    }
    enough
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Key;

    #[test]
    fn tail_quantiles_match_a_full_sort() {
        for (case, shift) in [0.0, 0.3, -4.0].into_iter().cycle().take(60).enumerate() {
            let error: Vec<f64> =
                (0..125).flat_map(|c| (Key::new(5).child(case).normals(c) + shift).0).collect();
            let sampled = Sampled::new(error[..999].to_vec(), 0.05);
            let mut sorted = error[..999].to_vec();
            sorted.sort_by(f64::total_cmp);
            for rank in [1, 25, 50, 950, 975, 999] {
                assert!((sampled.quantile(rank as f64 / 1000.0) - sorted[rank - 1]).abs() < 1e-12);
            }
        }
    }
}
