//! Prediction intervals of every type, for one fitted response.

use crate::bootstrap::calibrate::{has_one_ratio, positions, Base, Calibration};
use crate::bootstrap::empirical::Empirical;
use crate::bootstrap::joint::{critical_score, miss_rate};
use crate::bootstrap::smooth::{Quantile, Smooth};
use crate::bootstrap::{Centre, Draws, Replay, Replicates, Truth};
use crate::control::Control;
use crate::design::Targets;
use crate::error::Result;
use crate::math::normal::{density, upper_quantile, LARGEST_SCORE};
use crate::model::{Model, Variances};
use crate::predict::{second_order_mspe, Solution};
use crate::transform::Transform;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    EqualTailed,
    Shortest,
    Level2,
    Mspe,
    Cox,
    Direct,
    Synthetic,
}

impl Kind {
    pub fn is_bootstrap(self) -> bool {
        matches!(self, Kind::EqualTailed | Kind::Shortest | Kind::Level2)
    }

    pub fn needs_replicates(self, options: &Options) -> bool {
        self.is_bootstrap() || (options.calibrate > 0 && self != Kind::Direct)
    }

    fn centre(self) -> Centre {
        if matches!(self, Kind::Level2 | Kind::Synthetic) {
            Centre::Synthetic
        } else {
            Centre::Eblup
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub level: f64,
    pub empirical: bool,
    pub simultaneous: bool,
    pub calibrate: usize,
    /// Whether calibration may interpolate from a grid, where the model allows it.
    pub grid: bool,
    /// Whether empirical quantiles get an `mc_se`, which costs a smooth quantile.
    pub empirical_se: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub estimate: f64,
    pub se: f64,
    pub lower: f64,
    pub upper: f64,
    /// NaN if nothing was simulated.
    pub mc_se: f64,
}

/// A fitted response, its targets and, if any interval needs them, its replicates.
pub struct Analysis<'a> {
    pub solution: Solution<'a>,
    pub truth: &'a Truth,
    pub targets: &'a Targets,
    pub variances: Variances,
    pub replicates: Option<&'a Replicates>,
    pub transform: Transform,
}

/// The normal score of an interval's level, and its Monte Carlo error.
type Score = (f64, f64);

impl<'a> Analysis<'a> {
    pub fn new(
        model: &'a dyn Model,
        y: &'a [f64],
        truth: &'a Truth,
        targets: &'a Targets,
        replicates: Option<&'a Replicates>,
        transform: Transform,
        control: Control,
    ) -> Result<Self> {
        let (solution, variances) = (
            Solution::new(model, y, &truth.psi, control)?,
            model.variances(&truth.psi, targets, control)?,
        );
        Ok(Analysis { solution, truth, targets, variances, replicates, transform })
    }

    pub fn replay(&self, centre: Centre, joint: bool) -> Replay<'_> {
        let (model, replicates) =
            (self.solution.model, self.replicates.expect("the caller drew replicates"));
        Replay {
            model,
            truth: self.truth,
            replicates,
            targets: self.targets,
            variances: &self.variances,
            centre,
            joint,
        }
    }

    /// On the model's scale: a target's predictor, and the SD that its pivot is scaled by.
    pub fn location(&self, t: usize, centre: Centre) -> (f64, f64) {
        (self.solution.predict(self.targets, t, centre), self.variances.scale(t, centre))
    }

    /// The conditional mean on the data's scale.
    pub fn estimate(&self, t: usize, centre: Centre) -> f64 {
        let variance =
            if centre == Centre::Eblup { self.variances.g1[t] } else { self.variances.prior[t] };
        self.transform.moments(self.solution.predict(self.targets, t, centre), variance.sqrt()).0
    }

    /// For each kind, the intervals of the targets in the increasing `order`.
    pub fn intervals(
        &self,
        kinds: &[Kind],
        options: &Options,
        order: &[usize],
        control: Control,
    ) -> Result<Vec<Vec<Interval>>> {
        control.reserve("targets", (160 * kinds.len() * order.len()) as f64)?;
        let mut tables = vec![Vec::new(); kinds.len()];
        for centre in [Centre::Eblup, Centre::Synthetic] {
            // These share one pass over the draws.
            let together: Vec<usize> = (0..kinds.len())
                .filter(|&i| kinds[i].is_bootstrap() && kinds[i].centre() == centre)
                .collect();
            if !together.is_empty() {
                let shared: Vec<Kind> = together.iter().map(|&i| kinds[i]).collect();
                self.bootstrap(&shared, options, order, control, |row| {
                    together.iter().zip(row).for_each(|(&i, interval)| tables[i].push(interval))
                })?;
            }
        }
        for (table, &kind) in tables.iter_mut().zip(kinds).filter(|(_, kind)| !kind.is_bootstrap())
        {
            *table = self.normal_theory(kind, options, order, control)?;
        }
        Ok(tables)
    }

    fn calibration(
        &self,
        replay: &Replay,
        order: &[usize],
        base: Base,
        z: f64,
        options: &Options,
        control: Control,
    ) -> Result<Calibration> {
        let use_grid = options.grid && has_one_ratio(replay.model.design(), &self.truth.estimator);
        Calibration::new(replay, order, base, z, options.calibrate, use_grid, control)
    }

    /// Simultaneous normal-theory intervals are Bonferroni's.
    fn normal_theory(
        &self,
        kind: Kind,
        options: &Options,
        order: &[usize],
        control: Control,
    ) -> Result<Vec<Interval>> {
        let (centre, targets) = (kind.centre(), self.targets);
        let z = upper_quantile(
            0.5 * (1.0 - options.level)
                / if options.simultaneous { order.len() as f64 } else { 1.0 },
        );
        let mspe = match kind {
            Kind::Mspe => second_order_mspe(
                self.solution.model,
                &self.truth.psi,
                &self.truth.estimator,
                targets,
                &self.variances,
                control,
            )?,
            Kind::Direct => self.solution.direct_mspe(targets, control)?,
            _ if options.calibrate > 0 => {
                (0..targets.count()).map(|t| self.variances.scale(t, centre).powi(2)).collect()
            }
            Kind::Synthetic => self.variances.prior.clone(),
            _ => self.variances.g1.clone(),
        };
        let interval = |t: usize, (z, z_se): Score| {
            let exact = kind != Kind::Direct && self.variances.is_exact(t, centre);
            let (mean, sd) = match kind {
                Kind::Direct => (self.solution.direct(targets, t), mspe[t].sqrt()),
                _ => (
                    self.solution.predict(targets, t, centre),
                    if exact { 0.0 } else { mspe[t].sqrt() },
                ),
            };
            let estimate = if kind == Kind::Direct {
                self.transform.back(mean)
            } else {
                self.estimate(t, centre)
            };
            let limits = [mean - z * sd, mean + z * sd];
            let mut interval = self.on_data_scale(estimate, (mean, sd), limits, z_se * sd);
            if kind == Kind::Direct {
                // Undoes the delta method, which gave the variance on the model's scale.
                interval.se = sd * self.transform.back_slope(mean);
            }
            interval
        };
        if !kind.needs_replicates(options) {
            return Ok(order.iter().map(|&t| interval(t, (z, f64::NAN))).collect());
        }
        let (replay, position) = (self.replay(centre, false), positions(order));
        let calibration = self.calibration(
            &replay,
            order,
            if kind == Kind::Mspe { Base::Mspe } else { Base::Normal },
            z,
            options,
            control,
        )?;
        replay.map(order, control, |t, draws| {
            interval(t, draws.map_or((z, 0.0), |draws| calibration.score(position(t), draws)))
        })
    }

    /// Hands `sink` each target's intervals of these kinds, which have one centre.
    fn bootstrap(
        &self,
        kinds: &[Kind],
        options: &Options,
        order: &[usize],
        control: Control,
        sink: impl FnMut(Vec<Interval>),
    ) -> Result<()> {
        // B draws cannot reach a simultaneous region's marginal level, so its margins are smooth.
        let (centre, empirical) = (kinds[0].centre(), options.empirical && !options.simultaneous);
        let (replay, alpha, position) =
            (self.replay(centre, empirical), 1.0 - options.level, positions(order));
        let score = if options.simultaneous {
            critical_score(&replay, order, alpha, control)?
        } else {
            (upper_quantile(0.5 * alpha), 0.0)
        };
        let calibration = (options.calibrate > 0)
            .then(|| self.calibration(&replay, order, Base::Bootstrap, score.0, options, control))
            .transpose()?;
        let summary = |t: usize, draws: Option<&Draws>| {
            let (estimate, (mean, scale)) = (self.estimate(t, centre), self.location(t, centre));
            let Some(draws) = draws else {
                return vec![
                    self.on_data_scale(estimate, (mean, 0.0), [mean; 2], 0.0);
                    kinds.len()
                ];
            };
            let (z, z_se) = calibration.as_ref().map_or(score, |calibration| {
                let (z, z_se) = calibration.score(position(t), draws);
                (z.min(LARGEST_SCORE), z_se.hypot(score.1))
            });
            let (alpha, smooth) = (miss_rate(z), Smooth::new(draws));
            let se = draws.corrected_mspe(scale).sqrt();
            let upper = if empirical && !options.empirical_se {
                Quantile::default()
            } else {
                smooth.quantile(z)
            };
            let length = |q: [f64; 2]| {
                self.transform.back(mean + q[1] * scale) - self.transform.back(mean + q[0] * scale)
            };
            let drawn = empirical.then(|| Empirical::new(draws, alpha));
            let own_se = if empirical {
                (0.5 * alpha * (1.0 - 0.5 * alpha) / draws.count as f64).sqrt() / upper.density
            } else {
                upper.se
            };
            let mc_se = own_se.hypot(z_se * density(z) / upper.density) * scale;
            let interval = |&kind: &Kind| {
                let shortest = kind == Kind::Shortest && !options.simultaneous;
                let q = match &drawn {
                    Some(drawn) => {
                        let shifted = drawn.lower_tails(if shortest { alpha } else { 0.0 });
                        let candidates = shifted.chain([0.5 * alpha]).map(|lower| {
                            [drawn.quantile(lower), drawn.quantile(1.0 - alpha + lower)]
                        });
                        least_by(candidates, length)
                    }
                    None if shortest && self.transform != Transform::Identity => {
                        shortest_smooth(&smooth, alpha, length)
                    }
                    // The smooth law is symmetric and unimodal, so equal tails are shortest.
                    None => [-upper.value, upper.value],
                };
                self.on_data_scale(estimate, (mean, se), q.map(|q| mean + q * scale), mc_se)
            };
            kinds.iter().map(interval).collect()
        };
        replay.for_each(order, control, summary, sink)
    }

    fn on_data_scale(
        &self,
        estimate: f64,
        (mean, se): (f64, f64),
        limits: [f64; 2],
        mc_se: f64,
    ) -> Interval {
        let back = |value| self.transform.back(value);
        let moved = limits.map(|limit| 0.5 * (back(limit + mc_se) - back(limit - mc_se)));
        Interval {
            estimate,
            se: self.transform.moments(mean, se).1,
            lower: back(limits[0]),
            upper: back(limits[1]),
            mc_se: if self.transform == Transform::Identity {
                mc_se
            } else {
                moved[0].max(moved[1])
            },
        }
    }
}

fn least_by(
    candidates: impl Iterator<Item = [f64; 2]>,
    length: impl Fn([f64; 2]) -> f64,
) -> [f64; 2] {
    candidates.map(|q| (length(q), q)).min_by(|a, b| a.0.total_cmp(&b.0)).expect("a candidate").1
}

/// A golden-section search over the logit of the lower tail's share of `alpha`.
fn shortest_smooth(smooth: &Smooth, alpha: f64, length: impl Fn([f64; 2]) -> f64) -> [f64; 2] {
    const GOLDEN: f64 = 0.618_033_988_749_895;
    let at = |logit: f64| {
        [-1.0, 1.0].map(|side: f64| {
            side * smooth.quantile(upper_quantile(alpha / (1.0 + (side * logit).exp()))).value
        })
    };
    let (mut near, mut far) = (-12.0, 12.0);
    let mut best = near + GOLDEN * (far - near);
    let mut limits = at(best);
    for _ in 0..18 {
        let rival = near + GOLDEN * (best - near);
        let rival_limits = at(rival);
        if length(rival_limits) < length(limits) {
            (far, best, limits) = (best, rival, rival_limits);
        } else {
            (near, far) = (far, rival);
        }
    }
    least_by([limits, at(0.0)].into_iter(), length)
}
