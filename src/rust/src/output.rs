//! Results and failures on their way to R.

use extendr_api::prelude::*;
use pbsae_engine::control::try_memory;
use pbsae_engine::design::DesignRows;
use pbsae_engine::error::Error as EngineError;
use pbsae_engine::replicate::Replicates;
use pbsae_engine::scheme::{census::Indicators, Scheme};
use std::any::Any;
use std::sync::Arc;

pub type Outcome<T> = std::result::Result<T, Failure>;

/// What R holds between the tasks of one call. It is never saved.
#[derive(Clone)]
pub enum Handle {
    Design(Arc<DesignRows>),
    Scheme(Arc<dyn Scheme>),
    /// The scheme of the targets, and the indicators that they are made of.
    Census(Arc<dyn Scheme>, Arc<Indicators>),
    Replicates(Arc<Replicates>),
    Released,
}

pub enum Value {
    Numbers(Vec<f64>),
    Flags(Vec<bool>),
    List(Vec<(&'static str, Value)>),
    Handle(Handle),
}

impl Value {
    pub fn numbers(values: impl IntoIterator<Item = f64>) -> Self {
        Value::Numbers(values.into_iter().collect())
    }

    pub fn counts(values: impl IntoIterator<Item = usize>) -> Self {
        Value::numbers(values.into_iter().map(|count| count as f64))
    }

    /// As R's `sparse_rows()` makes them.
    pub fn rows(rows: &pbsae_engine::math::rows::Rows) -> Self {
        let ends = (0..rows.height()).scan(0, |end, i| {
            *end += rows.row(i).len();
            Some(*end)
        });
        Value::List(vec![
            ("starts", Value::counts([0].into_iter().chain(ends))),
            ("columns", Value::counts(rows.triplets().map(|entry| entry.1 + 1))),
            ("values", Value::numbers(rows.triplets().map(|entry| entry.2))),
            ("width", Value::counts([rows.width()])),
        ])
    }

    pub fn flags(values: impl IntoIterator<Item = bool>) -> Self {
        Value::Flags(values.into_iter().collect())
    }

    pub fn into_r(self) -> Outcome<Robj> {
        Ok(match self {
            Value::Numbers(numbers) => {
                try_memory("results", 8.0 * numbers.len() as f64)?;
                numbers.into()
            }
            Value::Flags(flags) => {
                try_memory("results", 4.0 * flags.len() as f64)?;
                flags.into()
            }
            Value::Handle(handle) => ExternalPtr::new(handle).into(),
            Value::List(fields) => {
                let pairs = fields.into_iter().map(|(name, value)| Ok((name, value.into_r()?)));
                List::from_pairs(pairs.collect::<Outcome<Vec<_>>>()?).into()
            }
        })
    }
}

pub enum Failure {
    Engine(EngineError),
    /// A fault in this package, not in the user's input.
    Internal(String),
}

impl From<EngineError> for Failure {
    fn from(error: EngineError) -> Self {
        Failure::Engine(error)
    }
}

impl Failure {
    pub fn from_panic(panic: Box<dyn Any + Send>) -> Self {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        Failure::Internal(text.unwrap_or("unknown panic").to_string())
    }

    pub fn into_r(self) -> Robj {
        let error = match self {
            Failure::Internal(text) => return list!(failure = "internal", text = text).into(),
            Failure::Engine(error) => error,
        };
        match error {
            EngineError::Cancelled => list!(failure = "internal", text = "cancelled"),
            EngineError::TooLarge { what, bytes } => {
                list!(failure = "too_large", what = what, bytes = bytes)
            }
            EngineError::NoMemory { what, bytes } => {
                list!(failure = "no_memory", what = what, bytes = bytes)
            }
            EngineError::Unidentifiable { term } => {
                list!(failure = "unidentifiable", term = term as f64 + 1.0)
            }
            EngineError::NotConverged => list!(failure = "not_converged"),
            EngineError::Separated => list!(failure = "separated"),
            EngineError::NothingToAdjust { group } => {
                list!(failure = "nothing_to_adjust", group = group as f64 + 1.0)
            }
            EngineError::OutOfReach { group } => {
                list!(failure = "out_of_reach", group = group as f64 + 1.0)
            }
            EngineError::Overflow => list!(failure = "overflow"),
            EngineError::NoCalibration => list!(failure = "no_calibration"),
            EngineError::NeedsOneRatio => list!(failure = "needs_one_ratio"),
            EngineError::TooManyFailures { failed, count } => {
                list!(failure = "replicates", failed = failed as f64, count = count as f64)
            }
        }
        .into()
    }
}
