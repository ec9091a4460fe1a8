//! Sums down the columns of a dense matrix, with weights that differ between lanes.

use super::lanes::Lanes;
use nalgebra::DMatrix;

/// Rows are taken this many at a time, so that their weights stay in the first cache.
pub const TILE: usize = 96;

#[inline(always)]
pub fn column(matrix: &DMatrix<f64>, j: usize) -> &[f64] {
    &matrix.as_slice()[j * matrix.nrows()..][..matrix.nrows()]
}

/// Adds the weighted sum of each column's rows from `start` on.
#[inline(always)]
pub fn add_columns<const K: usize>(
    matrix: &DMatrix<f64>,
    start: usize,
    weights: &[[Lanes; K]],
    sums: &mut [[Lanes; K]],
) {
    for (j, out) in sums.iter_mut().enumerate() {
        // Odd and even rows are summed apart, so that no addition waits for the last.
        let (mut even, mut odd) = (*out, [Lanes::ZERO; K]);
        let values = &column(matrix, j)[start..][..weights.len()];
        for (values, weights) in values.chunks_exact(2).zip(weights.chunks_exact(2)) {
            for k in 0..K {
                even[k] += weights[0][k] * values[0];
                odd[k] += weights[1][k] * values[1];
            }
        }
        for k in 0..K {
            if weights.len() % 2 == 1 {
                even[k] += weights[weights.len() - 1][k] * values[weights.len() - 1];
            }
            out[k] = even[k] + odd[k];
        }
    }
}
