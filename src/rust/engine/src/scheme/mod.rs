//! Kinds of analysis. A scheme says how its data are fitted, how a replicate is simulated and
//! refitted, and how replicates become the law of each target. Inference needs nothing else.

pub mod census;
pub mod counts;
pub mod estimated;
pub mod given;
pub mod laplace;
mod laws;
mod lazy;
pub mod linear;
mod normal;
pub mod rates;
pub mod sums;
pub mod weighted;

pub(crate) use laws::Laws;
use lazy::LazyBlock;
use normal::Normal;

use crate::control::Control;
use crate::error::{Error, Result};
use crate::estimate::{Estimator, Fit, Status};
use crate::law::Law;
use crate::math::lanes::{weighted_sum, Lanes, LANES};
use crate::math::random::Key;
use crate::math::rows::Rows;
use crate::replicate::{Layout, Replicates, Resampler};
use crate::transform::Transform;
use nalgebra::DMatrix;

/// A model with its data and its targets.
pub trait Scheme: Send + Sync {
    fn target_count(&self) -> usize;

    /// The fields of a replicate's record.
    fn layout(&self) -> Layout;

    fn fit(&self, estimator: &Estimator, control: Control) -> Result<Fit>;

    fn summary(&self, parameters: &[f64], control: Control) -> Result<Summary>;

    /// The same under an estimator, if β depends on that.
    fn summary_by(&self, parameters: &[f64], _: &Estimator, control: Control) -> Result<Summary> {
        self.summary(parameters, control)
    }

    fn predictions<'a>(
        &'a self,
        fitted: &'a Fitted,
        control: Control,
    ) -> Result<Box<dyn Predictions + 'a>>;

    fn bootstrap<'a>(&'a self, fitted: &'a Fitted) -> Box<dyn Bootstrap + 'a>;

    /// The one variance ratio that the pivots' laws depend on, if there is just one.
    fn ratio(&self, estimator: &Estimator) -> Option<Ratio>;

    /// `None` if its targets cannot be added up.
    fn summable(&self) -> Option<&dyn Summable> {
        None
    }

    /// Whether [`Rule::Mspe`] has a formula. Otherwise it comes from replicates.
    fn has_mspe(&self) -> bool {
        true
    }

    /// Quick fits to surveys that were drawn from the `fitted` model, eight in each element. Empty
    /// if the scheme has no quicker way than [`Scheme::fit`].
    fn refit_surveys(&self, _: &Fitted, _: &[Vec<f64>], _: Control) -> Result<Vec<Refitted>> {
        Ok(Vec::new())
    }
}

/// Eight fits: the user's β, and each target's estimate and its variance before the data.
pub struct Refitted {
    pub statuses: [Status; LANES],
    pub beta: Vec<Lanes>,
    pub estimates: Vec<Lanes>,
    pub priors: Vec<Lanes>,
}

/// A matrix times eight vectors.
fn times_lanes(matrix: &DMatrix<f64>, vector: &[Lanes]) -> Vec<Lanes> {
    matrix.transpose().column_iter().map(|row| weighted_sum(row.as_slice(), vector)).collect()
}

/// What [`sums`] needs of a scheme. Each row of `weights` is a sum of its targets, on the data's
/// scale.
pub trait Summable: Sync {
    /// The scale on which a target is moved to meet a benchmark, and whose range it lies in.
    fn link(&self, t: usize) -> Transform;

    /// The squares of the sums' units under a rule, by the delta method.
    fn variances(
        &self,
        fitted: &Fitted,
        rule: Rule,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<f64>>;

    /// For each usable replicate, the sums of its direct estimates less its predictions.
    fn gaps(
        &self,
        fitted: &Fitted,
        replicates: &Replicates,
        weights: &Rows,
        control: Control,
    ) -> Result<Vec<Vec<f64>>>;

    /// What one unit of its population adds to target `t`, or 0 if that is continuous.
    fn step(&self, _t: usize) -> f64 {
        0.0
    }

    /// If targets are counted among finite numbers of units, the scheme of their probabilities.
    fn uncounted(&self) -> Option<Box<dyn Scheme>> {
        None
    }

    /// Turns draws of such a probability, which is estimated as `rate`, into draws of target `t`.
    fn count(&self, _t: usize, _rate: f64, _key: Key, _draws: &mut [f64]) {}

    /// `None` if each replicate gives one draw of the targets, through their laws.
    fn repeater(&self) -> Option<&dyn Repeater> {
        None
    }
}

/// A scheme that draws its targets itself. If refits are costly, each then serves many draws.
pub trait Repeater: Sync {
    /// The draws that each replicate will give, where an even number is `wanted`.
    fn repeats(&self, wanted: usize) -> usize {
        wanted
    }

    /// For each sum in `pools`, the draws of each usable replicate in turn.
    fn draw_pools(
        &self,
        fitted: &Fitted,
        replicates: &Replicates,
        pools_and_repeats: (&Rows, usize),
        control: Control,
    ) -> Result<Vec<Vec<f64>>>;
}

/// The law that replicates are drawn from, their random streams, and how they are refitted.
pub struct Fitted {
    pub parameters: Vec<f64>,
    pub estimator: Estimator,
    pub key: Key,
}

/// What a user sees of a fit, beside its variances.
pub struct Summary {
    pub beta: Vec<f64>,
    pub covariance: DMatrix<f64>,
    pub effects: Vec<f64>,
    /// −2 log likelihood. A linear model's is less n log 2π.
    pub deviance: f64,
    /// log det X'Σ⁻¹X, which the restricted likelihood adds.
    pub log_det_information: f64,
}

/// The first parameter, over the one at `denominator` if there is one.
#[derive(Clone, Copy)]
pub struct Ratio {
    pub denominator: Option<usize>,
}

/// What the pivot is centred on and scaled by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Centre {
    /// μ̂_T and σ̂_T of eqs. 3.2 and 3.3.
    Eblup,
    /// The regression alone, and the SD of the random part (eqs. 2.2 and 3.25).
    Synthetic,
}

/// An estimate, and the unit in which its error is measured.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// The bootstrap's pivot.
    Pivot(Centre),
    /// The same with the parameters taken as known, so that its unit may be zero.
    PlugIn(Centre),
    /// The EBLUP, in units of its second-order root mean squared error.
    Mspe,
    /// The direct estimate, in units of its whole error as an estimate of the target.
    Direct,
    /// The same in units of its sampling error alone.
    Sampling,
}

impl Rule {
    pub fn is_direct(self) -> bool {
        matches!(self, Rule::Direct | Rule::Sampling)
    }
}

pub const PIVOT: Rule = Rule::Pivot(Centre::Eblup);

/// What the data say of the targets, at the fitted parameters.
pub trait Predictions: Sync {
    fn by(&self, rule: Rule, control: Control) -> Result<Box<dyn Predictor + '_>>;

    /// The direct estimate, or NaN if there is none.
    fn direct(&self, t: usize) -> f64;

    /// The estimates, averaged over the replicates' parameters.
    fn bagged(&self, replicates: &Replicates, control: Control) -> Result<Vec<f64>>;

    /// On the model's scale: the variance before the data, given them, and from estimating β.
    fn variances(&self, t: usize) -> [f64; 3];
}

/// One [`Rule`]'s map between each target's pivot and its value on the data's scale.
pub trait Predictor: Sync {
    fn estimate(&self, t: usize) -> f64;

    /// Increasing in the pivot, or constant if the data fix the target.
    fn value(&self, t: usize, pivot: f64) -> f64;

    /// The inverse of `value`.
    fn pivot(&self, t: usize, value: f64) -> f64;

    /// The standard error for a [`Law`]'s `mean_square`, or else the rule's own.
    fn se(&self, t: usize, mean_square: Option<f64>) -> f64;

    /// Only ever a short cut: a symmetric law's equal tails are then the shortest.
    fn is_linear(&self) -> bool {
        false
    }
}

/// Which law of the targets is wanted.
#[derive(Clone, Copy)]
pub struct View {
    pub centre: Centre,
    /// Whether each replicate's targets are drawn too, jointly.
    pub joint: bool,
}

/// Is shown the targets of one block, and their laws.
pub type BlockVisitor<'a> = dyn FnMut(&[usize], &dyn Block) -> Result<()> + 'a;

/// The fitted model as the source of replicates. It does not look at the data.
pub trait Bootstrap: Sync {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>>;

    /// Makes the laws of the targets in `order`, in as many blocks as memory needs.
    fn replay(
        &self,
        replicates: &Replicates,
        view: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()>;

    /// Each target's unit under [`Rule::Mspe`] over that of its pivot, for calibration.
    fn mspe_units(&self, _: Control) -> Result<Vec<f64>> {
        Err(Error::NoCalibration)
    }
}

pub trait Block: Sync {
    /// Working memory for one thread.
    fn reader(&self) -> Box<dyn Reader + '_>;
}

pub trait Reader {
    /// The law of the block's `i`-th target. One that the data fix has none.
    fn law(&mut self, i: usize) -> Option<&dyn Law>;
}

/// How data really arise, for a study of coverage.
pub trait World: Sync {
    fn survey<'a>(&'a self, run: usize, control: Control<'a>) -> Survey<'a>;
}

pub struct Survey<'a> {
    /// The response, on the model's scale and less its offset.
    pub y: Vec<f64>,
    /// The targets' true values, on the data's scale.
    pub truth: Vec<f64>,
    /// The size of a random effect, beside which a miss may be mere rounding.
    pub unit: f64,
    /// The seed of this survey's bootstraps.
    pub seed: i64,
    pub samples: Samples<'a>,
}

/// The data that a user would analyse, each with the targets that it is scored on, in order.
pub type Samples<'a> = Box<dyn Iterator<Item = Result<(Box<dyn Scheme>, Vec<usize>)>> + 'a>;
