//! A dense matrix with many rows and few columns, and its products with vectors of lanes.
//!
//! Units of one area have the same values of that area's covariates. So each group of columns keeps
//! only its distinct rows, and a product costs what those do.

use super::lanes::Lanes;
use super::rows::Rows;
use std::collections::HashMap;
use std::ops::Range;

/// Sums that are made together, and fit in registers. Parts are padded with zeros to multiples of it.
const SUMS: usize = 4;
/// Rows that stay in cache while each group of sums passes over them.
const TILE: usize = 32;

pub struct Tall {
    parts: Vec<Part>,
    height: usize,
}

struct Part {
    columns: Range<usize>,
    /// Each row's place among the distinct ones, unless those are most of them.
    index: Option<Vec<usize>>,
    /// Row after row, `stride` apart.
    values: Vec<f64>,
    stride: usize,
}

fn distinct_rows(matrix: &Rows, columns: &Range<usize>) -> Option<Vec<usize>> {
    let mut places = HashMap::new();
    let place = |i: usize| {
        let entries = matrix.row(i).filter(|entry| columns.contains(&entry.0));
        let next = places.len();
        *places.entry(entries.map(|(j, x)| (j, x.to_bits())).collect::<Vec<_>>()).or_insert(next)
    };
    let index: Vec<usize> = (0..matrix.height()).map(place).collect();
    (2 * places.len() < matrix.height()).then_some(index)
}

impl Tall {
    /// Of some `groups` of a matrix's columns.
    pub fn new(matrix: &Rows, groups: &[Range<usize>]) -> Self {
        let mut merged: Vec<(Range<usize>, Option<Vec<usize>>)> = Vec::new();
        for group in groups.iter().filter(|group| !group.is_empty()) {
            let index = distinct_rows(matrix, group);
            match merged.last_mut() {
                Some(last) if last.1 == index && last.0.end == group.start => {
                    last.0.end = group.end
                }
                _ => merged.push((group.clone(), index)),
            }
        }
        let mut end = 0;
        let part = |(own, index): (Range<usize>, Option<Vec<usize>>)| {
            let place = |i: usize| index.as_ref().map_or(i, |index| index[i]);
            let count = (0..matrix.height()).map(|i| place(i) + 1).max().unwrap_or(0);
            let stride = own.len().next_multiple_of(SUMS);
            let mut values = vec![0.0; stride * count.next_multiple_of(SUMS)];
            for (i, j, value) in matrix.triplets().filter(|entry| own.contains(&entry.1)) {
                values[place(i) * stride + j - own.start] = value;
            }
            end += own.len();
            Part { columns: end - own.len()..end, index, values, stride }
        };
        Tall { parts: merged.into_iter().map(part).collect(), height: matrix.height() }
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn width(&self) -> usize {
        self.parts.last().map_or(0, |part| part.columns.end)
    }

    /// Column `j`.
    pub fn column(&self, j: usize) -> impl Iterator<Item = f64> + '_ {
        let part = &self.parts[self.parts.partition_point(|part| part.columns.end <= j)];
        (0..self.height).map(move |i| part.row(i)[j - part.columns.start])
    }

    /// One row's product with `x`.
    #[inline(always)]
    pub fn dot(&self, i: usize, x: impl Fn(usize) -> Lanes) -> Lanes {
        let mut sum = Lanes::ZERO;
        for part in &self.parts {
            for (j, &value) in part.columns.clone().zip(part.row(i)) {
                sum += x(j) * value;
            }
        }
        sum
    }

    /// The parts that the `leading` columns reach, each with its share of those.
    fn leading(&self, leading: usize) -> impl Iterator<Item = (&Part, Range<usize>)> {
        let reached = self.parts.iter().filter(move |part| part.columns.start < leading);
        reached.map(move |part| (part, part.columns.start..part.columns.end.min(leading)))
    }

    /// `out = M x`. A short `x` takes the leading columns.
    pub fn times(&self, x: &[Lanes], out: &mut [Lanes]) {
        out.fill(Lanes::ZERO);
        for (part, own) in self.leading(x.len()) {
            let Some(index) = &part.index else {
                part.add_times(&x[own], out);
                continue;
            };
            let mut distinct = part.zeros();
            part.add_times(&x[own], &mut distinct);
            vectorised!(for (out, &at) in out.iter_mut().zip(index) {
                *out += distinct[at];
            });
        }
    }

    /// `out = M'x`. A short `out` takes the leading columns.
    pub fn transposed_times(&self, x: &[Lanes], out: &mut [Lanes]) {
        out.fill(Lanes::ZERO);
        for (part, own) in self.leading(out.len()) {
            let Some(index) = &part.index else {
                part.add_transposed(x, &mut out[own]);
                continue;
            };
            let mut distinct = part.zeros();
            vectorised!(for (&x, &at) in x.iter().zip(index) {
                distinct[at] += x;
            });
            part.add_transposed(&distinct, &mut out[own]);
        }
    }

    /// Sets the packed `out` to M' diag(weights) M.
    pub fn gram(&self, weights: &[Lanes], out: &mut [Lanes]) {
        let mut weighted = weights.to_vec();
        for j in 0..self.width() {
            vectorised!(for ((out, &weight), x) in
                weighted.iter_mut().zip(weights).zip(self.column(j))
            {
                *out = weight * x;
            });
            self.transposed_times(&weighted, &mut out[super::small::packed_row(j)]);
        }
    }

    /// Adds each row's m'Hm to `out`, for a packed symmetric H whose diagonal is halved.
    pub fn add_forms(&self, halved: &[Lanes], out: &mut [Lanes]) {
        let mut products = out.to_vec();
        for j in 0..self.width() {
            self.times(&halved[super::small::packed_row(j)], &mut products);
            vectorised!(for ((out, &product), x) in
                out.iter_mut().zip(&products).zip(self.column(j))
            {
                *out += product * (2.0 * x);
            });
        }
    }
}

impl Part {
    #[inline(always)]
    fn row(&self, i: usize) -> &[f64] {
        &self.values[self.index.as_ref().map_or(i, |index| index[i]) * self.stride..][..self.stride]
    }

    fn zeros(&self) -> Vec<Lanes> {
        vec![Lanes::ZERO; self.values.len() / self.stride]
    }

    #[inline(never)]
    fn add_times(&self, x: &[Lanes], out: &mut [Lanes]) {
        let (stride, count) = (self.stride, x.len());
        vectorised!(
            for (rows, out) in self.values.chunks(SUMS * stride).zip(out.chunks_mut(SUMS)) {
                let row = |k: usize| &rows[k * stride..][..count];
                let (rows, mut sums) = ([row(0), row(1), row(2), row(3)], [Lanes::ZERO; SUMS]);
                for (j, &x) in x.iter().enumerate() {
                    for (sum, row) in sums.iter_mut().zip(rows) {
                        *sum += x * row[j];
                    }
                }
                for (out, sum) in out.iter_mut().zip(sums) {
                    *out += sum;
                }
            }
        )
    }

    #[inline(never)]
    fn add_transposed(&self, x: &[Lanes], out: &mut [Lanes]) {
        let stride = self.stride;
        vectorised!(for (rows, x) in self.values.chunks(TILE * stride).zip(x.chunks(TILE)) {
            for (group, out) in out.chunks_mut(SUMS).enumerate() {
                let mut sums = [Lanes::ZERO; SUMS];
                for (row, &x) in rows.chunks_exact(stride).zip(x) {
                    for (sum, &value) in sums.iter_mut().zip(&row[group * SUMS..][..SUMS]) {
                        *sum += x * value;
                    }
                }
                for (out, sum) in out.iter_mut().zip(sums) {
                    *out += sum;
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::small::{lower_triangle, packed_len};
    use crate::math::{lanes::lane_of, random::Key};
    use nalgebra::{DMatrix, DVector};

    #[test]
    fn products_match_a_dense_library_where_some_columns_repeat_their_rows() {
        let row = |i: usize, j: usize| if j < 5 { i % 7 } else { i };
        let dense = DMatrix::from_fn(45, 11, |i, j| ((row(i, j) * 13 + j * j) as f64).sin());
        let entries = (0..45 * 11).map(|at| (at / 11, 2 + at % 11, dense[(at / 11, at % 11)]));
        let tall = Tall::new(&Rows::from_triplets(45, 13, entries), &[2..4, 4..7, 7..13]);
        assert_eq!(
            tall.parts.iter().map(|it| it.index.is_some()).collect::<Vec<_>>(),
            [true, false]
        );
        let normals = |count| (0..count).map(|i| Key::new(1).normals(i)).collect::<Vec<_>>();
        let lane = |values: &[Lanes]| DVector::from_vec(lane_of(values, 3));
        let (mut long, mut short) = (normals(45), normals(9));
        tall.times(&normals(9), &mut long);
        assert!((lane(&long) - dense.columns(0, 9) * lane(&normals(9))).amax() < 1e-12);
        tall.transposed_times(&normals(45), &mut short);
        assert!((lane(&short) - dense.columns(0, 9).tr_mul(&lane(&normals(45)))).amax() < 1e-12);

        let mut gram = normals(packed_len(11));
        tall.gram(&normals(45), &mut gram);
        let expected = dense.transpose() * DMatrix::from_diagonal(&lane(&normals(45))) * &dense;
        for (at, entry) in lower_triangle(11).zip(&mut gram) {
            assert!((entry.0[3] - expected[at]).abs() < 1e-12);
            *entry = *entry * if at.0 == at.1 { 0.5 } else { 1.0 };
        }
        long.fill(Lanes::ZERO);
        tall.add_forms(&gram, &mut long);
        assert!((lane(&long) - (&dense * expected * dense.transpose()).diagonal()).amax() < 1e-10);
    }
}
