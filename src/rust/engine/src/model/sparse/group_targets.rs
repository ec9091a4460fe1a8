//! The variances of targets, where the effects were eliminated by [`Groups`].
//!
//! Let a target load k on a group's effects, and l on the coefficients. Its predictor gives that group's
//! mean a weight of μ = w Σ λ²zk. So its error has a part Σ (k − μz)v − μē from each such group, and an
//! independent one from the coefficients, on which it loads l − Σ μb̄.

use super::groups::Groups;
use super::system::System;
use super::Sparse;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::Lanes;
use crate::math::rows::Rows;
use crate::math::small::packed_row;
use std::collections::BTreeMap;

/// Targets whose quadratic forms are made together, in registers.
const TILE: usize = 4;

pub struct GroupTargets<'a> {
    groups: &'a Groups,
    /// Each target's groups, and its loadings on their effects, one group after another.
    linked: Vec<(Vec<usize>, Vec<f64>)>,
    /// Its squared loadings on effects that have no data, by the place of their λ in φ.
    unseen: Rows,
    coefficients: Rows,
}

impl<'a> GroupTargets<'a> {
    /// `loadings` are on (v, β).
    pub fn new(model: &Sparse, groups: &'a Groups, loadings: &Rows) -> Self {
        let (width, count) = (groups.factors.len(), groups.count);
        let mut group_of = vec![None; loadings.width()];
        for (at, (group, effect, _)) in groups.effects.triplets().enumerate() {
            group_of[effect] = Some((group, at % count));
        }
        let (mut unseen, mut coefficients) = (Rows::new(usize::MAX), Rows::new(width));
        let link = |t: usize| {
            let (mut own, mut dense, mut squares) = (BTreeMap::new(), Vec::new(), BTreeMap::new());
            for (effect, k) in loadings.row(t) {
                if let Some((group, term)) = group_of[effect] {
                    own.entry(group).or_insert_with(|| vec![0.0; count])[term] = k;
                } else if let Some(j) = (groups.place[effect] + width).checked_sub(group_of.len()) {
                    dense.push((j, k));
                } else {
                    let at = model.equations.loads.of(effect)[0].factor as usize;
                    *squares.entry(at).or_insert(0.0) += k * k;
                }
            }
            unseen.push(squares);
            coefficients.push(dense);
            (own.keys().copied().collect(), own.into_values().flatten().collect())
        };
        let linked = (0..loadings.height()).map(link).collect();
        GroupTargets { groups, linked, unseen, coefficients }
    }

    /// Sets `out` to the variances over s². If `is_prior`, the groups' effects are not predicted.
    pub fn variances(
        &self,
        system: &mut System,
        is_prior: bool,
        out: &mut [Lanes],
        control: Control,
    ) -> Result<()> {
        system.invert(true, control)?;
        let (groups, covariance) = (self.groups, self.groups.covariance(system));
        let squares: Vec<Lanes> = system.point.phi.iter().map(|&phi| phi * phi).collect();
        let mut rows = vec![[Lanes::ZERO; TILE]; groups.factors.len()];
        for (tile, out) in out.chunks_mut(TILE).enumerate() {
            control.check()?;
            vectorised!(for (slot, out) in out.iter_mut().enumerate() {
                let t = tile * TILE + slot;
                rows.iter_mut().for_each(|row| row[slot] = Lanes::ZERO);
                for (j, l) in self.coefficients.row(t) {
                    rows[j][slot] = Lanes::splat(l);
                }
                *out = self.unseen.dot_lanes(t, &squares);
                let (linked, loadings) = &self.linked[t];
                for (&group, loadings) in linked.iter().zip(loadings.chunks(groups.count.max(1))) {
                    let mut mu = Lanes::ZERO;
                    for (((_, z), &at), k) in groups.of(group).zip(loadings) {
                        mu += squares[at] * (z * k);
                    }
                    mu *= system.eliminated.weights[group] * f64::from(!is_prior);
                    *out += mu * mu / groups.sizes[group];
                    for (((_, z), &at), &k) in groups.of(group).zip(loadings) {
                        *out += (mu * z - k) * (mu * z - k) * squares[at];
                    }
                    for (row, &mean) in rows.iter_mut().zip(groups.mean(group)) {
                        row[slot] -= mu * mean;
                    }
                }
            });
            for (out, form) in out.iter_mut().zip(half_forms(&covariance, &rows)) {
                *out += form.max(Lanes::ZERO) * 2.0;
            }
        }
        Ok(())
    }
}

/// x'Hx / 2 for each column of `x`, from a packed H whose diagonal is halved.
#[inline(never)]
fn half_forms(halved: &[Lanes], x: &[[Lanes; TILE]]) -> [Lanes; TILE] {
    vectorised!({
        let mut forms = [Lanes::ZERO; TILE];
        for (i, own) in x.iter().enumerate() {
            let mut sums = [Lanes::ZERO; TILE];
            for (&entry, row) in halved[packed_row(i)].iter().zip(x) {
                for (sum, &value) in sums.iter_mut().zip(row) {
                    *sum += entry * value;
                }
            }
            for ((form, sum), &value) in forms.iter_mut().zip(sums).zip(own) {
                *form += sum * value;
            }
        }
        forms
    })
}
