//! The equations of a model with shrunk terms, whose other effects each belong to one group of rows.
//!
//! Those effects are eliminated in closed form, and only the coefficients of B = [U X] are factored.
//! If a group has weight n, mean row b̄ and effects of variance a = Σ λ²z², and w = 1 / (a + 1 / n),
//! their matrix is Λ(Within + Σ w b̄b̄')Λ + diag(I, 0). No factor has a row for each group.

use super::equations::Loads;
use super::layout::Layout;
use super::span::Span;
use super::system::System;
use crate::control::Control;
use crate::design::Design;
use crate::error::Result;
use crate::math::lanes::{Lanes, LANE_BYTES};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::math::small::{lower_triangle, packed_len, packed_row};
use crate::math::tall::Tall;
use nalgebra::DMatrix;

/// The SD of log λ in the examples of w. They reach all but the wildest steps of a search.
const SPREAD: f64 = 2.5;
/// Rows in one product, for the sum of squares within groups.
const BLOCK: usize = 512;

pub struct Groups {
    /// The place in φ of each term's λ. The first `count` terms are those of the groups.
    pub lambdas: Vec<usize>,
    pub count: usize,
    /// Each group's effects, one of each such term, with their loadings z.
    pub effects: Rows,
    pub sizes: Vec<f64>,
    /// Each effect's unknown. The coefficients come last, but for those of empty columns.
    pub place: Vec<usize>,
    /// The place in φ of each of those coefficients' λ.
    pub factors: Vec<usize>,
    /// The groups' b̄: for products, and one after another.
    means: Tall,
    mean_rows: Vec<f64>,
    within: Vec<f64>,
    span: Option<Span>,
}

/// What a system keeps of the groups at its point.
#[derive(Default)]
pub struct Eliminated {
    pub weights: Vec<Lanes>,
    /// Σ log(1 + na).
    pub log_det: Lanes,
    /// Within + Σ w b̄b̄', packed, and whether the span gave it.
    gram: Vec<Lanes>,
    pub is_spanned: bool,
}

/// Each row's group and each group's effects, if rows that share an effect share all, with its loading.
fn partition(columns: &Rows, first: usize, count: usize) -> Option<(Vec<usize>, Rows)> {
    let (mut group_of, mut effects) = (vec![None; first.max(1)], Rows::new(first));
    let of_row = |i: usize| {
        let own = columns.row(i).take_while(|entry| entry.0 < first);
        let key = own.clone().next().map_or(0, |entry| entry.0);
        if let Some(group) = group_of[key] {
            return own.eq(effects.row(group)).then_some(group);
        }
        let group = effects.height();
        let is_new = own.clone().all(|entry| group_of[entry.0].replace(group).is_none());
        group_of[key] = Some(group);
        effects.push(own);
        (is_new && effects.row(group).len() == count).then_some(group)
    };
    let index = (0..columns.height()).map(of_row).collect::<Option<_>>()?;
    Some((index, effects))
}

impl Groups {
    /// `columns` is [Z X] in the engine's basis. `None` if the model is not of this kind.
    pub fn new(
        design: &Design,
        layout: &Layout,
        (columns, loads): (&Rows, &Loads),
        control: Control,
    ) -> Result<Option<Self>> {
        let is_plain = design.has_shrunk()
            && design.terms.iter().all(|term| term.dim == 1)
            && design.shapes().all(|(precision, _)| precision.is_identity());
        let count = design.terms.iter().filter(|term| !term.is_shrunk).count();
        let found = is_plain.then(|| partition(columns, design.shrunk().start, count)).flatten();
        let Some((index, effects)) = found else { return Ok(None) };
        let term_of = |effect: usize| loads.of(effect)[0].factor as usize;
        let lambdas: Vec<usize> = layout.terms.iter().map(|term| term.lambda.start).collect();
        if !(effects.triplets().enumerate()).all(|(at, it)| term_of(it.1) == lambdas[at % count]) {
            return Ok(None);
        }

        let dense: Vec<usize> = design
            .filled_groups()
            .into_iter()
            .flatten()
            .chain(design.q()..columns.width())
            .collect();
        let (size, width) = (columns.width(), dense.len());
        control.reserve("factor", 32.0 * (width * (effects.height() + width + BLOCK)) as f64)?;
        let others = (0..size).filter(|effect| dense.binary_search(effect).is_err());
        let mut place = vec![0; size];
        others.chain(dense.iter().copied()).enumerate().for_each(|(at, effect)| place[effect] = at);
        let row = |i: usize| {
            columns.row(i).filter_map(|(j, x)| Some(((place[j] + width).checked_sub(size)?, x)))
        };
        let weight = |i: usize| layout.unit / design.residual.variances[i];
        let mut sizes = vec![0.0; effects.height()];
        index.iter().enumerate().for_each(|(i, &group)| sizes[group] += weight(i));
        let mut means = DMatrix::<f64>::zeros(width, sizes.len());
        for (i, &group) in index.iter().enumerate() {
            row(i).for_each(|(j, x)| means[(j, group)] += x * (weight(i) / sizes[group]));
        }
        let mut within = DMatrix::<f64>::zeros(width, width);
        let shared: Vec<usize> =
            (0..index.len()).filter(|&i| weight(i) < sizes[index[i]]).collect();
        for block in shared.chunks(BLOCK) {
            control.check()?;
            let mut centred = -means.select_columns(block.iter().map(|&i| &index[i]));
            for (mut column, &i) in centred.column_iter_mut().zip(block) {
                row(i).for_each(|(j, x)| column[j] += x);
                column *= weight(i).sqrt();
            }
            within.gemm(1.0, &centred, &centred.transpose(), 1.0);
        }
        let mut rows = Rows::new(width);
        means.column_iter().for_each(|mean| rows.push(mean.iter().copied().enumerate()));
        let mut groups = Groups {
            lambdas,
            count,
            effects,
            sizes,
            factors: dense.into_iter().map(term_of).collect(),
            place,
            means: Tall::new(&rows, std::slice::from_ref(&(0..width))),
            mean_rows: means.data.into(),
            within: lower_triangle(width).map(|at| within[at]).collect(),
            span: None,
        };
        let examples = (0..).map(|chunk| {
            let lambda = |at| (Key::new(chunk).normals(at) * SPREAD).exp();
            groups.weights(&(0..layout.residual.end).map(lambda).collect::<Vec<_>>())
        });
        let units = groups.weights(&vec![Lanes::ONE; layout.residual.end]);
        let units = units.iter().map(|unit| unit.0[0]).collect();
        groups.span = Span::new(&groups.means, units, examples, control)?;
        Ok(Some(groups))
    }

    /// The working memory of one system, beside its factor.
    pub fn bytes(&self) -> f64 {
        LANE_BYTES * (4 * self.sizes.len() + 2 * self.within.len()) as f64
    }

    /// A group's effects, each with its loading and the place of its λ.
    #[inline(always)]
    pub fn of(&self, group: usize) -> impl Iterator<Item = ((usize, f64), &usize)> {
        self.effects.row(group).zip(&self.lambdas)
    }

    #[inline(always)]
    pub fn mean(&self, group: usize) -> &[f64] {
        &self.mean_rows[group * self.factors.len()..][..self.factors.len()]
    }

    #[inline(never)]
    fn weights(&self, phi: &[Lanes]) -> Vec<Lanes> {
        let mut weights = Vec::with_capacity(self.sizes.len());
        vectorised!(for (group, size) in self.sizes.iter().enumerate() {
            let mut variance = Lanes::splat(size.recip());
            for ((_, z), &at) in self.of(group) {
                variance += phi[at] * phi[at] * (z * z);
            }
            weights.push(variance.recip());
        });
        weights
    }

    /// Eliminates the groups' effects, and leaves the coefficients' matrix for the factor.
    pub fn assemble(&self, system: &mut System) {
        let System { point, ldl, eliminated: own, .. } = system;
        let (phi, starts) = (&point.phi, &ldl.pattern.starts);
        own.weights = self.weights(phi);
        own.gram.resize(self.within.len(), Lanes::ZERO);
        own.is_spanned = self.span.as_ref().is_some_and(|it| it.gram(&own.weights, &mut own.gram));
        if !own.is_spanned {
            self.means.gram(&own.weights, &mut own.gram);
        }
        vectorised!({
            own.log_det = Lanes::ZERO;
            for (weights, sizes) in own.weights.chunks(8).zip(self.sizes.chunks(8)) {
                let mut product = Lanes::ONE;
                for (&weight, size) in weights.iter().zip(sizes) {
                    product *= weight * size.recip();
                }
                own.log_det -= product.ln();
            }
            for (i, &of_row) in self.factors.iter().enumerate() {
                for (j, at) in packed_row(i).enumerate() {
                    own.gram[at] += Lanes::splat(self.within[at]);
                    ldl.values[starts[j] + i - j] =
                        own.gram[at] * phi[of_row] * phi[self.factors[j]];
                }
                ldl.values[starts[i]] += Lanes::splat(f64::from(of_row > 0));
            }
        })
    }

    /// Solves for the groups' effects as if the coefficients were 0, and takes them out of the
    /// coefficients' right-hand side. Returns their part of the quadratic form.
    pub fn forward(&self, system: &System, x: &mut [Lanes]) -> Lanes {
        let (phi, weights) = (&system.point.phi, &system.eliminated.weights);
        let (mut totals, mut form) = (weights.clone(), Lanes::ZERO);
        vectorised!(for (group, total) in totals.iter_mut().enumerate() {
            let (weight, mut sum) = (*total, Lanes::ZERO);
            let kept = weight * self.sizes[group].recip();
            for ((effect, z), &at) in self.of(group) {
                form += x[effect] * x[effect] * kept;
                sum += x[effect] * phi[at] * z;
                x[effect] *= kept;
            }
            *total = sum * weight;
        });
        let mut taken = vec![Lanes::ZERO; self.factors.len()];
        self.means.transposed_times(&totals, &mut taken);
        for ((x, taken), &at) in x[system.first()..].iter_mut().zip(taken).zip(&self.factors) {
            *x -= taken * phi[at];
        }
        form
    }

    /// Moves the groups' effects by the coefficients, once those are solved for.
    pub fn backward(&self, system: &System, x: &mut [Lanes]) {
        let (phi, weights) = (&system.point.phi, &system.eliminated.weights);
        let scaled = x[system.first()..].iter().zip(&self.factors).map(|(&x, &at)| x * phi[at]);
        let mut signals = vec![Lanes::ZERO; weights.len()];
        self.means.times(&scaled.collect::<Vec<_>>(), &mut signals);
        vectorised!(for (group, (&signal, &weight)) in signals.iter().zip(weights).enumerate() {
            for ((effect, z), &at) in self.of(group) {
                x[effect] -= signal * weight * phi[at] * z;
            }
        })
    }

    /// After `invert`: the coefficients' covariance over s², packed, with its diagonal halved.
    #[inline(never)]
    pub fn covariance(&self, system: &System) -> Vec<Lanes> {
        let (phi, starts) = (&system.point.phi, &system.ldl.pattern.starts);
        let mut out = Vec::with_capacity(packed_len(self.factors.len()));
        vectorised!(for (i, &of_row) in self.factors.iter().enumerate() {
            for (j, &at) in self.factors[..=i].iter().enumerate() {
                let share = if i == j { 0.5 } else { 1.0 };
                out.push(system.inverse[starts[j] + i - j] * phi[of_row] * phi[at] * share);
            }
        });
        out
    }

    /// After `invert`: sets the slopes in φ of log det C.
    pub fn set_slopes(&self, system: &System, slopes: &mut [Lanes]) {
        let (phi, own, starts) =
            (&system.point.phi, &system.eliminated, &system.ldl.pattern.starts);
        let (covariance, mut forms) =
            (self.covariance(system), vec![Lanes::ZERO; self.sizes.len()]);
        match self.span.as_ref().filter(|_| own.is_spanned) {
            Some(span) => span.set_forms(&covariance, &mut forms),
            None => self.means.add_forms(&covariance, &mut forms),
        }
        vectorised!({
            slopes.fill(Lanes::ZERO);
            for (group, (&form, &weight)) in forms.iter().zip(&own.weights).enumerate() {
                let slope = weight - weight * weight * form;
                for ((_, z), &at) in self.of(group) {
                    slopes[at] += slope * phi[at] * (2.0 * z * z);
                }
            }
            for (i, &of_row) in self.factors.iter().enumerate() {
                let mut sum = Lanes::ZERO;
                for (j, at) in packed_row(i).enumerate() {
                    let product = system.inverse[starts[j] + i - j] * own.gram[at] * 2.0;
                    sum += product * phi[self.factors[j]];
                    if j < i {
                        slopes[self.factors[j]] += product * phi[of_row];
                    }
                }
                slopes[of_row] += sum;
            }
        })
    }

    /// Adds the slopes in φ of a form over s², at unknowns that minimise it. At fixed v = λu only the
    /// prior's u'u changes, so each is −2u'u / λ.
    pub fn add_form_slopes(&self, system: &System, x: &[Lanes], slopes: &mut [Lanes]) {
        for (term, &at) in system.model.design.terms.iter().zip(&self.lambdas) {
            let (lambda, mut sum) = (system.point.phi[at], Lanes::ZERO);
            vectorised!(for &unknown in &self.place[term.effects.clone()] {
                sum += x[unknown] * x[unknown];
            });
            let slope = sum * 2.0 / (lambda * system.point.s2);
            slopes[at] -= Lanes::ZERO.below(lambda.abs()).select(slope, Lanes::ZERO);
        }
    }
}
