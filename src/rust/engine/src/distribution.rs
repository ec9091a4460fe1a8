//! Uses of the bootstrap distribution other than intervals.

use crate::bootstrap::empirical::Empirical;
use crate::bootstrap::joint::{step_down, Sides};
use crate::bootstrap::smooth::Smooth;
use crate::bootstrap::{Centre, Draws};
use crate::control::Control;
use crate::error::Result;
use crate::interval::Analysis;
use crate::math::normal::upper_quantile;

impl Analysis<'_> {
    fn map_all<T: Send>(
        &self,
        joint: bool,
        control: Control,
        summary: impl Fn(usize, Option<&Draws>) -> T + Sync,
    ) -> Result<Vec<T>> {
        self.replay(Centre::Eblup, joint).map(
            &(0..self.targets.count()).collect::<Vec<_>>(),
            control,
            summary,
        )
    }

    /// Each target's predictive quantiles, on the data's scale.
    pub fn quantiles(
        &self,
        probabilities: &[f64],
        empirical: bool,
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        control
            .reserve("targets", 24.0 * ((2 + probabilities.len()) * self.targets.count()) as f64)?;
        self.map_all(empirical, control, |t, draws| {
            let (mean, scale) = self.location(t, Centre::Eblup);
            let drawn = draws.filter(|_| empirical).map(|draws| Empirical::new(draws, 0.5));
            let pivot = |p: f64| match (draws, &drawn) {
                (None, _) => 0.0,
                (_, Some(drawn)) => drawn.quantile(p),
                (Some(draws), None) => Smooth::new(draws).quantile(-upper_quantile(p)).value,
            };
            probabilities.iter().map(|&p| self.transform.back(mean + pivot(p) * scale)).collect()
        })
    }

    /// The bootstrap MSPE, plain and corrected for its bias.
    pub fn mspe(&self, control: Control) -> Result<Vec<[f64; 2]>> {
        self.map_all(false, control, |t, draws| {
            let Some(draws) = draws else { return [0.0; 2] };
            let (mean, scale) = self.location(t, Centre::Eblup);
            [draws.mspe(), draws.corrected_mspe(scale)]
                .map(|variance| self.transform.moments(mean, variance.sqrt()).1.powi(2))
        })
    }

    /// The joint draws of the pivot or of the error, target after target, on the model's scale.
    pub fn joint_draws(
        &self,
        studentise: bool,
        order: &[usize],
        control: Control,
    ) -> Result<Vec<f64>> {
        let replay = self.replay(Centre::Eblup, true);
        let count = replay.replicates.count() - replay.replicates.failures();
        control.reserve("draws", 16.0 * count as f64 * order.len() as f64)?;
        let column = |_, draws: Option<&Draws>| match draws {
            None => vec![0.0; count],
            Some(draws) if studentise => draws.pivots().collect(),
            Some(draws) => draws.error[..count].to_vec(),
        };
        let mut out = Vec::with_capacity(count * order.len());
        replay.for_each(order, control, column, |column| out.extend(column))?;
        Ok(out)
    }

    /// Each target's (μ̂ − null) / σ̂, and its p-value. `nulls` are on the model's scale, and
    /// `sides` are the pivot's: a target above its null makes (null − μ̂) / σ̂ low.
    pub fn test(
        &self,
        nulls: &[f64],
        sides: Sides,
        empirical: bool,
        max_t: bool,
        control: Control,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let tests = self.map_all(empirical, control, |t, draws| {
            let (mean, scale) = self.location(t, Centre::Eblup);
            let distance = nulls[t] - mean;
            let Some(draws) = draws else {
                let differs = distance.abs() > 1e-12 * mean.abs();
                return if differs {
                    (-distance * f64::INFINITY, f64::from(sides.orient(distance) < 0.0))
                } else {
                    (0.0, 1.0)
                };
            };
            let pivot = distance / scale;
            let beyond = |side: Sides| match empirical {
                true => {
                    (1 + draws
                        .pivots()
                        .filter(|&drawn| side.orient(drawn) >= side.orient(pivot))
                        .count()) as f64
                        / (1 + draws.count) as f64
                }
                false => {
                    Smooth::new(draws).tail(side.orient(pivot).clamp(-1e100, 1e100)).derivatives[0]
                }
            };
            let tail = if sides == Sides::Both {
                beyond(if pivot > 0.0 { Sides::Upper } else { Sides::Lower })
            } else {
                beyond(sides)
            };
            (-pivot, (sides.count() * tail).min(1.0))
        })?;
        let (statistics, mut p_values): (Vec<f64>, Vec<f64>) = tests.into_iter().unzip();
        if max_t {
            p_values = step_down(&self.replay(Centre::Eblup, true), &p_values, sides, control)?;
        }
        Ok((statistics, p_values))
    }
}
