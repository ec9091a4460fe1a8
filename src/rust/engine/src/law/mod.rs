//! The bootstrap distribution of one target's pivot.
//!
//! A pivot is any increasing function of the target whose law changes little with the parameters.
//! Probabilities are given as normal scores, which keep their precision far into either tail.

mod knots;
mod moments;
mod ranked;
mod repeated;
mod sampled;
mod scores;
mod skewed;
mod smooth;

pub use knots::Knots;
pub use ranked::{Ranked, Scaling};
pub use repeated::Repeated;
pub use sampled::Sampled;
pub use skewed::Skewed;
pub use smooth::Draws;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Lower,
    Upper,
}

impl Side {
    pub fn sign(self) -> f64 {
        match self {
            Side::Lower => -1.0,
            Side::Upper => 1.0,
        }
    }

    pub fn other(self) -> Side {
        match self {
            Side::Lower => Side::Upper,
            Side::Upper => Side::Lower,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Quantile {
    pub value: f64,
    /// Its Monte Carlo standard error.
    pub se: f64,
    /// The law's density there.
    pub density: f64,
}

/// The mean squared error of the predictor, in its scheme's own units.
#[derive(Clone, Copy)]
pub struct MeanSquare {
    pub plain: f64,
    pub bias_corrected: f64,
    /// The replicates' mean σ̂² over the data's.
    pub inflation: f64,
}

impl MeanSquare {
    /// The correction is for the bias of σ̂² (Butar and Lahiri 2003), from its `fitted` value and its
    /// mean when `refitted`. A negative one acts as a factor, so that the result stays positive
    /// (Hall and Maiti 2006).
    fn new(plain: f64, fitted: f64, refitted: f64) -> Self {
        let correction = fitted - refitted;
        let bias_corrected =
            if correction >= 0.0 { plain + correction } else { plain * (correction / plain).exp() };
        MeanSquare { plain, bias_corrected, inflation: refitted / fitted }
    }
}

/// Lengths are measured outwards on their own side: a lower limit of −2 is at a distance of 2.
pub trait Law {
    /// The distance with as much probability beyond it as the normal law has beyond `z`.
    fn distance(&self, side: Side, z: f64) -> Quantile;

    /// The probability beyond a distance.
    fn tail(&self, side: Side, distance: f64) -> f64;

    /// As `distance`, for the factor by which to stretch a distance that each replicate has of its
    /// own. This is what calibration solves for.
    fn stretch(&self, side: Side, distances: &[f64], z: f64) -> Quantile;

    fn mean_square(&self) -> MeanSquare;

    /// The replicates' own values, which belong together across targets if the replay is joint.
    fn drawn(&self, what: Drawn) -> Vec<f64>;

    /// Only ever a short cut: both sides then need computing once.
    fn is_symmetric(&self) -> bool {
        false
    }

    /// Whether its far tails are only carried on from its draws, so that Bonferroni's bound on them
    /// is no bound.
    fn is_extrapolated(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub enum Drawn {
    Errors,
    Pivots,
    /// The pivots as normal scores of this law, accurate up to about this size.
    Scores(f64),
}

/// `value` on the lower side, then on the upper.
pub fn each_side<T: Clone>(law: &dyn Law, value: impl Fn(Side) -> T) -> [T; 2] {
    let upper = value(Side::Upper);
    [if law.is_symmetric() { upper.clone() } else { value(Side::Lower) }, upper]
}
