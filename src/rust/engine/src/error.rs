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
    /// Two rounds of calibration were asked of a model with several variance ratios.
    NeedsOneRatio,
    TooManyFailures {
        failed: usize,
        count: usize,
    },
}

pub type Result<T> = std::result::Result<T, Error>;
