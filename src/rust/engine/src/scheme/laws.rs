//! The targets' laws, which are made on demand and not kept.

use super::{Bootstrap, View};
use crate::control::Control;
use crate::error::Result;
use crate::law::Law;
use crate::replicate::Replicates;

/// Results for about this many draws are held before they are handed on.
const BATCH_DRAWS: usize = 1 << 22;

#[derive(Clone, Copy)]
pub(crate) struct Laws<'a> {
    pub bootstrap: &'a dyn Bootstrap,
    pub replicates: &'a Replicates,
    pub view: View,
}

impl Laws<'_> {
    /// Hands `sink` the `summary` of each target in `order`, in that order.
    /// A target that the data fix has no law.
    pub fn for_each<T: Send>(
        &self,
        order: &[usize],
        control: Control,
        summary: impl Fn(usize, Option<&dyn Law>) -> T + Sync,
        mut sink: impl FnMut(T),
    ) -> Result<()> {
        let batch = (BATCH_DRAWS / self.replicates.count()).max(control.threads());
        self.bootstrap.replay(self.replicates, self.view, order, control, &mut |targets, block| {
            control.begin(targets.len());
            for first in (0..targets.len()).step_by(batch) {
                let results = control.map(
                    batch.min(targets.len() - first),
                    || block.reader(),
                    |reader, i| Ok(summary(targets[first + i], reader.law(first + i))),
                )?;
                control.advance(results.len());
                results.into_iter().for_each(&mut sink);
            }
            Ok(())
        })
    }

    pub fn map<T: Send>(
        &self,
        order: &[usize],
        control: Control,
        summary: impl Fn(usize, Option<&dyn Law>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let mut results = Vec::with_capacity(order.len());
        self.for_each(order, control, summary, |result| results.push(result))?;
        Ok(results)
    }
}
