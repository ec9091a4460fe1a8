//! The sums' estimates, and their units by the delta method.

use super::benchmark::Sharing;
use super::{Plan, Sums};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::math::rows::Rows;
use crate::replicate::Replicates;
use crate::scheme::{Fitted, Normal, Predictions, Predictor, Rule, PIVOT};
use crate::transform::Transform;

pub struct Areas<'a> {
    scheme: &'a Sums,
    fitted: &'a Fitted,
    cells: Box<dyn Predictions + 'a>,
    /// The sums' direct estimates.
    direct: Vec<f64>,
    /// The areas' estimates before the benchmark, and after.
    pub plain: Vec<f64>,
    estimates: Vec<f64>,
    pub benchmark: Option<(Sharing<'a>, Vec<f64>)>,
    /// The sums under the bootstrap's rule.
    pub sums: Normal,
}

impl<'a> Areas<'a> {
    pub fn new(scheme: &'a Sums, fitted: &'a Fitted, control: Control) -> Result<Self> {
        let (plan, parts) = (&*scheme.plan, scheme.parts());
        let cells = scheme.cells.predictions(fitted, control)?;
        let (all, predictor) = (0..plan.pool.width(), cells.by(PIVOT, control)?);
        let plain =
            plan.pool.times(&all.clone().map(|t| predictor.estimate(t)).collect::<Vec<_>>());
        drop(predictor);
        let direct = plan.pool.times(&all.map(|t| cells.direct(t)).collect::<Vec<_>>());
        let benchmark = (plan.benchmark.as_ref())
            .map(|benchmark| {
                let variances = parts.variances(fitted, PIVOT, &plan.pool, control)?;
                let count = benchmark.weights.height();
                let mut figures = scheme.figures.clone().unwrap_or_else(|| vec![0.0; count]);
                if let Some(weights) = benchmark.direct_weights().filter(|_| scheme.adds_direct) {
                    (0..count).for_each(|group| figures[group] += weights.dot(group, &direct));
                }
                let link = |area| scheme.link(area);
                Ok((Sharing::new(benchmark, link, &plain, &variances)?, figures))
            })
            .transpose()?;
        let direct = plan.direct.as_ref().map_or(plan.add_up(&direct), |own| own.values.clone());
        let (estimates, sums) = (Vec::new(), Normal::default());
        let mut areas = Areas { scheme, fitted, cells, direct, plain, estimates, benchmark, sums };
        areas.estimates = areas.benchmarked(areas.plain.clone())?;
        let mut variances = areas.variances_of(&plan.sums, PIVOT, control)?;
        if let Some(means) = &plan.means {
            // A bootstrap interval uses these only as units.
            [variances, _] = means.independent(&variances);
        }
        areas.sums = areas.normal(plan.add_up(&areas.estimates), variances);
        Ok(areas)
    }

    fn benchmarked(&self, mut values: Vec<f64>) -> Result<Vec<f64>> {
        let missed = self
            .benchmark
            .as_ref()
            .and_then(|(sharing, figures)| sharing.meet(figures, &mut values));
        missed.map_or(Ok(values), |group| Err(Error::OutOfReach { group }))
    }

    fn variances_of(&self, sums: &Rows, rule: Rule, control: Control) -> Result<Vec<f64>> {
        let weights = sums.checked_product(&self.scheme.plan.pool, control)?;
        self.scheme.parts().variances(self.fitted, rule, &weights, control)
    }

    /// The targets' variances, from a function that gives those of any sums of areas.
    fn of_targets(
        &self,
        control: Control,
        of_sums: &dyn Fn(&Rows) -> Result<Vec<f64>>,
    ) -> Result<Vec<f64>> {
        let Plan { sums, means, .. } = &*self.scheme.plan;
        match means {
            Some(means) => means.written_out(sums, control, of_sums),
            None => of_sums(sums),
        }
    }

    /// Direct estimates are mostly independent, which the variances of their means show.
    fn direct_variances(&self, rule: Rule, control: Control) -> Result<Vec<f64>> {
        let plan = &self.scheme.plan;
        let of_sums = |sums: &Rows| self.variances_of(sums, rule, control);
        if let (Some(means), Rule::Sampling) = (&plan.means, rule) {
            let [variances, of_means] = means.independent(&of_sums(&plan.sums)?);
            let differs = |(a, b): (&f64, f64)| (a - b).abs() > 1e-10 * b;
            if !of_means.iter().zip(of_sums(&means.weights)?).any(differs) {
                return Ok(variances);
            }
        }
        self.of_targets(control, &of_sums)
    }

    fn normal(&self, estimates: Vec<f64>, variances: Vec<f64>) -> Normal {
        let plan = &self.scheme.plan;
        let range = |t: usize| match plan.sums.row(t).next() {
            Some((area, _)) if plan.are_means => self.scheme.link(area),
            _ => Transform::Identity,
        };
        Normal::new(estimates, variances, range)
    }

    /// An outside figure takes its share of the group's error away, and adds its own. The survey's
    /// own adds the square of the move, which is the error's mean given the data.
    fn benchmarked_variances(&self, sums: &Rows, rule: Rule, control: Control) -> Result<Vec<f64>> {
        let outside = self
            .benchmark
            .as_ref()
            .filter(|(sharing, _)| sharing.benchmark.direct_weights().is_none())
            .and_then(|(sharing, _)| Some((sharing, sharing.benchmark.outside.as_ref()?)));
        let Some((sharing, figures)) = outside else {
            let moves = sums.times(&self.estimates).into_iter().zip(sums.times(&self.plain));
            let variances = self.variances_of(sums, rule, control)?.into_iter();
            return Ok(variances
                .zip(moves)
                .map(|(v, (to, from))| v + (to - from).powi(2))
                .collect());
        };
        let shares = sums.checked_product(&sharing.shares, control)?;
        let errors = sums.plus(-1.0, &shares.checked_product(&sharing.benchmark.weights, control)?);
        let mut variances = self.variances_of(&errors, rule, control)?;
        for (t, group, share) in shares.triplets() {
            variances[t] += share * share * figures.variances[group];
        }
        Ok(variances)
    }
}

impl Predictions for Areas<'_> {
    fn by(&self, rule: Rule, control: Control) -> Result<Box<dyn Predictor + '_>> {
        Ok(Box::new(match rule {
            Rule::Pivot(_) => self.sums.clone(),
            Rule::Direct | Rule::Sampling => match &self.scheme.plan.direct {
                Some(own) => {
                    Normal::new(own.values.clone(), own.variances.clone(), |t| self.sums.range(t))
                }
                None => self.normal(self.direct.clone(), self.direct_variances(rule, control)?),
            },
            Rule::PlugIn(_) | Rule::Mspe => {
                let of_sums = |sums: &Rows| self.benchmarked_variances(sums, rule, control);
                self.normal(self.sums.estimates.clone(), self.of_targets(control, &of_sums)?)
            }
        }))
    }

    fn direct(&self, t: usize) -> f64 {
        self.direct[t]
    }

    fn bagged(&self, replicates: &Replicates, control: Control) -> Result<Vec<f64>> {
        let (plan, cells) = (&self.scheme.plan, self.cells.bagged(replicates, control)?);
        Ok(plan.add_up(&self.benchmarked(plan.pool.times(&cells))?))
    }

    /// A sum has no model's scale. Its variance given the data is on the data's.
    fn variances(&self, t: usize) -> [f64; 3] {
        [f64::NAN, self.sums.units[t].powi(2), f64::NAN]
    }
}
