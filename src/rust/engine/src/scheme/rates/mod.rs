//! What the schemes of counts share. Each target is a rate, or a finite population's share.

mod pools;
mod world;

pub use pools::PoolRows;
pub(super) use pools::{Counter, Pooled, Pools};
pub(super) use world::survey;

use super::Refitted;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::LANES;
use crate::replicate::Replicates;

/// The field of a record that holds β*, in the engine's basis.
pub(super) const BETA: &str = "beta";

/// Has `refit` fit the surveys, eight at a time.
pub(super) fn refit_surveys(
    surveys: &[Vec<f64>],
    control: Control,
    refit: &(dyn Fn(&[Vec<f64>]) -> Result<Refitted> + Sync),
) -> Result<Vec<Refitted>> {
    let chunks: Vec<_> = surveys.chunks(LANES).collect();
    control.map(chunks.len(), || (), |(), at| refit(chunks[at]))
}

/// From eight results for each chunk, those of the usable replicates.
pub(super) fn usable<T>(chunks: Vec<[T; LANES]>, replicates: &Replicates) -> Vec<T> {
    let all = chunks.into_iter().flatten().zip(replicates.records.statuses());
    all.filter(|(_, status)| status.is_usable()).map(|(own, _)| own).collect()
}
