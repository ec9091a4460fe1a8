//! Draws the incomes of eight censuses, a few rows at a time.

use super::repeated::Repeated;
use super::{Census, PerRow, Units};
use crate::control::Control;
use crate::error::Result;
use crate::math::columns::column;
use crate::math::lanes::{weighted_sum, Lanes, LANES};
use crate::math::random::Key;
use crate::model::nested::Scale;
use rand::RngCore;
use std::ops::Range;

/// This many rows of eight censuses stay in the fastest cache.
const TILE: usize = 96;

pub enum Errors {
    Normal,
    /// Each error is one of these, with equal chances.
    Table(Vec<Lanes>),
    /// A unit's value is its mean income, over errors with these weights.
    Averaged(Vec<(Lanes, f64)>),
}

impl Errors {
    /// The errors of the rows from `first`.
    pub fn draw(&self, key: Key, first: usize, out: &mut [Lanes]) {
        match self {
            Errors::Normal => key.skip(first).fill(out),
            Errors::Table(table) => {
                let mut stream = key.skip(first).stream();
                vectorised!(for error in out {
                    *error =
                        table[(((stream.next_u64() >> 32) * table.len() as u64) >> 32) as usize];
                })
            }
            Errors::Averaged(_) => out.fill(Lanes::ZERO),
        }
    }
}

/// The laws of eight censuses: z = gain × x'β + level + spread × error, by cell.
pub struct Population {
    pub scale: Scale,
    /// For the user's columns of X, and then any shrunk ones.
    pub beta: Vec<Lanes>,
    pub levels: Vec<Lanes>,
    pub gains: Vec<Lanes>,
    pub spreads: Vec<Lanes>,
    pub errors: Errors,
    pub key: Key,
}

pub struct Drawer<'a> {
    pub census: &'a Census,
    population: &'a Population,
    /// The sample's incomes.
    observed: &'a [f64],
    /// x'β is the constant, plus a slope times each number, plus an effect for each code.
    constant: Lanes,
    slopes: Vec<Lanes>,
    effects: Vec<Vec<Lanes>>,
    /// A tile's numbers, in double precision.
    widened: Vec<[f64; TILE]>,
    repeated: Repeated,
}

impl<'a> Drawer<'a> {
    pub fn new(census: &'a Census, population: &'a Population, observed: &'a [f64]) -> Self {
        let (units, beta) = (&census.units, &population.beta);
        let (mut constant, mut slopes) =
            (units.intercept.map_or(Lanes::ZERO, |j| beta[j]), Vec::new());
        for numbers in &units.numbers {
            let slope = beta[numbers.column];
            constant += slope * numbers.centre;
            slopes.push(slope * numbers.unit);
        }
        let effects = (units.categories.iter())
            .map(|term| {
                (0..term.rows.ncols()).map(|code| weighted_sum(column(&term.rows, code), beta))
            })
            .map(Iterator::collect)
            .collect();
        let widened = vec![[0.0; TILE]; slopes.len()];
        Drawer {
            census,
            population,
            observed,
            constant,
            slopes,
            effects,
            widened,
            repeated: Repeated::new(units),
        }
    }

    /// Turns the errors in `z` into the units' values on the model's scale.
    fn add_signal(&mut self, cell: usize, rows: Range<usize>, z: &mut [Lanes; TILE]) {
        const K: usize = 8;
        let (units, Population { levels, gains, spreads, .. }) =
            (&self.census.units, self.population);
        vectorised!({
            for (widened, numbers) in self.widened.iter_mut().zip(&units.numbers) {
                let values = &numbers.values[rows.clone()];
                for (out, values) in widened.chunks_exact_mut(K).zip(values.chunks_exact(K)) {
                    Lanes(lanewise!(|i| f64::from(values[i]))).store(out);
                }
                for at in values.len() / K * K..values.len() {
                    widened[at] = f64::from(values[at]);
                }
            }
            let (level, gain, spread) = (levels[cell], gains[cell], spreads[cell]);
            for block in 0..rows.len().div_ceil(K).min(TILE / K) {
                let mut sums = [self.constant; K];
                for (widened, &slope) in self.widened.iter().zip(&self.slopes) {
                    sums = each!(|k| sums[k] + slope * widened[block * K + k]);
                }
                sums = each!(|k| z[block * K + k] * spread + (sums[k] * gain + level));
                z[block * K..][..K].copy_from_slice(&sums);
            }
            if let PerRow::Each(offsets) = &units.offsets {
                z.iter_mut().zip(&offsets[rows.clone()]).for_each(|(z, &offset)| *z = *z + offset);
            }
            for (term, effects) in units.categories.iter().zip(&self.effects) {
                for (z, &code) in z.iter_mut().zip(&term.codes[rows.clone()]) {
                    *z += effects[code as usize] * gain;
                }
            }
        })
    }

    /// The same for the units at these `places`, where rows stand for several. They share their
    /// row's signal.
    fn add_shared_signal(&mut self, cell: usize, places: Range<usize>, z: &mut [Lanes; TILE]) {
        let rows = self.repeated.take(&self.census.units, &self.census.ends, places);
        let (mut signals, spread) = ([Lanes::ZERO; TILE], self.population.spreads[cell]);
        self.add_signal(cell, rows.clone(), &mut signals);
        vectorised!(for (z, &row) in z.iter_mut().zip(&self.repeated.rows) {
            *z = *z * spread + signals[row - rows.start];
        })
    }

    /// Shows `visit` each tile of a group: its cell, a table with a row for each of its units, those
    /// rows, and their values on the model's scale.
    pub fn on_model_scale(
        &mut self,
        group: usize,
        control: Control,
        mut visit: impl FnMut(usize, &Units, Range<usize>, &mut [Lanes]),
    ) -> Result<()> {
        let (census, mut z) = (self.census, [Lanes::ZERO; TILE]);
        for run in &census.runs[census.groups[group].clone()] {
            for first in run.places.clone().step_by(TILE) {
                control.check()?;
                let count = TILE.min(run.places.end - first);
                z[count..count.next_multiple_of(8)].fill(Lanes::ZERO);
                // A table's draws go with the cell, so that larger groups have their cells' incomes.
                let Population { errors, key, .. } = self.population;
                let (key, place) = match errors {
                    Errors::Table(_) => {
                        (key.child(run.cell), run.earlier + first - run.places.start)
                    }
                    _ => (*key, first),
                };
                errors.draw(key, place, &mut z[..count]);
                let (units, rows) = if census.ends.is_empty() {
                    self.add_signal(run.cell, first..first + count, &mut z);
                    (&census.units, first..first + count)
                } else {
                    self.add_shared_signal(run.cell, first..first + count, &mut z);
                    (&self.repeated.units, 0..count)
                };
                visit(run.cell, units, rows, &mut z[..count]);
            }
        }
        Ok(())
    }

    /// Shows `visit` each tile's table, its rows and their incomes. A sampled unit has its own.
    pub fn incomes(
        &mut self,
        group: usize,
        control: Control,
        mut visit: impl FnMut(&Units, Range<usize>, &[Lanes]),
    ) -> Result<()> {
        let (observed, population) = (self.observed, self.population);
        self.on_model_scale(group, control, |cell, units, rows, values| {
            match &population.errors {
                Errors::Averaged(nodes) => {
                    average(&population.scale, nodes, population.spreads[cell], values)
                }
                _ => population.scale.back(values),
            }
            if !units.sampled.is_empty() {
                for (value, row) in values.iter_mut().zip(rows.clone()) {
                    *value = units.sampled(row).map_or(*value, |i| Lanes::splat(observed[i]));
                }
            }
            visit(units, rows, values);
        })
    }
}

fn average(scale: &Scale, nodes: &[(Lanes, f64)], spread: Lanes, values: &mut [Lanes]) {
    let mut incomes = Vec::with_capacity(nodes.len());
    for value in values {
        incomes.clear();
        incomes.extend(nodes.iter().map(|node| *value + node.0 * spread));
        scale.back(&mut incomes);
        *value = incomes.iter().zip(nodes).fold(Lanes::ZERO, |sum, (&y, node)| sum + y * node.1);
    }
}
