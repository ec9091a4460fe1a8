//! The BYM2 model of Riebler and others (2016), as a sparse precision matrix.
//!
//! An area's effect is x = √(1 − φ) v + √φ u, for an independent v and an intrinsic autoregression u.
//! The levels are every x, then every u, then a Lagrange multiplier for each connected part, in
//! which u sums to zero. An island's u is independent (Freni-Sterrantino and others 2018).

use crate::math::lanes::Lanes;
use crate::math::{pattern::Constraint, rows::Rows};

pub struct Map {
    /// Symmetric weights, with none on the diagonal.
    neighbours: Rows,
    /// The areas of each connected part, but for islands.
    parts: Vec<Vec<usize>>,
}

impl Map {
    /// `part_of` numbers the connected parts from 1, and is 0 for an island.
    pub fn new(neighbours: Rows, part_of: &[usize]) -> Self {
        let mut parts = vec![Vec::new(); part_of.iter().copied().max().unwrap_or(0)];
        for (area, &part) in part_of.iter().enumerate().filter(|entry| *entry.1 > 0) {
            parts[part - 1].push(area);
        }
        Map { neighbours, parts }
    }

    pub fn area_count(&self) -> usize {
        self.neighbours.height()
    }

    pub fn constraints(&self) -> Vec<Constraint> {
        let n = self.area_count();
        let of_part = |(at, areas): (usize, &Vec<usize>)| Constraint {
            multiplier: 2 * n + at,
            anchor: n + areas[0],
        };
        self.parts.iter().enumerate().map(of_part).collect()
    }

    /// The matrices that `coefficients` multiply. In each area, the precision of u has this scale.
    pub fn matrices(&self, scales: &[f64]) -> Vec<Rows> {
        let (n, size) = (self.area_count(), 2 * self.area_count() + self.parts.len());
        let mut own = Vec::new();
        for (i, &scale) in scales.iter().enumerate() {
            let total: f64 = self.neighbours.row(i).map(|entry| entry.1).sum();
            own.push((n + i, n + i, if total > 0.0 { scale * total } else { 1.0 }));
            own.extend(self.neighbours.row(i).map(|(j, weight)| (n + i, n + j, -scale * weight)));
        }
        for (multiplier, areas) in (2 * n..).zip(&self.parts) {
            let weight = (areas.len() as f64).sqrt().recip();
            own.extend(
                areas
                    .iter()
                    .flat_map(|&i| [(multiplier, n + i, weight), (n + i, multiplier, weight)]),
            );
        }
        let x = (0..n).map(|i| (i, i, 1.0)).collect();
        let between = (0..n).flat_map(|i| [(i, n + i, 1.0), (n + i, i, 1.0)]).collect();
        let u = (n..2 * n).map(|i| (i, i, 1.0)).collect();
        [own, x, between, u]
            .map(|entries: Vec<_>| Rows::from_triplets(size, size, entries.into_iter()))
            .into()
    }

    /// Sets all but the first coefficient, and returns what the share φ adds to log det Q.
    #[inline(always)]
    pub fn coefficients(&self, share: Lanes, out: &mut [Lanes]) -> Lanes {
        let precision = (Lanes::ONE - share).recip();
        (out[1], out[2], out[3]) = (precision, -share.sqrt() * precision, share * precision);
        precision.ln() * self.area_count() as f64
    }

    /// The scales under which the variances of u have a geometric mean of 1 in each part.
    pub fn scales(&self, unscaled_variance: impl Fn(usize) -> f64) -> Vec<f64> {
        let (n, mut scales) = (self.area_count(), vec![1.0; self.area_count()]);
        for areas in &self.parts {
            let logs: f64 = areas.iter().map(|&i| unscaled_variance(n + i).ln()).sum();
            areas.iter().for_each(|&i| scales[i] = (logs / areas.len() as f64).exp());
        }
        scales
    }

    /// Shifts each part of a draw until its u sums to zero.
    pub fn centre(&self, share: f64, levels: &mut [Lanes]) {
        let (x, u) = levels.split_at_mut(self.area_count());
        for areas in &self.parts {
            let mean = areas.iter().fold(Lanes::ZERO, |sum, &i| sum + u[i]) / areas.len() as f64;
            for &i in areas {
                u[i] -= mean;
                x[i] -= mean * share.sqrt();
            }
        }
    }
}
