//! X'W(a)X is free of y, and W = 1/(a + d) is smooth in d, so a few nodes stand for all groups.

use crate::control::Control;
use crate::error::{Error, Result};
use crate::math::chebyshev;
use crate::math::small::packed_len;
use nalgebra::DMatrix;

/// This many points in log d interpolate 1/(a + d) to 1e-10, for every a ≥ 0, while d grows
/// by this factor.
const NODES_PER_BAND: usize = 14;
const BAND: f64 = 12.0;

/// The nodes, and a row for each: its packed moment of `x`, then its count of groups.
/// `order` sorts `d`.
pub fn compress(
    d: &[f64],
    order: &[usize],
    x: &DMatrix<f64>,
    control: Control,
) -> Result<(Vec<f64>, DMatrix<f64>)> {
    let (p, mut all_nodes) = (x.ncols(), Vec::new());
    let (width, weights) = (packed_len(p) + 1, chebyshev::barycentric_weights(NODES_PER_BAND));
    let (mut moments, mut outer, mut basis) = (Vec::new(), vec![1.0; width], [0.0; NODES_PER_BAND]);
    let (mut rest, mut row) = (order, vec![0.0; p]);
    while let Some(&first) = rest.first() {
        let band;
        (band, rest) = rest.split_at(rest.partition_point(|&i| d[i] <= BAND * d[first]));
        if band.is_empty() {
            // Only a NaN is outside its own band.
            return Err(Error::NotConverged);
        }
        // Values that differ by rounding alone are one value.
        let ties: Vec<&[usize]> =
            band.chunk_by(|&i, &j| d[j] - d[i] <= 4.0 * f64::EPSILON * d[j]).collect();
        let exact = ties.len() <= NODES_PER_BAND;
        let logs = chebyshev::nodes(0.0, BAND.ln(), NODES_PER_BAND);
        let nodes: Vec<f64> = if exact {
            ties.iter().map(|tie| d[tie[0]]).collect()
        } else {
            logs.iter().map(|log| d[first] * log.exp()).collect()
        };
        let start = moments.len();
        control.reserve("model", 24.0 * (start + nodes.len() * width) as f64)?;
        moments.resize(start + nodes.len() * width, 0.0);
        for (rank, tie) in ties.iter().enumerate() {
            control.check()?;
            outer.fill(0.0);
            for &i in *tie {
                row.iter_mut().enumerate().for_each(|(j, value)| *value = x[(i, j)]);
                for (j, &value) in row.iter().enumerate() {
                    outer[packed_len(j)..]
                        .iter_mut()
                        .zip(&row[..=j])
                        .for_each(|(sum, other)| *sum += value * other);
                }
            }
            outer[width - 1] = tie.len() as f64;
            if exact {
                moments[start + rank * width..][..width].copy_from_slice(&outer);
                continue;
            }
            chebyshev::lagrange(&logs, &weights, (d[tie[0]] / d[first]).ln(), &mut basis);
            for (moment, share) in moments[start..].chunks_exact_mut(width).zip(basis) {
                moment.iter_mut().zip(&outer).for_each(|(sum, value)| *sum += share * value);
            }
        }
        all_nodes.extend(nodes);
    }
    let moments = DMatrix::from_row_slice(all_nodes.len(), width, &moments);
    Ok((all_nodes, moments))
}
