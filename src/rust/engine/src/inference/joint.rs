//! Statements about all targets at once, from the largest pivot of each replicate.
//!
//! Each pivot is first put on the normal scale of its own distribution, so that
//! every target has the same marginal level (Beran's balance).

use super::{Laws, Score};
use crate::control::Control;
use crate::error::Result;
use crate::law::{Drawn, Side};
use crate::math::normal::{upper_quantile, LARGEST_SCORE};
use crate::scheme::View;

#[derive(Clone, Copy, PartialEq)]
pub enum Sides {
    Both,
    One(Side),
}

impl Sides {
    /// How far out a normal score is on these sides.
    pub(super) fn orient(self, score: f64) -> f64 {
        match self {
            Sides::Both => score.abs(),
            Sides::One(side) => side.sign() * score,
        }
    }

    fn count(self) -> f64 {
        match self {
            Sides::Both => 2.0,
            Sides::One(_) => 1.0,
        }
    }
}

/// The exact score never exceeds Bonferroni's. But to cut an estimate off there removes only its
/// errors on the safe side, so that is done only where this many replicates lie beyond it.
const LEAST_RANK_TO_CAP: f64 = 5.0;

/// Each replicate's largest score so far.
struct Maxima {
    scores: Vec<f64>,
    /// Whether every law so far is known in its far tails, as Bonferroni's bound needs.
    has_tails: bool,
}

/// Shows `visit` the maxima after each target in `order` joins.
fn running_maxima(
    laws: &Laws,
    order: &[usize],
    sides: Sides,
    control: Control,
    mut visit: impl FnMut(&Maxima),
) -> Result<Maxima> {
    let reach = upper_quantile(0.025 / order.len() as f64);
    let scores = vec![f64::NEG_INFINITY; laws.replicates.usable()];
    let mut maxima = Maxima { scores, has_tails: true };
    Laws { view: View { joint: true, ..laws.view }, ..*laws }.for_each(
        order,
        control,
        |_, law| law.map(|law| (law.drawn(Drawn::Scores(reach)), law.is_extrapolated())),
        |drawn| {
            let (scores, is_extrapolated) = drawn.unwrap_or_default();
            maxima.has_tails &= !is_extrapolated;
            for (most, score) in maxima.scores.iter_mut().zip(scores) {
                let score = sides.orient(score);
                *most = if score > *most { score } else { *most };
            }
            visit(&maxima);
        },
    )?;
    Ok(maxima)
}

/// The score that bounds all targets but with probability `alpha`.
pub(super) fn critical_score(
    laws: &Laws,
    order: &[usize],
    alpha: f64,
    control: Control,
) -> Result<Score> {
    let Maxima { scores: mut maxima, has_tails } =
        running_maxima(laws, order, Sides::Both, control, |_| ())?;
    maxima.sort_unstable_by(|a, b| b.total_cmp(a));
    let bound = |alpha: f64| upper_quantile(0.5 * alpha / order.len() as f64);
    let (marginal, bonferroni) = (upper_quantile(0.5 * alpha), bound(alpha));
    let rank = alpha * (maxima.len() + 1) as f64;
    let is_capped = (has_tails && can_cap(rank)) || order.len() == 1;
    let cap = if is_capped { bonferroni } else { LARGEST_SCORE };
    // The furthest replicate, carried on to this level as Bonferroni's score would be.
    let carried_on = maxima[0] * bonferroni / bound(1.0 / (maxima.len() + 1) as f64);
    let largest = |rank: f64| match (rank + 1e-9) as usize {
        0 if has_tails => bonferroni,
        0 => carried_on.max(bonferroni).min(cap),
        rank => maxima[rank.min(maxima.len()) - 1].clamp(marginal, cap),
    };
    let rank_se = (rank * (1.0 - alpha)).sqrt();
    let se = 0.25 * (largest(rank - 2.0 * rank_se) - largest(rank + 2.0 * rank_se)).abs();
    Ok(Score { z: largest(rank), se })
}

fn can_cap(rank: f64) -> bool {
    rank + 1e-9 >= LEAST_RANK_TO_CAP
}

/// Westfall and Young's step-down adjustment of the marginal `p_values`.
pub(super) fn step_down(
    laws: &Laws,
    p_values: &[f64],
    sides: Sides,
    control: Control,
) -> Result<Vec<f64>> {
    let mut order: Vec<usize> = (0..p_values.len()).collect();
    order.sort_by(|&a, &b| p_values[b].total_cmp(&p_values[a]));
    let (mut adjusted, mut joined) = (p_values.to_vec(), 0);
    running_maxima(laws, &order, sides, control, |Maxima { scores: maxima, has_tails }| {
        let p = p_values[order[joined]];
        let observed = upper_quantile(p / sides.count());
        let beyond = maxima.iter().filter(|&&most| most >= observed).count();
        let share = (1 + beyond) as f64 / (1 + maxima.len()) as f64;
        // As for the 95% region; and beyond every replicate, the bound is all there is to go by.
        let needs_cap = can_cap(0.05 * (1 + maxima.len()) as f64) || beyond == 0;
        let cap =
            if (*has_tails && needs_cap) || joined == 0 { p * (joined + 1) as f64 } else { 1.0 };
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

#[cfg(test)]
mod tests {
    use super::super::toy::{analyse, Toy};
    use super::*;
    use crate::math::normal::upper_tail;
    use crate::math::random::Key;
    use crate::scheme::Centre;

    /// Twelve targets, which are four copies each of three independent ones.
    fn copies() -> Toy {
        Toy { targets: 12, period: 3, ..Toy::default() }
    }

    fn joint_level(toy: Toy, count: usize) -> f64 {
        let score = analyse(toy, count, |analysis, control| {
            critical_score(
                &analysis.laws(Centre::Eblup, true),
                &analysis.all_targets(),
                0.05,
                control,
            )
        });
        (1.0 - 2.0 * upper_tail(score.unwrap().z)).powi(toy.period.min(toy.targets) as i32)
    }

    #[test]
    fn a_region_counts_only_the_distinct_targets() {
        assert!((joint_level(copies(), 40_000) - 0.95).abs() < 0.004);
    }

    #[test]
    fn few_replicates_still_give_the_level_on_average() {
        let level =
            |seed| joint_level(Toy { targets: 30, key: Key::new(seed), ..Toy::default() }, 39);
        // Each level has an SD of 0.034, and cutting at Bonferroni's score would cost 0.012.
        assert!(((0..2000).map(level).sum::<f64>() / 2000.0 - 0.95).abs() < 0.003);
    }

    #[test]
    fn stepping_down_is_sidaks_rule_over_the_targets_that_remain() {
        let p_values = [0.01, 0.05, 0.2].repeat(4);
        let adjusted = analyse(copies(), 40_000, |analysis, control| {
            step_down(
                &analysis.laws(Centre::Eblup, true),
                &p_values,
                Sides::One(Side::Lower),
                control,
            )
        });
        let expected = [1.0 - 0.99_f64.powi(3), 1.0 - 0.95_f64.powi(2), 0.2];
        for (found, expected) in adjusted.unwrap().iter().zip(expected.repeat(4)) {
            assert!((found - expected).abs() < 4.0 * (expected / 40_000.0).sqrt());
        }
    }
}
