//! Failures, as data: the caller words them.

#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    Cancelled,
    /// The request exceeds the caller's memory limit.
    TooLarge {
        what: &'static str,
        bytes: f64,
    },
    /// The system refused memory or a thread.
    NoMemory {
        what: &'static str,
        bytes: f64,
    },
    /// The fixed effects absorb this random term.
    Unidentifiable {
        term: usize,
    },
    /// The likelihood has no maximum that can be found.
    NotConverged,
    /// Counts whose likelihood rises without end, as a coefficient or the variance grows.
    Separated,
    /// A target lies so far from the data that its law cannot be computed.
    Overflow,
    /// No area of this benchmark's group has an estimate that could move.
    NothingToAdjust {
        group: usize,
    },
    /// No estimates within their range have this group's figure as their mean.
    OutOfReach {
        group: usize,
    },
    /// These intervals cannot be calibrated.
    NoCalibration,
    /// Two rounds of calibration were asked of a model with several variance ratios.
    NeedsOneRatio,
    TooManyFailures {
        failed: usize,
        count: usize,
    },
}

pub type Result<T> = std::result::Result<T, Error>;
