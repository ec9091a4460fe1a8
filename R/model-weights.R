# The engine's working model for survey weights. They are scaled within areas: to Kish's effective
# size in a linear model, and to the real size in a pseudo-likelihood, whose variances would
# otherwise be too small.
working_model <- function(spec, is_pseudo_likelihood) {
  rows <- spec$observed
  weighting <- spec$sampling$weighting
  units <- spec$response$trials[rows] %||% rep(1, length(rows))
  mean_in <- function(values, term) {
    index <- spec$random[[term]]$index[rows]
    (sum_by(units * values, index, max(index)) / sum_by(units, index, max(index)))[index]
  }
  # Crossed terms are raked, until each of their groups has a mean of 1.
  scaled <- function(values) {
    for (pass in 1:50) {
      before <- values
      values <- Reduce(function(own, term) own / mean_in(own, term), weighting$areas, values)
      if (length(weighting$areas) == 1 || max(abs(values / before - 1)) < 1e-10) {
        break
      }
    }
    values
  }
  weights <- scaled(spec$sampling$survey[rows])
  weights <- pmax(if (is_pseudo_likelihood) weights else scaled(weights^2) / weights, 1e-4)
  scales <- lapply(all_terms(spec), function(term) rep(1, term_width(term)))
  for (at in weighting$clusters) {
    if (is_intercept(spec$random[[at]])) {
      scales[[at]][spec$random[[at]]$index[rows]] <- 1 / sqrt(mean_in(weights, at))
    }
  }
  list(weights = signif(weights, 12), scales = signif(unlist(scales), 12))
}
