# The smoothing of estimated variances.

# Replaces a spec's raw variances, which are on the model's scale by now, with smoothed ones.
smooth_variances <- function(spec) {
  errors <- spec$errors
  sizes <- errors$sizes
  rows <- spec$observed
  spec$errors <- errors[intersect(c("variances", "what", "totals", "overall"), names(errors))]
  if (all(sizes[["df"]][rows] == Inf) && is.null(sizes[["N"]])) {
    spec$kind <- "area"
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
  spec
}

# Smoothed variances depend on the fixed effects, through the residuals of `y`. With no `y` they
# are the same in every model.
smooth_again <- function(spec, y = engine_response(spec)) {
  rows <- spec$observed
  inputs <- list(raw = spec$errors$estimated$raw[rows], y = y)
  engine <- new_engine(1)
  smoothed <- run_task(engine, "smooth", c(smoother_of(spec), inputs))
  spec$errors$variances[rows] <- smoothed$variances
  spec$errors$estimated$prior_df <- smoothed$prior_df
  spec$errors$estimated$uncertainty$own[rows] <- smoothed$own
  spec$errors$estimated$uncertainty$shared[rows, ] <- smoothed$shared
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
      "Too few areas have a usable variance to fit a trend to.",
      x = "{count} {?has/have} a positive one, from two units or more; it needs \\
      {coefficients + 2}.",
      i = "Merge areas, simplify {.arg trend}, or give variances from elsewhere as {.arg D}."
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
