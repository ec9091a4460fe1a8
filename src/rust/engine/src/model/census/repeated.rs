//! Writes out a few units at a time of a census whose rows stand for several.

use super::{PerRow, Units};
use std::ops::Range;

/// Consecutive units, each with what an indicator needs of its row.
pub struct Repeated {
    /// Each unit's row.
    pub rows: Vec<usize>,
    pub units: Units,
}

impl Repeated {
    pub fn new(all: &Units) -> Self {
        let like = |column: &PerRow| match column {
            PerRow::Same(value) => PerRow::Same(*value),
            PerRow::Each(_) => PerRow::Each(Vec::new()),
        };
        let units = Units {
            intercept: None,
            numbers: Vec::new(),
            categories: Vec::new(),
            offsets: PerRow::Same(0.0),
            weights: like(&all.weights),
            thresholds: like(&all.thresholds),
            sampled: Vec::new(),
            counts: Vec::new(),
        };
        Repeated { rows: Vec::new(), units }
    }

    /// Takes the units at these `places`, and gives their rows. Row i's units end at `ends[i]`.
    pub fn take(&mut self, all: &Units, ends: &[usize], places: Range<usize>) -> Range<usize> {
        let first = ends.partition_point(|&end| end <= places.start);
        let mut next = first;
        self.rows.clear();
        while self.rows.len() < places.len() {
            self.rows.resize(ends[next].min(places.end) - places.start, next);
            next += 1;
        }
        let Units { weights, thresholds, sampled, .. } = &mut self.units;
        for (own, column) in [(weights, &all.weights), (thresholds, &all.thresholds)] {
            if let PerRow::Each(own) = own {
                own.clear();
                own.extend(self.rows.iter().map(|&row| column.at(row)));
            }
        }
        if !all.sampled.is_empty() {
            sampled.clear();
            sampled.extend(self.rows.iter().map(|&row| all.sampled[row]));
        }
        first..next
    }
}
