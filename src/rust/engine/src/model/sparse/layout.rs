//! The engine's scale for each term, and the numbers φ that the equations are built from.
//!
//! φ holds 1, then each term's Λ and the coefficients of its Q, then those of S.

use crate::design::{typical, Design, Term};
use crate::error::{Error, Result};
use crate::estimate::standard_error_at_zero;
use crate::math::lanes::Lanes;
use crate::math::rows::Rows;
use crate::math::small::{cholesky, lower_triangle, packed, packed_len, square_factor};
use nalgebra::{DMatrix, DVectorView};
use std::ops::Range;

pub struct TermLayout {
    pub lambda: Range<usize>,
    pub coefficients: Range<usize>,
    /// The user's effects are this times the engine's, whose columns of Z are
    /// orthogonal and give a typical level a precision of 1.
    to_user: DMatrix<f64>,
    pub to_engine: DMatrix<f64>,
    pub automatic_floor: f64,
}

pub struct Layout {
    pub terms: Vec<TermLayout>,
    pub residual: Range<usize>,
    /// The typical error variance over σ²: s² = σ² × `unit`.
    pub unit: f64,
    pub log_det_variances: f64,
}

/// Eight values of the variance parameters, in the engine's terms.
#[derive(Clone)]
pub struct Point {
    pub phi: Vec<Lanes>,
    /// Correlations and variance ratios, in their places in ψ.
    pub shape: Vec<Lanes>,
    pub s2: Lanes,
    /// −log det Q − log det S.
    pub log_det: Lanes,
}

impl Point {
    /// A term's Λ over what it would be for the usual gap of its series: 1 for other terms.
    #[inline(always)]
    pub fn innovation_root(&self, term: &Term) -> Lanes {
        match term.precision.innovation_share(&self.shape[term.shape.clone()]) {
            Some(share) => share.sqrt(),
            None => Lanes::ONE,
        }
    }
}

impl Layout {
    pub fn new(design: &Design) -> Result<Self> {
        let variances = &design.residual.variances;
        let unit = typical(variances.iter().copied());
        let (mut terms, mut next) = (Vec::new(), 1);
        for (index, term) in design.terms.iter().enumerate() {
            let dim = term.dim;
            // Calls back with each row's loadings on one level of this term.
            let for_loadings = |visit: &mut dyn FnMut(usize, usize, &[f64])| {
                let mut loadings = vec![0.0; dim];
                for i in 0..design.n() {
                    let mut entries =
                        design.z.row(i).filter(|entry| term.effects.contains(&entry.0)).peekable();
                    while let Some((effect, value)) = entries.next() {
                        let level = (effect - term.effects.start) / dim;
                        loadings[(effect - term.effects.start) % dim] = value;
                        if entries
                            .peek()
                            .is_none_or(|next| (next.0 - term.effects.start) / dim != level)
                        {
                            visit(i, level, &loadings);
                            loadings.fill(0.0);
                        }
                    }
                }
            };
            let mut gram = DMatrix::<f64>::zeros(dim, dim);
            for_loadings(&mut |_, _, z| {
                lower_triangle(dim).for_each(|(i, j)| gram[(i, j)] += z[i] * z[j])
            });
            let root = gram.clone().cholesky().map(|factor| factor.l().transpose());
            let regular =
                root.filter(|root| (0..dim).all(|j| root[(j, j)].powi(2) > 1e-14 * gram[(j, j)]));
            let invert =
                |upper: &DMatrix<f64>| upper.solve_upper_triangular(&DMatrix::identity(dim, dim));
            let mut to_user =
                regular.as_ref().and_then(invert).ok_or(Error::Unidentifiable { term: index })?;

            let mut precisions = DMatrix::<f64>::zeros(term.levels, dim);
            for_loadings(&mut |i, level, z| {
                for j in 0..dim {
                    let loading: f64 = (0..=j).map(|k| z[k] * to_user[(k, j)]).sum();
                    precisions[(level, j)] += loading * loading * unit / variances[i];
                }
            });
            // Where the typical level says next to nothing, the unit is the effects' own size.
            let share = design.signal_share.filter(|&share| share < 1e-3).unwrap_or(1.0);
            // Most of a shrunk term's columns may be all but zero.
            let usual = |column: DVectorView<f64>| match term.is_shrunk {
                true => column.mean() / share,
                false => typical(column.iter().copied()) / share,
            };
            let usual: Vec<f64> = precisions.column_iter().map(usual).collect();
            (0..dim).for_each(|j| to_user.column_mut(j).unscale_mut(usual[j].sqrt()));
            let lambda = next..next + packed_len(dim);
            next = lambda.end + term.precision.part_count();
            terms.push(TermLayout {
                coefficients: lambda.end..next,
                lambda,
                to_engine: invert(&to_user).ok_or(Error::Unidentifiable { term: index })?,
                to_user,
                automatic_floor: standard_error_at_zero(
                    precisions.column(0).iter().map(|value| value / usual[0]),
                ),
            });
        }
        let log_det_variances = variances.iter().map(|variance| (variance / unit).ln()).sum();
        Ok(Layout {
            terms,
            residual: next..next + design.residual.precision.part_count(),
            unit,
            log_det_variances,
        })
    }

    /// The largest of the terms' automatic floors, in the data's units, at this σ².
    pub fn automatic_floor(&self, design: &Design, scale: f64) -> f64 {
        let s2 = scale * self.unit;
        let floor = |term: &TermLayout| term.automatic_floor * s2 / term.to_engine[(0, 0)].powi(2);
        let floored = self.terms.iter().zip(&design.terms).filter(|pair| !pair.1.is_shrunk);
        floored.map(|pair| floor(pair.0)).fold(0.0, f64::max)
    }

    pub fn new_point(&self, design: &Design) -> Point {
        let (phi, shape) = (vec![Lanes::ONE; self.residual.end], vec![Lanes::ZERO; design.k()]);
        Point { phi, shape, s2: Lanes::splat(self.unit), log_det: Lanes::ZERO }
    }

    /// Sets the coefficients of Q and S from the point's shape.
    pub fn complete(&self, design: &Design, point: &mut Point) {
        let residual = &design.residual;
        point.log_det = -residual.precision.coefficients(
            &point.shape[residual.shape.clone()],
            &mut point.phi[self.residual.clone()],
        );
        for (term, layout) in design.terms.iter().zip(&self.terms) {
            let log_det = term.precision.coefficients(
                &point.shape[term.shape.clone()],
                &mut point.phi[layout.coefficients.clone()],
            );
            point.log_det -= log_det * term.dim as f64;
        }
    }

    pub fn read_psi(&self, design: &Design, psi: &[Lanes], point: &mut Point) {
        let scale = design.residual.scale.map_or(Lanes::ONE, |at| psi[at]);
        point.s2 = scale * self.unit;
        point.shape.copy_from_slice(&psi[..design.k()]);
        if design.residual.precision.rho_range().is_none() {
            point.shape[design.residual.shape.clone()]
                .iter_mut()
                .for_each(|variance| *variance = *variance / scale);
        }
        for (term, layout) in design.terms.iter().zip(&self.terms) {
            let lambda = &mut point.phi[layout.lambda.clone()];
            congruence(&layout.to_engine, &psi[term.covariance.clone()], point.s2.recip(), lambda);
            cholesky(lambda, term.dim);
        }
        self.complete(design, point);
    }

    pub fn write_psi(&self, design: &Design, point: &Point, psi: &mut [Lanes]) {
        let scale = point.s2 / self.unit;
        psi.copy_from_slice(&point.shape);
        if let Some(at) = design.residual.scale {
            psi[at] = scale;
        }
        if design.residual.precision.rho_range().is_none() {
            psi[design.residual.shape.clone()].iter_mut().for_each(|ratio| *ratio *= scale);
        }
        for (index, term) in design.terms.iter().enumerate() {
            let mut covariance = point.phi[self.terms[index].lambda.clone()].to_vec();
            square_factor(&mut covariance, term.dim);
            self.covariance_for_user(
                index,
                &covariance,
                point.s2,
                &mut psi[term.covariance.clone()],
            );
        }
    }

    pub fn covariance_for_user(
        &self,
        term: usize,
        covariance: &[Lanes],
        s2: Lanes,
        out: &mut [Lanes],
    ) {
        congruence(&self.terms[term].to_user, covariance, s2, out);
    }

    pub fn effects_for_user(&self, design: &Design, effects: &mut [f64]) {
        for (term, layout) in design.terms.iter().zip(&self.terms) {
            for level in effects[term.effects.clone()].chunks_exact_mut(term.dim) {
                (0..term.dim).for_each(|i| {
                    level[i] = (i..term.dim).map(|j| layout.to_user[(i, j)] * level[j]).sum()
                });
            }
        }
    }

    /// Loadings on the user's effects, times this, are loadings on the engine's.
    pub fn change_of_basis(&self, design: &Design) -> Rows {
        let mut rows = Rows::new(design.q());
        for (term, layout) in design.terms.iter().zip(&self.terms) {
            for first in term.effects.clone().step_by(term.dim) {
                (0..term.dim).for_each(|i| {
                    rows.push((i..term.dim).map(|j| (first + j, layout.to_user[(i, j)])))
                });
            }
        }
        rows
    }
}

/// `out = scale × T M T'`, for an upper-triangular T and a packed symmetric M.
fn congruence(upper: &DMatrix<f64>, matrix: &[Lanes], scale: Lanes, out: &mut [Lanes]) {
    let dim = upper.nrows();
    for ((i, j), out) in lower_triangle(dim).zip(out) {
        let mut sum = Lanes::ZERO;
        for a in i..dim {
            (j..dim).for_each(|b| {
                sum += matrix[packed(a.max(b), a.min(b))] * (upper[(i, a)] * upper[(j, b)])
            });
        }
        *out = sum * scale;
    }
}
