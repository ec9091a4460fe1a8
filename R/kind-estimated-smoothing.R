# The smoothing of estimated variances.

# Replaces a spec's raw variances, which are on the model's scale by now, with smoothed ones.
smooth_variances <- function(spec) {
  errors <- spec$sampling
  spec$sampling <- errors[intersect(c("variances", "what", "totals", "overall"), names(errors))]
  if (all(errors$sizes[["df"]][spec$observed] == Inf) && is.null(errors$sizes[["N"]])) {
    spec$kind <- "area"
    spec$sampling$is_declared_known <- TRUE
    return(spec)
  }
  estimated <- usable_estimates(spec, errors$sizes)
  estimated$trend <- trend_matrix(spec, errors$trend, estimated)
  estimated$N_code <- errors$N_code
  spec$sampling$estimated <- estimated
  smooth_again(spec)
}

# Smoothed variances depend on the fixed effects, through the residuals of `y`. With no `y` they
# are the same in every model.
smooth_again <- function(spec, y = if (!is.null(spec$response$y)) engine_response(spec)) {
  estimated <- spec$sampling$estimated
  if (is.null(estimated)) {
    return(spec)
  }
  rows <- spec$observed
  engine <- new_engine(1)
  smoothed <- run_task(
    engine,
    "smooth",
    c(smoother_of(spec), list(raw = estimated$raw[rows], y = y))
  )
  check_finite(smoothed$variances)
  spread <- function(values) {
    matrix(values, length(rows))[match(seq_len(row_count(spec)), rows), , drop = FALSE]
  }
  estimated$fitted_trend <- drop(spread(smoothed$trend))
  estimated$uncertainty <- list(own = drop(spread(smoothed$own)), shared = spread(smoothed$shared))
  estimated$prior_df <- smoothed$prior_df
  spec$sampling[c("variances", "estimated")] <- list(drop(spread(smoothed$variances)), estimated)
  spec
}

subset_estimates <- function(estimated, rows) {
  estimated$uncertainty <- lapply(estimated$uncertainty, take_rows, rows)
  subset_fields(estimated, c("raw", "n", "N", "df", "factors", "trend", "fitted_trend"), rows)
}

usable_estimates <- function(spec, sizes) {
  raw <- spec$sampling$variances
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

# The rows whose own variances say something of the trend.
informing_rows <- function(estimated) {
  which(estimated$factors > 0 & estimated$df > 0 & estimated$raw > 0)
}

# The trend's columns, with zeros for the rows that have no part in it.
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

  informs <- rows %in% informing_rows(estimated)
  decomposition <- qr(x[informs, , drop = FALSE])
  check_trend_count(sum(informs), max(1, decomposition$rank))
  x <- x[, sort(decomposition$pivot[seq_len(decomposition$rank)]), drop = FALSE]
  whole <- matrix(0, row_count(spec), ncol(x), dimnames = list(NULL, colnames(x)))
  whole[rows, ] <- x
  whole
}

check_trend_count <- function(count, coefficients) {
  if (count < coefficients + 2) {
    stop_pbsae(
      "unidentifiable",
      "Too few areas have a usable variance to fit a trend to.",
      x = "{count} {?has/have} a positive one, from two units or more; it needs \\
      {coefficients + 2}.",
      i = "Merge areas, simplify {.arg trend}, or give variances from elsewhere as {.arg D}."
    )
  }
}

# The trend's columns are centred, and `penalties` are their coefficients' prior precisions. A
# variance is about proportional to 1/n, so the slope in log(n) has a prior SD of a third. Others
# are all but free.
smoother_of <- function(spec) {
  own <- subset_estimates(spec$sampling$estimated, spec$observed)
  x <- own$trend
  informing <- function(x) x[informing_rows(own), , drop = FALSE]
  x[, -1] <- (x - outer(x[, 1], colMeans(informing(x))))[, -1]
  penalties <- c(0, ifelse(colnames(x) == "log(n)", 8, 0.1 * colMeans(informing(x)^2))[-1])
  covariates <- spec$x[spec$observed, , drop = FALSE]
  list(df = own$df, factors = own$factors, trend = x, penalties = penalties, x = covariates)
}
