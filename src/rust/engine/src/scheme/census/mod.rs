//! Indicators of a census's incomes, from a nested-error model of a sample's (Molina and Rao 2010).
//!
//! Each replicate gives one census, and its indicators are its record. So once the estimates and the
//! replicates are made, the census is needed no more.

mod checked;
mod direct;
mod estimates;
mod evidence;
mod incomes;
mod miss;
mod populations;
mod replicate;
mod tuning;
mod world;

pub use direct::Members;
pub use estimates::Estimates;
pub use evidence::Evidence;
pub use incomes::Incomes;
pub use world::CensusWorld;

use super::linear::summarise;
use super::Normal;
use super::{Bootstrap, Fitted, Predictions, Predictor, Ratio, Rule, Scheme, Summable, Summary};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::model::census::{Census, Indicator, Summariser};
use crate::model::nested::{Nested, TransformFamily, Transformation};
use crate::replicate::{Layout, Replicates};
use crate::transform::Transform;
use checked::Checked;
use rand::Rng;
use rand_distr::StandardNormal;
use std::sync::{Arc, OnceLock};

/// The field of a record that holds each target's draw.
const INDICATORS: &str = "indicators";
/// The stream of the gaps, as a child of the bootstrap's key.
const GAPS: usize = 40;

/// All that does not depend on the sample's incomes. Targets are the groups of the first indicator,
/// then those of the second, and so on.
pub struct Setting {
    pub model: Nested,
    pub offset: Vec<f64>,
    pub family: TransformFamily,
    pub is_empirical: bool,
    /// Whether a unit's value is its mean income given its effect, and not a drawn income.
    pub is_averaged: bool,
    pub indicators: Vec<Indicator>,
    /// The number of units in each group.
    pub units: Vec<f64>,
    pub members: Members,
    /// Each cell's sampled units, if the survey is to check the model.
    pub cell_members: Option<Members>,
    /// The shares of the groups in any larger ones that they will be averaged into.
    pub larger: Option<Rows>,
    /// Without it, the scheme must be given its estimates, and cannot draw replicates.
    pub census: Option<Census>,
}

impl Setting {
    /// A poor unit is typically a quarter below the line. An external indicator may count units too,
    /// on the scale of its `estimates`.
    fn steps(&self, estimates: &[f64]) -> Vec<f64> {
        let of_indicator = |(k, indicator): (usize, &Indicator)| {
            let size = match *indicator {
                _ if self.is_averaged => 0.0,
                Indicator::Poverty(power) => 0.25_f64.powi(power as i32),
                Indicator::External => {
                    let own = estimates.chunks(self.units.len()).nth(k).unwrap_or(&[0.0]);
                    let [least, most] =
                        [f64::min, f64::max].map(|end| own.iter().copied().fold(own[0], end));
                    most - least
                }
                _ => 0.0,
            };
            self.units.iter().map(move |units| units.recip() * size)
        };
        self.indicators.iter().enumerate().flat_map(of_indicator).collect()
    }
}

pub struct Indicators {
    setting: Arc<Setting>,
    incomes: Vec<f64>,
    transformation: Transformation,
    /// The incomes on the model's scale, less their offset.
    z: Vec<f64>,
    /// The least, the median and the greatest income.
    range: [f64; 3],
    /// What one unit adds to each target, or 0 if that is continuous.
    steps: Vec<f64>,
    /// A scheme is used at one value of the parameters.
    checked: OnceLock<Checked>,
}

impl Indicators {
    pub fn new(setting: Arc<Setting>, incomes: Vec<f64>, transformation: Transformation) -> Self {
        let z = incomes.iter().zip(&setting.offset).map(|(&y, o)| transformation.forward(y) - o);
        let mut sorted = incomes.clone();
        sorted.sort_unstable_by(f64::total_cmp);
        let range = [0, sorted.len() / 2, sorted.len() - 1].map(|at| sorted[at]);
        Indicators {
            z: z.collect(),
            steps: setting.steps(&[]),
            setting,
            incomes,
            transformation,
            range,
            checked: OnceLock::new(),
        }
    }

    /// The same sample and census, with the `estimates` that were made at the parameters in use.
    pub fn with_estimates(&self, estimates: Estimates) -> Self {
        let mut scheme = Indicators::new(
            self.setting.clone(),
            self.incomes.clone(),
            self.transformation.clone(),
        );
        scheme.steps = self.setting.steps(&estimates.estimates);
        scheme.checked = Checked::new(&scheme, estimates).into();
        scheme
    }

    /// The estimates that it has been given, or has made.
    pub fn kept(&self) -> Option<&Estimates> {
        self.checked.get().map(|checked| &checked.model)
    }

    fn census(&self) -> &Census {
        self.setting.census.as_ref().expect("the caller keeps the census while it draws")
    }

    fn summariser(&self) -> Summariser<'_> {
        let distances = self.incomes.iter().map(|y| (y - self.range[1]).abs());
        let width = distances.sum::<f64>() / self.incomes.len() as f64;
        Summariser::new(&self.setting.indicators, [self.range[1], width])
    }

    fn estimates(&self, psi: &[f64], control: Control) -> Result<&Checked> {
        if let Some(checked) = self.checked.get() {
            return Ok(checked);
        }
        let model = Estimates::new(self, (psi, &[]), control)?;
        Ok(self.checked.get_or_init(|| Checked::new(self, model)))
    }
}

impl Scheme for Indicators {
    fn target_count(&self) -> usize {
        self.setting.indicators.len() * self.setting.members.group_count()
    }

    fn layout(&self) -> Layout {
        Layout::new(self.setting.model.design().k()).with(INDICATORS, self.target_count())
    }

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit> {
        self.setting.model.unweighted().fit(&self.z, estimator, control)
    }

    fn summary(&self, psi: &[f64], control: Control) -> Result<Summary> {
        summarise(self.setting.model.predictor(), &self.z, psi, control)
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>> {
        Ok(Box::new((self, self.estimates(&fitted.parameters, control)?, fitted.key)))
    }

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a> {
        Box::new(replicate::CensusBootstrap { scheme: self, fitted })
    }

    fn ratio(&self, _: &Estimator) -> Option<Ratio> {
        None
    }

    fn summable(&self) -> Option<&dyn Summable> {
        Some(self)
    }

    fn has_mspe(&self) -> bool {
        false
    }
}

impl Predictions for (&Indicators, &Checked, Key) {
    fn by(&self, rule: Rule, _: Control) -> Result<Box<dyn Predictor + '_>> {
        let (estimates, variances) = self.1.under(rule);
        Ok(Box::new(Normal::new(estimates.to_vec(), variances.to_vec(), |t| self.0.link(t))))
    }

    fn direct(&self, t: usize) -> f64 {
        self.1.model.direct[t]
    }

    fn bagged(&self, replicates: &Replicates, _: Control) -> Result<Vec<f64>> {
        let (count, misses) = (replicates.usable(), self.1.drawer(self.2, replicates.usable()));
        let mean = |t| misses.draws(self.0, replicates, t).iter().sum::<f64>() / count as f64;
        Ok((0..self.0.target_count()).map(mean).collect())
    }

    fn variances(&self, t: usize) -> [f64; 3] {
        [f64::NAN, self.1.variances[t], f64::NAN]
    }
}

impl Summable for Indicators {
    fn link(&self, t: usize) -> Transform {
        let Transformation { family, shift, .. } = self.transformation;
        let is_positive =
            family != TransformFamily::Identity && (shift <= 0.0 || self.range[0] == 0.0);
        let is_positive = is_positive && family != TransformFamily::LogShift;
        match self.setting.indicators[t / self.setting.members.group_count()] {
            Indicator::Poverty(0) => Transform::Logit,
            Indicator::Poverty(_) | Indicator::Gini if is_positive => Transform::Logit,
            Indicator::Poverty(_) => Transform::Log,
            Indicator::External => Transform::Identity,
            _ if is_positive => Transform::Log,
            _ => Transform::Identity,
        }
    }

    fn step(&self, t: usize) -> f64 {
        self.steps[t]
    }

    /// Without the errors of the parameters. A bootstrap interval uses this only as a unit.
    fn variances(
        &self,
        fitted: &Fitted,
        rule: Rule,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<f64>> {
        let estimates = self.estimates(&fitted.parameters, control)?;
        Ok((0..weights.height()).map(|sum| estimates.variance(rule, weights.row(sum))).collect())
    }

    /// Replicates have no direct estimates. Given the data, a benchmark adds the square of its own
    /// move to an area's error, so gaps are drawn with the size of the data's.
    fn gaps(
        &self,
        fitted: &Fitted,
        replicates: &Replicates,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        let own = self.estimates(&fitted.parameters, control)?;
        let draw = |key: Key| {
            let mut stream = key.stream();
            let gap = |sum| weights.dot(sum, &own.model.direct) - weights.dot(sum, &own.estimates);
            (0..weights.height())
                .map(|sum| gap(sum) * stream.sample::<f64, _>(StandardNormal))
                .collect()
        };
        Ok((0..replicates.usable()).map(|b| draw(fitted.key.child(GAPS).child(b))).collect())
    }
}
