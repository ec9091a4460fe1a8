//! Sparse precision matrices: sums of fixed parts whose coefficients depend on a shape.

use super::{Map, Shape};
use crate::control::Control;
use crate::error::Result;
use crate::math::chebyshev::{self, Series};
use crate::math::lanes::{Lanes, LANES, LANE_BYTES};
use crate::math::pattern::{Constraint, Pattern};
use crate::math::{ldl::Ldl, rows::Rows};

/// Correlations stay within this share of their range.
pub const RHO_LIMIT: f64 = 0.999;
/// log det is interpolated for |atanh(ρ × radius)| up to this, a little past the limit.
const SAR_SPAN: f64 = 3.9;
const SAR_NODES: usize = 128;
/// A series whose median gap is shorter than this many steps is searched as if it were one step.
const SHORTEST_USUAL_GAP: u32 = 4;

pub enum Structure {
    Identity,
    /// (I − ρW)'(I − ρW), for a W with this spectral radius.
    Sar {
        weights: Rows,
        radius: f64,
    },
    /// Series joined by (earlier, later, time gap), with unit innovation or marginal variance.
    Ar1 {
        links: Vec<(usize, usize, u32)>,
        unit_innovation: bool,
    },
    /// Known matrices on disjoint rows. Each after the first has a variance ratio.
    Blocks(Vec<Rows>),
    Bym2(Map),
}

/// A [`Structure`] less its matrices, with what its determinant needs.
enum Form {
    Identity,
    Sar {
        radius: f64,
        log_det: Series,
    },
    /// Each gap, with the number of links that have it.
    Ar1 {
        gaps: Vec<(u32, f64)>,
        unit_innovation: bool,
    },
    Blocks {
        sizes: Vec<f64>,
        log_det: f64,
    },
    /// With log det Q at a spatial share of 0.
    Bym2 {
        map: Map,
        log_det: f64,
    },
}

pub struct Precision {
    form: Form,
    /// Symmetric, with both triangles stored. The identity has none.
    parts: Vec<Rows>,
    pattern: Option<Pattern>,
    size: usize,
    /// For a series, the number of steps between its usual neighbours.
    usual_gap: u32,
}

impl Precision {
    pub fn identity(size: usize) -> Self {
        Precision { form: Form::Identity, parts: Vec::new(), pattern: None, size, usual_gap: 1 }
    }

    pub fn new(size: usize, structure: Structure, control: Control) -> Result<Self> {
        let mut precision = Precision::identity(size);
        precision.form = match structure {
            Structure::Identity => Form::Identity,
            Structure::Sar { weights, radius } => {
                let transposed = weights.transpose();
                control.reserve("factor", transposed.product_bytes(&weights))?;
                let parts = vec![
                    Rows::identity(size),
                    weights.plus(1.0, &transposed),
                    transposed.product(&weights),
                ];
                precision.set_parts(parts, &[], control)?;
                Form::Sar { radius, log_det: precision.sar_log_det(radius, control)? }
            }
            Structure::Ar1 { mut links, unit_innovation } => {
                links.sort_by_key(|link| link.2);
                let median = links.get(links.len() / 2).map(|link| link.2);
                precision.usual_gap = median.filter(|&gap| gap >= SHORTEST_USUAL_GAP).unwrap_or(1);
                let (mut parts, mut gaps) = (vec![Rows::identity(size)], Vec::new());
                for same in links.chunk_by(|a, b| a.2 == b.2) {
                    control.reserve("factor", 16.0 * (size * parts.len()) as f64)?;
                    let ends = same.iter().flat_map(|&(i, j, _)| [(i, i, 1.0), (j, j, 1.0)]);
                    let between = same.iter().flat_map(|&(i, j, _)| [(i, j, 1.0), (j, i, 1.0)]);
                    parts.extend([
                        Rows::from_triplets(size, size, ends),
                        Rows::from_triplets(size, size, between),
                    ]);
                    gaps.push((same[0].2, same.len() as f64));
                }
                precision.set_parts(parts, &[], control)?;
                Form::Ar1 { gaps, unit_innovation }
            }
            Structure::Blocks(parts) => {
                let used =
                    |part: &Rows| (0..size).filter(|&i| part.row(i).len() > 0).count() as f64;
                let sizes: Vec<f64> = parts.iter().map(used).collect();
                precision.set_parts(parts, &[], control)?;
                let log_det =
                    precision.factor(&vec![Lanes::ONE; sizes.len()], control)?.log_det(0..size).0
                        [0];
                Form::Blocks { sizes, log_det }
            }
            Structure::Bym2(map) => {
                Form::Bym2 { log_det: precision.scale_map(&map, control)?, map }
            }
        };
        Ok(precision)
    }

    fn set_parts(
        &mut self,
        parts: Vec<Rows>,
        constraints: &[Constraint],
        control: Control,
    ) -> Result<()> {
        let graph = Rows::collect(self.size, self.size, |i| {
            parts.iter().flat_map(move |part| part.row(i).map(|(j, _)| (j, 1.0)))
        });
        self.pattern = Some(Pattern::new(&graph, 0, constraints, control)?);
        self.parts = parts;
        Ok(())
    }

    /// Sets a map's scaled parts, and gives log det Q at a share of 0.
    fn scale_map(&mut self, map: &Map, control: Control) -> Result<f64> {
        let no_share = [Lanes::ONE, Lanes::ONE, Lanes::ZERO, Lanes::ZERO];
        self.set_parts(map.matrices(&vec![1.0; map.area_count()]), &map.constraints(), control)?;
        let mut unscaled = self.factor(&no_share, control)?;
        let (pattern, mut inverse) = (unscaled.pattern, unscaled.values.clone());
        unscaled.invert(self.size, &mut inverse, control)?;
        self.parts =
            map.matrices(&map.scales(|level| inverse[pattern.starts[pattern.place[level]]].0[0]));
        Ok(self.factor(&no_share, control)?.log_det(0..self.size).0[0])
    }

    /// log det Q is free of the data, so it is interpolated once.
    fn sar_log_det(&self, radius: f64, control: Control) -> Result<Series> {
        let nodes = chebyshev::nodes(-SAR_SPAN, SAR_SPAN, SAR_NODES);
        let values = control.map(
            SAR_NODES / LANES,
            || (),
            |(), chunk| {
                let rho = Lanes::from_fn(|lane| nodes[chunk * LANES + lane].tanh() / radius);
                Ok(self.factor(&[Lanes::ONE, -rho, rho * rho], control)?.log_det(0..self.size).0)
            },
        )?;
        Ok(Series::new(values.as_flattened()))
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn is_identity(&self) -> bool {
        matches!(self.form, Form::Identity)
    }

    /// A BYM2 term's, whose shape is the spatial share: the square of a correlation.
    #[inline(always)]
    pub fn map(&self) -> Option<&Map> {
        let Form::Bym2 { map, .. } = &self.form else { return None };
        Some(map)
    }

    pub fn part_count(&self) -> usize {
        self.parts.len().max(1)
    }

    pub fn parts(&self) -> Vec<Rows> {
        if self.is_identity() {
            vec![Rows::identity(self.size)]
        } else {
            self.parts.clone()
        }
    }

    pub fn shape(&self) -> Shape {
        match &self.form {
            Form::Identity => Shape::Identity,
            Form::Sar { .. } | Form::Ar1 { .. } | Form::Bym2 { .. } => Shape::Correlation,
            Form::Blocks { sizes, .. } => Shape::Blocks(sizes.len()),
        }
    }

    /// The shape is a correlation within ± this, or else variance ratios.
    #[inline(always)]
    pub fn rho_range(&self) -> Option<f64> {
        match self.form {
            Form::Sar { radius, .. } => Some(1.0 / radius),
            Form::Ar1 { .. } | Form::Bym2 { .. } => Some(1.0),
            Form::Identity | Form::Blocks { .. } => None,
        }
    }

    /// The correlation for one step, given a `strength` in (−1, 1) that is roughly the correlation
    /// at the usual gap. Searching over ρ itself would find a plateau, and a limit far too low.
    #[inline(always)]
    pub fn rho_for(&self, strength: Lanes) -> Lanes {
        if self.map().is_some() {
            return strength * strength;
        }
        let gap = f64::from(self.usual_gap);
        strength * gap / (strength.abs() * (gap - 1.0) + 1.0)
    }

    /// The inverse of `rho_for`, but clear of a share of 0, where the gradient vanishes.
    pub fn strength_of(&self, rho: f64) -> f64 {
        if self.map().is_some() {
            return rho.sqrt().max(0.25);
        }
        let gap = f64::from(self.usual_gap);
        rho / (gap - (gap - 1.0) * rho.abs())
    }

    /// The innovation variance of one step over that of the usual gap, if they differ.
    #[inline(always)]
    pub fn innovation_share(&self, shape: &[Lanes]) -> Option<Lanes> {
        if self.usual_gap == 1 {
            return None;
        }
        let square = shape[0] * shape[0];
        Some((Lanes::ONE - square) / (Lanes::ONE - power(square, self.usual_gap)))
    }

    /// Sets the parts' coefficients, and returns log det Q.
    #[inline]
    pub fn coefficients(&self, shape: &[Lanes], out: &mut [Lanes]) -> Lanes {
        out[0] = Lanes::ONE;
        match self.form {
            Form::Identity => Lanes::ZERO,
            _ => self.other_coefficients(shape, out),
        }
    }

    #[inline(never)]
    fn other_coefficients(&self, shape: &[Lanes], out: &mut [Lanes]) -> Lanes {
        vectorised!(match &self.form {
            Form::Identity => Lanes::ZERO,
            Form::Sar { radius, log_det } => {
                (out[1], out[2]) = (-shape[0], shape[0] * shape[0]);
                let rho = shape[0] * *radius;
                log_det.at(((rho + 1.0) / (Lanes::ONE - rho)).ln() * (0.5 / SAR_SPAN))
            }
            Form::Ar1 { gaps, unit_innovation } => {
                // A link with correlation r adds (r²xᵢ² + r²xⱼ² − 2r xᵢxⱼ) / (1 − r²) to x'x.
                let scale =
                    if *unit_innovation { Lanes::ONE - shape[0] * shape[0] } else { Lanes::ONE };
                let mut log_det = scale.ln() * self.size as f64;
                out[0] = scale;
                for (&(gap, count), pair) in gaps.iter().zip(out[1..].chunks_exact_mut(2)) {
                    let r = power(shape[0], gap);
                    let rest = Lanes::ONE - r * r;
                    pair[1] = -r * scale / rest;
                    pair[0] = -r * pair[1];
                    log_det -= rest.ln() * count;
                }
                log_det
            }
            Form::Bym2 { map, log_det } => map.coefficients(shape[0], out) + *log_det,
            Form::Blocks { sizes, log_det } => {
                let mut log_det = Lanes::splat(*log_det);
                for ((out, &ratio), &size) in out[1..].iter_mut().zip(shape).zip(&sizes[1..]) {
                    *out = ratio.recip();
                    log_det -= ratio.ln() * size;
                }
                log_det
            }
        })
    }

    /// The factor of Q at this shape; `None` for the identity.
    pub fn root(&self, shape: &[Lanes], control: Control) -> Result<Option<Ldl<'_>>> {
        if self.is_identity() {
            return Ok(None);
        }
        let mut coefficients = vec![Lanes::ZERO; self.part_count()];
        self.coefficients(shape, &mut coefficients);
        self.factor(&coefficients, control).map(Some)
    }

    fn factor(&self, coefficients: &[Lanes], control: Control) -> Result<Ldl<'_>> {
        let pattern = self.pattern.as_ref().expect("only the identity has no pattern");
        control.reserve("factor", LANE_BYTES * pattern.rows.len() as f64)?;
        let mut ldl = Ldl::new(pattern);
        for (part, &coefficient) in self.parts.iter().zip(coefficients) {
            for (i, j, value) in part.triplets().filter(|entry| entry.1 <= entry.0) {
                let at = pattern
                    .position(pattern.place[i], pattern.place[j])
                    .expect("a part lies in the pattern");
                ldl.values[at] += coefficient * value;
            }
        }
        ldl.factor(control)?;
        Ok(ldl)
    }
}

#[inline(always)]
fn power(mut base: Lanes, mut exponent: u32) -> Lanes {
    let mut result = Lanes::ONE;
    while exponent > 0 {
        if exponent % 2 == 1 {
            result *= base;
        }
        base *= base;
        exponent /= 2;
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::unlimited;
    use nalgebra::DMatrix;

    fn assert_is(structure: Structure, shape: f64, expected: DMatrix<f64>) {
        let size = expected.nrows();
        let precision = unlimited(|control| Precision::new(size, structure, control));
        let mut coefficients = vec![Lanes::ZERO; precision.part_count()];
        let log_det = precision.coefficients(&[Lanes::splat(shape)], &mut coefficients).0[0];
        let mut dense = DMatrix::zeros(size, size);
        for (part, coefficient) in precision.parts().iter().zip(coefficients) {
            part.triplets().for_each(|(i, j, value)| dense[(i, j)] += coefficient.0[0] * value);
        }
        assert!((dense - &expected).amax() < 1e-10);
        assert!((log_det - expected.determinant().ln()).abs() < 1e-8);
    }

    #[test]
    fn a_series_with_gaps_has_the_inverse_of_its_dense_covariance() {
        let times = [0, 1, 4, 5, 12];
        for (rho, unit_innovation) in [(0.8_f64, false), (-0.6, true)] {
            let links = (1..5).map(|i| (i - 1, i, (times[i] - times[i - 1]) as u32)).collect();
            let variance = if unit_innovation { 1.0 / (1.0 - rho * rho) } else { 1.0 };
            let covariance =
                DMatrix::from_fn(5, 5, |i, j| variance * rho.powi(i32::abs(times[i] - times[j])));
            let expected = covariance.try_inverse().unwrap();
            assert_is(Structure::Ar1 { links, unit_innovation }, rho, expected);
        }
    }

    #[test]
    fn a_spatial_precision_and_its_interpolated_determinant_are_the_dense_ones() {
        let entries = (0..7).flat_map(|i| [(i, (i + 1) % 7, 1.4), (i, (i + 3) % 7, 0.6)]);
        for rho in [-0.4, 0.1, 0.495] {
            let mut root = DMatrix::identity(7, 7);
            entries.clone().for_each(|(i, j, weight)| root[(i, j)] -= rho * weight);
            let weights = Rows::from_triplets(7, 7, entries.clone());
            assert_is(Structure::Sar { weights, radius: 2.0 }, rho, root.transpose() * &root);
        }
    }

    #[test]
    fn each_block_after_the_first_is_divided_by_its_ratio() {
        let block =
            |rows: std::ops::Range<usize>| Rows::from_triplets(5, 5, rows.map(|i| (i, i, 3.0)));
        let expected = DMatrix::from_diagonal(&vec![3.0, 3.0, 0.75, 0.75, 0.75].into());
        assert_is(Structure::Blocks(vec![block(0..2), block(2..5)]), 4.0, expected);
    }

    #[test]
    fn the_limit_of_a_correlation_holds_at_the_usual_gap() {
        let structure = Structure::Ar1 { links: vec![(0, 1, 365)], unit_innovation: true };
        let precision = unlimited(|control| Precision::new(2, structure, control));
        let rho = precision.rho_for(Lanes::splat(RHO_LIMIT)).0[0];
        assert!((rho.powi(365) - RHO_LIMIT).abs() < 1e-5);
        assert!((precision.strength_of(rho) - RHO_LIMIT).abs() < 1e-9);
    }
}
