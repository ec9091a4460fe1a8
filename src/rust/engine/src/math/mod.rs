//! Numerical building blocks with no statistics in them.

#[macro_use]
pub mod simd;
#[macro_use]
pub mod lanes;
#[macro_use]
pub(crate) mod elementary;

pub mod binomial;
pub mod chebyshev;
pub mod columns;
pub mod conjugate;
pub mod curve;
pub mod dense;
pub mod hermite;
pub mod hinges;
pub mod ldl;
pub mod network;
pub mod normal;
pub mod pattern;
pub mod random;
pub mod rows;
pub mod small;
pub mod tall;
