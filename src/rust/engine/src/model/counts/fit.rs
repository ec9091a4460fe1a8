//! Newton's method on the likelihood, for eight sets of counts or eight starts at once.

use super::likelihood::Likelihood;
use super::posterior::EXACT_MODE;
use super::table::Table;
use super::Counts;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::{standard_error_at_zero, Estimator, Fit, Floor};
use crate::math::hermite::MOST_PAIRS;
use crate::math::lanes::{lane_of, splat_all, weighted_sum, Lanes, LANES};
use crate::math::small::packed;
use nalgebra::{DMatrix, DVector};

/// The adjustment is σ² as far as this, and then levels off. Otherwise counts with events in only
/// one or two groups would have no maximum.
const ADJUSTED_UP_TO: f64 = 4.0;
/// Effects more variable than this only tell all-zero groups from the rest.
pub const MOST_VARIANCE: f64 = 100.0;
/// This share of the automatic floor stands for a variance of zero.
const LEAST_SHARE: f64 = 1e-6;
const MOST_ITERATIONS: usize = 150;
/// The quadrature's value and its score disagree by less than this.
const SLACK: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Converged {
        at_floor: bool,
    },
    /// The likelihood still rises, ever more slowly, as a parameter grows without bound.
    Separated,
    Lost,
}

/// What is maximised, and how closely.
#[derive(Clone, Copy)]
pub struct Search {
    is_adjusted: bool,
    /// The range of τ.
    bounds: (f64, f64),
    /// The last step's squared length, in standard errors. That step is still taken.
    tolerance: f64,
    /// The length of the longest row of X.
    reach: f64,
}

struct Lane {
    best: DVector<f64>,
    value: f64,
    step: DVector<f64>,
    ending: Option<Ending>,
}

fn lane_matrix(lower: &[Lanes], size: usize, lane: usize) -> DMatrix<f64> {
    DMatrix::from_fn(size, size, |i, j| lower[packed(i.max(j), i.min(j))].0[lane])
}

impl Search {
    pub fn new(
        model: &Counts,
        estimator: &Estimator,
        automatic_floor: f64,
        tolerance: f64,
    ) -> Self {
        let is_adjusted = estimator.method.is_adjusted();
        let floor = match estimator.floor {
            Floor::Given(floor) => floor,
            Floor::Automatic => f64::from(!is_adjusted) * automatic_floor,
        };
        let least = floor.max(LEAST_SHARE * automatic_floor);
        let bounds = (least.ln(), MOST_VARIANCE.max(2.0 * least).ln());
        Search { is_adjusted, bounds, tolerance, reach: model.reach() }
    }

    /// The adjustment's log and its first two derivatives.
    fn adjustment(&self, tau: f64) -> [f64; 3] {
        let fading = (ADJUSTED_UP_TO.ln() - tau).exp();
        match (self.is_adjusted, fading < 1.0) {
            (false, _) => [0.0; 3],
            (true, false) => [tau, 1.0, 0.0],
            (true, true) => [ADJUSTED_UP_TO.ln() + 1.0 - fading, fading, -fading],
        }
    }

    /// Moves `theta` to the maximum, and gives the values there and how each search ended.
    pub fn run(
        &self,
        likelihood: &mut Likelihood,
        counts: &[Lanes],
        theta: &mut [Lanes],
        control: Control,
    ) -> Result<[(f64, Ending); LANES]> {
        let p = theta.len() - 1;
        theta[p] = theta[p].max(Lanes::splat(self.bounds.0)).min(Lanes::splat(self.bounds.1));
        let mut lanes: [Lane; LANES] = std::array::from_fn(|lane| Lane {
            best: lane_of(theta, lane).into(),
            value: f64::NEG_INFINITY,
            step: DVector::zeros(p + 1),
            ending: None,
        });
        for _ in 0..MOST_ITERATIONS {
            control.check()?;
            likelihood.evaluate(counts, theta, &mut |_| ());
            for (at, lane) in lanes.iter_mut().enumerate().filter(|lane| lane.1.ending.is_none()) {
                let value = likelihood.value.0[at] + self.adjustment(theta[p].0[at])[0];
                if value + SLACK + 1e-12 * value.abs() > lane.value {
                    lane.best += &lane.step;
                    lane.value = value;
                    lane.ending = self.aim(lane, likelihood, at);
                } else {
                    lane.step *= 0.5;
                }
                (0..=p).for_each(|j| theta[j].0[at] = lane.best[j] + lane.step[j]);
            }
            if lanes.iter().all(|lane| lane.ending.is_some()) {
                break;
            }
        }
        Ok(lanes.map(|lane| (lane.value, lane.ending.unwrap_or(Ending::Lost))))
    }

    /// Sets a lane's next step. The likelihood is concave in β, so that is profiled out first.
    fn aim(&self, lane: &mut Lane, likelihood: &Likelihood, at: usize) -> Option<Ending> {
        let (p, (least, most)) = (lane.best.len() - 1, self.bounds);
        let Likelihood { gradient, information, .. } = likelihood;
        let Some(factor) = lane_matrix(information, p, at).cholesky() else {
            lane.step.fill(0.0);
            return Some(Ending::Separated);
        };
        let right =
            DMatrix::from_fn(p, 2, |j, k| [gradient[j], information[packed(p, j)]][k].0[at]);
        let solved = factor.solve(&right);
        let product = |j: usize, k: usize| right.column(j).dot(&solved.column(k));
        let (tau, [_, first, second]) = (lane.best[p], self.adjustment(lane.best[p]));
        let slope = gradient[p].0[at] + first - product(1, 0);
        let curvature = information[packed(p, p)].0[at] - second - product(1, 1);
        let next = (tau + slope / curvature.max(slope.abs()).max(1e-300)).clamp(least, most);
        lane.step[p] = next - tau;
        (0..p).for_each(|j| lane.step[j] = solved[(j, 0)] - solved[(j, 1)] * (next - tau));

        // No row's linear predictor moves by more than `size`.
        let (gain, size) =
            (product(0, 0) + slope * (next - tau), self.reach * lane.step.rows(0, p).norm());
        lane.step *= (10.0 / size).min(1.0);
        if gain < self.tolerance && size.max((next - tau).abs()) < 0.3 {
            let is_unbounded = next == most && least < most;
            Some(if is_unbounded {
                Ending::Separated
            } else {
                Ending::Converged { at_floor: next == least }
            })
        } else {
            (gain < 1e-6 && size > 0.5).then_some(Ending::Separated)
        }
    }
}

/// The data's β at one σ², and what goes with it.
pub struct Solution {
    /// As it was asked for, and as it is used, which is never zero.
    pub asked: f64,
    pub variance: f64,
    /// The same in every lane.
    pub beta: Vec<Lanes>,
    pub log_likelihood: f64,
    /// Of β and τ. A variance that the data cannot place is taken as known.
    pub covariance: DMatrix<f64>,
    /// For each effect's group, with the prior last.
    pub tables: Vec<Table>,
    /// A column for each group: the derivatives of the posterior mean of v in β and τ.
    pub derivatives: DMatrix<f64>,
}

impl Counts {
    fn reach(&self) -> f64 {
        self.x.column_iter().map(|row| row.norm()).fold(0.0, f64::max)
    }

    /// The standard error of σ̂² at zero, if all groups had the overall rate.
    pub fn automatic_floor(&self, counts: &[f64]) -> f64 {
        let rate = counts.iter().sum::<f64>() / self.trials.iter().sum::<f64>();
        let trials = self.groups.iter().map(|group| self.trials[group.rows.clone()].iter().sum());
        standard_error_at_zero(trials.map(|trials: f64| trials * self.family.variance(rate)))
    }

    /// Searches from least squares on the empirical links, with a start for τ in each lane.
    fn search(
        &self,
        counts: &[f64],
        search: Search,
        tau: Lanes,
        control: Control,
    ) -> Result<(Likelihood<'_>, Vec<Lanes>, bool)> {
        let rate = counts.iter().sum::<f64>() / self.trials.iter().sum::<f64>();
        // Half an event more, or half a failure, at the overall rate.
        let extra = 0.5 / self.family.variance(rate);
        if !extra.is_finite() {
            return Err(Error::Separated);
        }
        let link = |i: usize| {
            let shrunk = (counts[i] + extra * rate) / (self.trials[i] + extra);
            self.family.link().forward(shrunk) - self.offset[i]
        };
        let beta = self.basis.project(&(0..counts.len()).map(link).collect::<Vec<_>>()).0;
        let mut theta = [splat_all(beta.as_slice()), vec![tau]].concat();
        let mut likelihood = Likelihood::new(self, MOST_PAIRS, EXACT_MODE);
        for (g, start) in likelihood.starts.iter_mut().enumerate() {
            *start = weighted_sum(self.centre(g), &theta);
        }
        let ends = search.run(&mut likelihood, &splat_all(counts), &mut theta, control)?;
        let best = (0..LANES)
            .filter(|&lane| ends[lane].1 != Ending::Lost)
            .max_by(|&a, &b| ends[a].0.total_cmp(&ends[b].0))
            .ok_or(Error::NotConverged)?;
        match ends[best].1 {
            Ending::Converged { at_floor } => {
                Ok((likelihood, splat_all(&lane_of(&theta, best)), at_floor))
            }
            _ => Err(Error::Separated),
        }
    }

    pub fn fit(&self, counts: &[f64], estimator: &Estimator, control: Control) -> Result<Fit> {
        let automatic_floor = self.automatic_floor(counts);
        let search = Search::new(self, estimator, automatic_floor, 1e-11);
        let starts = Lanes::from_fn(|lane| 1.0 - 0.7 * lane as f64);
        let (_, theta, at_bound) = self.search(counts, search, starts, control)?;
        let variance = match estimator.floor {
            Floor::Given(floor) if at_bound => floor,
            _ => theta[self.p()].0[0].exp(),
        };
        let adjusted = vec![search.is_adjusted];
        Ok(Fit { psi: vec![variance], at_bound, adjusted, automatic_floor })
    }

    pub fn solve(&self, counts: &[f64], asked: f64, control: Control) -> Result<Solution> {
        let (p, least) = (self.p(), LEAST_SHARE * self.automatic_floor(counts));
        control.reserve("model", ((Table::BYTES + 16 * (p + 1)) * self.groups.len()) as f64)?;
        let variance = asked.max(least);
        let bounds = (variance.ln(), variance.ln());
        let search = Search { is_adjusted: false, bounds, tolerance: 1e-11, reach: self.reach() };
        let (mut likelihood, theta, _) = self.search(counts, search, Lanes::ZERO, control)?;
        let (lanes, mut derivatives) = (splat_all(counts), Vec::new());
        likelihood.evaluate(&lanes, &theta, &mut |effect| {
            derivatives.extend(lane_of(effect.derivatives, 0))
        });
        let mut derivatives = DMatrix::from_vec(p + 1, self.groups.len(), derivatives);
        derivatives.rows_mut(0, p).zip_apply(&self.centres, |of_u, centre| *of_u -= centre);

        let inverse = |size: usize| {
            let inverse = lane_matrix(&likelihood.information, size, 0).cholesky()?.inverse();
            Some(inverse.resize(p + 1, p + 1, 0.0))
        };
        // Beyond a standard error of 2 in τ, the delta method says nothing.
        let whole = inverse(p + 1).filter(|whole| variance > least && whole[(p, p)] < 4.0);
        let covariance = whole.or_else(|| inverse(p)).ok_or(Error::Separated)?;

        let (beta, precision) = (theta[..p].to_vec(), Lanes::splat(1.0 / variance));
        let table = |odds: &mut Vec<Lanes>, g: usize| {
            let counts = &lanes[self.groups[g].rows.clone()];
            odds.resize(counts.len(), Lanes::ZERO);
            let start = (likelihood.starts[g] - weighted_sum(self.centre(g), &beta), EXACT_MODE);
            Ok(Table::new(&self.posterior(g, counts, (&beta, precision), start, odds)))
        };
        let mut tables = control.nested().map(self.groups.len(), Vec::new, table)?;
        tables.push(Table::normal(variance.sqrt()));
        let constants = counts.iter().zip(&self.trials).map(|(&k, &n)| self.family.constant(k, n));
        let log_likelihood = likelihood.value.0[0] + constants.sum::<f64>();
        Ok(Solution { asked, variance, beta, log_likelihood, covariance, tables, derivatives })
    }
}
