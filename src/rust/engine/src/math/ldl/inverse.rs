//! The inverse on the factor's pattern, by Takahashi's recurrence.

use super::{Ldl, BAND, TILE};
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{dot, Lanes};
use crate::math::pattern::Panel;
use std::ops::Range;

impl Ldl<'_> {
    /// The inverse of the leading `size` × `size` block, and zero outside that block.
    pub fn invert(&mut self, size: usize, inverse: &mut [Lanes], control: Control) -> Result<()> {
        let (pattern, first) = (self.pattern, self.pattern.size() - self.pattern.dense_size);
        let (block, leading) = (pattern.starts[first], size.saturating_sub(first));
        self.dense.invert(&self.values[block..], leading, &mut inverse[block..], control)?;
        vectorised!({
            for panel in pattern.panels.iter().rev() {
                if panel.columns.len() == 1 {
                    self.invert_column(panel, size, inverse);
                } else {
                    control.check()?;
                    self.invert_panel(panel, size, inverse);
                }
            }
            Ok(())
        })
    }

    #[inline(always)]
    fn invert_column(&self, panel: &Panel, size: usize, inverse: &mut [Lanes]) {
        let j = panel.columns.start;
        let below = self.pattern.below(j);
        let column = &self.values[below.clone()];
        let (done, later) = inverse.split_at_mut(below.end);
        let out = &mut done[below.start..];
        for a in (0..column.len()).rev() {
            let (shift, ranks) = self.pattern.link(panel, a, column.len());
            let own = column[a];
            let mut sum = later[shift + ranks[0] as usize - below.end] * own;
            for ((&rank, &entry), out) in
                ranks[1..].iter().zip(&column[a + 1..]).zip(&mut out[a + 1..])
            {
                let known = later[shift + rank as usize - below.end];
                sum += known * entry;
                *out -= known * own;
            }
            out[a] = -sum;
        }
        let pivot = if j < size { self.inverse_pivot(j) } else { Lanes::ZERO };
        done[below.start - 1] = pivot - dot(column, out);
    }

    /// With the panel's L split as [L₁; L₂] and Σ the inverse below it, its
    /// entries are −ΣL₂L₁⁻¹ under the diagonal block.
    #[inline(always)]
    fn invert_panel(&self, panel: &Panel, size: usize, inverse: &mut [Lanes]) {
        let pattern = self.pattern;
        let (first, width) = (panel.columns.start, panel.columns.len());
        let count = pattern.below(panel.columns.end - 1).len();
        let under = |j: usize| pattern.starts[first + j] + width - j;
        for j in 0..width {
            inverse[under(j)..under(j) + count].fill(Lanes::ZERO);
        }
        // Σ = T + T', where T is lower triangular, so each entry is fetched once.
        let mut buffer = [[Lanes::ZERO; TILE]; BAND];
        for band in (0..count).step_by(BAND) {
            let end = count.min(band + BAND);
            for a in (0..end).step_by(TILE) {
                let rows = a.max(band)..end;
                let triangle = &mut buffer[..rows.len()];
                self.fetch_triangle(panel, (a, rows.clone(), count), inverse, triangle);
                for j in 0..width {
                    let column = under(j)..under(j) + count;
                    let (factor, out) = (&self.values[column.clone()], &mut inverse[column]);
                    subtract_both_ways(triangle, (a, rows.clone()), factor, out);
                }
            }
        }
        let at = |i: usize, j: usize| pattern.starts[first + i.min(j)] + i.abs_diff(j);
        for j in (0..width).rev() {
            let (done, later) = inverse.split_at_mut(under(j) + count);
            for k in j + 1..width {
                let (scale, from) = (self.values[at(k, j)], under(k) - done.len());
                for (out, &entry) in done[under(j)..].iter_mut().zip(&later[from..]) {
                    *out -= entry * scale;
                }
            }
            for i in (j..width).rev() {
                let mut sum = dot(&inverse[under(i)..][..count], &self.values[under(j)..][..count]);
                for k in j + 1..width {
                    sum += inverse[at(k, i)] * self.values[at(k, j)];
                }
                let pivot =
                    if i == j && first + j < size { self.values[at(j, j)] } else { Lanes::ZERO };
                inverse[at(i, j)] = pivot - sum;
            }
        }
    }

    /// These `rows` of T, in the `TILE` columns from `first`, of the `count` that it has.
    #[inline(always)]
    fn fetch_triangle(
        &self,
        panel: &Panel,
        (first, rows, count): (usize, Range<usize>, usize),
        inverse: &[Lanes],
        triangle: &mut [[Lanes; TILE]],
    ) {
        for (k, a) in (first..first + TILE).enumerate() {
            let start = a.clamp(rows.start, rows.end);
            let (above, below) = triangle.split_at_mut(start - rows.start);
            above.iter_mut().for_each(|row| row[k] = Lanes::ZERO);
            if below.is_empty() {
                continue;
            }
            let (shift, ranks) = self.pattern.link(panel, a, count);
            for (row, &rank) in below.iter_mut().zip(&ranks[start - a..]) {
                row[k] = inverse[shift + rank as usize];
            }
            if start == a {
                below[0][k] = below[0][k] * 0.5;
            }
        }
    }
}

/// out ← out − (T + T')x, for the part of T in these `rows` and the `TILE` columns from `first`.
#[inline(always)]
fn subtract_both_ways(
    triangle: &[[Lanes; TILE]],
    (first, rows): (usize, Range<usize>),
    x: &[Lanes],
    out: &mut [Lanes],
) {
    let (mut across, mut sums) = ([Lanes::ZERO; TILE], [Lanes::ZERO; TILE]);
    for (k, across) in across.iter_mut().enumerate() {
        *across = x[(first + k).min(x.len() - 1)];
    }
    for ((row, &down), out) in triangle.iter().zip(&x[rows.clone()]).zip(&mut out[rows]) {
        *out -=
            (row[0] * across[0] + row[1] * across[1]) + (row[2] * across[2] + row[3] * across[3]);
        for (sum, &entry) in sums.iter_mut().zip(row) {
            *sum += entry * down;
        }
    }
    for (out, sum) in out[first..].iter_mut().zip(sums) {
        *out -= sum;
    }
}
