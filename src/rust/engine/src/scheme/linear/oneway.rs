//! Replicates of a one-way model. Their sufficient statistics are drawn directly, so a replicate's
//! cost does not depend on the number of rows.

use crate::control::Control;
use crate::design::Design;
use crate::error::Result;
use crate::estimate::Status;
use crate::math::lanes::{weighted_sum, Lanes, LANES, LANE_BYTES};
use crate::math::random::{fill_normals, Key};
use crate::model::oneway::{Estimate, Information, OneWay, Profile, Sample, Solver};
use crate::replicate::{Layout, Record, Replicator, Resampler};
use crate::scheme::Fitted;
use nalgebra::DMatrix;
use rand::Rng;
use rand_distr::ChiSquared;

/// The streams of a bootstrap, as children of its key.
pub const MEANS: usize = 0;
const WITHIN: usize = 1;
pub const EFFECTS: usize = 2;
pub const NOISE: usize = 3;

/// β*, in the engine's basis.
pub const BETA: &str = "beta";
/// β* less the GLS estimate at the true ψ.
pub const BETA_SHIFT: &str = "beta_shift";

pub fn layout(design: &Design) -> Layout {
    Layout::new(design.k()).with(BETA, design.p()).with(BETA_SHIFT, design.p())
}

pub struct Shared<'a> {
    model: &'a OneWay,
    key: Key,
    pub s2: f64,
    /// The SD of each group's mean, √(a + dᵢ).
    mean_sd: Vec<f64>,
    solver: Solver<'a>,
    at_truth: Information,
}

impl<'a> Shared<'a> {
    pub fn new(model: &'a OneWay, fitted: &Fitted, control: Control) -> Result<Self> {
        let (groups, (a, s2)) = (&model.groups, model.internal(&fitted.parameters));
        control.reserve("model", LANE_BYTES * (groups.count() * control.threads()) as f64)?;
        Ok(Shared {
            model,
            key: fitted.key,
            s2,
            mean_sd: groups.d.iter().map(|d| (a + d).sqrt()).collect(),
            solver: Solver::new(model, &fitted.estimator, s2, Some(a)),
            at_truth: Information::at(groups, Lanes::splat(a)),
        })
    }
}

impl Resampler for Shared<'_> {
    fn layout(&self) -> Layout {
        layout(&self.model.design)
    }

    fn replicator(&self) -> Box<dyn Replicator + '_> {
        Box::new(self.chunk())
    }
}

impl Shared<'_> {
    pub fn chunk(&self) -> Chunk<'_> {
        let (groups, estimate) = (&self.model.groups, self.solver.new_estimate());
        Chunk { shared: self, sample: Sample::new(groups), profile: Profile::new(groups), estimate }
    }
}

pub struct Chunk<'a> {
    shared: &'a Shared<'a>,
    /// In units of s. Another scheme may draw it in its own way.
    pub sample: Sample,
    profile: Profile<'a>,
    estimate: Estimate,
}

impl Replicator for Chunk<'_> {
    fn simulate(&mut self, chunk: usize) {
        let (Shared { model, key, mean_sd, .. }, sample) = (self.shared, &mut self.sample);
        let means = key.child(MEANS);
        fill_normals(&mut sample.means, |group| means.child(group).skip(chunk));
        vectorised!(for (mean, &sd) in sample.means.iter_mut().zip(mean_sd) {
            *mean = *mean * sd;
        });
        let Some(within) = &model.groups.within else { return };
        // Within groups, X'e is normal, and e'e is its part in the span of X plus a χ².
        let key = key.child(WITHIN).child(chunk);
        let mut stream = key.child(0).stream();
        let mut normals = vec![Lanes::ZERO; model.design.p()];
        key.child(1).fill(&mut normals);
        sample.within_yy = match ChiSquared::new(within.df as f64) {
            Ok(law) => Lanes([(); LANES].map(|()| stream.sample(law))),
            Err(_) => Lanes::ZERO,
        };
        for (j, xy) in sample.within_xy.iter_mut().enumerate() {
            let times = |matrix: &DMatrix<f64>| weighted_sum(matrix.column(j).as_slice(), &normals);
            *xy = times(&within.root);
            sample.within_yy += normals[j] * times(&within.projector);
        }
    }

    fn refit(&mut self, control: Control) -> Result<[Status; LANES]> {
        self.shared.solver.solve(&self.sample, &mut self.profile, &mut self.estimate, control)?;
        Ok(self.estimate.status)
    }

    fn record(&mut self, record: &mut Record) {
        let (Shared { model, s2, solver, at_truth, .. }, estimate) = (self.shared, &self.estimate);
        model.write_psi(estimate.a, estimate.scale * *s2, record.field(Layout::PARAMETERS));
        let true_gls = if solver.always_starts_at(at_truth.a.0[0]) {
            &estimate.first_beta
        } else {
            self.profile.at_known(&self.sample, at_truth);
            &self.profile.beta
        };
        let s = s2.sqrt();
        for (kept, &beta) in record.field(BETA).iter_mut().zip(&estimate.beta) {
            *kept = beta * s;
        }
        for (j, kept) in record.field(BETA_SHIFT).iter_mut().enumerate() {
            *kept = (estimate.beta[j] - true_gls[j]) * s;
        }
    }
}
