//! A sparse matrix stored by rows.

use super::lanes::Lanes;
use crate::control::Control;
use crate::error::Result;

#[derive(Clone, Debug)]
pub struct Rows {
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
    width: usize,
}

impl Rows {
    /// A matrix with `width` columns and no rows yet.
    pub fn new(width: usize) -> Self {
        Rows { starts: vec![0], columns: Vec::new(), values: Vec::new(), width }
    }

    /// `None` unless the three arrays describe a matrix.
    pub fn from_parts(
        starts: Vec<usize>,
        columns: Vec<u32>,
        values: Vec<f64>,
        width: usize,
    ) -> Option<Self> {
        let valid = starts.first() == Some(&0)
            && starts.is_sorted()
            && starts.last() == Some(&columns.len())
            && columns.len() == values.len()
            && columns.iter().all(|&column| (column as usize) < width);
        valid.then_some(Rows { starts, columns, values, width })
    }

    pub fn diagonal(values: impl ExactSizeIterator<Item = f64>) -> Self {
        let size = values.len();
        Rows {
            starts: (0..=size).collect(),
            columns: (0..size as u32).collect(),
            values: values.collect(),
            width: size,
        }
    }

    pub fn identity(size: usize) -> Self {
        Rows::diagonal((0..size).map(|_| 1.0))
    }

    pub fn zeros(height: usize, width: usize) -> Self {
        Rows { starts: vec![0; height + 1], ..Rows::new(width) }
    }

    /// From (row, column, value). Repeated entries add up in every operation.
    pub fn from_triplets(
        height: usize,
        width: usize,
        triplets: impl Iterator<Item = (usize, usize, f64)> + Clone,
    ) -> Self {
        let mut starts = vec![0; height + 1];
        triplets.clone().for_each(|(row, _, _)| starts[row + 1] += 1);
        (0..height).for_each(|row| starts[row + 1] += starts[row]);
        let (mut columns, mut values) = (vec![0; starts[height]], vec![0.0; starts[height]]);
        let mut next = starts.clone();
        for (row, column, value) in triplets {
            (columns[next[row]], values[next[row]]) = (column as u32, value);
            next[row] += 1;
        }
        Rows { starts, columns, values, width }
    }

    pub fn push(&mut self, entries: impl IntoIterator<Item = (usize, f64)>) {
        for (column, value) in entries {
            self.columns.push(column as u32);
            self.values.push(value);
        }
        self.starts.push(self.columns.len());
    }

    pub fn height(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn entry_count(&self) -> usize {
        self.values.len()
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> impl ExactSizeIterator<Item = (usize, f64)> + Clone + '_ {
        let range = self.starts[row]..self.starts[row + 1];
        let columns = self.columns[range.clone()].iter().map(|&column| column as usize);
        columns.zip(self.values[range].iter().copied())
    }

    pub fn triplets(&self) -> impl Iterator<Item = (usize, usize, f64)> + Clone + '_ {
        (0..self.height()).flat_map(|i| self.row(i).map(move |(j, value)| (i, j, value)))
    }

    pub fn transpose(&self) -> Rows {
        Rows::from_triplets(
            self.width,
            self.height(),
            self.triplets().map(|(i, j, value)| (j, i, value)),
        )
    }

    pub fn dot(&self, row: usize, vector: &[f64]) -> f64 {
        self.row(row).map(|(column, value)| value * vector[column]).sum()
    }

    pub fn times(&self, vector: &[f64]) -> Vec<f64> {
        (0..self.height()).map(|row| self.dot(row, vector)).collect()
    }

    #[inline(always)]
    pub fn dot_lanes(&self, row: usize, vector: &[Lanes]) -> Lanes {
        let mut sum = Lanes::ZERO;
        for (column, value) in self.row(row) {
            sum += vector[column] * value;
        }
        sum
    }

    /// `out += scale × row`.
    #[inline(always)]
    pub fn scatter(&self, row: usize, scale: Lanes, out: &mut [Lanes]) {
        for (column, value) in self.row(row) {
            out[column] += scale * value;
        }
    }

    /// An upper bound on the bytes of `self.product(other)`.
    pub fn product_bytes(&self, other: &Rows) -> f64 {
        let entries =
            |i| self.row(i).map(|(k, _)| other.row(k).len()).sum::<usize>().min(other.width);
        // A growing vector may hold twice its length.
        24.0 * (0..self.height()).map(|i| 1 + entries(i)).sum::<usize>() as f64
    }

    pub fn product(&self, other: &Rows) -> Rows {
        Rows::collect(self.height(), other.width, |i| {
            self.row(i)
                .flat_map(|(k, scale)| other.row(k).map(move |(j, value)| (j, scale * value)))
        })
    }

    /// The product of two matrices that define targets, if there is memory for it.
    pub fn checked_product(&self, other: &Rows, control: Control) -> Result<Rows> {
        control.reserve("targets", self.product_bytes(other))?;
        Ok(self.product(other))
    }

    /// `self + scale × other`.
    pub fn plus(&self, scale: f64, other: &Rows) -> Rows {
        Rows::collect(self.height(), self.width, |i| {
            self.row(i).chain(other.row(i).map(move |(j, value)| (j, scale * value)))
        })
    }

    /// With only the entries in the columns that are `wanted`.
    pub fn filter(&self, wanted: impl Fn(usize) -> bool) -> Rows {
        let mut out = Rows::new(self.width);
        (0..self.height()).for_each(|i| out.push(self.row(i).filter(|entry| wanted(entry.0))));
        out
    }

    /// The columns of `self`, and then those of `other`.
    pub fn beside(&self, other: &Rows) -> Rows {
        let mut out = Rows::new(self.width + other.width);
        for i in 0..self.height() {
            out.push(self.row(i).chain(other.row(i).map(|(j, value)| (self.width + j, value))));
        }
        out
    }

    /// Sums each row's repeated columns, sorts them and drops zeros.
    pub fn collect<I: Iterator<Item = (usize, f64)>>(
        height: usize,
        width: usize,
        entries: impl Fn(usize) -> I,
    ) -> Rows {
        let mut out = Rows::new(width);
        let (mut sums, mut last_row, mut touched) =
            (vec![0.0; width], vec![usize::MAX; width], Vec::new());
        for i in 0..height {
            entries(i).for_each(|(j, value)| {
                if last_row[j] != i {
                    (last_row[j], sums[j]) = (i, 0.0);
                    touched.push(j);
                }
                sums[j] += value;
            });
            touched.sort_unstable();
            out.push(touched.drain(..).map(|j| (j, sums[j])).filter(|entry| entry.1 != 0.0));
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::DMatrix;

    fn dense(rows: &Rows) -> DMatrix<f64> {
        let mut out = DMatrix::zeros(rows.height(), rows.width());
        rows.triplets().for_each(|(i, j, value)| out[(i, j)] += value);
        out
    }

    #[test]
    fn products_and_sums_match_dense_ones() {
        let a = Rows::from_triplets(5, 4, (0..23).map(|k| (k * 3 % 5, k * k % 4, k as f64 - 7.0)));
        assert_eq!(dense(&a.transpose().product(&a)), dense(&a).transpose() * dense(&a));
        assert_eq!(dense(&a.plus(2.0, &a)), dense(&a) * 3.0);
    }

    #[test]
    fn a_column_out_of_range_is_refused() {
        assert!(Rows::from_parts(vec![0, 1], vec![3], vec![1.0], 3).is_none());
    }
}
