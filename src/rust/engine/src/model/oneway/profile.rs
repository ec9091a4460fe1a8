//! The likelihood with β profiled out, and its first two derivatives in a.
//!
//! With W = diag(1/(a + dᵢ)), everything comes from the sums X'WᵏX, X'Wᵏz and z'Wᵏz, k ≤ 3.

use super::groups::{Groups, Sample};
use crate::math::columns::{add_columns, column, TILE};
use crate::math::lanes::{dot, weighted_sum, Lanes};
use crate::math::small::{
    cholesky, invert_factor, multiply, packed, packed_len, quadratic_form, unpack,
};
use nalgebra::DMatrix;

/// The parts of the likelihood at one a that are free of y.
pub struct Information {
    pub a: Lanes,
    /// (X'WX)⁻¹, square, and the log determinant of X'WX.
    pub inverse: Vec<Lanes>,
    pub log_det: Lanes,
    /// Σ log(a + dᵢ).
    pub log_det_means: Lanes,
}

impl Information {
    pub fn at(groups: &Groups, a: Lanes) -> Self {
        let p = groups.p();
        let (mut sums, mut inverse) =
            (vec![[Lanes::ZERO; 1]; packed_len(p) + 1], vec![Lanes::ZERO; p * p]);
        let mut factor = vec![Lanes::ZERO; packed_len(p)];
        vectorised!({
            design_sums(
                groups,
                a,
                &mut sums,
                &mut vec![[Lanes::ZERO; 1]; TILE.min(groups.nodes.len())],
            );
            invert_information(groups, &sums, &mut factor, &mut inverse);
            let (mut log_det, mut log_det_means) = (Lanes::ZERO, Lanes::ZERO);
            for j in 0..p {
                log_det -= factor[packed(j, j)].ln() * 2.0;
            }
            for (&node, &count) in
                groups.nodes.iter().zip(groups.moments.column(packed_len(p)).as_slice())
            {
                log_det_means += (a + node).ln() * count;
            }
            Information { a, inverse, log_det, log_det_means }
        })
    }

    /// (X'WX)⁻¹ in the first lane.
    pub fn covariance(&self) -> DMatrix<f64> {
        let p = self.inverse.len().isqrt();
        DMatrix::from_fn(p, p, |i, j| self.inverse[i * p + j].0[0])
    }
}

/// Values and derivatives in a, lowest order first.
pub struct Derivatives {
    /// The weighted residual sum of squares.
    pub quadratic: [Lanes; 3],
    /// The first two derivatives of the log determinants.
    pub log_det: [Lanes; 2],
}

pub struct Profile<'a> {
    groups: &'a Groups,
    pub beta: Vec<Lanes>,
    pub beta_slope: Vec<Lanes>,
    design_sums: Vec<[Lanes; 3]>,
    response_sums: Vec<[Lanes; 3]>,
    first_sums: Vec<[Lanes; 1]>,
    weights: Vec<[Lanes; 3]>,
    first_weights: Vec<[Lanes; 1]>,
    factor: Vec<Lanes>,
    /// (X'WX)⁻¹, X'W²X, X'W³X and a product of the first two.
    squares: [Vec<Lanes>; 4],
    vectors: [Vec<Lanes>; 3],
}

impl<'a> Profile<'a> {
    pub fn new(groups: &'a Groups) -> Self {
        let p = groups.p();
        let zeros = |length| vec![Lanes::ZERO; length];
        Profile {
            groups,
            beta: zeros(p),
            beta_slope: zeros(p),
            design_sums: vec![[Lanes::ZERO; 3]; packed_len(p) + 1],
            response_sums: vec![[Lanes::ZERO; 3]; p + 1],
            first_sums: vec![[Lanes::ZERO; 1]; p + 1],
            weights: vec![[Lanes::ZERO; 3]; TILE.min(groups.count())],
            first_weights: vec![[Lanes::ZERO; 1]; TILE.min(groups.count())],
            factor: zeros(packed_len(p)),
            squares: [(); 4].map(|()| zeros(p * p)),
            vectors: [(); 3].map(|()| zeros(p)),
        }
    }

    /// Sets β, and returns the residual sum of squares.
    pub fn at_known(&mut self, sample: &Sample, information: &Information) -> Lanes {
        vectorised!({
            response_sums(
                self.groups,
                sample,
                information.a,
                &mut self.first_sums,
                &mut self.first_weights,
            );
            let (p, xy) = (self.beta.len(), &mut self.vectors[0]);
            for ((xy, sum), &within) in xy.iter_mut().zip(&self.first_sums).zip(&sample.within_xy) {
                *xy = sum[0] + within;
            }
            multiply(&information.inverse, xy, &mut self.beta);
            self.first_sums[p][0] + sample.within_yy - dot(xy, &self.beta)
        })
    }

    /// Sets β by ordinary least squares, and returns its residual sum of squares.
    pub fn unweighted(&mut self, sample: &Sample, gram_inverse: &DMatrix<f64>) -> Lanes {
        vectorised!({
            let xy = &mut self.vectors[0];
            for (j, xy) in xy.iter_mut().enumerate() {
                *xy = weighted_sum(column(&self.groups.x, j), &sample.means);
            }
            for (j, beta) in self.beta.iter_mut().enumerate() {
                *beta = weighted_sum(column(gram_inverse, j), xy);
            }
            dot(&sample.means, &sample.means) - dot(xy, &self.beta)
        })
    }

    /// Sets β and its slope in a.
    pub fn derivatives(&mut self, sample: &Sample, a: Lanes, restricted: bool) -> Derivatives {
        vectorised!({
            let (groups, p) = (self.groups, self.beta.len());
            design_sums(groups, a, &mut self.design_sums, &mut self.weights);
            response_sums(groups, sample, a, &mut self.response_sums, &mut self.weights);
            let [inverse, second, third, product] = &mut self.squares;
            for (square, power) in [(&mut *second, 1), (&mut *third, 2)] {
                for (entry, sums) in self.factor.iter_mut().zip(&self.design_sums) {
                    *entry = sums[power];
                }
                unpack(&self.factor, p, square);
            }
            invert_information(groups, &self.design_sums, &mut self.factor, inverse);

            let [xy1, xy2, xy3] = &mut self.vectors;
            for (j, sums) in self.response_sums[..p].iter().enumerate() {
                (xy1[j], xy2[j], xy3[j]) = (sums[0] + sample.within_xy[j], sums[1], sums[2]);
            }
            let (beta, yy) = (&mut self.beta, self.response_sums[p]);
            multiply(inverse, xy1, beta);
            let quadratic = yy[0] + sample.within_yy - dot(xy1, beta);
            // r'W²r and r'W³r for the residuals r, and −X'W²r, which turns β.
            let turn = xy1;
            multiply(second, beta, turn);
            let squared = yy[1] - dot(xy2, beta) * 2.0 + dot(turn, beta);
            let cubed = yy[2] - dot(xy3, beta) * 2.0 + quadratic_form(third, beta);
            for (turn, &xy) in turn.iter_mut().zip(xy2.iter()) {
                *turn -= xy;
            }
            multiply(inverse, turn, &mut self.beta_slope);

            let counts = self.design_sums[packed_len(p)];
            let mut log_det = [counts[0], -counts[1]];
            if restricted {
                log_det[0] -= dot(inverse, second);
                log_det[1] += dot(inverse, third) * 2.0;
                for i in 0..p {
                    multiply(second, &inverse[i * p..][..p], &mut product[i * p..][..p]);
                }
                for i in 0..p {
                    for j in 0..p {
                        log_det[1] -= product[i * p + j] * product[j * p + i];
                    }
                }
            }
            Derivatives {
                quadratic: [quadratic, -squared, (cubed - dot(turn, &self.beta_slope)) * 2.0],
                log_det,
            }
        })
    }
}

/// `first` times w, w², …
#[inline(always)]
fn powers<const K: usize>(first: Lanes, w: Lanes) -> [Lanes; K] {
    let mut out = [first * w; K];
    for k in 1..K {
        out[k] = out[k - 1] * w;
    }
    out
}

/// The packed X'WᵏX, then tr Wᵏ.
#[inline(always)]
fn design_sums<const K: usize>(
    groups: &Groups,
    a: Lanes,
    sums: &mut [[Lanes; K]],
    weights: &mut [[Lanes; K]],
) {
    sums.fill([Lanes::ZERO; K]);
    let tile = weights.len();
    for (index, nodes) in groups.nodes.chunks(tile).enumerate() {
        for (weight, &node) in weights.iter_mut().zip(nodes) {
            *weight = powers(Lanes::ONE, (a + node).recip());
        }
        add_columns(&groups.moments, index * tile, &weights[..nodes.len()], sums);
    }
}

/// X'Wᵏz, then z'Wᵏz.
#[inline(always)]
fn response_sums<const K: usize>(
    groups: &Groups,
    sample: &Sample,
    a: Lanes,
    sums: &mut [[Lanes; K]],
    weights: &mut [[Lanes; K]],
) {
    sums.fill([Lanes::ZERO; K]);
    let (tile, p) = (weights.len(), groups.p());
    let mut squares = [Lanes::ZERO; K];
    for (index, (means, d)) in sample.means.chunks(tile).zip(groups.d.chunks(tile)).enumerate() {
        for ((weight, &mean), &d) in weights.iter_mut().zip(means).zip(d) {
            *weight = powers(mean, (a + d).recip());
            for k in 0..K {
                squares[k] += weight[k] * mean;
            }
        }
        add_columns(&groups.x, index * tile, &weights[..means.len()], &mut sums[..p]);
    }
    sums[p] = squares;
}

/// Sets `inverse` to (X'WX)⁻¹, and `factor` to the inverse of its Cholesky factor.
#[inline(always)]
fn invert_information<const K: usize>(
    groups: &Groups,
    sums: &[[Lanes; K]],
    factor: &mut [Lanes],
    inverse: &mut [Lanes],
) {
    let p = groups.p();
    for i in 0..p {
        for j in 0..=i {
            let within = if let Some(within) = &groups.within { within.xx[(i, j)] } else { 0.0 };
            factor[packed(i, j)] = sums[packed(i, j)][0] + within;
        }
    }
    cholesky(factor, p);
    invert_factor(factor, p, inverse);
}
