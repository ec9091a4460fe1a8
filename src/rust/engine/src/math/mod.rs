//! Numerical building blocks with no statistics in them.

#[macro_use]
pub mod simd;

pub mod chebyshev;
pub mod lanes;
pub mod ldl;
pub mod normal;
pub mod pattern;
pub mod random;
pub mod rows;
pub mod small;
