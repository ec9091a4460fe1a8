//! Estimates a, in eight samples at once.

use super::groups::Sample;
use super::profile::{Derivatives, Information, Profile};
use super::OneWay;
use crate::control::Control;
use crate::error::Result;
use crate::estimate::bracket::{Equation, Limits, Search};
use crate::estimate::{Estimator, Floor, Method, Status};
use crate::math::lanes::{Lanes, LANES};

/// This share of the least d stands for 0 where the likelihood vanishes there.
const BARRIER: f64 = 1e-30;
const MOST_ITERATIONS: usize = 200;
const FIT_TOLERANCE: f64 = 1e-8;
/// Leaves an estimate within about 1e-4 of its root, far inside its own sampling error.
const DRAWN_TOLERANCE: f64 = 0.02;
/// A likelihood this many standard errors from its singularity has one mode worth finding.
const SHARP_PEAK: f64 = 10.0;

#[derive(Clone)]
pub struct Estimate {
    pub a: Lanes,
    /// s², in the sample's units.
    pub scale: Lanes,
    pub beta: Vec<Lanes>,
    pub status: [Status; LANES],
    /// The GLS β where the search began.
    pub first_beta: Vec<Lanes>,
}

pub struct Solver<'a> {
    model: &'a OneWay,
    method: Method,
    /// 1 if the likelihood has the factor a, else 0.
    adjustment: f64,
    limits: Limits,
    /// The a that stands for 0, if the bound is no more than that.
    barrier: Option<f64>,
    /// The divisor of the residual sum of squares, if s² is estimated.
    scale_df: Option<f64>,
    /// With s² estimated, the least value of s²a, in the sample's units.
    variance_floor: f64,
    start: f64,
    /// Where the likelihood is scanned for modes; empty if it need not be.
    grid: Vec<Information>,
    /// Σ dᵢ(1 − hᵢᵢ), in Prasad and Rao's estimator.
    expected_noise: f64,
}

impl<'a> Solver<'a> {
    /// For samples in units of √`s2`. Samples that were drawn at a `true_a` need less care.
    pub fn new(model: &'a OneWay, estimator: &Estimator, s2: f64, true_a: Option<f64>) -> Self {
        let (design, groups, method) = (&model.design, &model.groups, estimator.method);
        let adjusted = groups.is_adjusted(estimator);
        let scale_df = design
            .residual
            .scale
            .map(|_| (design.n() - if method.is_restricted() { design.p() } else { 0 }) as f64);
        let (floor, variance_floor) = match estimator.floor {
            Floor::Automatic if adjusted => (0.0, 0.0),
            Floor::Automatic => (groups.automatic_floor, 0.0),
            Floor::Given(floor) if scale_df.is_some() => (0.0, floor / s2),
            Floor::Given(floor) => (floor / s2, 0.0),
        };
        let (least_d, most_d) = groups
            .d
            .iter()
            .fold((f64::INFINITY, 0.0_f64), |(low, high), &d| (low.min(d), high.max(d)));
        let barrier = if adjusted || variance_floor > 0.0 { BARRIER * least_d } else { 0.0 };
        let bound = floor.max(groups.least_a).max(barrier);
        let scale = least_d + bound;
        let tolerance = if true_a.is_some() { DRAWN_TOLERANCE } else { FIT_TOLERANCE };

        let sharp = true_a.is_some_and(|a| {
            let information: f64 = groups.d.iter().map(|d| 0.5 / (a + d).powi(2)).sum();
            (a + least_d) * information.sqrt() > SHARP_PEAK
        });
        let mut grid = Vec::new();
        if method.is_likelihood() && !sharp {
            // With s² known, every stationary point above the largest d is a maximum: one at most.
            let reach = if scale_df.is_some() { 8.0 } else { 2.0 } * most_d;
            let (ratio, end) = (
                if true_a.is_some() { 2.0 } else { 1.5 },
                reach.max(2.0 * true_a.unwrap_or(scale)),
            );
            let distances = std::iter::successors(Some(scale), |&distance| {
                (distance < end).then_some(distance * ratio)
            });
            grid.extend(
                distances.map(|distance| {
                    Information::at(groups, Lanes::splat(distance - scale + bound))
                }),
            );
        }
        let expected_noise = match method {
            Method::PrasadRao => groups
                .d
                .iter()
                .zip(groups.x.row_iter())
                .map(|(d, x)| d * (1.0 - (x * &design.gram_inverse).dot(&x)))
                .sum(),
            _ => 0.0,
        };
        Solver {
            model,
            method,
            adjustment: f64::from(adjusted),
            limits: Limits { bound, scale, tolerance },
            barrier: (barrier > 0.0 && bound == barrier).then_some(barrier),
            scale_df,
            variance_floor,
            start: true_a.unwrap_or(1.0).max(bound),
            grid,
            expected_noise,
        }
    }

    pub fn always_starts_at(&self, a: f64) -> bool {
        self.grid.is_empty() && self.method != Method::PrasadRao && self.start == a
    }

    pub fn new_estimate(&self) -> Estimate {
        Estimate {
            a: Lanes::ZERO,
            scale: Lanes::ONE,
            beta: vec![Lanes::ZERO; self.model.design.p()],
            status: [Status::Failed; LANES],
            first_beta: vec![Lanes::ZERO; self.model.design.p()],
        }
    }

    pub fn solve(
        &self,
        sample: &Sample,
        profile: &mut Profile,
        estimate: &mut Estimate,
        control: Control,
    ) -> Result<()> {
        let (groups, gram_inverse) = (&self.model.groups, &self.model.design.gram_inverse);
        if self.method == Method::PrasadRao {
            let (moment, bound) = (
                (profile.unweighted(sample, gram_inverse) - self.expected_noise)
                    / groups.between_df as f64,
                Lanes::splat(self.limits.bound),
            );
            estimate.a = moment.max(bound);
            let is_inside = bound.below(moment);
            estimate.status = std::array::from_fn(|lane| match is_inside.holds(lane) {
                true => Status::Interior,
                false => Status::AtBound,
            });
            profile.at_known(sample, &Information::at(groups, estimate.a));
            estimate.beta.copy_from_slice(&profile.beta);
        } else if self.grid.is_empty() {
            self.refine(
                [Search::new(self.start, self.limits.bound, f64::INFINITY); LANES],
                sample,
                profile,
                estimate,
                control,
            )?;
        } else {
            self.highest_mode(sample, profile, estimate, control)?;
        }
        if self.model.design.ols {
            profile.unweighted(sample, gram_inverse);
            estimate.beta.copy_from_slice(&profile.beta);
        }
        Ok(())
    }

    /// Refines every dip of the deviance on the grid, and keeps the lowest.
    fn highest_mode(
        &self,
        sample: &Sample,
        profile: &mut Profile,
        best: &mut Estimate,
        control: Control,
    ) -> Result<()> {
        let scan = self
            .grid
            .iter()
            .map(|node| control.check().map(|()| self.deviance(sample, profile, node)));
        let deviances = scan.collect::<Result<Vec<Lanes>>>()?;
        let last = deviances.len() - 1;
        let next_dip = |lane: usize, from: usize| {
            let at = |node: usize| deviances[node].0[lane];
            (from..=last)
                .find(|&j| (j == 0 || at(j) < at(j - 1)) && (j == last || at(j) <= at(j + 1)))
        };
        let mut dips: [usize; LANES] =
            std::array::from_fn(|lane| next_dip(lane, 0).unwrap_or(last));
        let searches = |dips: &[usize; LANES]| {
            std::array::from_fn(|lane| self.search_around(dips[lane], &deviances, lane))
        };
        self.refine(searches(&dips), sample, profile, best, control)?;
        loop {
            let later =
                std::array::from_fn(|lane| next_dip(lane, dips[lane] + 1).unwrap_or(dips[lane]));
            if later == dips {
                return Ok(());
            }
            dips = later;
            let mut rival = best.clone();
            self.refine(searches(&dips), sample, profile, &mut rival, control)?;
            let mut deviance_at =
                |a| self.deviance(sample, profile, &Information::at(&self.model.groups, a));
            let better = deviance_at(rival.a).below(deviance_at(best.a));
            for lane in (0..LANES).filter(|&lane| better.holds(lane)) {
                best.status[lane] = rival.status[lane];
            }
            let fields = [(&mut best.a, rival.a), (&mut best.scale, rival.scale)];
            for (kept, other) in fields.into_iter().chain(best.beta.iter_mut().zip(rival.beta)) {
                *kept = better.select(other, *kept);
            }
        }
    }

    /// Starts from the vertex of the parabola through a dip and its neighbours.
    fn search_around(&self, dip: usize, deviances: &[Lanes], lane: usize) -> Search {
        let a = |node: usize| self.grid.get(node).map_or(f64::INFINITY, |node| node.a.0[0]);
        let (low, high) = (a(dip.saturating_sub(1)), a(dip + 1));
        let mut start = a(dip);
        if dip > 0 && dip + 1 < deviances.len() {
            let [before, at, after] = [dip - 1, dip, dip + 1].map(|node| deviances[node].0[lane]);
            let shift = 0.5 * (before - after) / (before - 2.0 * at + after);
            start += shift * 0.5 * ((high - low) + shift * (high - 2.0 * start + low));
        }
        Search::new(if start.is_finite() { start.clamp(low, high) } else { a(dip) }, low, high)
    }

    fn deviance(&self, sample: &Sample, profile: &mut Profile, node: &Information) -> Lanes {
        if self.barrier.is_some_and(|barrier| node.a == Lanes::splat(barrier)) {
            return Lanes::splat(f64::INFINITY);
        }
        let quadratic = profile.at_known(sample, node);
        vectorised!({
            let mut deviance = node.log_det_means;
            if self.method.is_restricted() {
                deviance += node.log_det;
            }
            if self.adjustment > 0.0 {
                deviance -= node.a.ln() * 2.0;
            }
            match self.scale_df {
                None => deviance + quadratic,
                Some(df) => {
                    let scale = (quadratic / df).max(Lanes::splat(self.variance_floor) / node.a);
                    deviance + scale.ln() * df + quadratic / scale
                }
            }
        })
    }

    fn refine(
        &self,
        mut searches: [Search; LANES],
        sample: &Sample,
        profile: &mut Profile,
        estimate: &mut Estimate,
        control: Control,
    ) -> Result<()> {
        let mut open = [true; LANES];
        estimate.status = [Status::Failed; LANES];
        for iteration in 0..MOST_ITERATIONS {
            control.check()?;
            let at = Lanes::from_fn(|lane| searches[lane].at);
            let derivatives = profile.derivatives(sample, at, self.method.is_restricted());
            if iteration == 0 {
                estimate.first_beta.copy_from_slice(&profile.beta);
            }
            for lane in 0..LANES {
                let equation = open[lane].then(|| self.equation(&derivatives, at.0[lane], lane));
                let Some(a) =
                    equation.and_then(|equation| searches[lane].step(equation, self.limits))
                else {
                    continue;
                };
                open[lane] = false;
                let step = a - at.0[lane];
                for ((beta, value), slope) in
                    estimate.beta.iter_mut().zip(&profile.beta).zip(&profile.beta_slope)
                {
                    beta.0[lane] = value.0[lane] + step * slope.0[lane];
                }
                let [q0, q1, q2] = derivatives.quadratic.map(|value| value.0[lane]);
                let free_scale =
                    self.scale_df.map_or(1.0, |df| (q0 + step * (q1 + 0.5 * step * q2)) / df);
                let floor_binds = free_scale * a < self.variance_floor;
                estimate.a.0[lane] = a;
                estimate.scale.0[lane] =
                    if floor_binds { self.variance_floor / a } else { free_scale };
                estimate.status[lane] = match (q0 + q1 + free_scale.ln()).is_finite() {
                    false => Status::Failed,
                    true if floor_binds || a <= self.limits.bound => Status::AtBound,
                    true => Status::Interior,
                };
            }
            if open == [false; LANES] {
                break;
            }
        }
        Ok(())
    }

    /// The slope of the deviance, split into its positive and negative parts.
    #[inline]
    fn equation(&self, derivatives: &Derivatives, a: f64, lane: usize) -> Equation {
        let [q0, q1, q2] = [0, 1, 2].map(|order| derivatives.quadratic[order].0[lane]);
        if self.method == Method::FayHerriot {
            return Equation {
                rising: (self.model.groups.between_df as f64, 0.0),
                falling: (q0, q1),
            };
        }
        let [l1, l2] = [0, 1].map(|order| derivatives.log_det[order].0[lane]);
        let (pull, pull_slope) =
            if self.adjustment > 0.0 { (2.0 / a, -2.0 / (a * a)) } else { (0.0, 0.0) };
        match self.scale_df {
            None => Equation { rising: (l1, l2), falling: (pull - q1, pull_slope - q2) },
            Some(df) if q0 * a < df * self.variance_floor => {
                // On the floor, s² = floor / a.
                let floor = self.variance_floor;
                Equation {
                    rising: (l1 + (q0 + a * q1) / floor, l2 + (2.0 * q1 + a * q2) / floor),
                    falling: (df / a + pull, pull_slope - df / (a * a)),
                }
            }
            Some(df) => Equation {
                rising: (l1 * q0, l2 * q0 + l1 * q1),
                falling: (pull * q0 - df * q1, pull_slope * q0 + pull * q1 - df * q2),
            },
        }
    }
}
