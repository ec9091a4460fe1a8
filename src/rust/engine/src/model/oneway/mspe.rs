//! The terms of the MSPE, in closed form.

use super::groups::Groups;
use super::profile::Information;
use super::OneWay;
use crate::control::Control;
use crate::design::Targets;
use crate::error::Result;
use crate::estimate::{Estimator, Method};
use crate::math::lanes::Lanes;
use crate::model::Variances;
use nalgebra::{DMatrix, DVector, Matrix2, Vector2};

/// A target's loadings on the effects of groups with data.
pub fn sampled<'a>(
    groups: &'a Groups,
    targets: &'a Targets,
    t: usize,
) -> impl Iterator<Item = (usize, f64)> + 'a {
    targets
        .random
        .row(t)
        .filter_map(|(effect, k)| groups.of_effect[effect].map(|group| (group as usize, k)))
}

/// The sum of a target's squared loadings on the effects of groups without data.
pub fn unsampled(groups: &Groups, targets: &Targets, t: usize) -> f64 {
    targets
        .random
        .row(t)
        .filter(|&(effect, _)| groups.of_effect[effect].is_none())
        .map(|(_, k)| k * k)
        .sum()
}

/// Sets `out` to the coefficient of β in a target's BLUP.
pub fn beta_loading(groups: &Groups, targets: &Targets, t: usize, a: f64, out: &mut [f64]) {
    out.copy_from_slice(targets.fixed(t));
    for (i, k) in sampled(groups, targets, t) {
        let shrunk = k * a / (a + groups.d[i]);
        out.iter_mut().enumerate().for_each(|(j, value)| *value -= shrunk * groups.x[(i, j)]);
    }
}

/// l'Cl for each target's `beta_loading` l.
fn beta_variances<'a>(
    groups: &'a Groups,
    targets: &'a Targets,
    a: f64,
    covariance: DMatrix<f64>,
) -> impl Iterator<Item = f64> + 'a {
    let (mut loading, mut image) = (DVector::zeros(groups.p()), DVector::zeros(groups.p()));
    (0..targets.count()).map(move |t| {
        beta_loading(groups, targets, t, a, loading.as_mut_slice());
        image.gemv(1.0, &covariance, &loading, 0.0);
        loading.dot(&image)
    })
}

/// `covariance` is that of β, over s².
pub fn variances(
    groups: &Groups,
    (a, s2): (f64, f64),
    covariance: DMatrix<f64>,
    targets: &Targets,
    control: Control,
) -> Result<Variances> {
    control.reserve("targets", 24.0 * targets.count() as f64)?;
    let with_sampled_share = |share: &dyn Fn(f64) -> f64| {
        let variance = |t| {
            let effects: f64 =
                sampled(groups, targets, t).map(|(i, k)| k * k * share(groups.d[i])).sum();
            s2 * (a * (effects + unsampled(groups, targets, t))
                + targets.noise_variance(t) / groups.unit)
        };
        (0..targets.count()).map(variance).collect()
    };
    Ok(Variances {
        prior: with_sampled_share(&|_| 1.0),
        g1: with_sampled_share(&|d| d / (a + d)),
        g2: beta_variances(groups, targets, a, covariance * s2).collect(),
    })
}

/// 2g3 − bias'∇g1, and what ordinary least squares adds to g2, for a predictor that shrinks the
/// means of these `groups`.
pub fn correction(
    model: &OneWay,
    groups: &Groups,
    psi: &[f64],
    estimator: &Estimator,
    targets: &Targets,
) -> Vec<f64> {
    let (a, s2) = model.internal(psi);
    let gls = Information::at(&model.groups, Lanes::splat(a)).covariance();
    let (variance, bias) = estimator_moments(model, a, estimator, &gls);
    let turn = Vector2::new(1.0, -a);
    let shrinkage_variance = turn.dot(&(variance * turn));
    let correct = |t| {
        let mut slope =
            Vector2::new(unsampled(groups, targets, t), targets.noise_variance(t) / groups.unit);
        let mut g3 = 0.0;
        for (i, k) in sampled(groups, targets, t) {
            let (d, w) = (groups.d[i], 1.0 / (a + groups.d[i]));
            slope += Vector2::new(d * d, a * a * d) * (k * w).powi(2);
            g3 += (k * d * w).powi(2) * w * shrinkage_variance;
        }
        s2 * (2.0 * g3 - bias.dot(&slope))
    };
    let mut corrections: Vec<f64> = (0..targets.count()).map(correct).collect();
    if model.design.ols {
        let gram_inverse = &model.design.gram_inverse;
        let ols = gram_inverse * weighted_cross_product(groups, |d| a + d) * gram_inverse;
        let excess = (ols - gls) * s2;
        corrections
            .iter_mut()
            .zip(beta_variances(groups, targets, a, excess))
            .for_each(|(sum, extra)| *sum += extra);
    }
    corrections
}

fn weighted_cross_product(groups: &Groups, weight: impl Fn(f64) -> f64) -> DMatrix<f64> {
    let sums = groups.moments.tr_mul(&DVector::from_iterator(
        groups.nodes.len(),
        groups.nodes.iter().map(|&d| weight(d)),
    ));
    DMatrix::from_fn(groups.p(), groups.p(), |i, j| {
        sums[crate::math::small::packed(i.max(j), i.min(j))]
    })
}

/// The asymptotic covariance and bias of the estimates of (s²a, s²), at s² = 1.
fn estimator_moments(
    model: &OneWay,
    a: f64,
    estimator: &Estimator,
    gls: &DMatrix<f64>,
) -> (Matrix2<f64>, Vector2<f64>) {
    let groups = &model.groups;
    let sum = |w_power: i32, d_power: i32| {
        groups.d.iter().map(|d| d.powi(d_power) / (a + d).powi(w_power)).sum::<f64>()
    };
    let only_a = |value: f64| Matrix2::new(value, 0.0, 0.0, 0.0);
    let m = groups.count() as f64;
    match estimator.method {
        // Prasad and Rao (1990).
        Method::PrasadRao => (only_a(2.0 * sum(-2, 0) / (m * m)), Vector2::zeros()),
        // Datta, Rao and Smith (2005).
        Method::FayHerriot => {
            let total = sum(1, 0);
            (
                only_a(2.0 * m / total.powi(2)),
                Vector2::new(2.0 * (m * sum(2, 0) - total.powi(2)) / total.powi(3), 0.0),
            )
        }
        // Datta and Lahiri (2000), Li and Lahiri (2010): the bias is I⁻¹ times the score's mean.
        method => {
            let variance = if model.design.residual.scale.is_some() {
                let information = Matrix2::new(
                    sum(2, 0),
                    sum(2, 1),
                    sum(2, 1),
                    sum(2, 2) + model.design.n() as f64 - m,
                ) * 0.5;
                information.try_inverse().unwrap_or_else(Matrix2::zeros)
            } else {
                only_a(2.0 / sum(2, 0))
            };
            let mut score = Vector2::zeros();
            if !method.is_restricted() {
                let trace = gls.dot(&weighted_cross_product(groups, |d| (a + d).powi(-2)));
                score -= Vector2::new(trace, groups.p() as f64 - a * trace) * 0.5;
            }
            if groups.is_adjusted(estimator) {
                score += Vector2::new(1.0 / a, -1.0);
            }
            (variance, variance * score)
        }
    }
}
