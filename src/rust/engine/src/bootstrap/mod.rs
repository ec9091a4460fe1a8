//! The parametric bootstrap, written once for every [`Model`].
//!
//! [`refit`] simulates and refits, keeping only the estimates. A [`Replay`] then
//! draws each replicate's data again from its stream to get a target's [`Draws`].

pub mod calibrate;
pub mod empirical;
pub mod joint;
mod moments;
mod replay;
pub mod smooth;

pub use replay::{Centre, Draws, Replay};

use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::math::lanes::{Lanes, LANES, LANE_BYTES};
use crate::math::random::Key;
use crate::model::Model;
use std::ops::Range;

/// The first value in a replicate's record.
pub mod status {
    pub const INTERIOR: f64 = 0.0;
    pub const AT_BOUND: f64 = 1.0;
    pub const FAILED: f64 = 2.0;
}
/// Where ψ* begins in a record.
pub const PSI_AT: usize = 1;
/// With more failures than this, the rest are no fair sample.
const MOST_FAILURES: f64 = 0.1;

/// The law that replicates are drawn from, and how they are refitted.
pub struct Truth {
    pub psi: Vec<f64>,
    pub estimator: Estimator,
    pub key: Key,
}

/// The records of the replicates, in chunks of eight.
pub struct Replicates {
    values: Vec<Lanes>,
    width: usize,
    /// The last chunk may hold more replicates than are wanted.
    count: usize,
    failed: Vec<usize>,
}

impl Replicates {
    pub fn new(mut values: Vec<Lanes>, width: usize, count: usize) -> Result<Self> {
        values.truncate(count.div_ceil(LANES) * width);
        assert_eq!(values.len(), count.div_ceil(LANES) * width);
        let failed: Vec<usize> = (0..count)
            .filter(|b| values[b / LANES * width].0[b % LANES] == status::FAILED)
            .collect();
        if failed.len() as f64 > MOST_FAILURES * count as f64 {
            return Err(Error::TooManyFailures { failed: failed.len(), count });
        }
        Ok(Replicates { values, width, count, failed })
    }

    pub fn draw(model: &dyn Model, truth: &Truth, count: usize, control: Control) -> Result<Self> {
        Replicates::new(
            refit(model, truth, 0..count.div_ceil(LANES), control)?,
            model.record_width(),
            count,
        )
    }

    pub fn chunk_count(&self) -> usize {
        self.count.div_ceil(LANES)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn failures(&self) -> usize {
        self.failed.len()
    }

    pub fn record(&self, chunk: usize) -> &[Lanes] {
        &self.values[chunk * self.width..][..self.width]
    }

    #[inline(always)]
    pub fn records(&self) -> std::slice::ChunksExact<'_, Lanes> {
        self.values.chunks_exact(self.width)
    }

    /// ψ*, of length `k`, for each replicate that did not fail.
    pub fn estimates(&self, k: usize) -> Vec<Vec<f64>> {
        let usable = (0..self.count).filter(|b| self.failed.binary_search(b).is_err());
        usable
            .map(|b| {
                self.record(b / LANES)[PSI_AT..][..k]
                    .iter()
                    .map(|value| value.0[b % LANES])
                    .collect()
            })
            .collect()
    }
}

/// The records of these chunks of replicates. Each depends on its own index alone.
pub fn refit(
    model: &dyn Model,
    truth: &Truth,
    chunks: Range<usize>,
    control: Control,
) -> Result<Vec<Lanes>> {
    let width = model.record_width();
    control.reserve("replicates", 3.0 * LANE_BYTES * (width * chunks.len()) as f64)?;
    control.begin(chunks.len());
    let refitter = model.refitter(truth, control)?;
    let batch = chunks.len().div_ceil(64 * control.threads()).max(1);
    let records = control.map(chunks.len().div_ceil(batch), &refitter, |refit, i| {
        let mut records = vec![Lanes::ZERO; width * batch.min(chunks.len() - i * batch)];
        for (chunk, record) in (chunks.start + i * batch..).zip(records.chunks_exact_mut(width)) {
            control.check()?;
            refit(chunk, record)?;
            control.advance(1);
        }
        Ok(records)
    })?;
    Ok(records.concat())
}
