#' The bootstrap distribution, for reuse
#'
#' Simulates and refits the bootstrap replicates once. [pb_interval()], [pb_test()], [pb_rank()] and
#' the methods on this page can then use the result with no new refits, for any level, type, `by` or
#' `contrast`. Only `newdata` with groups that are new to the object makes it refit.
#'
#' The object keeps the seed and each replicate's parameter estimates, and not the simulated data.
#' Those are made again from the seed when they are needed. So its size grows with the number of
#' rows plus `B`, and not with their product.
#'
#' The object also keeps the arguments that define its targets, such as `newdata` and `pop_size`. A
#' later call replaces only the arguments that it gives, and warns if a kept argument does not suit
#' the new targets. So you may give `pop_size` once, for a later `by`, `total` or `benchmark`.
#' [pb_compare()] and [mspe_interval()] use the object's `B`, `seed` and `quantiles` unless you give
#' others.
#'
#' @inheritParams pb_interval
#' @param B The number of replicates, or `"auto"` to choose it for the 95% equal-tailed intervals,
#'   as in [pb_interval()].
#' @param x A `pb_boot`.
#' @param ... Must be empty: later arguments are given by their full names.
#' @return
#' * `pb_boot()`: a `pb_boot`, which is plain R data that `saveRDS()` keeps.
#' * `quantile()`: a numeric matrix of predictive quantiles, with a row for each target and a column
#'   for each of `probs`. One column is a one-sided bound.
#' * `as.matrix()`: a numeric matrix of joint draws on the model's scale, with a row for each
#'   replicate and a column for each target.
#' * `tidy()`: a tibble with the identifiers, `direct`, `estimate`, `bagged` (the predictor averaged
#'   over the replicates' parameters), `mspe` (the bootstrap mean squared prediction error) and
#'   `mspe_corrected` (the same corrected for its bias to second order, and never negative).
#' * `glance()`: the row of [glance.pb_fit()], with `B`, `failed` and `at_bound`: the counts of
#'   replicates, of those that failed, and of those with a variance on its bound.
#' @seealso [pb_interval()], for the targets.
#' @examples
#' boot <- pb_boot(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' pb_interval(boot, level = 0.9)
#' head(quantile(boot, 0.05))
#' tidy(boot)
#'
#' # The expected largest error over all counties
#' mean(apply(abs(as.matrix(boot, what = "error")), 1, max))
#' @export
pb_boot <- function(
  formula,
  data = NULL,
  D = NULL,
  ...,
  area = NULL,
  method = "adj_reml",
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
  B = 1000,
  quantiles = "smooth",
  mc_tolerance = 0.001,
  B_max = 1e5,
  seed = NULL,
  threads = NULL
) {
  check_dots(...)
  if (has_several(formula, data)) {
    return(for_each_response("pb_boot", formula))
  }
  remembering("pb_boot", {
    # Later calls may weigh the rows by `pop_size`.
    request <- read_request(weighs = TRUE)
    make_boot(request)
  })
}

# pb_boot(), for a verb that must `check` the spec and the targets before any work.
checked_boot <- function(check) {
  verb <- pb_boot
  body(verb) <- quote({
    check_dots(...)
    request <- read_request()
    make_boot(request, check)
  })
  environment(verb) <- environment()
  verb
}

make_boot <- function(request, check = function(spec, targets) NULL) {
  if (has_parts(request)) {
    return(combined_boot(request, check))
  }
  refuse_redrawing(request)
  engine <- new_engine(request$threads)
  model <- resolve_model(with_values(request, engine = engine))
  check_plan(request, model$settings$B)
  targets <- resolve_targets(model, request)
  plan <- new_plan(request, model, targets, check)
  fit <- fit_model(engine, model, model$settings$method, resamples = TRUE, targets)
  if (is.null(model$boot)) {
    report_fit(fit, resamples = TRUE)
  }
  targets <- with_estimates(engine, fit, targets)
  # To ask a `pb_boot` for its own targets again, as tidy() does, says nothing new.
  if (!missing(check) || !identical(targets, model$boot$targets)) {
    survey_doubts(fit, targets, request, target_levels(engine, fit, targets))
  }
  boot <- new_boot(fit, targets, plan, model$boot)
  forget_census(draw_boot(engine, boot, plan, "equal_tailed", interval_options(plan), FALSE)$boot)
}

refuse_redrawing <- function(request) {
  if (inherits(request$formula, "pb_boot")) {
    fixed <- c(set_by_model(request), estimator_arguments, "B", "mc_tolerance", "B_max", "seed")
    refuse_given(request, fixed, "a pb_boot, whose replicates are already drawn")
  }
}

#' @export
print.pb_boot <- function(x, digits = 4, ...) {
  check_dots(...)
  x <- upgrade(x)
  title <- "Parametric bootstrap: %s replicates, %s targets, seed %s\n"
  counts <- format_count(c(x$B, target_count(x$targets)))
  cat(sprintf(title, counts[1], counts[2], format(x$seed, scientific = FALSE)))
  lost <- "Replicates that failed: %s; with a variance on its bound: %s\n\n"
  cat(sprintf(lost, format(x$failed), format(x$at_bound)))
  print(x$fit, digits = digits)
  invisible(x)
}

#' @rdname pb_boot
#' @param probs Probabilities: a numeric vector strictly between 0 and 1.
#' @importFrom stats quantile
#' @export
quantile.pb_boot <- function(
  x,
  probs = c(0.025, 0.5, 0.975),
  ...,
  quantiles = x$quantiles,
  threads = NULL
) {
  check_dots(...)
  x <- upgrade(x)
  request <- read_request(skip = c("x", "probs"))
  if (length(probs) == 0) {
    refuse_argument("probs", probs, "one probability or more")
  }
  probs <- vapply(probs, check_share, 0, "probs", 0.05, USE.NAMES = FALSE)
  empirical <- request$quantiles == "empirical"
  if (empirical) {
    check_empirical_count(max(abs(2 * probs - 1), 0.01), x$B)
  }
  engine <- new_engine(request$threads)
  values <- analyse(engine, x, "quantiles", list(probs = probs, empirical = empirical))
  check_finite(values)
  names <- list(id_labels(x$targets$ids), paste0(signif(100 * probs, 7), "%"))
  matrix(values, ncol = length(probs), byrow = TRUE, dimnames = names) * total_scales(x$targets)
}

#' @rdname pb_boot
#' @param what A string: `"pivot"` for \eqn{(T^* - \hat\mu^*) / \hat\sigma^*}, or `"error"` for its
#'   numerator, on the model's scale. For counts the pivot is \eqn{\Phi^{-1}(F(T^*))}, where \eqn{F}
#'   is the target's conditional distribution function in the refitted model. The errors are on the
#'   original scale for benchmarked targets, and for sums under a transform or a family.
#' @export
as.matrix.pb_boot <- function(x, what = "pivot", ..., threads = NULL) {
  check_dots(...)
  check_choice(what, c("pivot", "error"), "what")
  x <- upgrade(x)
  draws <- joint_draws(x, seq_len(target_count(x$targets)), what, threads)
  spec <- x$fit$spec
  is_on_data_scale <- link_of(spec) == "none" || !is.null(engine_sums(spec, x$targets))
  if (what == "error" && is_total(x$targets) && is_on_data_scale) {
    draws <- t(t(draws) * total_scales(x$targets))
  }
  draws
}

joint_draws <- function(boot, targets, what, threads = NULL) {
  check_memory(
    16 * boot$B * length(targets),
    paste("A", format_count(boot$B), "by", format_count(length(targets)), "matrix of draws")
  )
  engine <- new_engine(threads)
  draws <- analyse(engine, boot, "draws", list(order = targets, what = what))
  dim(draws) <- c(boot$B - boot$failed, length(targets))
  dimnames(draws) <- list(NULL, id_labels(lapply(boot$targets$ids, take_rows, targets)))
  draws
}

#' @rdname pb_boot
#' @export
tidy.pb_boot <- function(
  x,
  ...,
  newdata = NULL,
  by = NULL,
  pop_size = NULL,
  contrast = NULL,
  benchmark = NULL,
  total = NULL,
  threads = NULL
) {
  check_dots(...)
  x <- pb_boot(
    x,
    newdata = newdata,
    by = {{ by }},
    pop_size = {{ pop_size }},
    contrast = contrast,
    benchmark = benchmark,
    total = total,
    threads = threads
  )
  engine <- new_engine(threads)
  columns <- analyse(engine, x, "mspe")
  do.call(check_finite, columns[-1])
  if (is_combined(x$fit$spec)) {
    columns$bagged[] <- NA
  }
  is_square <- startsWith(names(columns), "mspe")
  columns[is_square] <- in_totals(columns[is_square], x$targets, 2)
  columns[!is_square] <- in_totals(columns[!is_square], x$targets)
  new_result(x$targets, lapply(columns, no_nan))
}

#' @rdname pb_boot
#' @export
glance.pb_boot <- function(x, ...) {
  check_dots(...)
  x <- upgrade(x)
  tibble::add_column(glance(x$fit), B = x$B, failed = x$failed, at_bound = x$at_bound)
}
