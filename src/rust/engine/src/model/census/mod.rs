//! A census: the covariates of every unit, in groups, and the indicators of their simulated incomes.
//!
//! It is held in less memory than the user's table: numbers in single precision, about their
//! sample means, and categories as codes. A row may stand for several units. Each of them has a place
//! and so an error of its own, as it would if the row were repeated.

mod expected;
mod indicator;
mod repeated;
mod simulate;
mod summary;

pub use expected::expectations;
pub use indicator::{Indicator, Ordered};
pub use simulate::{Drawer, Errors, Population};
pub use summary::Summariser;

use crate::control::Control;
use crate::error::Result;
use crate::math::random::Key;
use nalgebra::DMatrix;
use std::ops::Range;
use std::sync::Mutex;

/// A column of X: centre + unit × value.
pub struct Numbers {
    pub values: Vec<f32>,
    pub column: usize,
    pub centre: f64,
    pub unit: f64,
}

/// A term whose variables are all categories. Each code has a column of what it adds to X's row.
pub struct Categories {
    pub codes: Vec<u32>,
    pub rows: DMatrix<f64>,
}

pub enum PerRow {
    Same(f64),
    Each(Vec<f64>),
}

impl PerRow {
    #[inline(always)]
    pub fn at(&self, row: usize) -> f64 {
        match self {
            PerRow::Same(value) => *value,
            PerRow::Each(values) => values[row],
        }
    }
}

/// What is known of each row's units.
pub struct Units {
    pub intercept: Option<usize>,
    pub numbers: Vec<Numbers>,
    pub categories: Vec<Categories>,
    pub offsets: PerRow,
    pub weights: PerRow,
    pub thresholds: PerRow,
    /// Empty, or each unit's place in the sample counted from 1, and 0 if it has none.
    pub sampled: Vec<u32>,
    /// Empty if each row is one unit, or else its number of units, which is not 0.
    pub counts: Vec<u32>,
}

/// The units that one group has in one cell.
struct Run {
    cell: usize,
    rows: Range<usize>,
    /// Its units' places among all units.
    places: Range<usize>,
    /// The number of its cell's units in earlier runs.
    earlier: usize,
}

pub struct Census {
    units: Units,
    /// The running sums of the rows' `counts`.
    ends: Vec<usize>,
    runs: Vec<Run>,
    /// Each group's runs. If some group has several, each run then follows as a group of its own.
    groups: Vec<Range<usize>>,
    group_count: usize,
    /// Whether each group's units have equal weights.
    even: Vec<bool>,
}

/// Units are hashed this many at a time.
const BLOCK: usize = 1 << 14;

impl Units {
    fn count(&self, row: usize) -> u32 {
        self.counts.get(row).copied().unwrap_or(1)
    }

    /// A unit's place in the sample.
    #[inline(always)]
    fn sampled(&self, row: usize) -> Option<usize> {
        (*self.sampled.get(row)? as usize).checked_sub(1)
    }

    /// Of all that is known of some units, in no unit of measurement.
    fn hashes(&self, rows: Range<usize>, largest: [f64; 3]) -> Vec<u64> {
        let mut hashes = vec![0_u64; rows.len()];
        let mix = |hash: &mut u64, bits: u32| {
            *hash = (hash.rotate_left(29) ^ u64::from(bits)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        };
        for numbers in &self.numbers {
            let values = &numbers.values[rows.clone()];
            hashes.iter_mut().zip(values).for_each(|(hash, value)| mix(hash, value.to_bits()));
        }
        for Categories { codes, .. } in &self.categories {
            hashes.iter_mut().zip(&codes[rows.clone()]).for_each(|(hash, &code)| mix(hash, code));
        }
        let places = self.sampled.iter().skip(rows.start);
        hashes.iter_mut().zip(places).for_each(|(hash, &place)| mix(hash, place.min(1)));
        for (column, largest) in
            [&self.offsets, &self.weights, &self.thresholds].into_iter().zip(largest)
        {
            if let PerRow::Each(values) = column {
                for (hash, value) in hashes.iter_mut().zip(&values[rows.clone()]) {
                    mix(hash, ((value / largest) as f32).to_bits());
                }
            }
        }
        hashes
    }

    /// The rows, run after run. Random numbers go with places, so a run's rows are in the order of
    /// their hashes: then the order of the user's table changes nothing.
    fn order(&self, run_of: &[u32], runs: &[Run], control: Control) -> Result<Vec<u32>> {
        let largest = [&self.offsets, &self.weights, &self.thresholds].map(|column| match column {
            PerRow::Same(_) => 1.0,
            PerRow::Each(values) => values.iter().fold(0.0, |most, value| value.abs().max(most)),
        });
        let block = |(): &mut (), at: usize| {
            Ok(self.hashes(at * BLOCK..run_of.len().min((at + 1) * BLOCK), largest))
        };
        let hashes = control.map(run_of.len().div_ceil(BLOCK), || (), block)?;
        let mut next: Vec<usize> = runs.iter().map(|run| run.rows.start).collect();
        let mut order = vec![0; run_of.len()];
        for (row, &run) in run_of.iter().enumerate() {
            order[next[run as usize]] = row as u32;
            next[run as usize] += 1;
        }
        let sort = |(): &mut (), run: usize| {
            let keyed = |&row: &u32| (hashes[row as usize / BLOCK][row as usize % BLOCK], row);
            let mut rows: Vec<_> = order[runs[run].rows.clone()].iter().map(keyed).collect();
            rows.sort_unstable_by_key(|row| row.0);
            Ok(rows.into_iter().map(|row| row.1).collect::<Vec<u32>>())
        };
        Ok(control.map(runs.len(), || (), sort)?.concat())
    }

    fn rearrange(&mut self, order: &[u32], control: Control) -> Result<()> {
        fn each<T: Copy + Send>(
            columns: Vec<&mut Vec<T>>,
            order: &[u32],
            control: Control,
        ) -> Result<Vec<()>> {
            let columns: Vec<_> = columns.into_iter().map(Mutex::new).collect();
            control.map(columns.len(), Vec::new, |spare, at| {
                let mut column = columns[at].lock().expect("one thread has each column");
                spare.clear();
                spare.extend(order.iter().map(|&row| column[row as usize]));
                column.copy_from_slice(spare);
                Ok(())
            })
        }
        each(self.numbers.iter_mut().map(|numbers| &mut numbers.values).collect(), order, control)?;
        let codes = self.categories.iter_mut().map(|categories| &mut categories.codes);
        let codes =
            codes.chain([&mut self.sampled, &mut self.counts]).filter(|codes| !codes.is_empty());
        each(codes.collect(), order, control)?;
        let values = [&mut self.offsets, &mut self.weights, &mut self.thresholds]
            .into_iter()
            .filter_map(|column| {
                let PerRow::Each(values) = column else { return None };
                Some(values)
            });
        each(values.collect(), order, control).map(drop)
    }
}

impl Census {
    /// `run_of` is each row's run, and `runs` each run's group and cell. A group's runs are
    /// together.
    pub fn new(
        mut units: Units,
        run_of: &[u32],
        runs: &[(usize, usize)],
        control: Control,
    ) -> Result<Self> {
        let bytes = 32 * run_of.len() + 8 * units.counts.len() + 104 * runs.len();
        control.reserve("targets", bytes as f64)?;
        let (mut sizes, mut row_end, mut place_end) = (vec![[0; 2]; runs.len()], 0, 0);
        for (row, &run) in run_of.iter().enumerate() {
            let [rows, places] = &mut sizes[run as usize];
            (*rows, *places) = (*rows + 1, *places + units.count(row) as usize);
        }
        let next = |end: &mut usize, length: usize| {
            *end += length;
            *end - length..*end
        };
        let (mut placed, mut groups) = (Vec::new(), vec![0..0; runs.len()]);
        groups.truncate(runs.iter().map(|run| run.0 + 1).max().unwrap_or(0));
        let mut in_cell = vec![0; runs.iter().map(|run| run.1 + 1).max().unwrap_or(0)];
        for group in runs.chunk_by(|a, b| a.0 == b.0) {
            groups[group[0].0] = placed.len()..placed.len() + group.len();
            for &(_, cell) in group {
                let [length, size] = sizes[placed.len()];
                let (rows, places) = (next(&mut row_end, length), next(&mut place_end, size));
                placed.push(Run { cell, rows, places, earlier: in_cell[cell] });
                in_cell[cell] += size;
            }
        }
        units.rearrange(&units.order(run_of, &placed, control)?, control)?;
        let group_count = groups.len();
        if placed.len() > group_count {
            groups.extend((0..placed.len()).map(|run| run..run + 1));
        }
        let ends = units.counts.iter().scan(0, |end, &count| Some(next(end, count as usize).end));
        let ends = ends.collect();
        let mut census =
            Census { units, ends, runs: placed, groups, group_count, even: Vec::new() };
        let is_even = |group: usize| match &census.units.weights {
            PerRow::Same(_) => true,
            PerRow::Each(weights) => weights[census.stored(group)].is_sorted_by(|a, b| a == b),
        };
        census.even = (0..census.groups.len()).map(is_even).collect();
        Ok(census)
    }

    pub fn group_count(&self) -> usize {
        self.group_count
    }

    /// The same with the runs that follow them.
    pub fn part_count(&self) -> usize {
        self.groups.len()
    }

    /// A group's runs: each one's number as a group, its cell, its weight, and that of its units
    /// whose incomes are unknown.
    pub fn parts(&self, group: usize) -> impl Iterator<Item = (usize, usize, [f64; 2])> + '_ {
        self.groups[group].clone().map(move |run| {
            let part =
                if self.groups.len() > self.group_count { self.group_count + run } else { group };
            let add = |[all, unknown]: [f64; 2], row: usize| {
                let weight = self.units.weights.at(row) * f64::from(self.units.count(row));
                [all + weight, unknown + weight * f64::from(self.units.sampled(row).is_none())]
            };
            (part, self.runs[run].cell, self.runs[run].rows.clone().fold([0.0; 2], add))
        })
    }

    /// Whether each group is all of one cell.
    pub fn groups_are_cells(&self) -> bool {
        self.runs.len() == self.group_count && self.runs.iter().all(|run| run.earlier == 0)
    }

    /// The number of units.
    pub fn size(&self) -> usize {
        self.runs.last().map_or(0, |run| run.places.end)
    }

    /// A group's rows, if the census were written out with one for each unit.
    pub fn rows(&self, group: usize) -> Range<usize> {
        let runs = &self.runs[self.groups[group].clone()];
        runs[0].places.start..runs[runs.len() - 1].places.end
    }

    /// A group's rows as they are held.
    fn stored(&self, group: usize) -> Range<usize> {
        let runs = &self.runs[self.groups[group].clone()];
        runs[0].rows.start..runs[runs.len() - 1].rows.end
    }

    /// Whether the data leave any of a group's units unknown.
    pub fn is_uncertain(&self, group: usize) -> bool {
        self.stored(group).any(|row| self.units.sampled(row).is_none())
    }
}

/// Ranks 0 to `count` − 1, a power of two, in an order that `key` chooses: the `at`-th of them.
pub fn shuffled(key: Key, count: usize, at: usize) -> usize {
    let (bits, half) = (key.seed() as usize, count.ilog2().div_ceil(2));
    let turned = (at * ((bits >> 10) | 1) + bits) % count;
    ((turned ^ (turned >> half)) * ((bits >> 20) | 1)) % count
}
