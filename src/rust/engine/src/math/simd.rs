//! Chooses vector instructions at run time.
//!
//! Kernels are plain arithmetic on [`Lanes`](super::lanes::Lanes), compiled once
//! for each instruction set. None fuses a multiply with an add, so a
//! kernel gives the same bits with each.

use pulp::Arch;
use std::sync::OnceLock;

/// The best instruction set here, or the portable one if `PBSAE_SIMD=off`.
#[inline]
pub fn arch() -> Arch {
    static ARCH: OnceLock<Arch> = OnceLock::new();
    *ARCH.get_or_init(|| match std::env::var("PBSAE_SIMD").as_deref() {
        Ok("off") => Arch::Scalar,
        _ => Arch::new(),
    })
}

pub fn is_vectorised() -> bool {
    !matches!(arch(), Arch::Scalar)
}

/// The `FnOnce` bound matters: other closures are called through a shim that is not inlined.
#[inline(always)]
pub fn dispatch<T>(kernel: impl FnOnce() -> T) -> T {
    arch().dispatch(kernel)
}

/// Runs the body with the chosen instructions. What it calls must be `#[inline(always)]`.
macro_rules! vectorised {
    ($body:expr) => {
        $crate::math::simd::dispatch(
            #[inline(always)]
            || $body,
        )
    };
}
