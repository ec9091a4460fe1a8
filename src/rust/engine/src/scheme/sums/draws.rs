//! Joint draws of the areas, benchmarked in each replicate, and the sums' laws.

use super::benchmark::{Benchmark, Figures, Sharing};
use super::predictions::Areas;
use super::{Means, Plan, Sums};
use crate::control::Control;
use crate::error::Result;
use crate::law::{Drawn, Knots, Law, Ranked, Repeated, Scaling};
use crate::math::rows::Rows;
use crate::replicate::{Replicates, Resampler};
use crate::scheme::{
    BlockVisitor, Bootstrap, Centre, Fitted, Laws, LazyBlock, Repeater, View, PIVOT,
};

/// Replicates are benchmarked this many at a time.
const BATCH: usize = 64;
/// Where a refit can serve many draws, a sum of one or two cells gets this many in all. A wider one
/// costs more and gets fewer, but no replicate gives less than the least.
const WANTED_DRAWS: f64 = 36_000.0;
const LEAST_REPEATS: usize = 6;
/// Beyond the least, all the areas or all the sums have no more draws than this.
const MOST_DRAWS: f64 = 5e7;

pub struct SumsBootstrap<'a> {
    pub scheme: &'a Sums,
    pub fitted: &'a Fitted,
    pub cells: Box<dyn Bootstrap + 'a>,
}

/// One cell or area in every replicate.
#[derive(Clone)]
struct Column {
    draws: Vec<f64>,
    /// The mean square of its cells' draws, and the same corrected as their own `se` is.
    squares: [f64; 2],
    /// The most that one unit of a finite population adds to it.
    step: f64,
}

impl Column {
    fn zeros(count: usize) -> Self {
        Column { draws: vec![0.0; count], squares: [0.0; 2], step: 0.0 }
    }

    fn sum(weights: &Rows, row: usize, areas: &[Column]) -> Self {
        let mut sum = Column::zeros(areas[0].draws.len());
        weights.row(row).for_each(|(area, weight)| sum.add(weight, &areas[area]));
        sum
    }

    /// Takes off a `mean` in which it has this `share` itself.
    fn take_off(&mut self, mean: &Column, share: f64) {
        self.squares = self.squares.map(|square| (1.0 - 2.0 * share) * square);
        self.step *= 1.0 - share;
        self.add(-1.0, mean);
    }

    fn add(&mut self, weight: f64, other: &Column) {
        self.draws.iter_mut().zip(&other.draws).for_each(|(sum, draw)| *sum += weight * draw);
        self.squares = [0, 1].map(|k| self.squares[k] + weight * weight * other.squares[k]);
        self.step = self.step.max(weight.abs() * other.step);
    }
}

impl SumsBootstrap<'_> {
    /// A benchmark is met again in each draw, at a cost like a refit's.
    fn repeats(&self, count: usize) -> usize {
        let Plan { pool, sums, benchmark, means, .. } = &*self.scheme.plan;
        // A mean that is taken off counts as if it were written out.
        let of_means = |own: &Means| own.places.iter().map(|it| own.weights.row(it.0).len()).sum();
        let entries: usize = means.as_ref().map_or(sums.entry_count(), of_means);
        let cells = pool.entry_count() as f64 / pool.height() as f64;
        let wanted =
            WANTED_DRAWS * (2.0 * sums.height() as f64 / (cells * entries as f64)).min(1.0);
        let most = MOST_DRAWS / pool.height().max(sums.height()) as f64;
        let pairs = 0.5 * wanted.min(most) * f64::from(benchmark.is_none()) / count as f64;
        (2 * pairs as usize).max(LEAST_REPEATS)
    }

    fn draw_repeatedly(
        &self,
        repeater: &dyn Repeater,
        replicates: &Replicates,
        control: Control,
    ) -> Result<Vec<Column>> {
        let (parts, pool, repeats) = (
            self.scheme.parts(),
            &self.scheme.plan.pool,
            repeater.repeats(self.repeats(replicates.count())),
        );
        let columns = pool.height() + 4 * control.threads();
        control.reserve("draws", 8.0 * columns as f64 * (repeats * replicates.usable()) as f64)?;
        let column = |(area, draws): (usize, Vec<f64>)| {
            let step = pool.row(area).map(|(t, w)| w.abs() * parts.step(t)).fold(0.0, f64::max);
            Column { draws, squares: [0.0; 2], step }
        };
        let draws = repeater.draw_pools(self.fitted, replicates, (pool, repeats), control)?;
        Ok(draws.into_iter().enumerate().map(column).collect())
    }

    fn draw_areas(&self, replicates: &Replicates, control: Control) -> Result<Vec<Column>> {
        let (parts, pool, count) =
            (self.scheme.parts(), &self.scheme.plan.pool, replicates.usable());
        control.reserve(
            "draws",
            8.0 * (pool.height() + 80) as f64 * (count + BATCH * control.threads()) as f64,
        )?;
        let uncounted = parts.uncounted();
        let source = uncounted.as_deref().unwrap_or(&*self.scheme.cells);
        let (predictions, bootstrap) =
            (source.predictions(self.fitted, control)?, source.bootstrap(self.fitted));
        let predictor = &*predictions.by(PIVOT, control)?;
        let draw_cell = |t: usize, law: Option<&dyn Law>| {
            let estimate = predictor.estimate(t);
            let Some(law) = law else {
                return (t, Column { draws: vec![estimate; count], ..Column::zeros(0) });
            };
            let mut draws = law.drawn(Drawn::Pivots);
            draws.iter_mut().for_each(|pivot| *pivot = predictor.value(t, *pivot));
            let square = |draws: &[f64]| {
                draws.iter().map(|draw| (draw - estimate).powi(2)).sum::<f64>() / count as f64
            };
            let (plain, corrected) =
                (square(&draws), predictor.se(t, Some(law.mean_square().bias_corrected)).powi(2));
            parts.count(t, estimate, self.fitted.key, &mut draws);
            // The variance that counting adds needs no correction.
            let added = (square(&draws) - plain).max(0.0);
            (t, Column { draws, squares: [plain + added, corrected + added], step: parts.step(t) })
        };
        let (of_cell, mut columns) = (pool.transpose(), vec![Column::zeros(count); pool.height()]);
        let used: Vec<usize> =
            (0..of_cell.height()).filter(|&t| of_cell.row(t).len() > 0).collect();
        let view = View { centre: Centre::Eblup, joint: true };
        Laws { bootstrap: &*bootstrap, replicates, view }.for_each(
            &used,
            control,
            draw_cell,
            |(t, cell)| {
                of_cell.row(t).for_each(|(area, weight)| columns[area].add(weight, &cell));
            },
        )?;
        Ok(columns)
    }

    /// By how much each replicate's figures miss its true means. A figure has the errors of any
    /// direct estimates that it is made of, and independent ones for the rest of its variance.
    fn figure_errors(
        &self,
        areas: &Areas,
        benchmark: &Benchmark,
        replicates: &Replicates,
        columns: &[Column],
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        let (groups, count) = (benchmark.weights.height(), columns[0].draws.len());
        control.reserve("draws", 8.0 * (groups * count) as f64)?;
        let mut errors = vec![vec![0.0; groups]; count];
        if let Some(weights) = benchmark.direct_weights() {
            let of_cells = weights.checked_product(&self.scheme.plan.pool, control)?;
            let gaps = self.scheme.parts().gaps(self.fitted, replicates, &of_cells, control)?;
            errors = (0..count).map(|b| gaps[b * gaps.len() / count].clone()).collect();
            let means = weights.times(&areas.plain);
            for (b, gaps) in errors.iter_mut().enumerate() {
                for (group, gap) in gaps.iter_mut().enumerate() {
                    let truth = weights.row(group).map(|(area, w)| w * columns[area].draws[b]);
                    // The model may give a gap a bias, through a transform or a sample's
                    // covariates. Both signs count, so that the interval stays about the estimate.
                    *gap = means[group] + [1.0, -1.0][b % 2] * *gap - truth.sum::<f64>();
                }
            }
        }
        if let Some(outside) = benchmark.outside.as_ref().filter(|_| !self.scheme.adds_direct) {
            let left = |(group, variance): (usize, &f64)| {
                let squares: f64 = errors.iter().map(|own| own[group].powi(2)).sum();
                (variance - squares / count as f64).max(0.0)
            };
            let variances = outside.variances.iter().enumerate().map(left).collect();
            let rest = Figures { values: Vec::new(), variances };
            for (b, own) in errors.iter_mut().enumerate() {
                own.iter_mut().zip(rest.errors(self.fitted.key, b)).for_each(|(a, b)| *a += b);
            }
        }
        Ok(errors)
    }

    /// Turns each replicate's true values into the benchmarked estimates plus that replicate's
    /// errors. They then miss the data's figures as its true values miss its own.
    fn benchmark(
        &self,
        areas: &Areas,
        (sharing, figures): &(Sharing, Vec<f64>),
        replicates: &Replicates,
        columns: &mut [Column],
        control: Control,
    ) -> Result<()> {
        let count = columns[0].draws.len();
        let errors = self.figure_errors(areas, sharing.benchmark, replicates, columns, control)?;
        for first in (0..count).step_by(BATCH * control.threads()) {
            let moved = control.map(
                (BATCH * control.threads()).min(count - first),
                || (),
                |(), i| {
                    let mut values: Vec<f64> =
                        columns.iter().map(|area| area.draws[first + i]).collect();
                    let wanted: Vec<f64> = figures
                        .iter()
                        .zip(&errors[first + i])
                        .map(|(f, error)| f - error)
                        .collect();
                    sharing.meet(&wanted, &mut values);
                    Ok(values)
                },
            )?;
            for (area, column) in columns.iter_mut().enumerate() {
                column.draws[first..]
                    .iter_mut()
                    .zip(&moved)
                    .for_each(|(draw, all)| *draw = all[area]);
            }
        }
        Ok(())
    }
}

impl Bootstrap for SumsBootstrap<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        self.cells.resampler(control)
    }

    fn replay(
        &self,
        replicates: &Replicates,
        _: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let areas = Areas::new(self.scheme, self.fitted, control)?;
        let mut columns = match self.scheme.parts().repeater() {
            Some(repeater) => self.draw_repeatedly(repeater, replicates, control)?,
            None => self.draw_areas(replicates, control)?,
        };
        if let Some(benchmark) = &areas.benchmark {
            self.benchmark(&areas, benchmark, replicates, &mut columns, control)?;
        }
        let repeats = columns[0].draws.len() / replicates.usable();
        let means = self.scheme.plan.means.iter().flat_map(|means| {
            (0..means.weights.height()).map(|group| Column::sum(&means.weights, group, &columns))
        });
        let means = means.collect();
        let drawing = Drawing { scheme: self.scheme, areas, columns, means };
        let pivots = |i: usize| drawing.pivots(order[i]);
        if repeats > 1 {
            let law = |i| pivots(i).map(|(own, scaling)| Repeated::new(own, repeats, scaling));
            return visit(order, &LazyBlock(&law));
        }
        let knots = Knots::new(replicates.usable());
        let law = |i| pivots(i).map(|(own, scaling)| Ranked::new(own, scaling, &knots));
        visit(order, &LazyBlock(&law))
    }
}

struct Drawing<'a> {
    scheme: &'a Sums,
    areas: Areas<'a>,
    columns: Vec<Column>,
    means: Vec<Column>,
}

impl Drawing<'_> {
    fn pivots(&self, t: usize) -> Option<(Vec<f64>, Scaling)> {
        let mut sum = Column::sum(&self.scheme.plan.sums, t, &self.columns);
        if let Some(means) = &self.scheme.plan.means {
            let (group, share) = means.places[t];
            sum.take_off(&self.means[group], share);
        }
        let (estimate, unit) = (self.areas.sums.estimates[t], self.areas.sums.units[t]);
        // An exact figure fixes its group's mean, but for rounding.
        let rounding = 1e-9 * unit + 1e-12 * estimate.abs();
        let is_constant = sum.draws.iter().all(|draw| (draw - estimate).abs() <= rounding);
        let may_be_counted = sum.step > 0.0 && (estimate == 0.0 || self.areas.benchmark.is_none());
        if unit == 0.0 || (is_constant && !may_be_counted) {
            return None;
        }
        let pivots = sum.draws.iter().map(|draw| (draw - estimate) / unit).collect();
        let correction = if sum.squares[0] > 0.0 { sum.squares[1] / sum.squares[0] } else { 1.0 };
        Some((pivots, Scaling { unit, correction, step: sum.step }))
    }
}
