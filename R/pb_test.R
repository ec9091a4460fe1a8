#' Test each target against a value
#'
#' The test statistic is the pivot of [pb_interval()], with `null` as the target's value. The
#' p-value is the bootstrap probability of a pivot that is at least as extreme. So it is below
#' \eqn{\alpha} exactly when `null` lies outside the equal-tailed interval at level
#' \eqn{1 - \alpha}, or beyond the one-sided bound from `quantile()`. For indicators, a p-value
#' under `1 / B` is extrapolated beyond the draws: report it as "under `1 / B`".
#'
#' @param x A `pb_boot`, or a formula or model as in [pb_boot()].
#' @param ... Passed to [pb_boot()]: `data` and `D` by position, and `contrast`, `B`, `seed` and the
#'   rest by name.
#' @param null A numeric vector on the original scale: one value, or one for each target. Named
#'   values are matched by area.
#' @param alternative A string: `"two.sided"`, or that the target is `"less"` or `"greater"` than
#'   `null`.
#' @param adjust A string: a method of [stats::p.adjust()], or `"maxT"` for the step-down procedure
#'   of Westfall and Young. `"maxT"` controls the family-wise error rate, and uses the dependence
#'   between the targets. It rejects every `null` that lies outside its simultaneous interval.
#' @param formula Another name for `x`, as in [pb_interval()].
#' @inheritParams pb_interval
#' @return A tibble with the identifiers, `direct`, `estimate`, `null`, `statistic` (the estimate's
#'   distance from `null` in conditional standard deviations), `p.value` (after `adjust`),
#'   `alternative`, `adjust` and `method`.
#' @seealso [autoplot.pb_tests()].
#' @examples
#' boot <- pb_boot(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' tests <- pb_test(boot, null = 700, alternative = "greater", adjust = "maxT")
#' tests[tests$p.value < 0.05, ]
#' @export
pb_test <- function(
  x,
  ...,
  null = 0,
  alternative = "two.sided",
  adjust = "none",
  threads = NULL,
  formula = x
) {
  source <- only_source()
  if (has_several(source, arguments_for("pb_boot")(source, ...)[["data"]])) {
    return(for_each_response("pb_test", source))
  }
  request <- read_request(skip = c("x", "formula"))
  alternative <- request$alternative
  adjust <- request$adjust
  null <- request$null
  if (!is.numeric(null) || length(null) == 0 || !all(is.finite(null))) {
    refuse_argument("null", null, "finite numbers")
  }
  match_null <- function(spec, targets) null <<- null_for_targets(null, spec, targets)
  boot <- checked_boot(match_null)(source, ..., threads = threads)
  if (boot$quantiles == "empirical" && adjust == "maxT") {
    warn_unused(intersect("quantiles", ...names()), "with `adjust = \"maxT\"`")
  }
  if (adjust == "maxT") {
    warn_of_few_replicates(boot, 0.95)
  }
  engine <- new_engine(threads)
  max_t <- adjust == "maxT"
  question <- list(null = null_means(null, boot$targets), alternative = alternative, max_t = max_t)
  question$empirical <- boot$quantiles == "empirical" && !max_t
  tests <- analyse(engine, boot, "test", question)
  check_finite(tests$estimate, tests$p.value)
  columns <- in_totals(list(direct = no_nan(tests$direct), estimate = tests$estimate), boot$targets)
  p_values <- if (max_t) tests$p.value else stats::p.adjust(tests$p.value, adjust)
  columns <- c(columns, list(null = null, statistic = tests$statistic, p.value = p_values))
  settings <- list(alternative = alternative, adjust = adjust, method = boot$fit$method)
  new_result(boot$targets, c(columns, lapply(settings, rep, length(null))), "pb_tests")
}

# The model of a verb that takes it as `x` or as `formula`.
only_source <- function(frame = parent.frame()) {
  given <- Filter(function(name) !eval(call("missing", as.name(name)), frame), c("x", "formula"))
  if (length(given) == 2) {
    stop_pbsae(
      "argument",
      "Give the model as {.arg x} or as {.arg formula}, not both.",
      i = "With {.arg formula}, give {.arg data} by name too."
    )
  }
  if (length(given) == 1) get(given, frame)
}

null_for_targets <- function(null, spec, targets) {
  count <- target_count(targets)
  if (!length(null) %in% c(1, count)) {
    stop_pbsae(
      "argument",
      "{.arg null} must have one value, or one for each of the {count} targets, not {length(null)}."
    )
  }
  if (length(null) > 1 && !is.null(names(null))) {
    labels <- id_labels(targets$ids)
    null <- null[order(match_targets(names(null), targets, labels, "null", "argument"))]
  }
  link <- if (is.null(targets$contrast)) link_of(spec) else "none"
  if (!all(is.finite(suppressWarnings(transforms[[link]]$forward(null_means(null, targets)))))) {
    stop_pbsae("argument", "{.arg null} is outside the range of the model's {link} scale.")
  }
  rep_len(as.numeric(null), count)
}

null_means <- function(null, targets) {
  scales <- total_scales(targets)
  places <- list(area = if (any(scales == 0)) id_labels(targets$ids))
  refuse_rows(scales == 0, places, "`pop_size`", "is 0, which leaves no total to test")
  null / scales
}
