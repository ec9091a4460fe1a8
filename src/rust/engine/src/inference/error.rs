//! The standard error that is published beside a bootstrap interval.

use crate::law::{each_side, Law, Side};
use crate::scheme::Predictor;

/// The normal score of the 95% interval, which the error is held to whatever level was asked for.
pub(super) const USUAL_SCORE: f64 = 1.959_963_984_540_054;
/// Where σ̂² has no bias, the half-width may exceed 1.96 errors by this share, as Student's does
/// with five degrees of freedom.
const HEAVY_TAILS: f64 = 0.3;

/// The root of the mean square corrected for its bias, but never so small as to belie the 95%
/// interval. That correction is of second order, and overshoots where the bias is large. The pivot's
/// quantiles do not, so the larger the bias, the closer the error is held to them.
///
/// `distances` are the law's at the usual score, if the caller has them.
pub(super) fn standard_error(
    law: &dyn Law,
    predictor: &dyn Predictor,
    t: usize,
    distances: Option<[f64; 2]>,
) -> f64 {
    let at_usual_score = |side: Side| law.distance(side, USUAL_SCORE).value;
    let [below, above] = distances.unwrap_or_else(|| each_side(law, at_usual_score));
    let half_width = 0.5 * (predictor.value(t, above) - predictor.value(t, -below));
    let square = law.mean_square();
    let most_errors = USUAL_SCORE * (1.0 + HEAVY_TAILS / square.inflation.max(1.0).powi(2));
    predictor.se(t, Some(square.bias_corrected)).max(half_width / most_errors)
}
