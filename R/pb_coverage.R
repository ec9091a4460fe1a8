#' Simulate coverage and precision on your own design
#'
#' Draws `runs` surveys from the model, and computes every interval on each, with the code that
#' [pb_interval()] and [mspe_interval()] run. It counts how often each interval covers the true
#' value, and measures the bias, the error and the coefficient of variation (CV) of its estimate.
#' The surveys come from the model, so the results hold only if the model is right. Under a
#' non-sequential `future::plan()` the runs are spread over its workers, with the same result.
#'
#' @section Planning a survey:
#' Before a survey is taken, give a formula with no response, and all its variances as `truth`. The
#' covariates then have no true effect. `vignette("planning")` has examples.
#'
#' * **Rates.** Give `family = binomial` with the sample sizes as `n_eff`, or `family = poisson`
#'   with `offset(log(exposure))`. In `truth = c(A = 0.3, rate = 0.1)`, `A` is the variance between
#'   areas on the logit or log scale, and `rate` is the rate of an area whose random effect is 0.
#'   Without `rate`, a message says that it is 0.5, or 1 for a Poisson model. A rate of 1 is right
#'   where the exposure is the expected count. For a different share in each area, write
#'   `~ offset(qlogis(expected))` and give no `rate`, which would move all the shares together.
#' * **Means.** Give the sampling variances as `D`, and the means that you expect as an offset:
#'   `~ offset(expected)`. With no offset the true means are drawn around 0, so `cv` is `NA`.
#'
#' @section How the surveys are drawn:
#' * **Coefficients** are those fitted to your data. But those of `many()` and `s()` are drawn anew
#'   in each survey, with their variances in `truth`. So the results are averages over such
#'   regressions, and are not those of the fitted one.
#' * **Counts** are drawn from the binomial or the Poisson distribution.
#' * **Under a `transform`** \eqn{g}, a direct estimate of the true value \eqn{\theta} is drawn on
#'   the model's scale, with variance \eqn{g'(\theta)^2 D} (the delta method). The survey is then
#'   analysed as your data were, with the variance \eqn{g'(y)^2 D} at its own direct estimate
#'   \eqn{y}.
#' * **With `D = estimated()`**, each survey's estimated variances are drawn on the model's scale,
#'   as the true variance times \eqn{\chi^2_d / d}, for \eqn{d} degrees of freedom. They are then
#'   smoothed as your data's were. The true variances are `true_D`, or else are drawn from their
#'   distribution given your data. With no response, they are the variances that you give.
#' * **With `indicator` or a unit-level `transform`**, each run draws a survey and a census, with
#'   errors that are normal under the transform of your data. It then estimates the transform again,
#'   and uses `errors`.
#' * **Survey weights** are kept as they are. They are then unrelated to the simulated response, so
#'   the simulated design is not informative.
#' * **A `benchmark`** from outside the survey is replaced by each run's true mean, plus an error
#'   with the benchmark's `variance`. One from `svyby()` is replaced by each run's direct estimates.
#' * **An area with `D = 0`** gets its true value in every survey, which cannot show whether its
#'   real estimate is exact. So its `coverage`, `bias` and `rmse` are `NA`, unless you give
#'   `true_D`.
#'
#' @inheritParams pb_compare
#' @inheritParams pb_interval
#' @param truth The true variance parameters: a numeric vector named like [pb_variances()]. Those
#'   left out are estimated from the data. If all are given the formula needs no response, so a
#'   survey can be planned before it is taken; its unsampled areas have `D` missing.
#' @param runs The number of simulated surveys: a whole number.
#' @param B The number of replicates in each run: a whole number.
#' @param true_D Sampling variances to draw the data with, while the analysis still uses `D`. It is
#'   given like `D`.
#' @param effects A string: the distribution of the random effects, whose variance is in `truth`.
#'   It is `"normal"`, `"t"` (5 degrees of freedom) or `"exponential"` (centred).
#' @param conditional `TRUE` for each area's coverage given its observed direct estimate (the
#'   paper's Remark 6), in a Fay-Herriot model with normal effects. Each area needs runs of its own,
#'   so this takes as many times longer as there are areas.
#' @return A tibble with one row for each target and interval. It has the identifiers, `type`,
#'   `method`, and:
#'   * `coverage`: the share of runs in which the interval held the true value;
#'   * `coverage_se`: the Monte Carlo standard error of that share;
#'   * `length`: the mean length of the interval;
#'   * `joint_coverage`, only with `simultaneous = TRUE`: the share of runs in which all targets
#'     were covered;
#'   * `bias`: the mean of the estimate minus the true value. The random effects are drawn anew in
#'     each run, so this is not the bias for one fixed population, which shrinkage makes larger;
#'   * `rmse`: the root of the mean square of that difference;
#'   * `cv`: the mean of the CV that [pb_table()] would show, `se / abs(estimate)`, as a proportion.
#'     It is `NA` if some run has no CV, and `Inf` if some run has an estimate of 0 with an error.
#'     For a target near 0, such as a small difference, it is unstable: use `rmse` instead.
#'
#'   `summary()` gives a tibble with one row for each interval and response: the mean, least and
#'   greatest coverage over the targets, and the means of `length`, `bias`, `rmse` and `cv`. Each
#'   of the last three is `NA` if any target lacks it, as an area with no direct estimate does.
#' @seealso `vignette("coverage")`, `vignette("planning")`, and [autoplot.pb_coverage()].
#' @examples
#' # The paper's design, before any data exist
#' design <- data.frame(D = rep(c(4, 0.6, 0.5, 0.4, 0.1), each = 3))
#' study <- pb_coverage(~1, design, D = D, truth = c(A = 1), runs = 500, B = 200, seed = 1)
#' summary(study)
#'
#' # What if the variances are really twice what we think?
#' summary(pb_coverage(~1, design,
#'   D = D, true_D = 2 * D, truth = c(A = 1), runs = 500, B = 200, seed = 1
#' ))
#' @export
pb_coverage <- function(
  formula,
  data = NULL,
  D = NULL,
  ...,
  truth = NULL,
  intervals = c("equal_tailed", "mspe:reml", "cox:reml", "direct"),
  runs = 1000,
  B = 1000,
  true_D = NULL,
  effects = "normal",
  conditional = FALSE,
  area = NULL,
  method = NULL,
  beta = "gls",
  floor = NULL,
  weights = NULL,
  residual = NULL,
  family = "gaussian",
  transform = "none",
  n_eff = NULL,
  covariates = NULL,
  na.action = na.fail,
  newdata = NULL,
  by = NULL,
  pop_size = NULL,
  contrast = NULL,
  benchmark = NULL,
  total = FALSE,
  target = "signal",
  indicator = NULL,
  threshold = NULL,
  pop_weights = NULL,
  errors = "empirical",
  level = 0.95,
  quantiles = "smooth",
  simultaneous = FALSE,
  calibrate = 0,
  seed = NULL,
  threads = NULL
) {
  check_dots(...)
  if (has_several(formula, data)) {
    return(for_each_response("pb_coverage", formula))
  }
  request <- read_request()
  if (has_parts(request)) {
    stop_pbsae(
      "unsupported",
      "{.fn pb_coverage} cannot simulate a product of parts.",
      i = "Give it one part of a fit, from {.code fit$parts}."
    )
  }
  check_whole(request$B, "B", 2)
  engine <- new_engine(request$threads)
  model <- resolve_model(request, needs_response = is.null(request$truth))
  spec <- model$spec
  intervals <- parse_intervals(model$settings$intervals, model$settings$method, spec)
  options <- interval_options(request, model$settings$quantiles)
  targets <- resolve_targets(model, request)
  groups <- group_intervals(intervals, options, spec, targets)
  check_options(request, options, groups, request$B)
  check_simulated_census(targets)
  check_replicates(request$B, bytes_per_replicate(spec, targets))
  if (request$conditional) {
    check_conditional(spec, request, options)
  }
  analyses <- lapply(groups, function(group) {
    estimator <- new_estimator(spec, group$method, model$settings$floor, group$resamples)
    list(types = group$types, estimator = estimator)
  })
  world <- true_world(engine, model, request, targets)
  engine$spec <- spec
  engine$targets <- targets
  arguments <- c(
    engine_model(spec, targets),
    options,
    list(world = world, analyses = analyses, B = request$B, target_count = target_count(targets))
  )
  runs <- request$runs
  sums <- tally_runs(engine, arguments, runs, target_count(targets) * length(intervals$type))
  report_failures(sums$failed_runs, runs, "simulated surveys")
  report_failures(sums$failed_replicates, sums$replicates, "replicates")
  if (is.null(world$true_variances)) {
    untestable <- rep(untestable_targets(spec, targets), length(intervals$type))
    sums$covered[untestable] <- sums$error[untestable] <- sums$squared_error[untestable] <- NA
  }
  if (!has_level(spec)) {
    sums$cv[] <- NA
  }
  sums$runs <- runs - sums$failed_runs
  coverage_result(spec, targets, intervals, groups, sums, options, world$psi)
}

# A planned survey of means is drawn around its offset.
has_level <- function(spec) {
  !is.null(spec$response$y) || has_counts(spec) || any(spec$response$offset != 0)
}

# A survey drawn with D = 0 always hits the truth, which says nothing of whether D is 0.
untestable_targets <- function(spec, targets) {
  exact <- if (has_estimates(spec)) exact_rows(spec)
  untestable <- logical(target_count(targets))
  if (length(exact) > 0) {
    rows <- targets$rows
    untestable <- diff(rows$direct$starts) > 0 &
      count_entries(rows$direct, !spec$observed %in% exact) == 0
    for (sums in Filter(length, list(rows$sums$pool, rows$sums$average, rows$contrast))) {
      untestable <- count_entries(sums, !untestable) == 0
    }
  }
  if (any(untestable)) {
    inform_pbsae(
      "exact",
      "Coverage is {.code NA} where {.arg D} is 0: {some(id_labels(targets$ids)[untestable])}.",
      i = "To score such areas, give their real variances as {.arg true_D}."
    )
  }
  untestable
}

check_simulated_census <- function(targets) {
  if (!is.null(targets$census$kept)) {
    refuse_without_census("simulated surveys")
  }
  if (length(function_places(targets)) > 0) {
    stop_pbsae(
      "unsupported",
      "{.fn pb_coverage} cannot run an {.arg indicator} that is a function."
    )
  }
}

check_conditional <- function(spec, request, options) {
  check_support(spec$kind, "conditional")
  obstacles <- c(
    "a model other than Fay-Herriot" = !spec$fay_herriot,
    "a formula with no response" = is.null(spec$response$y),
    "targets other than the rows of `data`" = length(given_among(request, target_arguments)) > 0 ||
      inherits(request$formula, "pb_boot"),
    "effects that are not normal" = request$effects != "normal",
    "simultaneous intervals" = options$simultaneous
  )
  if (any(obstacles)) {
    refuse_feature("conditional", names(which(obstacles))[1])
  }
}

# Runs are summed in blocks that depend on the problem alone, so that sums do not depend on
# which thread or worker made them.
tally_runs <- function(engine, arguments, runs, cells) {
  count <- max(1, min(runs, 256, floor(2^24 / cells)))
  ends <- round(seq(0, runs, length.out = count + 1))
  blocks <- function(piece) {
    list(from = ends[(piece$from + 1):piece$to], to = ends[(piece$from + 1):piece$to + 1])
  }
  pieces <- if (has_workers()) {
    run_on_workers(engine, "coverage", arguments, lapply(share_out(0, count), blocks))
  } else {
    list(run_task(engine, "coverage", c(arguments, blocks(list(from = 0, to = count)))))
  }
  lapply(stats::setNames(nm = names(pieces[[1]])), function(name) {
    rowSums(matrix(unlist(lapply(pieces, `[[`, name)), ncol = count))
  })
}

# The engine's `sums` are in the order of the `groups`.
coverage_result <- function(spec, targets, intervals, groups, sums, options, truth) {
  count <- target_count(targets)
  place <- order(unlist(lapply(groups, `[[`, "at")))
  runs <- sums[["runs"]]
  mean_of <- function(sum) no_nan(as.vector(matrix(sum, count)[, place]) / runs)
  coverage <- mean_of(sums$covered)
  columns <- list(
    type = rep(intervals$type, each = count),
    method = rep(shown_methods(intervals, spec), each = count),
    coverage = coverage,
    coverage_se = sqrt(coverage * (1 - coverage) / runs),
    length = mean_of(sums$length) * total_scales(targets)
  )
  if (options$simultaneous) {
    columns$joint_coverage <- rep(sums$jointly_covered[place] / runs, each = count)
  }
  columns$bias <- mean_of(sums$error) * total_scales(targets)
  columns$rmse <- sqrt(mean_of(sums$squared_error)) * total_scales(targets)
  columns$cv <- mean_of(sums$cv)
  check_finite(columns$length[columns$type != "direct"])
  new_result(targets, columns, "pb_coverage", level = options$level, runs = runs, truth = truth)
}

#' @rdname pb_coverage
#' @param object A result of `pb_coverage()`.
#' @export
summary.pb_coverage <- function(object, ...) {
  if (!all(c("type", "method", "coverage", "length") %in% names(object))) {
    return(NextMethod())
  }
  check_dots(...)
  parts <- as.list(object)[setdiff(parts_among(result_ids(object, "type")), "indicator")]
  interval <- in_order_seen(paste(part_labels(parts, nrow(object)), interval_names(object)))
  first <- !duplicated(interval)
  over_targets <- function(values, summarise) {
    of_interval <- function(x) if (all(is.na(x))) NA_real_ else summarise(x, na.rm = TRUE)
    unname(vapply(split(values, interval), of_interval, 0))
  }
  # These are NA if a target lacks them: a mean of the rest would flatter the direct estimates.
  over_all <- function(values) unname(vapply(split(values, interval), mean, 0))
  tibble::tibble(
    !!!lapply(parts, `[`, first),
    type = object$type[first],
    method = object$method[first],
    coverage = over_targets(object$coverage, mean),
    min_coverage = over_targets(object$coverage, min),
    max_coverage = over_targets(object$coverage, max),
    length = over_targets(object$length, mean),
    joint_coverage = object[["joint_coverage"]][first],
    !!!lapply(as.list(object)[intersect(c("bias", "rmse", "cv"), names(object))], over_all)
  )
}

# "type:method" for each row, as a factor in order of appearance.
interval_names <- function(result) {
  with_method <- paste(result$type, result$method, sep = ":")
  in_order_seen(ifelse(is.na(result$method), result$type, with_method))
}
