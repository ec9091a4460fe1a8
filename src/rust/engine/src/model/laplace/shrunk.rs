//! The shrunk coefficients, whose columns U of Z are dense.
//!
//! They would fill the factor in, so the sparse equations leave them out, and they are solved for
//! through their Schur complement S = I + T U'W̃U T. T is their part of Λ, and W̃x is W times what is
//! left of x once the other effects are fitted to it. That needs no memory of the size of U.

use super::composites::append;
use super::mode::{Mode, Vector};
use crate::design::{Design, Shape};
use crate::math::columns::column;
use crate::math::lanes::{dot, Lanes};
use crate::math::rows::Rows;
use crate::math::small::{cholesky, invert_triangle, packed, packed_len, packed_row};
use crate::math::small::{solve_factor, solve_transpose};
use crate::math::tall::Tall;
use std::ops::Range;

pub struct Shrunk {
    /// Those whose columns are not empty in the sample. The others are left to their prior, and
    /// each target has its squared loading on those of each term, at that term's first effect.
    effects: Vec<usize>,
    unseen: Rows,
    /// Of the data's rows and of the targets: U, and the rest of Z.
    dense: [Tall; 2],
    pub sparse: [Rows; 2],
    /// Each row and then each target has a pair of its own from here on. Its sum is the row's
    /// weight, and its covariance is what these coefficients add to the variance of η.
    first_pair: usize,
    /// Each row's part of Ub counts as an effect from here on, after the composites.
    first_part: usize,
    /// Whether no other effect ties two rows together. Then W̃ is diagonal.
    is_diagonal: bool,
}

impl Shrunk {
    pub fn new(design: &Design, z: &[Rows; 2]) -> Option<Self> {
        let effects = Some(design.shrunk()).filter(|effects| !effects.is_empty())?;
        let sparse = z.each_ref().map(|z| z.filter(|effect| !effects.contains(&effect)));
        let mut is_taken = vec![false; design.q()];
        let is_diagonal = design.outline.terms.iter().all(|term| term.1 == Shape::Identity)
            && sparse[0].triplets().all(|entry| !std::mem::replace(&mut is_taken[entry.1], true));
        let (all, filled) = (design.shrunk_groups(), design.filled_groups());
        let dense = z.each_ref().map(|z| Tall::new(z, &filled));
        let term_of =
            |effect| all.iter().zip(&filled).find(|it| (it.1.end..it.0.end).contains(&effect));
        let unseen = Rows::collect(z[1].height(), design.q(), |t| {
            z[1].row(t).filter_map(|(effect, k)| Some((term_of(effect)?.0.start, k * k)))
        });
        Some(Shrunk {
            effects: filled.into_iter().flatten().collect(),
            unseen,
            dense,
            sparse,
            first_pair: 0,
            first_part: z[1].width(),
            is_diagonal,
        })
    }

    /// Adds their own pairs to the `count` that there are.
    pub fn add_pairs(&mut self, pairs: &mut [Rows; 2], count: &mut usize) {
        self.first_pair = *count;
        for rows in pairs {
            let mut longer = Rows::new(rows.width());
            (0..rows.height()).for_each(|i| longer.push(rows.row(i).chain([(*count + i, 1.0)])));
            *count += rows.height();
            *rows = longer;
        }
    }

    /// The rows' Z, with each one's part of Ub as its effect.
    pub fn rows_with_parts(&self) -> Rows {
        let (z, count) = (&self.sparse[0], self.dense[0].height());
        z.beside(&Rows::zeros(count, self.first_part - z.width())).beside(&Rows::identity(count))
    }

    /// Takes loadings on those parts to the coefficients.
    pub fn fold(&self, loadings: &mut [Lanes]) {
        let mut own = vec![Lanes::ZERO; self.effects.len()];
        self.dense[0].transposed_times(&loadings[self.first_part..], &mut own);
        self.effects.iter().zip(own).for_each(|(&effect, own)| loadings[effect] = own);
    }

    fn row_pairs(&self) -> Range<usize> {
        self.first_pair..self.first_pair + self.dense[0].height()
    }

    fn zeros(&self, of: usize) -> Vec<Lanes> {
        vec![Lanes::ZERO; self.dense[of].height()]
    }
}

#[derive(Default)]
pub(super) struct Schur {
    /// T's diagonal, and the Cholesky factor L of S.
    scales: Vec<Lanes>,
    factor: Vec<Lanes>,
    /// Where W̃ is diagonal: what the other effects leave of a column of ones, and those effects.
    of_ones: Option<(Vec<Lanes>, Vec<Lanes>)>,
    /// After `slope_shrunk`: the slopes of log det S in φ.
    pub slopes: Vec<Lanes>,
}

impl Schur {
    pub fn log_det(&self) -> Lanes {
        let of_pivot = |j: usize| self.factor[packed(j, j)].ln() * 2.0;
        (0..self.scales.len()).fold(Lanes::ZERO, |sum, j| sum + of_pivot(j))
    }

    /// R = L⁻¹T, and the diagonal of S⁻¹. The coefficients' covariance is R'R, so each row of R
    /// is an independent error in them.
    fn errors(&self) -> (Vec<Lanes>, Vec<Lanes>) {
        let (size, mut roots) = (self.scales.len(), self.factor.clone());
        let mut diagonal = vec![Lanes::ZERO; size];
        invert_triangle(&mut roots, size);
        vectorised!(for j in 0..size {
            let entries = roots[packed_row(j)].iter_mut().zip(&mut diagonal);
            for ((root, sum), &scale) in entries.zip(&self.scales) {
                *sum += *root * *root;
                *root *= scale;
            }
        });
        (roots, diagonal)
    }
}

fn multiply(values: &mut [Lanes], by: &[Lanes]) {
    vectorised!(for (value, &by) in values.iter_mut().zip(by) {
        *value *= by;
    })
}

fn add_squares(sums: &mut [Lanes], values: &[Lanes]) {
    vectorised!(for (sum, &value) in sums.iter_mut().zip(values) {
        *sum += value * value;
    })
}

impl Mode<'_> {
    /// The place in φ of a shrunk coefficient's λ.
    fn lambda_of(&self, effect: usize) -> usize {
        self.model.equations.loads.of(effect)[0].factor as usize
    }

    /// `effects += Z'W values`, for the other effects.
    fn add_weighted(&self, shrunk: &Shrunk, values: &[Lanes], effects: &mut [Lanes]) {
        let weights = &self.sums[shrunk.row_pairs()];
        vectorised!(for (i, (&value, &weight)) in values.iter().zip(weights).enumerate() {
            shrunk.sparse[0].scatter(i, value * weight, effects);
        })
    }

    /// Sets `fitted` to the other effects that fit the rows' `values`, and takes them from those.
    fn absorb(&self, shrunk: &Shrunk, values: &mut [Lanes], fitted: &mut Vector) {
        let mut vector = fitted.take();
        self.add_weighted(shrunk, values, &mut vector.effects);
        *fitted = self.solve_sparse(vector);
        subtract(&shrunk.sparse[0], &fitted.effects, values);
    }

    /// After the sparse factor, sets that of S.
    pub(super) fn factor_shrunk(&mut self, shrunk: &Shrunk) {
        let (size, weights) = (shrunk.effects.len(), &self.sums[shrunk.row_pairs()]);
        let scales: Vec<Lanes> =
            shrunk.effects.iter().map(|&effect| self.point.phi[self.lambda_of(effect)]).collect();
        let (mut factor, mut fitted) =
            (std::mem::take(&mut self.schur.factor), Vector::new(self.model));
        let (mut values, mut of_ones) = (vec![Lanes::ONE; weights.len()], None);
        factor.resize(packed_len(size), Lanes::ZERO);
        if shrunk.is_diagonal {
            self.absorb(shrunk, &mut values, &mut fitted);
            of_ones = Some((values.clone(), fitted.effects));
            multiply(&mut values, weights);
            shrunk.dense[0].gram(&values, &mut factor);
        } else {
            for j in 0..size {
                values.clear();
                values.extend(shrunk.dense[0].column(j).map(Lanes::splat));
                self.absorb(shrunk, &mut values, &mut fitted);
                multiply(&mut values, weights);
                shrunk.dense[0].transposed_times(&values, &mut factor[packed_row(j)]);
            }
        }
        vectorised!({
            for (j, &own) in scales.iter().enumerate() {
                for (entry, &other) in factor[packed_row(j)].iter_mut().zip(&scales) {
                    *entry *= own * other;
                }
                factor[packed(j, j)] += Lanes::ONE;
            }
            cholesky(&mut factor, size);
        });
        self.schur = Schur { scales, factor, of_ones, slopes: Vec::new() };
    }

    /// As `solve_sparse`, for the whole of C.
    pub(super) fn solve_with(&self, shrunk: &Shrunk, vector: Vector) -> Vector {
        let (mut right, Schur { scales, factor, .. }) = (vector.effects.clone(), &self.schur);
        let (mut vector, mut values) = (self.solve_sparse(vector), shrunk.zeros(0));
        let weights = &self.sums[shrunk.row_pairs()];
        vectorised!(for (i, value) in values.iter_mut().enumerate() {
            let fitted = shrunk.sparse[0].dot_lanes(i, &vector.effects);
            *value = right[shrunk.first_part + i] - fitted * weights[i];
        });
        let mut own = scales.clone();
        shrunk.dense[0].transposed_times(&values, &mut own);
        own.iter_mut().zip(&shrunk.effects).for_each(|(own, &effect)| *own += right[effect]);
        multiply(&mut own, scales);
        vectorised!({
            solve_factor(factor, &mut own);
            solve_transpose(factor, &mut own);
        });
        let lowered: Vec<Lanes> = own.iter().zip(scales).map(|(&u, &scale)| -u * scale).collect();
        shrunk.dense[0].times(&lowered, &mut values);
        self.add_weighted(shrunk, &values, &mut right);
        vector.effects = right;
        let mut vector = self.solve_sparse(vector);
        for ((effect, unknown), lowered) in shrunk.effects.iter().copied().zip(own).zip(lowered) {
            vector.unknowns[self.ldl.pattern.place[effect]] = unknown;
            vector.effects[effect] = -lowered;
        }
        vector.effects.extend(values.into_iter().map(|lowered| -lowered));
        vector
    }

    /// After `invert`, sets the covariances of the rows' own pairs, and the slopes of log det S.
    pub(super) fn slope_shrunk(&mut self, shrunk: &Shrunk) {
        let ((roots, diagonal), mut fitted) = (self.schur.errors(), Vector::new(self.model));
        let [mut values, mut squares, mut variances] = [0; 3].map(|of| shrunk.zeros(of));
        let mut slopes = vec![Lanes::ZERO; self.point.phi.len()];
        let mut add_error = |values: &mut [Lanes]| {
            self.absorb(shrunk, values, &mut fitted);
            add_squares(&mut variances, values);
            let mut pulls = vec![Lanes::ZERO; fitted.unknowns.len()];
            self.add_weighted(shrunk, values, &mut pulls);
            self.add_misfit_slopes(&pulls, &fitted.unknowns, &mut slopes);
        };
        for j in 0..diagonal.len() {
            shrunk.dense[0].times(&roots[packed_row(j)], &mut values);
            match shrunk.is_diagonal {
                true => add_squares(&mut squares, &values),
                false => add_error(&mut values),
            }
        }
        if shrunk.is_diagonal {
            // Rows that nothing ties together cannot tell many errors from one of their joint size.
            add_error(&mut squares.into_iter().map(Lanes::sqrt).collect::<Vec<_>>());
        }
        for ((effect, inverse), &scale) in
            shrunk.effects.iter().copied().zip(diagonal).zip(&self.schur.scales)
        {
            let slope = (Lanes::ONE - inverse) * 2.0 / scale;
            slopes[self.lambda_of(effect)] += slope.is_finite().select(slope, Lanes::ZERO);
        }
        self.covariances[shrunk.row_pairs()].copy_from_slice(&variances);
        self.schur.slopes = slopes;
    }

    /// x'W̃x is the least of r'Wr + u'Qu over u, where r = x − ZΛu. So its slopes in φ are those at
    /// that u, where the `pulls` are Z'Wr.
    fn add_misfit_slopes(&self, pulls: &[Lanes], u: &[Lanes], slopes: &mut [Lanes]) {
        let equations = &self.model.equations;
        vectorised!({
            for load in &equations.loads.all {
                slopes[load.factor as usize] -=
                    pulls[load.effect as usize] * u[load.unknown as usize] * 2.0;
            }
            for prior in &equations.priors {
                slopes[prior.factors[2]] += prior.form(u);
            }
        })
    }

    /// log det X'Σ⁻¹X at the rows' weights, with its slopes in φ added to `slopes`.
    pub(super) fn add_information(&self, shrunk: &Shrunk, slopes: &mut [Lanes]) -> Lanes {
        let (rows, p, weights) = (&self.model.rows, self.model.p(), &self.sums[shrunk.row_pairs()]);
        let (mut factor, mut done) =
            (vec![Lanes::ZERO; packed_len(p)], Vec::<[Vec<Lanes>; 2]>::new());
        for j in 0..p {
            let (mut vector, mut pulls) =
                (Vector::new(self.model), Vector::new(self.model).effects);
            let own = &mut factor[packed_row(j)];
            vectorised!(for (i, &weight) in weights.iter().enumerate() {
                rows.z.scatter(i, weight * rows.x[(j, i)], &mut vector.effects);
            });
            let Vector { unknowns, effects } = self.solve(vector);
            vectorised!(for (i, &weight) in weights.iter().enumerate() {
                let left = (Lanes::splat(rows.x[(j, i)]) - rows.z.dot_lanes(i, &effects)) * weight;
                rows.z.scatter(i, left, &mut pulls);
                for (entry, &x) in own.iter_mut().zip(column(&rows.x, i)) {
                    *entry += left * x;
                }
            });
            shrunk.fold(&mut pulls);
            pulls.truncate(unknowns.len());
            done.push([pulls, unknowns]);
        }
        cholesky(&mut factor, p);
        // Each column is made orthonormal to the earlier ones, so that their slopes add up.
        let mut log_det = Lanes::ZERO;
        for j in 0..p {
            let (row, (earlier, later)) = (&factor[packed_row(j)], done.split_at_mut(j));
            for (part, own) in later[0].iter_mut().enumerate() {
                let per_pivot = row[j].recip();
                vectorised!(for (at, value) in own.iter_mut().enumerate() {
                    for (other, &weight) in earlier.iter().zip(row) {
                        *value -= other[part][at] * weight;
                    }
                    *value *= per_pivot;
                });
            }
            self.add_misfit_slopes(&later[0][0], &later[0][1], slopes);
            log_det += row[j].ln() * 2.0;
        }
        log_det
    }

    /// After `invert`, sets the covariances of the rows' and the targets' own pairs.
    pub(super) fn cover_shrunk(&mut self, shrunk: &Shrunk) {
        let ((roots, diagonal), mut fitted) = (self.schur.errors(), Vector::new(self.model));
        let mut values = [0, 1].map(|of| shrunk.zeros(of));
        let mut variances = values.clone();
        for j in 0..diagonal.len() {
            (0..2).for_each(|of| shrunk.dense[of].times(&roots[packed_row(j)], &mut values[of]));
            if let Some((left, effects)) = &self.schur.of_ones {
                vectorised!(for (i, effect, _) in shrunk.sparse[0].triplets() {
                    fitted.effects[effect] = effects[effect] * values[0][i];
                });
                append(&self.model.sums, &mut fitted.effects);
                multiply(&mut values[0], left);
            } else {
                self.absorb(shrunk, &mut values[0], &mut fitted);
            }
            subtract(&shrunk.sparse[1], &fitted.effects, &mut values[1]);
            (0..2).for_each(|of| add_squares(&mut variances[of], &values[of]));
        }
        for (t, effect, square) in shrunk.unseen.triplets() {
            let lambda = self.point.phi[self.lambda_of(effect)];
            variances[1][t] += lambda * lambda * square;
        }
        self.covariances[shrunk.first_pair..].copy_from_slice(&variances.concat());
    }

    /// k'Var(v)k, for the loadings k in a vector's effects.
    pub(super) fn variance_of(&self, vector: &mut Vector) -> Lanes {
        if self.model.shrunk.is_some() {
            return dot(
                &vector.effects[..vector.unknowns.len()],
                &self.solve(vector.clone()).effects,
            );
        }
        self.unload(vector);
        self.ldl.forward(0..vector.unknowns.len(), &mut vector.unknowns)
    }
}

/// `values −= z × effects`.
fn subtract(z: &Rows, effects: &[Lanes], values: &mut [Lanes]) {
    vectorised!(for (i, value) in values.iter_mut().enumerate() {
        *value -= z.dot_lanes(i, effects);
    })
}
