# The checks that every verb makes, as rows of pb_diagnose(). See survey-checks.R.

# Only those that are doubtful.
survey_rows <- function(engine, fit, targets) {
  spec <- fit$spec
  delayedAssign("rows", sample_residuals(fit))
  precision <- precision_gap(spec, rows)
  found <- list(
    level = level_row(engine, fit, targets),
    dispersion = ratio_row(
      precision,
      paste("the sample varies more than the model allows.", precision_remedy(spec, precision))
    ),
    closeness = ratio_row(
      closeness_gap(spec, rows),
      paste("the covariates fit better than the sampling errors allow.", closeness_remedy)
    )
  )
  Filter(length, found)
}

ratio_row <- function(gap, finding) {
  if (isTRUE(gap$p_value <= check_level)) {
    list(statistic = gap$ratio, p.value = gap$p_value, verdict = paste("Doubtful:", finding))
  }
}

# A fit has no targets yet, so its own rows stand in.
level_row <- function(engine, fit, targets) {
  spec <- fit$spec
  gaps <- if (is.null(targets)) {
    estimates <- predictions(fit, make_targets(spec))$estimate
    sizes <- (spec$sampling$survey %||% 1) * spec$response$trials %||% 1
    list(level_gap(spec$response$values, estimates, sizes, gross$share, NA * estimates))
  } else {
    level_gaps(spec, targets, target_levels(engine, fit, targets))
  }
  gap <- Find(function(gap) isTRUE(gap$is_gross), gaps)
  if (!is.null(gap)) {
    list(
      statistic = (gap$estimate - gap$direct) / abs(gap$direct),
      p.value = 2 * stats::pnorm(-abs(gap$estimate - gap$direct) / gap$se),
      verdict = paste0("Doubtful: ", describe_level(gap), ". Try another scale or family.")
    )
  }
}
