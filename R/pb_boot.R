#' The bootstrap distribution, for reuse
#'
#' Draws and refits the replicates once. [pb_interval()], [pb_test()], [pb_rank()] and the methods
#' here then need no new refits, at any level, type, `by` or `contrast`.
#'
#' The object keeps each replicate's estimates and the seed, not the draws, so its size grows with
#' the data plus `B`. The draws are made again when they are needed. Only `newdata` with groups that
#' the object has not seen makes it refit.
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
#' @inheritSection pb_interval Targets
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
  transform = "none",
  n_eff = NULL,
  covariates = NULL,
  na.action = na.fail,
  newdata = NULL,
  by = NULL,
  pop_size = NULL,
  contrast = NULL,
  B = 1000,
  quantiles = "smooth",
  mc_tolerance = 0.001,
  B_max = 1e5,
  seed = NULL,
  threads = NULL
) {
  check_dots(...)
  given <- given_arguments()
  engine <- new_engine(threads)
  if (inherits(given$formula, "pb_boot")) {
    return(reuse_boot(engine, given))
  }
  options <- interval_options(0.95, quantiles, FALSE, 0)
  plan <- replicate_plan(B, seed, mc_tolerance, B_max)
  model <- resolve_model(given)
  targets <- resolve_targets(model$spec, given)
  fit <- fit_model(engine, model, model$method %||% "adj_reml", resamples = TRUE)
  report_fit(fit, resamples = TRUE)
  boot <- new_boot(fit, targets, plan$seed, options$empirical)
  draw_boot(engine, boot, plan, "equal_tailed", options, needs_tables = FALSE)$boot
}

# The user's `pb_boot`, with the targets and quantiles that are now asked for.
reuse_boot <- function(engine, given) {
  boot <- check_format(given$formula)
  fixed <- c(model_arguments, "method", "beta", "floor", "B", "seed")
  refuse_with_fit(given_among(given, fixed), "a pb_boot, whose replicates are already drawn")
  boot$quantiles <- check_choice(
    given$quantiles %||% boot$quantiles,
    c("smooth", "empirical"),
    "quantiles"
  )
  targets <- resolve_targets(boot$fit$spec, given)
  if (identical(targets$random, boot$targets$random)) {
    boot$targets <- targets
    return(boot)
  }
  fresh <- new_boot(boot$fit, targets, boot$seed, boot$quantiles == "empirical")
  boot <- grow_boot(engine, fresh, boot$B)
  report_failures(boot$failed, boot$B, "replicates")
  boot
}

#' @export
print.pb_boot <- function(x, ...) {
  check_format(x)
  cat(
    "Parametric bootstrap: ",
    format_count(x$B),
    " replicates, ",
    format_count(target_count(x$targets)),
    " targets, seed ",
    format(x$seed, scientific = FALSE),
    "\n",
    "Replicates that failed: ",
    x$failed,
    "; with a variance on its bound: ",
    x$at_bound,
    "\n\n",
    sep = ""
  )
  print(x$fit, ...)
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
  check_format(x)
  if (length(probs) == 0) {
    refuse_argument("probs", probs, "one probability or more")
  }
  probs <- vapply(probs, check_share, 0, "probs", 0.05, USE.NAMES = FALSE)
  options <- interval_options(max(abs(2 * probs - 1), 0.01), quantiles, FALSE, 0)
  check_options_fit(options, x$B, x$fit$spec, x$fit$floor)
  engine <- new_engine(threads)
  values <- analyse(engine, x, "quantiles", list(probs = probs, empirical = options$empirical))
  check_finite(values)
  names <- list(id_labels(x$targets$ids), paste0(signif(100 * probs, 7), "%"))
  matrix(values, ncol = length(probs), byrow = TRUE, dimnames = names)
}

#' @rdname pb_boot
#' @param what A string: `"pivot"` for \eqn{(T^* - \hat\mu^*) / \hat\sigma^*}, or `"error"` for its
#'   numerator.
#' @export
as.matrix.pb_boot <- function(x, what = "pivot", ..., threads = NULL) {
  check_dots(...)
  studentise <- check_choice(what, c("pivot", "error"), "what") == "pivot"
  joint_draws(check_format(x), seq_len(target_count(x$targets)), studentise, threads)
}

joint_draws <- function(boot, targets, studentise, threads = NULL) {
  check_memory(
    16 * boot$B * length(targets),
    paste("A", format_count(boot$B), "by", format_count(length(targets)), "matrix of draws")
  )
  engine <- new_engine(threads)
  draws <- analyse(engine, boot, "draws", list(order = targets, studentise = studentise))
  dim(draws) <- c(boot$B - boot$failed, length(targets))
  dimnames(draws) <- list(NULL, id_labels(lapply(boot$targets$ids, take_rows, targets)))
  draws
}

#' @rdname pb_boot
#' @export
tidy.pb_boot <- function(x, ..., threads = NULL) {
  engine <- new_engine(threads)
  columns <- analyse(engine, check_format(x), "mspe")
  do.call(check_finite, columns[-1])
  new_result(x$targets, lapply(columns, no_nan))
}

#' @rdname pb_boot
#' @export
glance.pb_boot <- function(x, ...) {
  tibble::add_column(glance(check_format(x)$fit), B = x$B, failed = x$failed, at_bound = x$at_bound)
}
