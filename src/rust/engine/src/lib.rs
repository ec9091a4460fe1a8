//! Parametric bootstrap prediction intervals for the linear mixed model
//! Y = Xβ + Zv + e (Chatterjee, Lahiri and Li, 2008).
//!
//! Data flow one way: [`design`] → [`model`] (fit) → [`bootstrap`] (replicates,
//! then each target's distribution) → [`interval`]. The crate knows nothing of R.

#![forbid(unsafe_code)]

#[macro_use]
pub mod math;

pub mod bootstrap;
pub mod control;
pub mod coverage;
pub mod design;
mod distribution;
pub mod error;
pub mod estimate;
pub mod interval;
pub mod model;
pub mod predict;
pub mod transform;

pub use nalgebra::DMatrix;
