#' Sampling variances that are estimates
#'
#' `D = estimated(variance, n, N, df, trend)` says that the sampling variances were estimated from
#' the survey itself. A variance from a few units is far too noisy to be taken as known, so pbsae
#' smooths it. `estimated()` has a meaning only inside `D`, as `sar()` has only inside a formula. It
#' is not a function that you can call.
#'
#' @section Arguments:
#' The first four are given in the same ways as `D`, and may be columns of `covariates`.
#'
#' * `variance` (numeric): the estimated variances, such as `se^2`. A variance that is missing or
#'   zero is predicted from the trend (step 1 below).
#' * `n` (whole numbers): the number of sampled units in each area, or of sampled clusters if the
#'   sample is clustered.
#' * `N` (numeric, optional): each area's population, for unsampled areas too. The true mean of a
#'   small population tends to lie further from the regression, so the area effects get the variance
#'   `A + C / N`, as with [sized()][many]. `C` is phased out if the largest `N` is under twice the
#'   smallest. Give `N` if you have it. See also the table of sizes and weights in
#'   `vignette("which-call")`.
#' * `df` (numeric): the degrees of freedom of each variance, by default `n - 1`. With `df = Inf` a
#'   variance is taken as known. Where `n = N`, it is known to be zero.
#' * `trend` (a one-sided formula): the predictors of the log of the variance between units. It may
#'   use `n`, `N` and any column, and is `~ log(n)` by default.
#'
#' A survey design supplies `variance`, `n` and `df`, and a `svyby()` result supplies `variance`.
#'
#' @section What is done:
#' 1. **Trend.** Each variance is divided by \eqn{1/n - 1/N}, which gives a variance between units.
#'    A log-linear regression on `trend` is fitted to these: a generalised variance function.
#' 2. **Dependence on the estimate.** In a sample from a skewed population, a low mean comes with a
#'    low estimated variance, which would give low means too much weight. So the ratios of variance
#'    to trend are regressed on the areas' residuals, and that dependence is removed.
#' 3. **Shrinkage.** With the remaining ratio \eqn{r}, the smoothed variance is the trend times
#'    \eqn{(df \cdot r + d_0) / (df + d_0)}{(df r + d0) / (df + d0)}. The prior degrees of freedom
#'    \eqn{d_0}{d0} are estimated: they are large if the variances follow the trend closely.
#'
#' A variance is an outlier if it is further from the others than its degrees of freedom can
#' explain. An outlier gets little weight in step 2, and is hardly shrunk. With under about ten
#' sampled units, an outlier can seldom be detected.
#'
#' Under a `transform`, these steps are done on the transformed scale. So give raw variances, and
#' not smoothed ones.
#'
#' In a Fay-Herriot model, each bootstrap replicate draws the true variances from their posterior
#' distribution, which includes the uncertainty of the trend. In models whose areas are correlated,
#' the smoothed variances are taken as known. `vignette("algorithm")` has the details, and
#' `vignette("coverage")` has the evidence.
#'
#' A true variance may grow with the true mean. With under about 100 degrees of freedom, that cannot
#' be distinguished from skewness, so step 2 removes it too. To keep it, put a covariate that
#' predicts the variance in `trend`.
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
