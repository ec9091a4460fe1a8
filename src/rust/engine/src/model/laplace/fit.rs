//! Maximises the likelihood over the free parameters: θ as in the linear model, and then β.

use super::mode::{Mode, EXACT, ROUGH};
use super::{Data, Laplace};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::bfgs::{hessians, minimise, positive_inverses, Idle};
use crate::estimate::{Estimator, Fit, Status};
use crate::math::columns::column;
use crate::math::lanes::{lane_of, splat_all, weighted_sum, Lanes, Mask, LANES};
use crate::math::small::{lower_triangle, packed};
use crate::model::counts::MOST_VARIANCE;
use crate::model::sparse::deviance::Deviance;
use crate::model::sparse::fit::{explore_and_polish, starts};
use crate::model::sparse::rules::Rules;
use nalgebra::DMatrix;

/// In units of deviance: a refit ends within about a twentieth of a standard error. One with no
/// adjustment must also tell a variance on its bound from one near it.
const REFIT_TOLERANCE: f64 = 0.02;
const BOUNDARY_TOLERANCE: f64 = 1e-3;
/// The linear model's starts, as standard deviations of η, are this much too large.
const START_SCALE: f64 = 0.4;

/// The deviance of eight sets of counts under one estimator.
pub struct Search<'a> {
    pub(super) rules: Rules<'a>,
    is_adjusted: bool,
    deviance: Deviance<'a, Mode<'a>>,
    pub(super) data: Data,
}

impl<'a> Search<'a> {
    pub(super) fn new(model: &'a Laplace, estimator: &Estimator) -> Self {
        Search {
            rules: model.rules(estimator),
            is_adjusted: estimator.method.is_adjusted(),
            deviance: Deviance::new(&model.linear, Mode::new(model)),
            data: Data::default(),
        }
    }

    pub(super) fn mode(&mut self) -> &mut Mode<'a> {
        &mut self.deviance.kernel
    }

    pub(super) fn set_counts(&mut self, counts: &[Lanes]) {
        self.deviance.kernel.model.weigh(counts, self.is_adjusted, &mut self.data);
    }

    pub(super) fn evaluate(
        &mut self,
        free: &[Lanes],
        gradient: &mut [Lanes],
        control: Control,
    ) -> Result<Lanes> {
        let (theta, beta) = free.split_at(self.deviance.model.design.k());
        self.mode().beta.copy_from_slice(beta);
        let (of_theta, of_beta) = gradient.split_at_mut(theta.len());
        let value = self.deviance.evaluate(&self.rules, &self.data, theta, of_theta, control)?;
        of_beta.copy_from_slice(&self.mode().beta_slopes);
        Ok(value)
    }

    /// θ near these values of ψ.
    pub(super) fn theta_near(&mut self, psi: &[f64]) -> Vec<Lanes> {
        self.mode().move_to(&splat_all(psi));
        self.rules.start_near(&self.deviance.kernel.point)
    }

    pub(super) fn psi_at(&mut self, theta: &[Lanes]) -> Vec<Lanes> {
        let mut psi = theta.to_vec();
        self.deviance.write_psi(&self.rules, theta, &mut psi);
        psi
    }

    /// Turns θ into ψ. Gives the lanes that are on a bound, and those whose variances ran away
    /// for want of an adjustment.
    fn finish(&mut self, theta: &mut [Lanes], closeness: f64) -> (Mask, Mask) {
        let (model, at_bound) = (self.deviance.kernel.model, self.rules.snap(theta, closeness));
        let mut is_unbounded = Mask::NONE;
        for (term, units) in model.design().terms.iter().zip(&model.units) {
            for (j, unit) in units.iter().enumerate() {
                let most = Lanes::splat((unit * MOST_VARIANCE.sqrt()).asinh());
                is_unbounded =
                    is_unbounded | most.below(theta[term.covariance.start + packed(j, j)].abs());
            }
        }
        theta.copy_from_slice(&self.psi_at(theta));
        (at_bound, if self.is_adjusted { Mask::NONE } else { is_unbounded })
    }

    /// The lanes in which the likelihood is level, and yet Newton's step in β moves some η far.
    fn separated(&mut self) -> Mask {
        let mode = self.mode();
        mode.inform();
        let (step, x) = (mode.beta_step(&mode.beta_slopes), &mode.model.rows.x);
        let moves = (0..x.ncols()).map(|i| weighted_sum(column(x, i), &step).abs());
        !moves.fold(Lanes::ZERO, |most, own| own.max(most)).below(Lanes::ONE)
    }
}

impl Mode<'_> {
    /// Sets β to its mode with the effects, from each row's rate shrunk to the overall one.
    pub(super) fn start_beta(&mut self, data: &Data, control: Control) -> Result<()> {
        let (family, events) = (self.model.family, lane_of(&data.events, 0));
        let rate = events.iter().sum::<f64>() / data.trials.iter().sum::<f64>();
        let extra = family.added_trials() + 0.5 / family.variance(rate);
        let shrunk = events.iter().zip(&data.trials).map(|(k, n)| (k + extra * rate) / (n + extra));
        self.start_at(shrunk.map(|rate| Lanes::splat(family.link().forward(rate))));
        self.tolerance = ROUGH;
        let found = self.find(data, true, control)?;
        self.tolerance = EXACT;
        found.any().then_some(()).ok_or(Error::Separated)
    }
}

impl Laplace {
    pub fn fit(&self, counts: &[f64], estimator: &Estimator, control: Control) -> Result<Fit> {
        let (mut search, mut free) = (Search::new(self, estimator), starts(&self.linear));
        for (term, units) in self.design().terms.iter().zip(&self.units) {
            for ((i, j), entry) in lower_triangle(term.dim).zip(&mut free[term.covariance.clone()])
            {
                let size = if i == j { START_SCALE * units[i] } else { 0.0 };
                *entry = Lanes(entry.0.map(|start| (start * size).asinh()));
            }
        }
        search.set_counts(&splat_all(counts));
        let Search { rules, deviance, data, .. } = &mut search;
        rules.place(&free, &mut deviance.kernel.point);
        deviance.kernel.start_beta(data, control)?;
        free.extend(&deviance.kernel.beta);

        let mut objective =
            |free: &[Lanes], gradient: &mut [Lanes]| search.evaluate(free, gradient, control);
        let (mut free, converged) = explore_and_polish(&mut objective, free)?;
        free.truncate(self.design().k());
        let (at_bound, is_unbounded) = search.finish(&mut free, 1e-7);
        match (converged, is_unbounded.holds(0)) {
            (_, true) => Err(Error::Separated),
            (false, _) => Err(Error::NotConverged),
            _ => Ok(Fit {
                psi: lane_of(&free, 0),
                at_bound: at_bound.holds(0),
                adjusted: search.rules.adjusted(),
                automatic_floor: self.linear.layout.automatic_floor(self.design(), 1.0),
            }),
        }
    }
}

/// Eight sets of counts, with the β and the η that they were drawn from.
#[derive(Default)]
pub struct Sample {
    pub counts: Vec<Lanes>,
    pub beta: Vec<Lanes>,
    pub eta: Vec<Lanes>,
}

/// A start for fits whose estimates lie near a known ψ.
pub struct Refits<'a> {
    model: &'a Laplace,
    estimator: Estimator,
    theta: Vec<Lanes>,
    inverse_hessian: Vec<Lanes>,
}

impl<'a> Refits<'a> {
    /// The first Hessian is the mean of those of a `typical` sample.
    pub fn new(
        model: &'a Laplace,
        (psi, estimator): (&[f64], &Estimator),
        typical: &Sample,
        control: Control,
    ) -> Result<Self> {
        model.reserve_modes(control)?;
        let mut search = Search::new(model, estimator);
        let theta = search.theta_near(psi);
        search.set_counts(&typical.counts);
        search.mode().start_at(typical.eta.iter().copied());
        let mut objective =
            |free: &[Lanes], gradient: &mut [Lanes]| search.evaluate(free, gradient, control);
        let total: DMatrix<f64> =
            hessians(&mut objective, &[&theta[..], &typical.beta].concat())?.into_iter().sum();
        Ok(Refits {
            model,
            estimator: *estimator,
            theta,
            inverse_hessian: positive_inverses(&[total / LANES as f64]),
        })
    }

    /// Working memory for one thread.
    pub fn search(&self) -> Search<'a> {
        let mut search = Search::new(self.model, &self.estimator);
        search.mode().tolerance = ROUGH;
        search
    }

    /// Gives ψ and then β.
    pub fn fit(
        &self,
        search: &mut Search,
        sample: &Sample,
        control: Control,
    ) -> Result<(Vec<Lanes>, [Status; LANES])> {
        search.set_counts(&sample.counts);
        search.mode().start_at(sample.eta.iter().copied());
        let tolerance = if search.is_adjusted { REFIT_TOLERANCE } else { BOUNDARY_TOLERANCE };
        let mut objective =
            |free: &[Lanes], gradient: &mut [Lanes]| search.evaluate(free, gradient, control);
        let start = [&self.theta[..], &sample.beta].concat();
        let mut minimum =
            minimise(&mut objective, &start, &self.inverse_hessian, (tolerance, Idle::Stays))?;
        let separated = if search.is_adjusted { Mask::NONE } else { search.separated() };
        let (at_bound, is_unbounded) = search.finish(&mut minimum.at[..self.theta.len()], 1e-3);
        let statuses = std::array::from_fn(|lane| match () {
            () if (separated | is_unbounded).holds(lane) => Status::Refused,
            () if !minimum.converged.holds(lane) => Status::Failed,
            () if at_bound.holds(lane) => Status::AtBound,
            () => Status::Interior,
        });
        Ok((minimum.at, statuses))
    }
}
