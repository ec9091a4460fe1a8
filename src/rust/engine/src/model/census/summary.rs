//! The indicators of a group, in eight censuses at once.

use super::{Drawer, Indicator, Ordered};
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{Lanes, LANES};
use crate::math::network::{sort, sort_with};
use std::ops::Range;

/// A group with more units is not sorted, but counted into this many bins. Time then grows as the
/// units do and memory not at all, and a quantile is off by about 0.02% of the incomes' spread.
const BINS: usize = 8192;

pub struct Summariser<'a> {
    indicators: &'a [Indicator],
    /// A typical income, and a typical distance from it.
    centre: f64,
    width: f64,
    ordered: Ordered,
}

impl<'a> Summariser<'a> {
    pub fn new(indicators: &'a [Indicator], [centre, width]: [f64; 2]) -> Self {
        Summariser { indicators, centre, width, ordered: Ordered::default() }
    }

    /// Gives `out` each indicator's place, and its values.
    pub fn summarise(
        &mut self,
        drawer: &mut Drawer,
        group: usize,
        control: Control,
        mut out: impl FnMut(usize, Lanes),
    ) -> Result<()> {
        let census = drawer.census;
        let needs_order = group < census.group_count()
            && self.indicators.iter().any(|indicator| indicator.needs_order());
        let (is_binned, even) =
            (needs_order && census.rows(group).len() > BINS, census.even[group]);
        for list in [&mut self.ordered.values, &mut self.ordered.weights] {
            list.clear();
            list.resize(if is_binned { BINS } else { 0 }, Lanes::ZERO);
        }
        let (mut sums, mut total) = ([Lanes::ZERO; 4], 0.0);
        drawer.incomes(group, control, |units, rows, incomes| {
            vectorised!({
                const K: usize = 4;
                let (mut own, mut people) = (sums, total);
                for (row, &y) in rows.clone().zip(incomes) {
                    let terms = Indicator::terms(y, units.thresholds.at(row));
                    let weight = units.weights.at(row);
                    (own, people) = (each!(|k| own[k] + terms[k] * weight), people + weight);
                }
                (sums, total) = (own, people);
            });
            if is_binned {
                self.count(rows, incomes, |row| units.weights.at(row));
            } else if needs_order {
                self.ordered.values.extend_from_slice(incomes);
                self.ordered.weights.extend(rows.map(|row| Lanes::splat(units.weights.at(row))));
            }
        })?;
        if is_binned {
            self.average_bins();
        } else if needs_order {
            let Ordered { values, weights, .. } = &mut self.ordered;
            match even {
                true => sort(values),
                false => sort_with(values, weights),
            }
        }
        self.ordered.accumulate();
        for (at, &indicator) in self.indicators.iter().enumerate() {
            let ordered = || match needs_order {
                true => self.ordered.value(indicator, even && !is_binned),
                false => Lanes::ZERO,
            };
            out(at, indicator.term().map_or_else(ordered, |term| sums[term] / total));
        }
        Ok(())
    }

    /// Bins are even in d / (|d| + width), for the distance d from the centre.
    fn count(&mut self, rows: Range<usize>, incomes: &[Lanes], weight: impl Fn(usize) -> f64) {
        let Ordered { values, weights, .. } = &mut self.ordered;
        vectorised!(for (row, &y) in rows.zip(incomes) {
            let (distance, weight) = (y - self.centre, weight(row));
            let place = (distance / (distance.abs() + self.width) + 1.0) * (BINS / 2) as f64;
            for lane in 0..LANES {
                let bin = (place.0[lane] as u32 as usize).min(BINS - 1);
                weights[bin].0[lane] += weight;
                values[bin].0[lane] += weight * y.0[lane];
            }
        })
    }

    /// An empty bin takes the value before it, so that the values stay in order.
    fn average_bins(&mut self) {
        let mut before = Lanes::splat(f64::MIN);
        vectorised!(for (value, &weight) in
            self.ordered.values.iter_mut().zip(&self.ordered.weights)
        {
            before = Lanes::ZERO.below(weight).select(*value / weight, before);
            *value = before;
        })
    }
}
