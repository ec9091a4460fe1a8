//! Every tuned constant of the survey's check. `vignette("algorithm-surveys")` says how each was chosen.

pub struct Tuning {
    /// The scale of τ's half-Cauchy prior, in SDs of one unit.
    pub prior_scale: f64,
    /// The prior SD of the common miss μ, over τ.
    pub common_ratio: f64,
    /// The least noise W, over the direct estimate's variance V. W is a difference of two simulated
    /// variances, and errors that are not normal leave more than that.
    pub least_noise: f64,
}

pub const TUNING: Tuning = Tuning { prior_scale: 0.25, common_ratio: 0.5, least_noise: 0.3 };
