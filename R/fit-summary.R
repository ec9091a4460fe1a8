#' Summarise and check a fit
#'
#' The bootstrap draws from a normal model, so its intervals are only as good as that assumption.
#' The summary says how much the model gains over the direct estimates, and whether the residuals
#' contradict the model. Here an "area" is a row of an area-level model, or a group of the first
#' random term of a unit-level model.
#'
#' @param object A `pb_fit`.
#' @param ... Must be empty.
#' @return A `summary.pb_fit`: a list, on the model's scale, of
#' * `fit`, and `coefficients`, a numeric matrix of estimates, standard errors and z values;
#' * `shrinkage`: the minimum, median and maximum over the sampled areas of (posterior variance) /
#'   (prior variance). In a Fay-Herriot model that is the weight on the regression, `D / (A + D)`;
#' * `gain`: the same three figures for (variance of the direct estimate) / (mean squared prediction
#'   error). If `D` is known, the second-order estimate of that error is used;
#' * `normality`: a tibble with the skewness, excess kurtosis and Shapiro-Wilk p-value of the
#'   standardised residuals. With more than 5,000 residuals, the test uses 5,000 evenly spaced ones;
#' * `variances`: with [estimated()] variances, a tibble with each sampled `area`, its `n` and `df`,
#'   its `raw` variance, the fitted `trend`, and its `smoothed` variance;
#' * `outliers`: a tibble of the areas whose standardised residuals exceed Bonferroni's 5% bound;
#' * `shrunk`: with `many()` or `s()`, a tibble with a row for each block of shrunk coefficients:
#'   * `term` is the block's name in [pb_variances()], and `columns` is its number of coefficients;
#'   * `edf` is its effective degrees of freedom: the sum over its coefficients of 1 - (posterior
#'     variance) / (prior variance). As in mgcv, each unpenalised column of a smooth counts as 1;
#'   * `share` is the block's share of the variance of the signal. The numerator is the variance of
#'     the block's fitted values over the sampled rows. The denominator adds up that variance for
#'     every block and for the fixed effects, and the mean variance of the rows' random effects. It
#'     leaves out the errors, and the covariances between those parts.
#' @examples
#' summary(pb_fit(api ~ meals, ca_counties, D = variance, area = county))
#' @export
summary.pb_fit <- function(object, ...) {
  check_dots(...)
  object <- upgrade(object)
  kind <- kind_of(object$spec)
  rows <- kind$residuals(object)
  groups <- if (!has_estimates(object$spec)) first_groups(object$spec)
  areas <- if (is.null(groups)) rows else kind$residuals(object, groups)
  normality <- normality_of(areas$residual, "areas")
  if (has_counts(object$spec)) {
    # Small counts are not normal, whatever their effects are.
    normality <- normality[0, ]
  } else if (!is.null(groups)) {
    normality <- rbind(normality, normality_of(rows$residual, "units"))
  }
  bound <- stats::qnorm(0.025 / max(1, sum(!is.na(areas$residual))), lower.tail = FALSE)
  outlying <- which(abs(areas$residual) > bound)
  outlying <- outlying[order(-abs(areas$residual[outlying]))]
  se <- sqrt(diag(object$covariance))
  summary <- structure(
    class = "summary.pb_fit",
    list(
      fit = object,
      coefficients = cbind(
        Estimate = object$coefficients,
        `Std. Error` = se,
        `z value` = object$coefficients / se
      ),
      shrinkage = spread_of(areas$shrinkage[!is.na(areas$direct_variance)]),
      gain = spread_of(areas$direct_variance / areas$mspe),
      normality = normality,
      variances = variance_table(object$spec),
      outliers = tibble::tibble(area = areas$label[outlying], residual = areas$residual[outlying])
    )
  )
  summary$shrunk <- shrunk_table(object)
  summary
}

variance_table <- function(spec) {
  estimated <- spec$sampling$estimated
  if (!is.null(estimated)) {
    table <- tibble::tibble(
      area = id_labels(spec$ids),
      n = estimated[["n"]] %||% (estimated$df + 1),
      df = estimated$df,
      raw = estimated$raw,
      trend = estimated$fitted_trend,
      smoothed = spec$sampling$variances
    )
    table[sort(spec$observed), ]
  }
}

print_variances <- function(table, prior_df) {
  cat("\nSampling variances:\n")
  ranges <- rbind(Raw = spread_of(table$raw), Smoothed = spread_of(table$smoothed))
  print(signif(ranges, 3))
  from_trend <- sum(is.finite(table$df) & (table$df == 0 | table$raw %in% 0))
  cat(sprintf(
    "  The trend counts as %s degrees of freedom, and gives %d of the %d variances outright.\n",
    format(signif(prior_df, 2)),
    from_trend,
    nrow(table)
  ))
}

spread_of <- function(x) {
  stats::setNames(quantile(x[is.finite(x)], c(0, 0.5, 1)), c("min", "median", "max"))
}

normality_of <- function(residuals, level) {
  residuals <- residuals[!is.na(residuals)]
  centred <- residuals - mean(residuals)
  standard <- centred / sqrt(mean(centred^2))
  tested <- residuals[round(seq(1, length(residuals), length.out = min(5000, length(residuals))))]
  testable <- length(tested) >= 3 && diff(range(tested)) > 1e-8
  tibble::tibble(
    residuals = level,
    skewness = no_nan(mean(standard^3)),
    kurtosis = no_nan(mean(standard^4) - 3),
    p.value = if (testable) stats::shapiro.test(tested)$p.value else NA_real_
  )
}

#' @export
print.summary.pb_fit <- function(x, digits = 4, ...) {
  check_dots(...)
  print_heading(upgrade(x$fit), digits)
  cat("\nCoefficients:\n")
  stats::printCoefmat(x$coefficients, digits = digits)
  if (!is.null(x$shrunk)) {
    print_shrunk(x$shrunk)
  }
  if (!is.null(x$variances)) {
    print_variances(x$variances, x$fit$spec$sampling$estimated$prior_df)
  }
  cat("\nAcross the sampled areas:\n")
  print(round(
    rbind(`Shrinkage to the regression` = x$shrinkage, `Direct variance / MSPE` = x$gain),
    2
  ))
  normality <- x$normality
  outliers <- sprintf("%s (%+.1f)", x$outliers$area, x$outliers$residual)
  writeLines(c(
    "",
    if (nrow(normality) > 0) "Normality of the standardised residuals:",
    sprintf(
      "  %s: skewness %.2f, excess kurtosis %.2f, Shapiro-Wilk p-value %s",
      normality$residuals,
      normality$skewness,
      normality$kurtosis,
      vapply(normality$p.value, format.pval, "", digits = 2, eps = 0.001)
    ),
    strwrap(
      paste("Outlying areas:", if (length(outliers) > 0) some(outliers, "") else "none"),
      exdent = 2
    ),
    if (any(normality$p.value < 0.01, na.rm = TRUE) || length(outliers) > 0) {
      c(
        "The intervals rest on normality, which is in doubt here. Try other covariates or",
        "another scale, and see pb_coverage(effects = )."
      )
    }
  ))
  invisible(x)
}
