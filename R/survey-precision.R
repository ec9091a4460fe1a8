# Whether the sample's residuals are as large as the model says. See survey-checks.R.

# The fitted rows' `residual`s from what the targets predict, and their `weight`s as precisions. A
# mean counts each by its `pull`. The residuals keep the effects of some `shared` terms, which no
# area's mean averages out. Direct estimates also have residuals from the `fixed` part alone.
sample_residuals <- function(fit) {
  spec <- fit$spec
  errors <- spec$errors
  if (!is.null(errors$parts) || !is.null(errors$links) || is.null(spec$formula)) {
    return(NULL)
  }
  kind <- kind_of(spec)
  rows <- kind$working_residuals(fit)
  rows$own <- rows$residual
  if (kind$estimates_scale) {
    rows$weight <- rows$weight / term_variance(fit, 0)
  } else if (is.null(errors$trials)) {
    rows$fixed <- (spec$y - spec$offset - spec$x %*% fit$coefficients)[spec$observed]
  }
  rows$survey <- errors$sizes[["survey"]][spec$observed] %||% 1
  rows$pull <- rows$weight * rows$survey
  for (at in seq_along(spec$random)) {
    term <- spec$random[[at]]
    if (is_implicit(term) || is_population_term(term)) {
      shared <- list(index = term$index[spec$observed], variance = term_variance(fit, at))
      shared$values <- term$values[spec$observed] %||% 1
      rows$residual <- rows$residual + shared$values * term_effects(fit, at)[shared$index]
      rows$shared <- c(rows$shared, list(shared))
    }
  }
  rows
}

term_variance <- function(fit, at) {
  fit$variances[[match(at, fit$spec$parameters$term)]]
}

term_effects <- function(fit, at) {
  widths <- vapply(fit$spec$random[seq_len(at)], term_width, 0)
  fit$effects[sum(widths[-at]) + seq_len(widths[at])]
}

# In each `group`, or in each row: the `sum` of the pulled residuals, its `variance` under the
# model, and the `total` pull.
residual_sums <- function(rows, group = NULL) {
  if (!anyDuplicated(group)) {
    total <- identity
    in_level <- function(values, index) values^2
  } else {
    group <- match(group, unique(group))
    total <- function(values) rowsum(values, group, reorder = FALSE)[, 1]
    in_level <- function(values, index) {
      cells <- distinct_rows(list(group, index))$index
      values * rowsum(values, cells, reorder = FALSE)[cells]
    }
  }
  variances <- rows$pull * rows$survey
  for (shared in rows$shared) {
    variances <- variances + shared$variance * in_level(rows$pull * shared$values, shared$index)
  }
  list(
    sum = total(rows$pull * rows$residual),
    variance = total(variances),
    total = total(rows$pull)
  )
}

# The `survey`'s variance of the mean residual, from its PSUs or else its rows, and the `model`'s.
# NULL where the model takes its variance from those same rows.
precision_gap <- function(spec, rows) {
  psu <- spec$errors$sizes$psu[spec$observed]
  is_clustered <- anyDuplicated(psu) > 0
  is_fitted <- kind_of(spec)$estimates_scale ||
    identical(kind_of(spec)$extremes, 0:1) &&
      all(spec$errors$trials[spec$observed] <= 1)
  if (is.null(rows) || (is_fitted && !is_clustered)) {
    return(NULL)
  }
  sums <- residual_sums(rows, psu)
  squares <- sums$sum^2
  strata <- spec$errors$design$strata
  if (!is.null(strata)) {
    stratum <- strata[[1]][spec$errors$sizes$row[spec$observed][!duplicated(psu)]]
    stratum <- match(stratum, unique(stratum))
    count <- tabulate(stratum)[stratum]
    squares <- (sums$sum - rowsum(sums$sum, stratum)[stratum] / count)^2 *
      count /
      pmax(count - 1, 1)
  }
  # Satterthwaite's degrees of freedom, under the model or in the sample, whichever are fewer.
  fourth <- sum(rows$fourth * rows$survey^4)
  df <- min(
    2 * sum(sums$variance)^2 / (2 * sum(sums$variance^2) + max(0, fourth)),
    3 * sum(squares)^2 / sum(squares^2)
  )
  ratio <- sum(squares) / sum(sums$variance)
  # The largest rows or PSUs decide that ratio, and Pearson's counts all alike.
  typical <- mean(squares / sums$variance, na.rm = TRUE)
  if (is.finite(ratio + df)) {
    p_value <- stats::pchisq(ratio * df, df, lower.tail = FALSE)
    list(
      ratio = ratio,
      p_value = p_value,
      errors = sqrt(c(survey = sum(squares), model = sum(sums$variance))) / sum(sums$total),
      is_clustered = is_clustered,
      is_gross = min(ratio, typical) > gross$excess && p_value < gross$chance
    )
  }
}

# Direct estimates must stray from the regression by their sampling errors at least.
closeness_gap <- function(spec, rows) {
  df <- sum(rows$weight > 0) - ncol(spec$x)
  if (!is.null(rows$fixed) && df > 0) {
    ratio <- sum(rows$weight * rows$fixed^2) / df
    p_value <- stats::pchisq(ratio * df, df)
    is_gross <- ratio < gross$shortfall && p_value < gross$chance
    list(ratio = ratio, p_value = p_value, is_gross = is_gross)
  }
}

closeness_remedy <- paste(
  "Look for a covariate that comes from the same survey, or for variances that are too large."
)

precision_remedy <- function(spec, gap) {
  if (gap$is_clustered) {
    "Add a term for what a cluster's units share, or give `area` for an area-level model."
  } else if (is.null(spec$errors$trials)) {
    "Give each row an effect of its own, or check that `D` holds variances."
  } else {
    paste(
      "The counts are overdispersed, so fit a linear model with the same terms and no `family`,",
      "to each row's count or rate, with any trials or exposures as `weights`."
    )
  }
}

# Whether there was anything to say.
warn_of_precision <- function(spec, rows) {
  gap <- precision_gap(spec, rows)
  if (isTRUE(gap$is_gross)) {
    errors <- signif(gap$errors, 2)
    warn_pbsae(
      "survey",
      "The sample varies {signif(gap$ratio, 2)} times as much as the model allows, so the \\
      intervals are too short.",
      x = "On the model's scale, the mean residual has a standard error of {errors[1]} by the \\
      sample, and {errors[2]} by the model.",
      i = precision_remedy(spec, gap)
    )
    return(TRUE)
  }
  gap <- closeness_gap(spec, rows)
  if (isTRUE(gap$is_gross)) {
    warn_pbsae(
      "survey",
      "The covariates fit the direct estimates better than their sampling errors allow.",
      x = "The residuals' mean square is {signif(gap$ratio, 2)} sampling variances, and should be \\
      1 or more.",
      i = closeness_remedy
    )
  }
  isTRUE(gap$is_gross)
}
