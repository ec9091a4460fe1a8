//! Small dense symmetric matrices, one in each lane, stored as packed lower triangles.

use super::lanes::{dot, Lanes};
use std::ops::Range;

pub const fn packed_len(size: usize) -> usize {
    size * (size + 1) / 2
}

/// The place of entry (row, column), with `column <= row`.
#[inline(always)]
pub const fn packed(row: usize, column: usize) -> usize {
    packed_len(row) + column
}

/// The places of a row's entries.
#[inline(always)]
pub const fn packed_row(row: usize) -> Range<usize> {
    packed_len(row)..packed_len(row + 1)
}

/// The entries of a lower triangle, in packed order.
pub fn lower_triangle(size: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
    (0..size).flat_map(|row| (0..=row).map(move |column| (row, column)))
}

/// Cholesky in place. A pivot lost in rounding gives a column of zeros.
#[inline(always)]
pub fn cholesky(matrix: &mut [Lanes], size: usize) {
    for i in 0..size {
        let row = packed(i, 0);
        for j in 0..=i {
            let other = packed(j, 0);
            let entry = matrix[row + j];
            let rest = entry - dot(&matrix[row..row + j], &matrix[other..other + j]);
            matrix[row + j] = if i == j {
                (entry * 1e-15).below(rest).select(rest.sqrt(), Lanes::ZERO)
            } else {
                let pivot = matrix[other + j];
                Lanes::ZERO.below(pivot).select(rest / pivot, Lanes::ZERO)
            };
        }
    }
}

/// x ← L⁻¹x.
#[inline(always)]
pub fn solve_factor(factor: &[Lanes], x: &mut [Lanes]) {
    for i in 0..x.len() {
        x[i] = (x[i] - dot(&factor[packed(i, 0)..packed(i, i)], x)) / factor[packed(i, i)];
    }
}

/// x ← L'⁻¹x.
#[inline(always)]
pub fn solve_transpose(factor: &[Lanes], x: &mut [Lanes]) {
    for i in (0..x.len()).rev() {
        let rest = (i + 1..x.len()).fold(x[i], |rest, k| rest - factor[packed(k, i)] * x[k]);
        x[i] = rest / factor[packed(i, i)];
    }
}

/// Replaces a lower-triangular L by LL'.
#[inline(always)]
pub fn square_factor(matrix: &mut [Lanes], size: usize) {
    for i in (0..size).rev() {
        for j in (0..=i).rev() {
            let (row, other) = (packed(i, 0), packed(j, 0));
            matrix[row + j] = dot(&matrix[row..=row + j], &matrix[other..=other + j]);
        }
    }
}

/// L ← L⁻¹, row by row, which suits a large L.
pub fn invert_triangle(factor: &mut [Lanes], size: usize) {
    vectorised!(for i in 0..size {
        let (done, row) = factor[..packed_len(i + 1)].split_at_mut(packed_len(i));
        let pivot = row[i].recip();
        for k in 0..i {
            let scale = -std::mem::take(&mut row[k]) * pivot;
            for (entry, &known) in row.iter_mut().zip(&done[packed_row(k)]) {
                *entry += known * scale;
            }
        }
        row[i] = pivot;
    })
}

/// Sets the square `inverse` to (LL')⁻¹, overwriting the factor L with L⁻¹.
#[inline(always)]
pub fn invert_factor(factor: &mut [Lanes], size: usize, inverse: &mut [Lanes]) {
    for i in 0..size {
        let pivot = factor[packed(i, i)].recip();
        for j in 0..i {
            let mut sum = Lanes::ZERO;
            for k in j..i {
                sum += factor[packed(i, k)] * factor[packed(k, j)];
            }
            factor[packed(i, j)] = -sum * pivot;
        }
        factor[packed(i, i)] = pivot;
    }
    for i in 0..size {
        for j in 0..=i {
            let mut sum = Lanes::ZERO;
            for k in i..size {
                sum += factor[packed(k, i)] * factor[packed(k, j)];
            }
            inverse[i * size + j] = sum;
            inverse[j * size + i] = sum;
        }
    }
}

/// Writes a packed symmetric matrix out as a square one.
#[inline(always)]
pub fn unpack(matrix: &[Lanes], size: usize, square: &mut [Lanes]) {
    for i in 0..size {
        for j in 0..=i {
            square[i * size + j] = matrix[packed(i, j)];
            square[j * size + i] = matrix[packed(i, j)];
        }
    }
}

/// `out = square × vector`.
#[inline(always)]
pub fn multiply(square: &[Lanes], vector: &[Lanes], out: &mut [Lanes]) {
    let size = vector.len();
    for (i, value) in out.iter_mut().enumerate() {
        *value = dot(&square[i * size..(i + 1) * size], vector);
    }
}

/// `vector' × square × vector`.
#[inline(always)]
pub fn quadratic_form(square: &[Lanes], vector: &[Lanes]) -> Lanes {
    let size = vector.len();
    let mut sum = Lanes::ZERO;
    for (i, &value) in vector.iter().enumerate() {
        sum += value * dot(&square[i * size..(i + 1) * size], vector);
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::{lanes::LANES, random::Key};
    use nalgebra::DMatrix;

    #[test]
    fn the_inverse_matches_a_scalar_library_in_every_lane() {
        for size in 1..8 {
            let mut matrix: Vec<Lanes> = lower_triangle(size)
                .map(|(i, j)| Key::new(2).child(i).normals(j) + if i == j { 6.0 } else { 0.0 })
                .collect();
            square_factor(&mut matrix, size);
            let (original, mut inverse) = (matrix.clone(), vec![Lanes::ZERO; size * size]);
            vectorised!({
                cholesky(&mut matrix, size);
                invert_factor(&mut matrix, size, &mut inverse);
            });
            for lane in 0..LANES {
                let dense = DMatrix::from_fn(size, size, |i, j| {
                    original[packed(i.max(j), i.min(j))].0[lane]
                });
                let ours = DMatrix::from_fn(size, size, |i, j| inverse[i * size + j].0[lane]);
                assert!((dense.try_inverse().unwrap() - ours).amax() < 1e-12);
            }
        }
    }
}
