//! The law of v and e at given variance parameters: draws, and products with covariances.

use super::{Design, Shape};
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{dot, splat_all, Lanes, LANES};
use crate::math::small::{cholesky, packed};
use crate::math::{ldl::Ldl, rows::Rows};

pub struct Process<'a> {
    design: &'a Design,
    /// For each term, the Cholesky factor of G and the factor of Q.
    terms: Vec<(Vec<Lanes>, Option<Ldl<'a>>)>,
    psi: Vec<f64>,
    error_sd: Vec<f64>,
    error_root: Option<Ldl<'a>>,
}

impl<'a> Process<'a> {
    pub fn new(design: &'a Design, psi: &[f64], control: Control) -> Result<Self> {
        let mut terms = Vec::new();
        for term in &design.terms {
            let mut factor = splat_all(&psi[term.covariance.clone()]);
            cholesky(&mut factor, term.dim);
            terms.push((
                factor,
                term.precision.root(&splat_all(&psi[term.shape.clone()]), control)?,
            ));
        }
        let (residual, scale) = (&design.residual, design.residual_scale(psi));
        let unit = if residual.precision.rho_range().is_some() { 1.0 } else { scale };
        let shape: Vec<Lanes> =
            psi[residual.shape.clone()].iter().map(|value| Lanes::splat(value / unit)).collect();
        let error_sd =
            residual.variances.iter().map(|variance| (scale * variance).sqrt()).collect();
        Ok(Process {
            design,
            terms,
            psi: psi.to_vec(),
            error_sd,
            error_root: residual.precision.root(&shape, control)?,
        })
    }

    pub fn set_error_variances(&mut self, variances: &[f64]) {
        assert_eq!(variances.len(), self.error_sd.len());
        self.error_sd = variances.iter().map(|variance| variance.sqrt()).collect();
    }

    /// Turns independent standard draws into the effects v and the response Zv + e, in place.
    /// With independent errors, the response may be left empty.
    pub fn colour(&self, effects: &mut [Lanes], response: &mut [Lanes]) {
        for (term, (_, root)) in self.design.terms.iter().zip(&self.terms) {
            correlate(root, &mut effects[term.effects.clone()]);
            if let Some(map) = term.precision.map() {
                map.centre(self.psi[term.shape.start], &mut effects[term.effects.clone()]);
            }
        }
        correlate(&self.error_root, response);
        vectorised!({
            self.scale_effects(effects);
            for (i, (value, &sd)) in response.iter_mut().zip(&self.error_sd).enumerate() {
                *value = *value * sd + self.design.z.dot_lanes(i, effects);
            }
        })
    }

    /// Multiplies each level's effects by the factor of G.
    #[inline(always)]
    fn scale_effects(&self, effects: &mut [Lanes]) {
        for (term, (factor, _)) in self.design.terms.iter().zip(&self.terms) {
            for level in effects[term.effects.clone()].chunks_exact_mut(term.dim) {
                for i in (0..term.dim).rev() {
                    level[i] = dot(&factor[packed(i, 0)..=packed(i, i)], level);
                }
            }
        }
    }

    /// Var(Y) × x.
    pub fn covariance_times(&self, x: &[Lanes]) -> Vec<Lanes> {
        let z = &self.design.z;
        let mut effects = vec![Lanes::ZERO; z.width()];
        x.iter().enumerate().for_each(|(i, &value)| z.scatter(i, value, &mut effects));
        for (term, (factor, root)) in self.design.terms.iter().zip(&self.terms) {
            let effects = &mut effects[term.effects.clone()];
            for level in effects.chunks_exact_mut(term.dim) {
                for j in 0..term.dim {
                    level[j] = (j..term.dim)
                        .fold(Lanes::ZERO, |sum, i| sum + factor[packed(i, j)] * level[i]);
                }
            }
            solve(root, effects);
        }
        self.scale_effects(&mut effects);
        let mut out = self.error_covariance_times(x);
        out.iter_mut().enumerate().for_each(|(i, value)| *value += z.dot_lanes(i, &effects));
        out
    }

    fn error_covariance_times(&self, x: &[Lanes]) -> Vec<Lanes> {
        let mut out: Vec<Lanes> =
            x.iter().zip(&self.error_sd).map(|(&value, &sd)| value * sd).collect();
        solve(&self.error_root, &mut out);
        out.iter_mut().zip(&self.error_sd).for_each(|(value, &sd)| *value = *value * sd);
        out
    }

    /// Var(h'e) for each row h.
    pub fn error_variances(&self, rows: &Rows, control: Control) -> Result<Vec<f64>> {
        let independent = |t| rows.row(t).map(|(i, h)| (h * self.error_sd[i]).powi(2)).sum();
        let mut variances: Vec<f64> = (0..rows.height()).map(independent).collect();
        if self.error_root.is_none() {
            return Ok(variances);
        }
        // Q⁻¹ has a unit diagonal unless its blocks have variances of their own.
        let unit_diagonal = !matches!(self.design.outline.errors, Shape::Blocks(2..));
        let correlated: Vec<usize> = (0..rows.height())
            .filter(|&t| rows.row(t).len() > usize::from(unit_diagonal))
            .collect();
        for chunk in correlated.chunks(LANES) {
            control.check()?;
            let mut x = vec![Lanes::ZERO; rows.width()];
            for (lane, &t) in chunk.iter().enumerate() {
                rows.row(t).for_each(|(i, h)| x[i].0[lane] += h);
            }
            let variance = dot(&x, &self.error_covariance_times(&x));
            chunk.iter().zip(variance.0).for_each(|(&t, value)| variances[t] = value);
        }
        Ok(variances)
    }
}

/// Gives independent standard draws the covariance Q⁻¹. Under constraints, anchors are at 0.
fn correlate(root: &Option<Ldl>, x: &mut [Lanes]) {
    if let Some(root) = root {
        let free = root.pattern.constrained.start;
        let mut ordered: Vec<Lanes> =
            (0..free).map(|j| x[j] * root.inverse_pivot(j).sqrt()).collect();
        ordered.resize(x.len(), Lanes::ZERO);
        root.backward(0..free, &mut ordered);
        x.iter_mut().zip(&root.pattern.place).for_each(|(value, &at)| *value = ordered[at]);
    }
}

/// x ← Q⁻¹x.
fn solve(root: &Option<Ldl>, x: &mut [Lanes]) {
    if let Some(root) = root {
        let mut ordered = vec![Lanes::ZERO; x.len()];
        x.iter().zip(&root.pattern.place).for_each(|(&value, &at)| ordered[at] = value);
        root.forward(0..x.len(), &mut ordered);
        root.backward(0..x.len(), &mut ordered);
        x.iter_mut().zip(&root.pattern.place).for_each(|(value, &at)| *value = ordered[at]);
    }
}
