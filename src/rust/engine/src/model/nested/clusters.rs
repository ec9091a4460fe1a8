//! The census does not name its clusters, so there their effects are part of the errors. But a cell
//! has only so many. The mean of their effects is part of its own, and its units vary only by the rest.

use super::{Effect, Nested};
use crate::math::{lanes::Lanes, random::Key};

pub struct Clusters {
    pub term: usize,
    pub of_unit: Vec<usize>,
    /// Each sampled cluster's share a of its cell.
    pub shares: Vec<f64>,
    /// The part of that which was sampled. Those units' errors are in the cell's mean too.
    pub sampled: Vec<f64>,
    /// For each cell, the sum of the squared shares of its other clusters.
    pub rests: Vec<f64>,
}

/// What a cell's clusters add to its mean, and the SD of its units over the errors'.
#[derive(Clone, Copy)]
pub struct Clustered {
    pub mean: Lanes,
    pub spread: Lanes,
}

/// Sums over a cell's sampled clusters. Given the cell's v, a cluster's effect is m − g (v − v̂),
/// with the variance (1 − g)σc².
#[derive(Clone, Copy, Default)]
struct Sums {
    /// The cell's mean gains known − gain × v, with the variance `unknown`.
    gain: Lanes,
    known: Lanes,
    unknown: Lanes,
    /// Σ a m and Σ a g.
    mean: Lanes,
    slope: Lanes,
    /// The expected Σ a (effect² − σc²), less Σ a² (1 − g)σc².
    excess: Lanes,
}

impl Nested {
    /// Makes part of the sampled units' independent `errors` common to each cluster. They have this
    /// `sd`, and keep it.
    pub fn cluster(
        &self,
        errors: &mut [Lanes],
        (psi, sd): (&[Lanes], Lanes),
        key: Key,
    ) -> Vec<Clustered> {
        let Some(Clusters { of_unit, shares, sampled, rests, .. }) = &self.clusters else {
            return vec![Clustered { mean: Lanes::ZERO, spread: Lanes::ONE }; self.cell_count()];
        };
        let part = self.cluster_variance(psi) / self.error_variance(psi);
        let (own, common) = ((Lanes::ONE - part).sqrt(), part.sqrt() * sd);
        let [mut scores, mut others] =
            [self.groups.len(), rests.len()].map(|count| vec![Lanes::ZERO; count]);
        key.child(0).fill(&mut scores);
        key.child(1).fill(&mut others);
        let mut sums = vec![Sums::default(); rests.len()];
        for (error, &at) in errors.iter_mut().zip(of_unit) {
            sums[self.groups[at].cell].known += *error * own * (sampled[at] / self.groups[at].size);
            *error = *error * own + scores[at] * common;
        }
        for ((group, score), &share) in self.groups.iter().zip(scores).zip(shares) {
            sums[group.cell].mean += score * share;
            sums[group.cell].excess += (score * score - 1.0) * share;
        }
        let of_cell = |((sums, other), &rest): ((Sums, Lanes), &f64)| Clustered {
            mean: sums.known + (sums.mean + other * rest.sqrt()) * common,
            spread: spread(part * (sums.excess - sums.mean * sums.mean - rest)),
        };
        sums.into_iter().zip(others).zip(rests).map(of_cell).collect()
    }

    /// Adds each cell's clusters to its effect, given their residual `means` r̄. With their errors, a
    /// cluster's sampled units have r̄ − v exactly.
    pub(super) fn with_clusters(
        &self,
        mut effects: Vec<Effect>,
        means: &[Lanes],
        psi: &[Lanes],
    ) -> Vec<Effect> {
        let Some(Clusters { shares, sampled, rests, .. }) = &self.clusters else { return effects };
        let (variance, of_errors) = (self.cluster_variance(psi), psi[psi.len() - 1]);
        let mut sums = vec![Sums::default(); rests.len()];
        for (at, group) in self.groups.iter().enumerate().filter(|own| own.1.size > 0.0) {
            let (own, effect) = (&mut sums[group.cell], &effects[group.cell]);
            let g = variance / (variance + of_errors / group.effective);
            let (share, others, unknown) =
                (shares[at], shares[at] - sampled[at], (Lanes::ONE - g) * variance);
            let (gain, m, moved) =
                (g * others + sampled[at], g * (means[at] - effect.mean), g * effect.sd());
            own.gain += gain;
            own.known += gain * means[at];
            own.unknown += unknown * (others * others);
            own.mean += m * share;
            own.slope += g * share;
            own.excess += (m * m + moved * moved + unknown * (1.0 - share) - variance) * share;
        }
        for ((effect, sums), &rest) in effects.iter_mut().zip(sums).zip(rests) {
            let (left, moved) = (Lanes::ONE - sums.gain, sums.slope * effect.sd());
            let excess = sums.excess - sums.mean * sums.mean - moved * moved - variance * rest;
            let own = effect.own * left;
            *effect = Effect {
                mean: effect.mean * left + sums.known,
                own: (own * own + sums.unknown + variance * rest).sqrt(),
                shared: effect.shared * left,
                spread: spread(excess / (variance + of_errors)),
            };
        }
        effects
    }
}

/// For a variance of 1 + `excess`, which only rounding takes to 0.
fn spread(excess: Lanes) -> Lanes {
    (excess + 1.0).max(Lanes::splat(f64::EPSILON)).sqrt()
}
