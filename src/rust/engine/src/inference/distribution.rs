//! Uses of the bootstrap distribution other than intervals.

use super::error::standard_error;
use super::joint::{step_down, Sides};
use super::Analysis;
use crate::control::Control;
use crate::error::Result;
use crate::law::{Drawn, Law, Sampled, Side};
use crate::math::normal::upper_quantile;
use crate::scheme::{Centre, PIVOT};

impl Analysis<'_> {
    fn map_all<T: Send>(
        &self,
        joint: bool,
        control: Control,
        summary: impl Fn(usize, Option<&dyn Law>) -> T + Sync,
    ) -> Result<Vec<T>> {
        self.laws(Centre::Eblup, joint).map(&self.all_targets(), control, summary)
    }

    pub fn estimates(&self, control: Control) -> Result<Vec<f64>> {
        let predictor = self.predictions.by(PIVOT, control)?;
        Ok((0..self.scheme.target_count()).map(|t| predictor.estimate(t)).collect())
    }

    pub fn bagged(&self, control: Control) -> Result<Vec<f64>> {
        self.predictions.bagged(self.laws(Centre::Eblup, false).replicates, control)
    }

    /// Each target's predictive quantiles, on the data's scale.
    pub fn quantiles(
        &self,
        probabilities: &[f64],
        empirical: bool,
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        let cells = (2 + probabilities.len()) * self.scheme.target_count();
        control.reserve("targets", 24.0 * cells as f64)?;
        let predictor = self.predictions.by(PIVOT, control)?;
        self.map_all(empirical, control, |t, law| {
            let sampled =
                law.filter(|_| empirical).map(|law| Sampled::new(law.drawn(Drawn::Pivots), 0.5));
            let pivot = |p: f64| match (law, &sampled) {
                (None, _) => 0.0,
                (_, Some(sampled)) => sampled.quantile(p),
                (Some(law), None) => {
                    let side = if p < 0.5 { Side::Lower } else { Side::Upper };
                    side.sign() * law.distance(side, upper_quantile(p).abs()).value
                }
            };
            probabilities.iter().map(|&p| predictor.value(t, pivot(p))).collect()
        })
    }

    /// The bootstrap MSPE on the data's scale, plain and corrected for its bias.
    pub fn mspe(&self, control: Control) -> Result<Vec<[f64; 2]>> {
        let predictor = self.predictions.by(PIVOT, control)?;
        self.map_all(false, control, |t, law| {
            let Some(law) = law else { return [0.0; 2] };
            let plain = predictor.se(t, Some(law.mean_square().plain));
            [plain, standard_error(law, &*predictor, t, None)].map(|se| se * se)
        })
    }

    /// The joint draws, target after target. With no `what`, they are of the targets' own values.
    pub fn joint_draws(
        &self,
        what: Option<Drawn>,
        order: &[usize],
        control: Control,
    ) -> Result<Vec<f64>> {
        let laws = self.laws(Centre::Eblup, true);
        let count = laws.replicates.usable();
        control.reserve("draws", 16.0 * count as f64 * order.len() as f64)?;
        let predictor = self.predictions.by(PIVOT, control)?;
        let column = |t: usize, law: Option<&dyn Law>| match (law, what) {
            (Some(law), Some(what)) => law.drawn(what),
            (Some(law), None) => {
                law.drawn(Drawn::Pivots).iter().map(|&q| predictor.value(t, q)).collect()
            }
            (None, Some(_)) => vec![0.0; count],
            (None, None) => vec![predictor.estimate(t); count],
        };
        let mut out = Vec::with_capacity(count * order.len());
        laws.for_each(order, control, column, |column| out.extend(column))?;
        Ok(out)
    }

    /// Each target's statistic, which is minus the pivot that its null implies, and its p-value.
    /// `sides` are the pivot's: a target above its null makes that pivot low.
    pub fn test(
        &self,
        nulls: &[f64],
        sides: Sides,
        empirical: bool,
        max_t: bool,
        control: Control,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let predictor = self.predictions.by(PIVOT, control)?;
        let tests = self.map_all(empirical, control, |t, law| {
            let pivot = predictor.pivot(t, nulls[t]);
            let p = match law {
                Some(law) => p_value(law, pivot, sides, empirical),
                None => f64::from(sides.orient(pivot) <= 0.0),
            };
            (-pivot, p)
        })?;
        let (statistics, mut p_values): (Vec<f64>, Vec<f64>) = tests.into_iter().unzip();
        if max_t {
            p_values = step_down(&self.laws(Centre::Eblup, true), &p_values, sides, control)?;
        }
        Ok((statistics, p_values))
    }
}

fn p_value(law: &dyn Law, pivot: f64, sides: Sides, empirical: bool) -> f64 {
    let pivots = empirical.then(|| law.drawn(Drawn::Pivots));
    let beyond = |side: Side| match &pivots {
        Some(pivots) => Sampled::tail(pivots, side, side.sign() * pivot),
        None => law.tail(side, side.sign() * pivot),
    };
    match sides {
        Sides::One(side) => beyond(side).min(1.0),
        Sides::Both => {
            let own = if pivot > 0.0 { Side::Upper } else { Side::Lower };
            let other = if law.is_symmetric() { 0.5 } else { beyond(own.other()) };
            (2.0 * beyond(own).min(other)).min(1.0)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::toy::{analyse, Toy};
    use super::*;

    #[test]
    fn p_values_invert_the_quantiles_of_a_skewed_law() {
        let toy = Toy { targets: 2, ..Toy::default() };
        let p_values = analyse(toy, 8, |analysis, control| {
            let limits = &analysis.quantiles(&[0.01, 0.9], false, control)?[0];
            let test = |sides| Ok(analysis.test(limits, sides, false, false, control)?.1);
            Ok([test(Sides::Both)?, test(Sides::One(Side::Lower))?].concat())
        });
        for (found, expected) in p_values.unwrap().iter().zip([0.02, 0.2, 0.01, 0.9]) {
            assert!((found - expected).abs() < 1e-9);
        }
    }
}
