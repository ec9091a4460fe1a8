//! Sparse LDL' of eight matrices with one pattern, and their selected inverses.
//!
//! Libraries factor one matrix at a time. Mixed models give thousands of small
//! matrices with the same pattern, whose cost is then all in the indexing; here
//! eight share it.

mod inverse;

use super::dense::Dense;
use super::lanes::{dot, Lanes};
use super::pattern::{Panel, Pattern};
use crate::control::Control;
use crate::error::Result;
use std::ops::Range;

/// Products are made in squares of this side, which fit in registers.
const TILE: usize = 4;
/// Rows that stay in cache while others stream past them.
const BAND: usize = 64;

pub struct Ldl<'a> {
    pub pattern: &'a Pattern,
    /// The lower triangle of the matrix; after `factor`, L with 1/D on the diagonal.
    pub values: Vec<Lanes>,
    left: Vec<Lanes>,
    right: Vec<Lanes>,
    dense: Dense,
}

impl<'a> Ldl<'a> {
    pub fn new(pattern: &'a Pattern) -> Self {
        Ldl {
            pattern,
            values: vec![Lanes::ZERO; pattern.rows.len()],
            left: Vec::new(),
            right: Vec::new(),
            dense: Dense::new(pattern.dense_size),
        }
    }

    pub fn factor(&mut self, control: Control) -> Result<()> {
        let pattern = self.pattern;
        vectorised!({
            for panel in &pattern.panels {
                if panel.columns.len() == 1 {
                    self.factor_column(panel);
                } else {
                    control.check()?;
                    self.factor_panel(panel);
                }
            }
            Ok(())
        })?;
        let block = pattern.starts[pattern.size() - pattern.dense_size];
        self.dense.factor(&mut self.values[block..], control)
    }

    /// Frees the working memory.
    pub fn shrink(&mut self) {
        (self.left, self.right) = (Vec::new(), Vec::new());
        self.dense = Dense::new(self.pattern.dense_size);
    }

    #[inline(always)]
    pub fn inverse_pivot(&self, column: usize) -> Lanes {
        self.values[self.pattern.starts[column]]
    }

    /// The sum of log pivots; NaN in a lane that is not positive definite.
    pub fn log_det(&self, columns: Range<usize>) -> Lanes {
        vectorised!({
            let (mut sum, mut least) = (Lanes::ZERO, Lanes::ONE);
            for first in columns.clone().step_by(8) {
                let mut product = Lanes::ONE;
                for column in first..columns.end.min(first + 8) {
                    let pivot = self.inverse_pivot(column);
                    let pivot = if self.pattern.is_multiplier(column) { -pivot } else { pivot };
                    product *= pivot;
                    least = least.min(pivot);
                }
                sum -= product.ln();
            }
            Lanes::ZERO.below(least).select(sum, Lanes::splat(f64::NAN))
        })
    }

    /// x ← D⁻¹L⁻¹x over these columns, in order. Returns Σ (L⁻¹x)² / D.
    pub fn forward(&self, columns: impl Iterator<Item = usize>, x: &mut [Lanes]) -> Lanes {
        vectorised!({
            let mut quadratic = Lanes::ZERO;
            for j in columns {
                let (value, below) = (x[j], self.pattern.below(j));
                for (&row, &entry) in
                    self.pattern.rows[below.clone()].iter().zip(&self.values[below])
                {
                    x[row as usize] -= entry * value;
                }
                let scaled = value * self.inverse_pivot(j);
                x[j] = scaled;
                quadratic += value * scaled;
            }
            quadratic
        })
    }

    /// x ← L'⁻¹x over these columns, last first, taking the rest of x as solved.
    pub fn backward(&self, columns: impl DoubleEndedIterator<Item = usize>, x: &mut [Lanes]) {
        vectorised!(for j in columns.rev() {
            let (mut value, below) = (x[j], self.pattern.below(j));
            for (&row, &entry) in self.pattern.rows[below.clone()].iter().zip(&self.values[below]) {
                value -= entry * x[row as usize];
            }
            x[j] = value;
        })
    }

    #[inline(always)]
    fn factor_column(&mut self, panel: &Panel) {
        let below = self.pattern.below(panel.columns.start);
        let (done, later) = self.values.split_at_mut(below.end);
        let pivot = done[below.start - 1].recip();
        done[below.start - 1] = pivot;
        let column = &mut done[below.start..];
        for a in 0..column.len() {
            let scaled = column[a] * pivot;
            let (shift, ranks) = self.pattern.link(panel, a, column.len());
            for (&rank, &entry) in ranks.iter().zip(&column[a..]) {
                later[shift + rank as usize - below.end] -= scaled * entry;
            }
            column[a] = scaled;
        }
    }

    #[inline(always)]
    fn factor_panel(&mut self, panel: &Panel) {
        let pattern = self.pattern;
        let (first, width) = (panel.columns.start, panel.columns.len());
        let count = pattern.below(panel.columns.end - 1).len();
        // By rows: `left` holds L and `right` holds LD, each padded to whole tiles.
        let height = width + count.next_multiple_of(TILE);
        let left = grow(&mut self.left, height * width);
        let right = grow(&mut self.right, height * width);
        for j in 0..width {
            let column = &mut self.values[pattern.starts[first + j]..pattern.starts[first + j + 1]];
            let mut pivot = Lanes::ZERO;
            for (offset, entry) in column.iter_mut().enumerate() {
                let row = (j + offset) * width;
                let value = *entry - dot(&right[row..row + j], &left[j * width..j * width + j]);
                right[row + j] = value;
                if offset == 0 {
                    pivot = value.recip();
                    *entry = pivot;
                } else {
                    *entry = value * pivot;
                    left[row + j] = *entry;
                }
            }
        }
        let (left, right) = (&left[width * width..], &right[width * width..]);
        let mut buffer = [[Lanes::ZERO; BAND]; TILE];
        for band in (0..count).step_by(BAND) {
            let end = count.min(band + BAND);
            for a in (0..end).step_by(TILE) {
                for b in (a.max(band)..end).step_by(TILE) {
                    let tile = tile_product(&left[a * width..], &right[b * width..], width);
                    for (products, part) in buffer.iter_mut().zip(&tile) {
                        products[b - band..][..TILE].copy_from_slice(part);
                    }
                }
                // A loop that only scatters keeps many reads of memory in flight.
                for (a, products) in (a..end).zip(&buffer) {
                    let ((shift, ranks), b) = (pattern.link(panel, a, count), a.max(band));
                    let column = &mut self.values[shift..];
                    for (&rank, &product) in ranks[b - a..].iter().zip(&products[b - band..]) {
                        column[rank as usize] -= product;
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn grow(buffer: &mut Vec<Lanes>, length: usize) -> &mut [Lanes] {
    if buffer.len() < length {
        buffer.resize(length, Lanes::ZERO);
    }
    &mut buffer[..length]
}

/// The dot products of the first `TILE` rows of `a` with those of `b`.
#[inline(always)]
fn tile_product(a: &[Lanes], b: &[Lanes], depth: usize) -> [[Lanes; TILE]; TILE] {
    let a = [&a[..depth], &a[depth..][..depth], &a[2 * depth..][..depth], &a[3 * depth..][..depth]];
    let b = [&b[..depth], &b[depth..][..depth], &b[2 * depth..][..depth], &b[3 * depth..][..depth]];
    let mut tile = [[Lanes::ZERO; TILE]; TILE];
    for k in 0..depth {
        for (sums, a) in tile.iter_mut().zip(a) {
            for (sum, b) in sums.iter_mut().zip(b) {
                *sum += a[k] * b[k];
            }
        }
    }
    tile
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::unlimited;
    use crate::math::{lanes::lane_of, random::Key, rows::Rows};
    use nalgebra::{DMatrix, DVector};
    use rand::Rng;

    #[test]
    fn factor_solve_and_inverse_match_a_dense_library() {
        for (case, (sparse, dense, density)) in [
            (1, 0, 0.0),
            (9, 2, 0.1),
            (60, 1, 0.03),
            (150, 3, 0.03),
            (130, 0, 0.5),
            (0, 5, 0.0),
            (620, 2, 0.03),
        ]
        .into_iter()
        .enumerate()
        {
            let mut stream = Key::new(3).child(case).stream();
            let size = sparse + dense;
            let mut matrix = DMatrix::<f64>::identity(size, size) * size as f64;
            for (i, j) in crate::math::small::lower_triangle(size) {
                if i != j && (i >= sparse || stream.random::<f64>() < density) {
                    matrix[(i, j)] = stream.random::<f64>() - 0.5;
                    matrix[(j, i)] = matrix[(i, j)];
                }
            }
            let graph = Rows::collect(sparse, sparse, |i| {
                (0..sparse).map(|j| (j, matrix[(i, j)])).collect::<Vec<_>>().into_iter()
            });
            unlimited(|control| {
                let pattern = Pattern::new(&graph, dense, &[], control)?;
                assert_eq!(pattern.dense_size > 0, size > 600);
                let place = &pattern.place;
                let mut ldl = Ldl::new(&pattern);
                // Lane 5 holds twice the matrix.
                let scales = Lanes::from_fn(|lane| if lane == 5 { 2.0 } else { 1.0 });
                for (i, j) in
                    crate::math::small::lower_triangle(size).filter(|&at| matrix[at] != 0.0)
                {
                    ldl.values[pattern.position(place[i], place[j]).unwrap()] =
                        scales * matrix[(i, j)];
                }
                ldl.factor(control)?;
                let cholesky = (&matrix * 2.0).cholesky().unwrap();
                assert!((ldl.log_det(0..size).0[5] - cholesky.ln_determinant()).abs() < 1e-10);

                let mut x = vec![Lanes::ZERO; size];
                (0..size).for_each(|i| x[place[i]] = Lanes::splat(i as f64));
                ldl.forward(0..size, &mut x);
                ldl.backward(0..size, &mut x);
                let (x, expected) =
                    (lane_of(&x, 5), cholesky.solve(&DVector::from_fn(size, |i, _| i as f64)));
                assert!((0..size).all(|i| (x[place[i]] - expected[i]).abs() < 1e-12));

                let mut inverse = vec![Lanes::ONE; pattern.rows.len()];
                for block in [size, sparse] {
                    ldl.invert(block, &mut inverse, control)?;
                    let expected =
                        matrix.view((0, 0), (block, block)).into_owned().try_inverse().unwrap();
                    for (i, j) in crate::math::small::lower_triangle(size) {
                        if let Some(at) = pattern.position(place[i], place[j]) {
                            let value = if i < block { expected[(i, j)] } else { 0.0 };
                            assert!((inverse[at].0[0] - value).abs() < 1e-13, "case {case}");
                        }
                    }
                }
                Ok(())
            });
        }
    }
}
