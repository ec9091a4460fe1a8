//! Where the entries of a sparse LDL' factor lie: the ordering, the fill and the panels.

use super::lanes::LANE_BYTES;
use super::rows::Rows;
use crate::control::Control;
use crate::error::Result;
use std::ops::Range;

/// Runs of like columns narrower than this are treated column by column.
const NARROWEST_PANEL: usize = 4;
const WIDEST_PANEL: usize = 32;
/// A factor may leave this many of its last columns, or more, to [`Dense`](super::dense::Dense).
const SMALLEST_DENSE: usize = 320;
/// What a product in a panel costs, beside a dense one: it is made in all eight lanes, where a few
/// would often do. Its scattering costs more, but is shared by the panel's columns.
const PRODUCT_COST: f64 = 1.5;
const SCATTER_COST: f64 = 12.0;

/// Neighbouring columns with the same rows below them.
pub struct Panel {
    pub columns: Range<usize>,
    /// Where the links of the rows below begin.
    links: usize,
}

/// Finds, for one row a below a panel, the entries (b, a) of the later rows b.
#[derive(Clone, Copy)]
struct Link {
    ranks: u32,
    shift: u32,
}

/// A linear constraint on a singular matrix. The matrix is regular without the `anchor`, so there is
/// a factor if that comes last, after the Lagrange `multiplier`, whose pivot is negative.
#[derive(Clone, Copy)]
pub struct Constraint {
    pub multiplier: usize,
    pub anchor: usize,
}

/// Indices are those after ordering; `place` maps a variable to its index.
pub struct Pattern {
    pub place: Vec<usize>,
    /// Column j holds its pivot at `starts[j]`, then its rows in order.
    pub starts: Vec<usize>,
    pub rows: Vec<u32>,
    /// The panels, then `dense_size` full columns.
    pub panels: Vec<Panel>,
    pub dense_size: usize,
    /// The cost of a factor, in products of the dense kind.
    pub work: f64,
    /// The columns of the [`Constraint`]s: a multiplier and its anchor, in turn.
    pub constrained: Range<usize>,
    links: Vec<Link>,
    ranks: Vec<u32>,
}

impl Pattern {
    /// For the symmetric `graph`, followed by `dense` variables that are tied to all others.
    pub fn new(
        graph: &Rows,
        dense: usize,
        constraints: &[Constraint],
        control: Control,
    ) -> Result<Self> {
        let late: Vec<usize> =
            constraints.iter().flat_map(|one| [one.multiplier, one.anchor]).collect();
        let (mut order, mut is_late) = (minimum_degree(graph), vec![false; graph.height()]);
        late.iter().for_each(|&variable| is_late[variable] = true);
        order.retain(|&variable| !is_late[variable]);
        let constrained = order.len()..graph.height();
        order.extend(late);
        let size = order.len() + dense;
        let mut place: Vec<usize> = (0..size).collect();
        order.iter().enumerate().for_each(|(index, &variable)| place[variable] = index);
        let mut below = fill(graph, &order, &place, control)?;
        let mut joins_next = amalgamate(&mut below);
        let (dense_size, work) = cheapest_dense_size(&below, &joins_next);
        control.reserve("factor", LANE_BYTES * (dense_size * dense_size) as f64)?;
        for j in size - dense_size..size {
            below[j] = (j as u32 + 1..size as u32).collect();
            joins_next[j.saturating_sub(1)] = j != size - dense_size;
        }

        let (mut starts, mut rows) = (vec![0], Vec::new());
        for (j, column) in below.into_iter().enumerate() {
            rows.push(j as u32);
            rows.extend(column);
            starts.push(rows.len());
        }
        let mut pattern = Pattern {
            place,
            starts,
            rows,
            panels: Vec::new(),
            dense_size,
            work,
            constrained,
            links: Vec::new(),
            ranks: Vec::new(),
        };
        pattern.split_into_panels(&joins_next, control)?;
        Ok(pattern)
    }

    pub fn size(&self) -> usize {
        self.place.len()
    }

    #[inline(always)]
    pub fn is_multiplier(&self, column: usize) -> bool {
        self.constrained.contains(&column) && (column - self.constrained.start) % 2 == 0
    }

    /// The places of a column's entries under its pivot.
    #[inline(always)]
    pub fn below(&self, column: usize) -> Range<usize> {
        self.starts[column] + 1..self.starts[column + 1]
    }

    /// The place of entry (a, b), if the factor has one.
    pub fn position(&self, a: usize, b: usize) -> Option<usize> {
        let start = self.starts[a.min(b)];
        let column = &self.rows[start..self.starts[a.min(b) + 1]];
        column.binary_search(&(a.max(b) as u32)).ok().map(|rank| start + rank)
    }

    /// Among the `count` rows below a panel, entry (b, a) lies at `shift + ranks[b − a]`.
    #[inline(always)]
    pub fn link(&self, panel: &Panel, a: usize, count: usize) -> (usize, &[u32]) {
        let link = self.links[panel.links + a];
        (link.shift as usize, &self.ranks[link.ranks as usize..][..count - a])
    }

    /// The columns before `end` that a forward solve from these ones touches, in order.
    pub fn reach(
        &self,
        from: impl Iterator<Item = usize>,
        end: usize,
        seen: &mut [bool],
    ) -> Vec<u32> {
        let mut reach = Vec::new();
        for mut column in from {
            while column < end && !seen[column] {
                seen[column] = true;
                reach.push(column as u32);
                column =
                    self.rows[self.below(column)].first().map_or(end, |&parent| parent as usize);
            }
        }
        reach.iter().for_each(|&column| seen[column as usize] = false);
        reach.sort_unstable();
        reach
    }

    fn split_into_panels(&mut self, joins_next: &[bool], control: Control) -> Result<()> {
        let mut run_end = vec![0; self.size()];
        for j in (0..self.size()).rev() {
            run_end[j] = if joins_next[j] { run_end[j + 1] } else { j + 1 };
        }
        let (mut first, end) = (0, self.size() - self.dense_size);
        while first < end {
            let left = run_end[first].min(end) - first;
            let width = if left < NARROWEST_PANEL { 1 } else { left.min(WIDEST_PANEL) };
            self.panels.push(Panel { columns: first..first + width, links: self.links.len() });
            first += width;
            let capacity = self.ranks.capacity();
            self.link_rows(first - 1, &run_end);
            if self.ranks.capacity() > capacity {
                control.check()?;
                control.reserve("factor", 8.0 * self.ranks.capacity() as f64)?;
            }
        }
        Ok(())
    }

    /// Rows in one run of like columns share a list of ranks.
    fn link_rows(&mut self, column: usize, run_end: &[usize]) {
        let rows = &self.rows[self.below(column)];
        let mut a = 0;
        while a < rows.len() {
            let (lead, lead_at, ranks_at) = (rows[a] as usize, a, self.ranks.len());
            let lead_rows = &self.rows[self.starts[lead]..self.starts[lead + 1]];
            let mut rank = 0;
            for row in &rows[a..] {
                rank += lead_rows[rank..].partition_point(|other| other < row);
                self.ranks.push(rank as u32);
            }
            while a < rows.len() && (rows[a] as usize) < run_end[lead] {
                let row = rows[a] as usize;
                let shift = (self.starts[row] - (row - lead)) as u32;
                self.links.push(Link { ranks: (ranks_at + a - lead_at) as u32, shift });
                a += 1;
            }
        }
    }
}

fn minimum_degree(graph: &Rows) -> Vec<usize> {
    let size = graph.height();
    if graph.triplets().all(|(i, j, _)| i == j) {
        return (0..size).collect();
    }
    let (mut starts, mut columns) = (vec![0], Vec::with_capacity(graph.entry_count()));
    for i in 0..size {
        columns.extend(graph.row(i).map(|(j, _)| j));
        starts.push(columns.len());
    }
    amd::order(size, &starts, &columns, &amd::Control::default()).expect("a square pattern").0
}

/// Each column's rows: its own, and those of its children in the elimination tree.
fn fill(graph: &Rows, order: &[usize], place: &[usize], control: Control) -> Result<Vec<Vec<u32>>> {
    let size = place.len();
    let mut below: Vec<Vec<u32>> = Vec::with_capacity(size);
    let mut children = vec![Vec::<usize>::new(); size];
    let mut last_column = vec![usize::MAX; size];
    let (mut entries, mut next_check) = (0, 1 << 16);
    for j in 0..size {
        let own = order
            .get(j)
            .into_iter()
            .flat_map(|&variable| graph.row(variable).map(|(i, _)| place[i]));
        let inherited =
            children[j].iter().flat_map(|&child| below[child].iter().map(|&i| i as usize));
        let mut rows: Vec<u32> = own
            .chain(inherited)
            .chain(order.len()..size)
            .filter(|&i| i > j && std::mem::replace(&mut last_column[i], j) != j)
            .map(|i| i as u32)
            .collect();
        rows.sort_unstable();
        if let Some(&parent) = rows.first() {
            children[parent as usize].push(j);
        }
        entries += 1 + rows.len();
        if entries > next_check {
            control.check()?;
            control.reserve("factor", 2.0 * LANE_BYTES * entries as f64)?;
            next_check += next_check / 4;
        }
        below.push(rows);
    }
    Ok(below)
}

/// How many of the last columns to fill, and the work of the factor if so.
fn cheapest_dense_size(below: &[Vec<u32>], joins_next: &[bool]) -> (usize, f64) {
    let widths = joins_next.split_inclusive(|&joins| !joins).flat_map(|run| {
        let width = if run.len() < NARROWEST_PANEL { 1 } else { run.len().min(WIDEST_PANEL) };
        run.iter().map(move |_| width as f64)
    });
    let cost = |(rows, width): (&Vec<u32>, f64)| {
        0.5 * (rows.len() as f64).powi(2) * (PRODUCT_COST + SCATTER_COST / width)
    };
    let costs: Vec<f64> = below.iter().zip(widths).map(cost).collect();
    let mut sparse: f64 = costs.iter().sum();
    let mut best = (0, sparse);
    for (size, cost) in (1..).zip(costs.iter().rev()) {
        sparse -= cost;
        let work = sparse + (size as f64).powi(3) / 6.0;
        if size >= SMALLEST_DENSE && work < best.1 {
            best = (size, work);
        }
    }
    best
}

/// Pads a column that is nearly the next one's twin, and says which columns are twins.
fn amalgamate(below: &mut [Vec<u32>]) -> Vec<bool> {
    let mut joins_next = vec![false; below.len()];
    for j in (0..below.len().saturating_sub(1)).rev() {
        let (count, padded) = (below[j].len(), below[j + 1].len() + 1);
        let close = count == padded || (count >= 12 && 5 * count >= 4 * padded);
        let next = j as u32 + 1;
        if close
            && below[j].iter().all(|row| *row == next || below[j + 1].binary_search(row).is_ok())
        {
            below[j] = std::iter::once(next).chain(below[j + 1].iter().copied()).collect();
            joins_next[j] = true;
        }
    }
    joins_next
}
