//! Prediction intervals of every type, for one fitted response.

use super::calibrate::{Base, Calibration};
use super::error::{standard_error, USUAL_SCORE};
use super::joint::critical_score;
use super::{Analysis, Score};
use crate::control::Control;
use crate::error::Result;
use crate::law::{each_side, Drawn, Law, Quantile, Sampled, Side};
use crate::math::normal::{density, upper_quantile, upper_tail, LARGEST_SCORE};
use crate::scheme::{Centre, Predictor, Rule, PIVOT};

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
    fn is_bootstrap(self) -> bool {
        matches!(self, Kind::EqualTailed | Kind::Shortest | Kind::Level2)
    }

    pub fn needs_replicates(self, calibration_rounds: usize, has_mspe: bool) -> bool {
        self.is_bootstrap()
            || (calibration_rounds > 0 && self != Kind::Direct)
            || (!has_mspe && self == Kind::Mspe)
    }

    fn centre(self) -> Centre {
        match self {
            Kind::Level2 | Kind::Synthetic => Centre::Synthetic,
            _ => Centre::Eblup,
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

impl Options {
    /// B draws cannot reach a simultaneous region's marginal level, so its margins are smooth.
    fn uses_order_statistics(&self) -> bool {
        self.empirical && !self.simultaneous
    }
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

/// The lower and upper limits on the pivot's scale, and their Monte Carlo errors.
#[derive(Clone, Copy)]
struct Limits {
    pivots: [f64; 2],
    errors: [f64; 2],
}

impl Limits {
    fn on_data_scale(self, predictor: &dyn Predictor, t: usize, se: f64) -> Interval {
        let value = |pivot| predictor.value(t, pivot);
        let moved = |side: usize| {
            let (pivot, error) = (self.pivots[side], self.errors[side]);
            0.5 * (value(pivot + error) - value(pivot - error))
        };
        Interval {
            estimate: predictor.estimate(t),
            se,
            lower: value(self.pivots[0]),
            upper: value(self.pivots[1]),
            mc_se: moved(0).max(moved(1)),
        }
    }
}

impl Analysis<'_> {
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
                self.read_off_laws(&shared, options, order, control, |row| {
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

    /// Simultaneous normal-theory intervals are Bonferroni's.
    fn normal_theory(
        &self,
        kind: Kind,
        options: &Options,
        order: &[usize],
        control: Control,
    ) -> Result<Vec<Interval>> {
        let (centre, is_calibrated) =
            (kind.centre(), kind.needs_replicates(options.calibrate, true));
        let (rule, base) = match kind {
            Kind::Mspe => (Rule::Mspe, Base::Mspe),
            Kind::Direct => (Rule::Direct, Base::Normal),
            _ if is_calibrated => (Rule::Pivot(centre), Base::Normal),
            _ => (Rule::PlugIn(centre), Base::Normal),
        };
        let predictor = &*self.predictions.by(rule, control)?;
        let statements = if options.simultaneous { order.len() as f64 } else { 1.0 };
        let z = upper_quantile(0.5 * (1.0 - options.level) / statements);
        let interval = |t: usize, [lower, upper]: [Score; 2]| {
            let limits = Limits { pivots: [-lower.z, upper.z], errors: [lower.se, upper.se] };
            limits.on_data_scale(predictor, t, predictor.se(t, None))
        };
        if kind == Kind::Mspe && !self.scheme.has_mspe() {
            return self.simulated_mspe(z, order, control);
        }
        if !is_calibrated {
            return Ok(order
                .iter()
                .map(|&t| interval(t, [Score { z, se: f64::NAN }; 2]))
                .collect());
        }
        let calibration = Calibration::new(self, (base, centre), order, z, options, control)?;
        self.laws(centre, false).map(order, control, |t, law| match law {
            Some(law) => interval(t, each_side(law, |side| calibration.score(t, law, side))),
            None => interval(t, [Score { z, se: 0.0 }; 2]),
        })
    }

    /// The estimate ± `z` roots of the bootstrap's mean squared error.
    fn simulated_mspe(&self, z: f64, order: &[usize], control: Control) -> Result<Vec<Interval>> {
        let predictor = &*self.predictions.by(PIVOT, control)?;
        self.laws(Centre::Eblup, false).map(order, control, |t, law| {
            let pivots = law.map_or(vec![0.0], |law| law.drawn(Drawn::Pivots));
            let moment =
                |power| pivots.iter().map(|p| p.powi(power)).sum::<f64>() / pivots.len() as f64;
            let (square, fourth) = (moment(2), moment(4));
            let error = ((fourth / square - square) / pivots.len() as f64).max(0.0).sqrt() / 2.0;
            let limits =
                Limits { pivots: [-z, z].map(|z| z * square.sqrt()), errors: [z * error; 2] };
            let square = law.map_or(0.0, |law| law.mean_square().plain);
            limits.on_data_scale(predictor, t, predictor.se(t, Some(square)))
        })
    }

    /// Hands `sink` each target's bootstrap intervals of these kinds, which have one centre.
    fn read_off_laws(
        &self,
        kinds: &[Kind],
        options: &Options,
        order: &[usize],
        control: Control,
        sink: impl FnMut(Vec<Interval>),
    ) -> Result<()> {
        let (centre, alpha) = (kinds[0].centre(), 1.0 - options.level);
        let predictor = &*self.predictions.by(Rule::Pivot(centre), control)?;
        let laws = self.laws(centre, options.uses_order_statistics());
        let wanted = match options.simultaneous {
            true => critical_score(&laws, order, alpha, control)?,
            false => Score { z: upper_quantile(0.5 * alpha), se: 0.0 },
        };
        let calibration = (options.calibrate > 0)
            .then(|| {
                Calibration::new(self, (Base::Bootstrap, centre), order, wanted.z, options, control)
            })
            .transpose()?;
        let nominal = |t: usize, law: &dyn Law, side: Side| match &calibration {
            None => wanted,
            Some(calibration) => {
                let Score { z, se } = calibration.score(t, law, side);
                Score { z: z.min(LARGEST_SCORE), se: se.hypot(wanted.se) }
            }
        };
        let is_usual = calibration.is_none()
            && (wanted.z - USUAL_SCORE).abs() < 1e-9
            && (!options.uses_order_statistics() || options.empirical_se);
        let intervals = |t: usize, law: Option<&dyn Law>| {
            let Some(law) = law else {
                let point = Limits { pivots: [0.0; 2], errors: [0.0; 2] };
                return vec![point.on_data_scale(predictor, t, 0.0); kinds.len()];
            };
            let tails = Tails::new(law, options, |side| nominal(t, law, side));
            let distances = is_usual.then(|| tails.sides.map(|tail| tail.distance));
            let se = standard_error(law, predictor, t, distances);
            let interval = |&kind: &Kind| {
                let limits = match kind == Kind::Shortest && !options.simultaneous {
                    true => tails.shortest(predictor, t),
                    false => tails.equal(),
                };
                limits.on_data_scale(predictor, t, se)
            };
            kinds.iter().map(interval).collect()
        };
        laws.for_each(order, control, intervals, sink)
    }
}

/// One side of a target's law, at its nominal score.
#[derive(Clone, Copy)]
struct Tail {
    probability: f64,
    distance: f64,
    error: f64,
}

struct Tails<'a> {
    law: &'a dyn Law,
    sides: [Tail; 2],
    sampled: Option<Sampled>,
}

impl<'a> Tails<'a> {
    fn new(law: &'a dyn Law, options: &Options, nominal: impl Fn(Side) -> Score) -> Self {
        let pivots = options.uses_order_statistics().then(|| law.drawn(Drawn::Pivots));
        let sides = each_side(law, |side| {
            let Score { z, se } = nominal(side);
            let probability = upper_tail(z);
            let smooth = match pivots.is_none() || options.empirical_se {
                true => law.distance(side, z),
                false => Quantile::default(),
            };
            let own_error = pivots.as_ref().map_or(smooth.se, |pivots| {
                (probability * (1.0 - probability) / pivots.len() as f64).sqrt() / smooth.density
            });
            let error = own_error.hypot(se * density(z) / smooth.density);
            Tail { probability, distance: smooth.value, error }
        });
        let alpha = sides[0].probability + sides[1].probability;
        Tails { law, sides, sampled: pivots.map(|pivots| Sampled::new(pivots, alpha)) }
    }

    fn alpha(&self) -> f64 {
        self.sides[0].probability + self.sides[1].probability
    }

    /// The order statistics that leave `lower` of alpha below them.
    fn sampled_at(&self, sampled: &Sampled, lower: f64) -> [f64; 2] {
        [sampled.quantile(lower), sampled.quantile(1.0 - self.alpha() + lower)]
    }

    fn equal(&self) -> Limits {
        let [lower, upper] = self.sides;
        let pivots = match &self.sampled {
            Some(sampled) => self.sampled_at(sampled, lower.probability),
            None => [-lower.distance, upper.distance],
        };
        Limits { pivots, errors: [lower.error, upper.error] }
    }

    fn shortest(&self, predictor: &dyn Predictor, t: usize) -> Limits {
        let length =
            |pivots: [f64; 2]| predictor.value(t, pivots[1]) - predictor.value(t, pivots[0]);
        let equal = self.equal();
        let pivots = match &self.sampled {
            Some(sampled) => {
                let shifted =
                    sampled.lower_tails(self.alpha()).map(|lower| self.sampled_at(sampled, lower));
                least_by(shifted.chain([equal.pivots]), length)
            }
            None if self.law.is_symmetric() && predictor.is_linear() => equal.pivots,
            None => shortest_smooth(self.law, self.alpha(), length),
        };
        Limits { pivots, ..equal }
    }
}

fn least_by(
    candidates: impl Iterator<Item = [f64; 2]>,
    length: impl Fn([f64; 2]) -> f64,
) -> [f64; 2] {
    candidates.map(|q| (length(q), q)).min_by(|a, b| a.0.total_cmp(&b.0)).expect("a candidate").1
}

/// A golden-section search over the logit of the lower tail's share of `alpha`.
fn shortest_smooth(law: &dyn Law, alpha: f64, length: impl Fn([f64; 2]) -> f64) -> [f64; 2] {
    const GOLDEN: f64 = 0.618_033_988_749_895;
    let at = |logit: f64| {
        [Side::Lower, Side::Upper].map(|side| {
            let tail = alpha / (1.0 + (side.sign() * logit).exp());
            side.sign() * law.distance(side, upper_quantile(tail)).value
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

#[cfg(test)]
mod tests {
    use super::super::toy::{analyse, options, Toy};
    use super::*;

    fn intervals(kind: Kind, options: Options) -> Vec<Interval> {
        let run = |analysis: &Analysis, control: Control| {
            analysis.intervals(&[kind], &options, &[0, 1], control)
        };
        analyse(Toy { targets: 2, ..Toy::default() }, 40_000, run).unwrap().remove(0)
    }

    #[test]
    fn each_limit_comes_from_its_own_tail() {
        let (toy, z) = (Toy::default(), upper_quantile(0.025));
        let smooth = intervals(Kind::EqualTailed, options())[0];
        assert!((smooth.lower + toy.lower * z).abs() < 1e-9);
        assert!((smooth.upper - toy.upper * z).abs() < 1e-9);
        // The larger of the two sides' errors is reported.
        let drawn = intervals(Kind::EqualTailed, Options { empirical: true, ..options() })[0];
        let error = toy.upper * (0.025_f64 * 0.975 / 40_000.0).sqrt() / density(z);
        assert!((drawn.mc_se / error - 1.0).abs() < 1e-9);
        assert!(
            (drawn.lower - smooth.lower).abs().max((drawn.upper - smooth.upper).abs())
                < 3.5 * error
        );
    }

    #[test]
    fn the_shortest_interval_of_a_skewed_law_has_equal_densities_at_its_ends() {
        let (toy, shortest) = (Toy::default(), intervals(Kind::Shortest, options())[0]);
        let (low, high) = (-shortest.lower / toy.lower, shortest.upper / toy.upper);
        assert!((upper_tail(low) + upper_tail(high) - 0.05).abs() < 1e-9);
        assert!((density(low) / toy.lower / (density(high) / toy.upper) - 1.0).abs() < 0.01);
    }

    #[test]
    fn simultaneous_normal_intervals_are_bonferronis() {
        let interval = intervals(Kind::Cox, Options { simultaneous: true, ..options() })[1];
        assert!((interval.upper - upper_quantile(0.0125)).abs() < 1e-12 && interval.mc_se.is_nan());
    }
}
