//! The bootstrap's loop: simulate, refit, record. It knows no model.
//!
//! Replicates are made in chunks of eight, and each chunk depends on its own index alone. Only
//! their estimates are kept: a scheme draws the data again from the same stream when it needs them.

mod record;

pub use record::{Layout, Record, Records};

use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::Status;
use crate::math::lanes::{Lanes, LANES, LANE_BYTES};
use std::ops::Range;

/// What all the replicates of one bootstrap share.
pub trait Resampler: Sync {
    fn layout(&self) -> Layout;

    /// Working memory for one thread.
    fn replicator(&self) -> Box<dyn Replicator + '_>;
}

pub trait Replicator {
    fn simulate(&mut self, chunk: usize);

    fn refit(&mut self, control: Control) -> Result<[Status; LANES]>;

    fn record(&mut self, record: &mut Record);
}

/// Makes the replicates with these numbers.
pub fn run(resampler: &dyn Resampler, wanted: Range<usize>, control: Control) -> Result<Records> {
    let (layout, chunks) = (resampler.layout(), wanted.start / LANES..wanted.end.div_ceil(LANES));
    let width = layout.width();
    control.reserve("replicates", 3.0 * LANE_BYTES * ((1 + width) * chunks.len()) as f64)?;
    control.begin(chunks.len());
    let batch_size = chunks.len().div_ceil(64 * control.threads()).max(1);
    let run_batch = |replicator: &mut Box<dyn Replicator + '_>, batch: usize| {
        let first = chunks.start + batch * batch_size;
        let count = batch_size.min(chunks.end - first);
        let mut values = vec![Lanes::ZERO; count * width];
        let mut statuses = Vec::with_capacity(count * LANES);
        for (chunk, values) in (first..).zip(values.chunks_exact_mut(width)) {
            control.check()?;
            replicator.simulate(chunk);
            statuses.extend(replicator.refit(control)?);
            replicator.record(&mut Record::new(&layout, values));
            control.advance(1);
        }
        Ok((values, statuses))
    };
    let batches =
        control.map(chunks.len().div_ceil(batch_size), || resampler.replicator(), run_batch)?;
    let (values, statuses): (Vec<_>, Vec<_>) = batches.into_iter().unzip();
    let mut statuses = statuses.concat();
    statuses.truncate(wanted.end - chunks.start * LANES);
    Ok(Records::new(layout, values, statuses, wanted.start % LANES))
}

/// With more than a tenth of the fits lost, the rest are no fair sample. Samples that would have
/// been `refused` as data are no loss, since the data were not. But there must be others.
pub fn check_failures(failed: usize, refused: usize, count: usize) -> Result<()> {
    if 10 * failed > count - refused || (refused > 0 && count - refused < 2.max(count / 5)) {
        return Err(Error::TooManyFailures { failed: failed + refused, count });
    }
    Ok(())
}

/// A whole bootstrap's records, of which few enough failed.
pub struct Replicates {
    pub records: Records,
    /// All that are left out, and the number of those that were refused.
    failed: Vec<usize>,
    pub refused: usize,
}

impl Replicates {
    pub fn new(records: Records) -> Result<Self> {
        let statuses = records.statuses();
        let failed: Vec<usize> =
            (0..statuses.len()).filter(|&b| !statuses[b].is_usable()).collect();
        let refused = statuses.iter().filter(|&&status| status == Status::Refused).count();
        check_failures(failed.len() - refused, refused, statuses.len())?;
        Ok(Replicates { records, failed, refused })
    }

    pub fn draw(resampler: &dyn Resampler, count: usize, control: Control) -> Result<Self> {
        Replicates::new(run(resampler, 0..count, control)?)
    }

    pub fn count(&self) -> usize {
        self.records.statuses().len()
    }

    /// The number that did not fail.
    pub fn usable(&self) -> usize {
        self.count() - self.failed.len()
    }

    /// Takes the failed replicates out of a value for each, and fills the end with ones.
    pub fn leave_out_failed(&self, values: &mut [f64]) {
        for (earlier, &failed) in self.failed.iter().enumerate() {
            let next = self.failed.get(earlier + 1).copied().unwrap_or(self.count());
            values.copy_within(failed + 1..next, failed - earlier);
        }
        values[self.usable()..].fill(1.0);
    }

    /// A replicate's place among those that did not fail.
    pub fn place(&self, b: usize) -> Option<usize> {
        self.failed.binary_search(&b).err().filter(|_| b < self.count()).map(|earlier| b - earlier)
    }

    fn usable_replicates(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.count()).filter(|b| self.failed.binary_search(b).is_err())
    }

    /// The parameters of each replicate that did not fail.
    pub fn parameters(&self) -> Vec<Vec<f64>> {
        let field = self.records.layout.field(Layout::PARAMETERS);
        let of = |b: usize| {
            self.records.chunk(b / LANES)[field.clone()].iter().map(move |lanes| lanes.0[b % LANES])
        };
        self.usable_replicates().map(|b| of(b).collect()).collect()
    }

    /// One number of a field, in each of those replicates.
    pub fn values(&self, name: &str, at: usize) -> Vec<f64> {
        let at = self.records.layout.field(name).start + at;
        self.usable_replicates().map(|b| self.records.chunk(b / LANES)[at].0[b % LANES]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::unlimited;

    /// Replicate b estimates b, and fails if b is a multiple of `self.0`.
    struct Counter(usize, usize);

    impl Resampler for Counter {
        fn layout(&self) -> Layout {
            Layout::new(1).with("squares", 2)
        }

        fn replicator(&self) -> Box<dyn Replicator + '_> {
            Box::new(Counter(self.0, 0))
        }
    }

    impl Replicator for Counter {
        fn simulate(&mut self, chunk: usize) {
            self.1 = chunk * LANES;
        }

        fn refit(&mut self, _: Control) -> Result<[Status; LANES]> {
            Ok(std::array::from_fn(|lane| match (self.1 + lane) % self.0 {
                0 => Status::Failed,
                _ => Status::Interior,
            }))
        }

        fn record(&mut self, record: &mut Record) {
            let b = Lanes::from_fn(|lane| (self.1 + lane) as f64);
            record.field(Layout::PARAMETERS)[0] = b;
            record.field("squares").copy_from_slice(&[b * b, -b * b]);
        }
    }

    #[test]
    fn any_range_of_replicates_can_be_made_and_read_back() {
        let records = unlimited(|control| run(&Counter(10, 0), 9..19, control));
        assert_eq!(records.statuses()[..2], [Status::Interior, Status::Failed]);
        assert_eq!(records.values("squares")[..4], [81.0, -81.0, 100.0, -100.0]);
        let parameters = records.values(Layout::PARAMETERS);
        assert_eq!(parameters, (9..19).map(f64::from).collect::<Vec<_>>());
        let fields = [&parameters[..], &records.values("squares")];
        let copy = Records::from_fields(records.layout.clone(), records.statuses().into(), &fields);
        assert_eq!(copy.unwrap().values("squares"), fields[1]);
    }

    #[test]
    fn failed_replicates_are_left_out_until_there_are_too_many() {
        let replicates = unlimited(|control| Replicates::draw(&Counter(11, 0), 30, control));
        let kept: Vec<f64> = (0..30).filter(|b| b % 11 != 0).map(f64::from).collect();
        assert_eq!(replicates.parameters().concat(), kept);
        let mut values: Vec<f64> = (0..32).map(f64::from).collect();
        replicates.leave_out_failed(&mut values);
        assert_eq!(values, [kept, vec![1.0; 5]].concat());
        let refused = unlimited(|control| Ok(Replicates::draw(&Counter(9, 0), 30, control).err()));
        assert_eq!(refused, Some(Error::TooManyFailures { failed: 4, count: 30 }));
    }
}
