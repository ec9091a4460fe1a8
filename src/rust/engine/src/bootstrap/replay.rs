//! Each target's draws over the replicates, made on demand and not kept.

use super::{Replicates, Truth};
use crate::control::Control;
use crate::design::Targets;
use crate::error::Result;
use crate::math::lanes::{Lanes, LANES};
use crate::model::{Model, Variances};

/// Results for about this many draws are held before they are handed on.
const BATCH_DRAWS: usize = 1 << 22;

/// What the pivot is centred on and scaled by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Centre {
    /// μ̂_T and σ̂_T of eqs. 3.2 and 3.3.
    Eblup,
    /// The regression alone, and the SD of the random part (eqs. 2.2 and 3.25).
    Synthetic,
}

impl Variances {
    /// g1 + g2.
    pub fn total(&self, t: usize) -> f64 {
        self.g1[t] + self.g2[t]
    }

    fn of_random_part(&self, t: usize, centre: Centre) -> f64 {
        if centre == Centre::Eblup {
            self.g1[t]
        } else {
            self.prior[t]
        }
    }

    /// A replicate whose random part has no more variance than this is scaled by √g2 instead.
    /// The fit decides for all its replicates, except where a variance is exactly zero.
    fn negligible(&self, t: usize, centre: Centre) -> f64 {
        let (variance, rounding) = (self.of_random_part(t, centre), 1e-14 * self.total(t));
        if variance == 0.0 {
            rounding
        } else if variance <= rounding {
            f64::INFINITY
        } else {
            1e-14 * variance
        }
    }

    /// The pivot's denominator. Where there is no random part, √g2 stands in.
    pub fn scale(&self, t: usize, centre: Centre) -> f64 {
        let variance = self.of_random_part(t, centre);
        if variance > self.negligible(t, centre) { variance } else { self.g2[t] }.sqrt()
    }

    /// Whether the data fix the target, as D = 0 does, but for rounding.
    pub fn is_exact(&self, t: usize, centre: Centre) -> bool {
        self.total(t)
            <= if centre == Centre::Eblup { 1e-22 * self.prior[t] } else { -self.prior[t] }
    }
}

/// One target in every replicate. The vectors are padded to whole chunks.
#[derive(Default)]
pub struct Draws {
    /// The refitted predictor, less the BLUP at the true ψ.
    pub delta: Vec<f64>,
    /// σ̂*.
    pub scale: Vec<f64>,
    /// T* less the refitted predictor, if the replay is joint.
    pub error: Vec<f64>,
    pub count: usize,
    /// The SD of T* about the BLUP at the true ψ, which is normal and independent of the rest.
    pub spread: f64,
    /// Working memory for the model.
    pub normals: Vec<Lanes>,
}

impl Draws {
    pub fn pivots(&self) -> impl Iterator<Item = f64> + '_ {
        self.error.iter().zip(&self.scale).take(self.count).map(|(error, scale)| error / scale)
    }

    /// E*(T* − μ̂*)².
    pub fn mspe(&self) -> f64 {
        self.spread.powi(2) + self.mean_square(&self.delta)
    }

    /// The same, corrected for the bias of σ̂² (Butar and Lahiri 2003), given the fit's `scale`.
    /// A negative correction acts as a factor, so the result stays positive (Hall and Maiti 2006).
    pub fn corrected_mspe(&self, scale: f64) -> f64 {
        let (mspe, correction) = (self.mspe(), scale * scale - self.mean_square(&self.scale));
        if correction >= 0.0 {
            mspe + correction
        } else {
            mspe * (correction / mspe).exp()
        }
    }

    pub fn mean_square(&self, values: &[f64]) -> f64 {
        let chunks = values[..self.count].chunks_exact(LANES);
        let rest: f64 = chunks.remainder().iter().map(|value| value * value).sum();
        let mut whole = Lanes::ZERO;
        vectorised!(for chunk in chunks {
            whole += Lanes::load(chunk) * Lanes::load(chunk);
        });
        (whole.sum() + rest) / self.count as f64
    }

    fn leave_out(&mut self, replicates: &Replicates) {
        self.count = replicates.count - replicates.failed.len();
        for values in [&mut self.delta, &mut self.scale, &mut self.error] {
            let (length, mut b) = (values.len(), 0);
            if !replicates.failed.is_empty() {
                values.retain(|_| {
                    b += 1;
                    replicates.failed.binary_search(&(b - 1)).is_err()
                });
            }
            values.truncate(self.count);
            values.resize(length, 1.0);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Replay<'a> {
    pub model: &'a dyn Model,
    pub truth: &'a Truth,
    pub replicates: &'a Replicates,
    pub targets: &'a Targets,
    /// At the true ψ.
    pub variances: &'a Variances,
    pub centre: Centre,
    /// Whether T* is drawn too, jointly over the targets.
    pub joint: bool,
}

impl Replay<'_> {
    pub fn negligible_variance(&self, t: usize) -> f64 {
        self.variances.negligible(t, self.centre)
    }

    /// Hands `sink` the `summary` of each target in `order`, in that order.
    /// A target that the data fix has no pivot, and gets `None` for its draws.
    pub fn for_each<T: Send>(
        &self,
        order: &[usize],
        control: Control,
        summary: impl Fn(usize, Option<&Draws>) -> T + Sync,
        mut sink: impl FnMut(T),
    ) -> Result<()> {
        let length = self.replicates.chunk_count() * LANES;
        control.reserve("draws", 64.0 * (length * control.threads()) as f64)?;
        let new_draws = || Draws {
            delta: vec![0.0; length],
            scale: vec![0.0; length],
            error: vec![0.0; if self.joint { length } else { 0 }],
            ..Draws::default()
        };
        for block in order.chunks(self.model.replay_capacity(self, control)) {
            let fill = self.model.replay(self, block, control)?;
            let batch = (BATCH_DRAWS / length).max(control.threads());
            control.begin(block.len());
            for first in (0..block.len()).step_by(batch) {
                let results =
                    control.map(batch.min(block.len() - first), new_draws, |draws, i| {
                        let t = block[first + i];
                        if self.variances.is_exact(t, self.centre) {
                            return Ok(summary(t, None));
                        }
                        fill(first + i, draws);
                        draws.leave_out(self.replicates);
                        // The synthetic pivot varies even when D = 0, so it needs some smoothing.
                        let least = if self.centre == Centre::Synthetic {
                            1e-4 * self.variances.prior[t]
                        } else {
                            0.0
                        };
                        draws.spread = self.variances.total(t).max(least).sqrt();
                        Ok(summary(t, Some(draws)))
                    })?;
                control.advance(results.len());
                results.into_iter().for_each(&mut sink);
            }
        }
        Ok(())
    }

    pub fn map<T: Send>(
        &self,
        order: &[usize],
        control: Control,
        summary: impl Fn(usize, Option<&Draws>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let mut results = Vec::with_capacity(order.len());
        self.for_each(order, control, summary, |result| results.push(result))?;
        Ok(results)
    }
}
