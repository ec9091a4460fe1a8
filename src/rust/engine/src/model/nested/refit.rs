//! Estimates of ψ for eight responses, when they will lie near a known ψ.

use super::{Fitter, Nested};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::{Estimator, Status};
use crate::math::lanes::{Lanes, LANES};
use crate::math::random::Key;
use crate::model::oneway::{OneWay, Profile, Sample, Solver, Weighting};
use crate::model::sparse::{Sparse, WarmStart};

pub enum Refitter<'a> {
    OneWay { model: &'a OneWay, weighting: &'a Weighting, s2: f64, solver: Solver<'a> },
    Sparse { model: &'a Sparse, start: WarmStart<'a> },
}

impl<'a> Refitter<'a> {
    pub fn new(
        nested: &'a Nested,
        (psi, estimator): (&[f64], &Estimator),
        key: Key,
        control: Control,
    ) -> Result<Self> {
        Ok(match &nested.fitter {
            Fitter::OneWay(pseudo) => {
                let (model, (a, s2)) = (&*pseudo.model, pseudo.model.internal(psi));
                let solver = Solver::new(model, estimator, s2, Some(a));
                Refitter::OneWay { model, weighting: &pseudo.weighting, s2, solver }
            }
            Fitter::Sparse(model, _) => Refitter::Sparse {
                model,
                start: WarmStart::at(model, estimator, psi, key, control)?,
            },
        })
    }

    /// `z` should be near its residuals, or digits are lost.
    pub fn fit(&self, z: &[Lanes], control: Control) -> Result<(Vec<Lanes>, [Status; LANES])> {
        match self {
            Refitter::OneWay { model, weighting, s2, solver } => {
                let (mut sample, mut estimate) =
                    (Sample::new(&model.groups), solver.new_estimate());
                weighting.summarise(model, z, *s2, &mut sample);
                solver.solve(&sample, &mut Profile::new(&model.groups), &mut estimate, control)?;
                let mut psi = vec![Lanes::ZERO; 2];
                model.write_psi(estimate.a, estimate.scale * *s2, &mut psi);
                Ok((psi, estimate.status))
            }
            Refitter::Sparse { model, start } => {
                let mut refit = start.general();
                let statuses = refit.fit(&model.response(z), control)?;
                Ok((refit.psi, statuses))
            }
        }
    }
}
