//! Point predictions and their analytic mean squared errors.

use super::{Model, Variances};
use crate::control::Control;
use crate::design::{Process, Targets};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::math::lanes::{interleave, splat_all, weighted_sum, Lanes, LANES};
use nalgebra::{DMatrix, DVector, DVectorView};

/// A response with the estimates of β and v that go with one ψ.
pub struct Blup<'a> {
    pub model: &'a dyn Model,
    pub y: &'a [f64],
    pub psi: &'a [f64],
    pub beta: DVector<f64>,
    pub effects: Vec<f64>,
}

impl<'a> Blup<'a> {
    pub fn new(
        model: &'a dyn Model,
        y: &'a [f64],
        psi: &'a [f64],
        control: Control,
    ) -> Result<Self> {
        let design = model.design();
        control.reserve("model", 96.0 * (design.n() + design.q()) as f64)?;
        let beta = if design.ols {
            &design.gram_inverse * design.x.q.tr_mul(&DVectorView::from_slice(y, y.len()))
        } else {
            model.gls(y, psi, control)?.beta
        };
        Blup::with_beta(model, y, psi, beta, control)
    }

    pub fn with_beta(
        model: &'a dyn Model,
        y: &'a [f64],
        psi: &'a [f64],
        beta: DVector<f64>,
        control: Control,
    ) -> Result<Self> {
        let effects = model.effects(
            &model.design().x.residuals(y, &beta),
            &[(&splat_all(psi), Lanes::splat(1.0 / LANES as f64))],
            control,
        )?;
        Ok(Blup { model, y, psi, beta, effects })
    }

    /// The same with its effects averaged over other `estimates` of ψ. The predictor is linear in
    /// β, and a bootstrap's β* is symmetric about β̂ given ψ*, so β needs no averaging.
    pub fn averaged_over(&self, estimates: &[Vec<f64>], control: Control) -> Result<Self> {
        let design = self.model.design();
        let chunks: Vec<(Vec<Lanes>, Lanes)> = estimates
            .chunks(LANES)
            .map(|chunk| {
                let weight = |lane| f64::from(lane < chunk.len()) / estimates.len() as f64;
                (interleave(chunk), Lanes::from_fn(weight))
            })
            .collect();
        let weighted: Vec<_> = chunks.iter().map(|(psi, weight)| (&psi[..], *weight)).collect();
        let residuals = design.x.residuals(self.y, &self.beta);
        let effects = self.model.effects(&residuals, &weighted, control)?;
        Ok(Blup { effects, beta: self.beta.clone(), ..*self })
    }

    /// The regression's part, shrunk coefficients included.
    pub fn synthetic(&self, targets: &Targets, t: usize) -> f64 {
        let first = self.model.design().shrunk().start;
        let shrunk = targets.random.row(t).filter(|entry| entry.0 >= first);
        shrunk
            .fold(targets.synthetic(t, self.y, &self.beta), |sum, (j, k)| sum + k * self.effects[j])
    }

    pub fn predict(&self, targets: &Targets, t: usize) -> f64 {
        targets.synthetic(t, self.y, &self.beta) + targets.random.dot(t, &self.effects)
    }

    /// NaN where the target has no direct estimate.
    pub fn direct(&self, targets: &Targets, t: usize) -> f64 {
        targets.direct.dot(t, self.y) + targets.direct_offset[t]
    }

    pub fn sampling_variances(&self, targets: &Targets, control: Control) -> Result<Vec<f64>> {
        let design = self.model.design();
        let mut process = Process::new(design, self.psi, control)?;
        if let Some(variances) = &design.residual.stated_variances {
            process.set_error_variances(variances);
        }
        process.error_variances(&targets.direct.plus(-1.0, &targets.observed), control)
    }

    /// The direct estimates' sampling variances, plus the squared bias of a sample
    /// whose covariates differ from its population's.
    pub fn direct_mspe(&self, targets: &Targets, control: Control) -> Result<Vec<f64>> {
        let (design, mut mspe) = (self.model.design(), self.sampling_variances(targets, control)?);
        let mut errors = design.x.residuals(self.y, &self.beta);
        errors
            .iter_mut()
            .enumerate()
            .for_each(|(i, error)| *error -= design.z.dot(i, &self.effects));
        for (t, mspe) in mspe.iter_mut().enumerate() {
            let sampling_error = targets.direct.dot(t, &errors) - targets.observed.dot(t, &errors);
            let bias = self.direct(targets, t) - sampling_error - self.predict(targets, t);
            *mspe += bias * bias + targets.noise_variance(t) * design.residual_scale(self.psi);
        }
        Ok(mspe)
    }
}

/// Var(β̂) of ordinary least squares, in the engine's basis.
pub fn ols_covariance(model: &dyn Model, psi: &[f64], control: Control) -> Result<DMatrix<f64>> {
    let (process, x) = (Process::new(model.design(), psi, control)?, &model.design().x.q);
    let mut covariance = DMatrix::zeros(x.ncols(), x.ncols());
    for j in 0..x.ncols() {
        control.check()?;
        let image = process.covariance_times(&splat_all(x.column(j).as_slice()));
        (0..x.ncols())
            .for_each(|i| covariance[(i, j)] = weighted_sum(x.column(i).as_slice(), &image).0[0]);
    }
    let gram_inverse = &model.design().gram_inverse;
    Ok(gram_inverse * covariance * gram_inverse)
}

/// The correction may take away all of g1, but no more.
pub fn second_order_mspe(
    model: &dyn Model,
    psi: &[f64],
    estimator: &Estimator,
    targets: &Targets,
    variances: &Variances,
    control: Control,
) -> Result<Vec<f64>> {
    let mut mspe = model.mspe_correction(psi, estimator, targets, control)?;
    for (t, value) in mspe.iter_mut().enumerate() {
        let corrected = (variances.total(t) + *value).max(variances.g2[t]);
        *value = if corrected > 1e-14 * variances.g1[t] { corrected } else { variances.g1[t] };
    }
    Ok(mspe)
}
