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
    kind = "area",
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

# Replaces a spec's raw variances, which are on the model's scale by now, with smoothed ones.
smooth_variances <- function(spec) {
  errors <- spec$errors
  sizes <- errors$sizes
  rows <- spec$observed
  spec$errors <- errors[c("variances", "what")]
  if (all(sizes[["df"]][rows] == Inf) && is.null(sizes[["N"]])) {
    spec$errors$is_declared_known <- TRUE
    return(spec)
  }
  estimated <- usable_estimates(spec, sizes)
  estimated[c("trend", "penalties")] <- trend_matrix(spec, errors$trend, estimated)
  engine <- new_engine(1)
  inputs <- list(raw = estimated$raw[rows], y = if (!is.null(spec$y)) engine_response(spec))
  smoothed <- run_task(engine, "smooth", c(smoother_of(spec, estimated), inputs))
  spread <- function(values) {
    matrix(values, length(rows))[match(seq_len(row_count(spec)), rows), , drop = FALSE]
  }
  check_finite(smoothed$variances)
  estimated$fitted_trend <- drop(spread(smoothed$trend))
  estimated$uncertainty <- list(own = drop(spread(smoothed$own)), shared = spread(smoothed$shared))
  estimated$prior_df <- smoothed$prior_df
  estimated$N_code <- errors$N_code
  spec$errors[c("variances", "estimated")] <- list(drop(spread(smoothed$variances)), estimated)
  spec$scheme <- "estimated"
  spec
}

usable_estimates <- function(spec, sizes) {
  raw <- spec$errors$variances
  df <- sizes[["df"]]
  raw[intersect(exact_rows(spec), which(is.finite(df)))] <- 0
  # The arcsine of a rate of 0 or 1 has no variance of its own.
  raw[is.nan(raw) | is.infinite(raw)] <- NA
  df[is.na(raw)] <- 0
  n <- sizes[["n"]]
  factors <- if (is.null(n)) rep(1, length(df)) else 1 / n - 1 / (sizes[["N"]] %||% Inf)
  # Every PSU was taken, but not every unit.
  factors[which(factors == 0 & df < Inf)] <- 1 / n[which(factors == 0 & df < Inf)]
  factors[which(df == Inf & (raw == 0 | !is.finite(factors)))] <- 0
  list(raw = raw, n = n, N = sizes[["N"]], df = df, factors = factors)
}

# The trend's centred columns, and their coefficients' prior precisions. A variance is about
# proportional to 1/n, so the slope in log(n) has a prior SD of a third. Others are all but free.
trend_matrix <- function(spec, trend, estimated) {
  trend <- trend %||% if (is.null(estimated[["n"]])) ~1 else ~ log(n)
  rows <- intersect(spec$observed, which(estimated$factors > 0))
  table <- subset_table(spec$table, rows)
  sizes <- Filter(length, lapply(estimated[c("n", "N")], `[`, rows))
  table$columns[names(sizes)] <- sizes
  table$twice <- setdiff(table$twice, names(sizes))
  places <- lapply(spec$places, `[`, rows)
  terms <- one_sided_terms(call("+", trend[[2]], 1))
  values <- eval_variables(term_variables(terms), table, environment(trend))
  check_variables(values, places)
  x <- recipe_matrix(matrix_recipe(terms, values), values, places)

  informs <- estimated$df[rows] > 0 & estimated$raw[rows] > 0
  decomposition <- qr(x[informs, , drop = FALSE])
  check_trend_count(sum(informs), max(1, decomposition$rank))
  x <- x[, sort(decomposition$pivot[seq_len(decomposition$rank)]), drop = FALSE]
  x[, -1] <- sweep(x, 2, colMeans(x[informs, , drop = FALSE]))[, -1]
  penalties <- ifelse(colnames(x) == "log(n)", 8, 0.1 * colMeans(x[informs, , drop = FALSE]^2))
  whole <- matrix(0, row_count(spec), ncol(x))
  whole[rows, ] <- x
  list(whole, c(0, penalties[-1]))
}

check_trend_count <- function(count, coefficients) {
  if (count < coefficients + 2) {
    stop_pbsae(
      "unidentifiable",
      c(
        "Too few areas have a usable variance to fit a trend to.",
        x = "{count} {?has/have} a positive one, from two units or more; it needs \\
        {coefficients + 2}.",
        i = "Merge areas, simplify {.arg trend}, or give variances from elsewhere as {.arg D}."
      )
    )
  }
}

smoother_of <- function(spec, estimated = spec$errors$estimated) {
  rows <- spec$observed
  c(
    lapply(estimated[c("df", "factors", "trend")], take_rows, rows),
    list(penalties = estimated$penalties, x = spec$x[rows, , drop = FALSE])
  )
}

# Where the greatest N is under the first of these times the least, C cannot be told from A. From
# there to the second, its term fades in.
population_ratios <- c(1.05, 2)

# The effects of variance C / N, one for each row. `newdata` finds its rows by the other terms'
# columns, or else by `area`.
population_term <- function(spec, area) {
  N <- spec$errors$estimated[["N"]]
  spread <- if (is.null(N)) 0 else diff(log(range(N[spec$observed])))
  presence <- min(1, (spread - log(population_ratios[1])) / diff(log(population_ratios)))
  if (presence <= 0) {
    return(NULL)
  }
  term <- area_term(NULL, canonical_order(spec, seq_len(row_count(spec)), NULL))
  names_rows <- function(keys) length(keys) > 0 && !anyDuplicated(row_keys(keys))
  term$keys <- Find(names_rows, list(term_keys(spec), area$columns))
  term[c("label", "name", "values", "presence")] <- list("C / N", "C", cbind(1 / sqrt(N)), presence)
  term
}

# The loadings of new rows on that term. Rows that the data have keep their `N`.
population_loadings <- function(term, index, spec, table, places) {
  loadings <- term$values[match(index, term$index)]
  code <- spec$errors$estimated$N_code
  if (anyNA(loadings) && applies_to(code, table$columns)) {
    N <- numeric_column(thaw_argument(code), table, "N")$values
    loadings[is.na(loadings)] <- 1 / sqrt(replace(N, N <= 0, NA)[is.na(loadings)])
  }
  hint <- "Give `newdata` the column that `N` of estimated() came from."
  refuse_rows(is.na(loadings), places, "`N`", "is missing or not positive", hint)
  cbind(loadings)
}

is_population_term <- function(term) {
  term$type == "area" && !is.null(term$values)
}
