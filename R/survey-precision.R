# Whether the sample's residuals are as large as the model says. See survey-checks.R.

has_plain_errors <- function(spec) {
  is.null(spec$sampling$parts) && is.null(spec$sampling$links) && !is.null(spec$formula)
}

has_direct_rows <- function(spec) {
  has_plain_errors(spec) && has_estimates(spec)
}

# The fitted rows' `residual`s from what the targets predict, and their `weight`s as precisions. A
# mean counts each by its `pull`. The residuals keep the effects of some `shared` terms, which no
# area's mean averages out. Direct estimates also have residuals from the `fixed` part alone,
# which has about so many `coefficients`.
sample_residuals <- function(fit) {
  spec <- fit$spec
  errors <- spec$sampling
  kind <- kind_of(spec)
  rows <- kind$working_residuals(fit)
  rows$own <- rows$residual
  if (has_units(spec)) {
    rows$weight <- rows$weight / term_variance(fit, 0)
  } else if (has_direct_rows(spec)) {
    rows$fixed <- spec$response$y[spec$observed] - fitted_line(fit)
    rows$coefficients <- ncol(spec$x) + rough_shrunk_df(fit)
  }
  rows$survey <- errors$survey[spec$observed] %||% 1
  rows$pull <- rows$weight * rows$survey
  for (at in seq_along(spec$random)) {
    term <- spec$random[[at]]
    if (is_implicit(term) || is_sized(term)) {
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

# For each group of the rows' `index`, or for each row: the `sum` of the pulled residuals, its
# `variance` under the model, and the `total` pull.
residual_sums <- function(rows, index = NULL) {
  total <- if (is.null(index)) identity else function(values) sum_by(values, index, max(index))
  variances <- rows$pull * rows$survey
  for (shared in rows$shared) {
    loadings <- rows$pull * shared$values
    cells <- if (!is.null(index)) distinct_rows(list(index, shared$index))$index
    together <- if (is.null(cells)) loadings else sum_by(loadings, cells, max(cells))[cells]
    variances <- variances + shared$variance * loadings * together
  }
  list(
    sum = total(rows$pull * rows$residual),
    variance = total(variances),
    total = total(rows$pull)
  )
}

# The `survey`'s variance of the mean residual, from its PSUs or else its rows, and the `model`'s.
# NULL where the model takes its variance from those same rows, or gives each an effect.
precision_gap <- function(spec, rows) {
  if (has_only_own_effects(spec) || !has_plain_errors(spec)) {
    return(NULL)
  }
  psu <- spec$sampling$psu[spec$observed]
  is_clustered <- anyDuplicated(psu) > 0
  if ((has_units(spec) || has_binary_rows(spec)) && !is_clustered) {
    return(NULL)
  }
  sums <- residual_sums(rows, if (is_clustered) match(psu, unique(psu)))
  squares <- squares_in_strata(spec, sums$sum, !duplicated(psu))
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

# Each PSU's part of the design's variance of the `sums`. `is_first` marks a row of each.
squares_in_strata <- function(spec, sums, is_first) {
  strata <- spec$sampling$design$strata
  if (is.null(strata)) {
    return(sums^2)
  }
  stratum <- strata[[1]][spec$sampling$row[spec$observed][is_first]]
  stratum <- match(stratum, unique(stratum))
  count <- tabulate(stratum)[stratum]
  (sums - rowsum(sums, stratum)[stratum] / count)^2 * count / pmax(count - 1, 1)
}

# Direct estimates must stray from the regression by their sampling errors at least.
closeness_gap <- function(spec, rows) {
  df <- if (has_direct_rows(spec)) sum(rows$weight > 0) - rows$coefficients else 0
  if (df > 0) {
    ratio <- sum(rows$weight * rows$fixed^2) / df
    p_value <- stats::pchisq(ratio * df, df)
    is_gross <- ratio < gross$shortfall && p_value < gross$chance
    list(ratio = ratio, p_value = p_value, is_gross = is_gross)
  }
}

closeness_remedy <-
  "Look for a covariate that comes from the same survey, or for variances that are too large."

precision_remedy <- function(spec, gap) {
  if (gap$is_clustered) {
    paste(
      "If PSUs cross the areas, leave out `indicator` and `transform`, which cut them up. Or else",
      "add a term for the design's first stage, or for covariates that vary between its PSUs."
    )
  } else if (is.null(spec$response$trials)) {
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
  warn_if(
    isTRUE(gap$is_gross),
    "survey",
    "The covariates fit the direct estimates better than their sampling errors allow.",
    x = "The residuals' mean square is {signif(gap$ratio, 2)} sampling variances, and should be \\
    1 or more.",
    i = closeness_remedy
  )
}

# An area-level model takes its areas' errors as independent. A little correlation spoils only their
# sums, and a published benchmark allows for it. Returns whether it warned.
warn_of_shared_errors <- function(spec, targets) {
  overall <- spec$sampling$overall
  ratio <- overall$survey / overall$model
  p_value <- stats::pchisq(ratio * overall$df, overall$df %||% 1, lower.tail = FALSE)
  is_sum <- !is.null(targets$arguments[["by"]])
  correlation <- (ratio - 1) / (length(spec$observed) - 1)
  is_published <- isTRUE(attr(targets$arguments$benchmark$value, "is_published"))
  is_gross <- isTRUE(ratio > gross$excess & p_value < gross$chance)
  warn_if(
    is_gross && (is_sum || correlation > gross$correlation) && !is_published,
    "survey",
    "The design's PSUs cross the areas, whose errors an area-level model takes as independent. \\
    So the intervals are too short, above all for sums, and so is a sum's {.var direct_se}.",
    x = "The overall mean has a standard error of {signif(sqrt(overall$survey), 2)} by the \\
    design, and {signif(sqrt(overall$model), 2)} from independent areas.",
    i = "Leave out {.arg area}, and write a unit-level model with a term such as (1 | area)."
  )
}
