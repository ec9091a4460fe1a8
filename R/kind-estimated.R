#' Sampling variances that are estimates
#'
#' `D = estimated(variance, n, N, df, trend)` says that the variances come from the survey itself.
#' A variance from a handful of units is far too noisy to be taken as known, so it is smoothed.
#' `estimated()` is read inside `D`, as `sar()` is inside a formula, and is not a function to call.
#'
#' @section Arguments:
#' The first four are given like `D`, and may be columns of `covariates`.
#'
#' * `variance` (numeric): the estimated variances, such as `se^2`. One that is missing or zero
#'   comes from the trend.
#' * `n` (whole numbers): the sampled units in each area, or its clusters if the sample is
#'   clustered.
#' * `N` (numeric, optional): each area's population, for unsampled areas too. A small population's
#'   mean strays further from the regression, so the area effects get the variance `A + C / N`.
#'   `C` fades out if all areas have much the same `N`. Give `N` if you have it.
#' * `df` (numeric): each variance's degrees of freedom, by default `n - 1`. `Inf` marks one as
#'   known, and so does `n = N`, as zero.
#' * `trend` (a one-sided formula): what the log of a unit's variance depends on. It may use `n`,
#'   `N` and any column, and is `~ log(n)` by default.
#'
#' A survey design supplies `variance`, `n` and `df`, and a `svyby()` result supplies `variance`.
#'
#' @section What is done:
#' A trend is fitted to the variances over \eqn{1/n - 1/N}. The part of each variance that goes with
#' its own area's residual is taken out, because in a skewed sample a low mean comes with a low
#' variance. What is left is shrunk towards the trend, by as much as the areas' variances agree.
#' An outlier, whose variance is further from the others' than its degrees of freedom explain, has
#' no say in that link and is hardly shrunk. With under about ten units, it can seldom be told.
#' Under a `transform` all this is on the model's scale, so give raw variances, not smoothed ones.
#'
#' In a Fay-Herriot model each replicate draws the true variances, trend and all, from what the data
#' say of them. Models that tie areas together take the smoothed variances as known.
#' `vignette("algorithm")` has the details, and `vignette("coverage")` the evidence.
#'
#' With under about 100 degrees of freedom, a true variance that grows with the true mean cannot be
#' told from skewness, and is evened out too. Put what predicts it in `trend`.
#'
#' [summary.pb_fit()], [augment.pb_fit()] and `plot()` show the raw and the smoothed variances.
#' @examples
#' counties <- ca_counties[c("county", "meals", "sampled", "schools")]
#' by_county <- function(f) tapply(ca_schools$api, ca_schools$county, f)[counties$county]
#' counties$api <- by_county(mean)
#' counties$v <- by_county(var) * (1 / counties$sampled - 1 / counties$schools)
#'
#' fit <- pb_fit(api ~ meals, counties, D = estimated(v, sampled, N = schools), area = county)
#' summary(fit)
#' pb_interval(fit, seed = 1)
#' @name estimated
NULL

estimated_methods <- function() {
  list(
    name = "estimated",
    check_errors = check_estimates,
    doubts = c(warn_of_shared_effects, warn_of_raw_scale),
    scheme = "estimated",
    engine_fields = function(spec, targets) {
      uncertainty <- lapply(spec$sampling$estimated$uncertainty, take_rows, spec$observed)
      c(linear_design(spec), list(uncertainty = uncertainty, smoother = smoother_of(spec)))
    },
    world = function(world, spec) {
      world <- on_model_world(world, spec)
      # Before a survey is taken, the variances that were given are the true ones.
      raw <- if (is.null(spec$response$y)) spec$sampling$estimated$raw
      planned <- if (!is.null(raw)) ifelse(is.na(raw), spec$sampling$variances, raw)[spec$observed]
      replace(world, "true_variances", list(world$true_variances %||% planned))
    },
    note = "Sampling variances: estimated, and smoothed"
  )
}

is_estimated <- function(quosure) {
  !is.null(quosure) &&
    rlang::is_call(rlang::quo_get_expr(quosure), "estimated", ns = c("", "pbsae"))
}

estimated_arguments <- function(quosure) {
  call <- blaming(
    match.call(function(variance, n, N, df, trend) NULL, rlang::quo_get_expr(quosure)),
    "argument",
    "{.fn estimated} takes {.arg {c('variance', 'n', 'N', 'df', 'trend')}}."
  )
  lapply(as.list(call)[-1], rlang::new_quosure, rlang::quo_get_env(quosure))
}

# The errors of `D = estimated()`. `sizes` has a value for each row, starting with the `defaults`
# that a design gives. Arguments are `pending` until their table is at hand.
errors_from_estimates <- function(quosure, defaults) {
  given <- estimated_arguments(quosure)
  trend <- blaming(
    rlang::eval_tidy(given[["trend"]]),
    "argument",
    "{.arg trend} could not be evaluated."
  )
  if (!is.null(trend) && !rlang::is_formula(trend, lhs = FALSE)) {
    refuse_argument("trend", trend, "a one-sided formula, such as ~ log(n)")
  }
  if ("n" %in% names(given)) {
    defaults[["df"]] <- NULL
  }
  list(
    kind = "estimated",
    what = "`D`",
    sizes = defaults,
    pending = given[names(given) != "trend"],
    trend = trend
  )
}

# Evaluates the pending arguments, but for those that use a column of a table still to be joined.
read_estimates <- function(errors, table, area, later = NULL) {
  for (name in names(errors$pending)) {
    code <- rlang::quo_get_expr(errors$pending[[name]])
    if (!any(c(all.vars(code), if (is.character(code)) code) %in% later)) {
      if (name == "N") {
        errors$N_code <- freeze_argument(errors$pending[[name]], table)
      }
      errors$sizes[[name]] <- numeric_column(errors$pending[[name]], table, name, area)$values %||%
        errors$sizes[[name]]
      errors$pending[[name]] <- NULL
    }
  }
  errors
}

# Gives every row its raw variance and its degrees of freedom: Inf if that is known, and 0 if the
# row has none of its own.
check_estimates <- function(errors, sampled, places) {
  sizes <- errors$sizes
  if (is.null(sizes[["variance"]]) || is.null(c(sizes[["n"]], sizes[["df"]]))) {
    stop_pbsae("argument", "{.fn estimated} needs {.arg variance}, and {.arg n} or {.arg df}.")
  }
  variance <- sizes[["variance"]]
  df <- sizes[["df"]] %||% pmin(sizes[["n"]] - 1, sizes[["most_df"]] %||% Inf)
  check_sizes(sizes[["n"]], sizes[["N"]], sampled & !df %in% Inf, places)
  refuse_rows(variance < 0, places, "`variance`", "is negative")
  refuse_rows(sampled & is.infinite(variance), places, "`variance`", "is infinite")
  refuse_rows(
    sampled & df %in% Inf & is.na(variance),
    places,
    "`variance`",
    "is missing, though known,"
  )
  df[is.na(variance)] <- 0
  refuse_rows(sampled & !(df >= 0 & !is.na(df)), places, "`df`", "is negative or missing")
  is_full_count <- intersect(full_counts(sizes), which(is.finite(df)))
  errors$variances <- replace(variance, is_full_count, 0)
  errors$sizes[["df"]] <- replace(df, is_full_count, Inf)
  errors
}

# A design knows an area's `units`, of which its PSUs may hold only some.
full_counts <- function(sizes) {
  which((sizes[["units"]] %||% sizes[["n"]]) == sizes[["N"]])
}

check_sizes <- function(n, N, needs_n, places) {
  if (!is.null(n)) {
    is_bad <- n < 0 | is.infinite(n) | abs(n - round(n)) > 1e-8
    refuse_rows(is_bad, places, "`n`", "is not a whole number of 0 or more")
    refuse_rows(
      needs_n & n %in% c(0, NA),
      places,
      "`n`",
      "is 0 or missing, though there is a response,"
    )
  }
  if (!is.null(N)) {
    hint <- "`N` is each area's population, for unsampled areas too."
    refuse_rows(is.na(N) | N <= 0, places, "`N`", "is missing or not positive", hint)
    refuse_rows(n > N, places, "`n`", "is above `N`", hint)
  }
}
