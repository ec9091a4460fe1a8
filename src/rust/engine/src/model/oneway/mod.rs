//! Models with one scalar random effect per group: Fay-Herriot and nested errors.
//!
//! Group i's mean is zᵢ ~ N(xᵢ'β, s²(a + dᵢ)). The differences within groups, if
//! any, are free of a. A replicate costs O(mp), whatever the number of rows.

mod groups;
mod mspe;
mod nodes;
mod profile;
mod pseudo;
mod solve;

pub use groups::{Groups, Sample};
pub use mspe::{beta_loading, sampled, unsampled};
pub use profile::{Information, Profile};
pub use pseudo::{Pseudo, Weighting};
pub use solve::{Estimate, Solver};

use super::{Gls, Model, Variances, WeightedPsi};
use crate::control::Control;
use crate::design::{Design, Targets};
use crate::error::{Error, Result};
use crate::estimate::{Estimator, Fit, Status};
use crate::math::lanes::{splat_all, Lanes, LANE_BYTES};
use nalgebra::DVector;

pub struct OneWay {
    pub design: Design,
    pub groups: Groups,
}

impl OneWay {
    /// (a, s²) for each lane's ψ.
    pub fn internal_lanes(&self, psi: &[Lanes]) -> (Lanes, Lanes) {
        let s2 = self.design.residual.scale.map_or(Lanes::ONE, |at| psi[at]) * self.groups.unit;
        (psi[0] / s2, s2)
    }

    pub fn internal(&self, psi: &[f64]) -> (f64, f64) {
        let (a, s2) = self.internal_lanes(&splat_all(psi));
        (a.0[0], s2.0[0])
    }

    pub fn write_psi(&self, a: Lanes, s2: Lanes, psi: &mut [Lanes]) {
        psi[0] = a * s2;
        if let Some(at) = self.design.residual.scale {
            psi[at] = s2 / self.groups.unit;
        }
    }

    /// The effects that shrink these `groups`' means of the residuals.
    fn shrunk_means(
        &self,
        groups: &Groups,
        residuals: &[f64],
        psi: &[WeightedPsi],
        control: Control,
    ) -> Result<Vec<f64>> {
        let mut shrinkage = vec![0.0; groups.count()];
        for &(psi, weight) in psi {
            control.check()?;
            let a = self.internal_lanes(psi).0;
            for (sum, &d) in shrinkage.iter_mut().zip(&groups.d) {
                *sum += (weight * a / (a + d)).sum();
            }
        }
        let means = groups.means(residuals);
        Ok(groups
            .of_effect
            .iter()
            .map(|group| group.map_or(0.0, |i| shrinkage[i as usize] * means[i as usize]))
            .collect())
    }
}

impl Model for OneWay {
    fn design(&self) -> &Design {
        &self.design
    }

    fn fit(&self, y: &[f64], estimator: &Estimator, control: Control) -> Result<Fit> {
        control
            .reserve("model", 16.0 * y.len() as f64 + LANE_BYTES * self.groups.count() as f64)?;
        let s2 = self.groups.unit;
        let sample = self.groups.summarise(&self.design, &self.design.x.project(y).1, s2);
        let solver = Solver::new(self, estimator, s2, None);
        let mut estimate = solver.new_estimate();
        solver.solve(&sample, &mut Profile::new(&self.groups), &mut estimate, control)?;
        if estimate.status[0] == Status::Failed {
            return Err(Error::NotConverged);
        }
        let mut psi = vec![Lanes::ZERO; self.design.k()];
        self.write_psi(estimate.a, estimate.scale * s2, &mut psi);
        Ok(Fit {
            psi: psi.iter().map(|value| value.0[0]).collect(),
            at_bound: estimate.status[0] == Status::AtBound,
            adjusted: vec![self.groups.is_adjusted(estimator)],
            automatic_floor: self.groups.automatic_floor * estimate.scale.0[0] * s2,
        })
    }

    fn gls(&self, y: &[f64], psi: &[f64], _: Control) -> Result<Gls> {
        let (groups, p) = (&self.groups, self.design.p());
        let (a, s2) = self.internal(psi);
        let (ols, residuals) = self.design.x.project(y);
        let (information, mut profile) =
            (Information::at(groups, Lanes::splat(a)), Profile::new(groups));
        let quadratic =
            profile.at_known(&groups.summarise(&self.design, &residuals, s2), &information);
        let log_det =
            self.design.n() as f64 * s2.ln() + groups.log_jacobian + information.log_det_means.0[0];
        Ok(Gls {
            beta: ols + DVector::from_fn(p, |j, _| profile.beta[j].0[0] * s2.sqrt()),
            covariance: information.covariance() * s2,
            deviance: log_det + quadratic.0[0],
            log_det_information: information.log_det.0[0] - p as f64 * s2.ln(),
        })
    }

    fn effects(
        &self,
        residuals: &[f64],
        psi: &[WeightedPsi],
        control: Control,
    ) -> Result<Vec<f64>> {
        self.shrunk_means(&self.groups, residuals, psi, control)
    }

    fn variances(&self, psi: &[f64], targets: &Targets, control: Control) -> Result<Variances> {
        let (a, s2) = self.internal(psi);
        let covariance = Information::at(&self.groups, Lanes::splat(a)).covariance();
        mspe::variances(&self.groups, (a, s2), covariance, targets, control)
    }

    fn mspe_correction(
        &self,
        psi: &[f64],
        estimator: &Estimator,
        targets: &Targets,
        _: Control,
    ) -> Result<Vec<f64>> {
        Ok(mspe::correction(self, &self.groups, psi, estimator, targets))
    }
}
