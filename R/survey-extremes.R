# Results that rest on a few extreme values, or on the far tail of a normal law.

# Returns which of the `levels` are grossly too high. An unsampled area's mean on a log scale is
# exp(x'beta + sigma^2 / 2), which may be beyond all the sample.
warn_of_extremes <- function(fit, targets, levels) {
  spec <- fit$spec
  is_inflated <- warn_of_inflation(fit, targets) &
    (is.na(levels$direct) | !is.null(c(targets$newdata, targets$rows$sums)))
  if (any(is_inflated) || link_of(spec) != "log") {
    return(is_inflated)
  }
  estimates <- levels$estimate
  greatest <- max(spec$response$values[spec$observed])
  is_beyond <- !is.na(estimates) & estimates > gross$beyond * greatest
  if (any(is_beyond)) {
    warn_pbsae(
      "survey",
      "{sum(is_beyond)} estimate{?s} {?is/are} far above anything in the sample.",
      x = "The greatest estimate is {signif(max(estimates), 3)}, and the greatest sampled rate or \\
      mean is {signif(greatest, 3)}.",
      i = "The sample says too little of such areas. Check their covariates, or leave them out of \\
      sums. If most counts are 0, try {.code (1 | area)} alone."
    )
  }
  is_beyond
}

# Predicted as if it were unsampled, the sample should have about its own count. If it would have
# far more, so have the rows that are unsampled. Returns whether it warned.
warn_of_inflation <- function(fit, targets) {
  spec <- fit$spec
  is_all_sampled <- is.null(targets$newdata) && length(spec$observed) == row_count(spec)
  # Effects of variance 1 raise a rate by 65% at most.
  if (!has_counts(spec) || is_all_sampled || sum(abs(fit$variances)) < 1) {
    return(FALSE)
  }
  sd <- sqrt(predictions(fit, make_targets(on_model_scale(spec)))$prior[spec$observed])
  line <- fitted_line(fit)
  trials <- sampled_trials(spec)
  count_at <- function(z) sum(trials * transforms[[link_of(spec)]]$back(line + sd * z))
  scores <- seq(-4, 12, 0.5)
  expected <- stats::weighted.mean(vapply(scores, count_at, 0), stats::dnorm(scores))
  count <- sum(spec$response$y[spec$observed])
  warn_if(
    !isTRUE(expected <= gross$inflation * count),
    "survey",
    "The estimates of rows with no sample of their own are probably far too high.",
    x = "Predicted as such rows are, the sample would have {signif(expected, 3)} events. It has \\
    {signif(count, 3)}.",
    i = "The effects' variance is too large to be estimated well from so few events. Leave \\
    those rows out of sums, or try {.code (1 | area)} alone."
  )
}

# The trend of estimated variances is a mean, so a few huge ones move every area's. That is right
# if they come from huge units, which also move their areas' estimates by about a standard error.
# Returns whether it warned.
warn_of_pulled_trend <- function(fit) {
  spec <- fit$spec
  own <- spec$sampling$estimated
  if (is.null(own)) {
    return(FALSE)
  }
  rows <- intersect(spec$observed, informing_rows(own))
  units <- own$raw[rows] / own$factors[rows]
  residuals <- spec$response$y[rows] - fitted_line(fit)[match(rows, spec$observed)]
  is_huge <- units > gross$variance * stats::median(units) & residuals^2 < own$raw[rows] / 4
  warn_if(
    sum(units[is_huge]) > sum(units[!is_huge]),
    "survey",
    "The variance in {name_rows(spec$places, sort(rows[is_huge]))} is so large that it distorts \\
    the smoothed variances of the other areas.",
    x = "For one unit it is up to {signif(max(units), 3)}, where the median area has \\
    {signif(stats::median(units), 3)}.",
    i = "Check it. If it is right, try a {.arg transform}, or keep it out of the trend with \\
    {.code n = NA} and {.code df = Inf} for that area."
  )
}

# A pseudo-likelihood takes area i's weighted rate to have the variance 1 / I, for the information I
# of its sample. Unequal weights make it deff / I, and the excess is mistaken for the areas' own.
# Returns whether it warned.
warn_of_noisy_weights <- function(fit) {
  spec <- fit$spec
  term <- spec$sampling$weighting$areas[1]
  if (!has_counts(spec) || length(term) == 0 || is.na(term)) {
    return(FALSE)
  }
  rows <- spec$observed
  area <- spec$random[[term]]$index[rows]
  trials <- spec$response$trials[rows]
  weights <- working_model(spec, TRUE)$weights
  sums <- rowsum(trials * cbind(1, weights^2), area)
  rate <- sum(weights * spec$response$y[rows]) / sum(weights * trials)
  information <- sums[, 1] * family_of(spec)$variance(rate)
  excess <- sum((sums[, 2] / sums[, 1] - 1) * information) / sum(information^2)
  is_own <- spec$parameters$term == term & !spec$parameters$is_correlation
  warn_if(
    excess > 0.5 * sum(fit$variances[is_own]),
    "survey",
    "The weights differ so much within areas that their noise may be most of the areas' variance.",
    x = "The estimates are then shrunk too little, and a rare event's fixed part is too low.",
    i = "The intervals allow for it. For better estimates, give {.arg area} for an area-level \\
    model, or put what the weights depend on in the formula and leave them out."
  )
}
