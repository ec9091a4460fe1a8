# The fixed effects: which columns can be estimated, and which rows they can predict.

# Adds `x` to a spec, less its aliased columns.
set_fixed <- function(spec, x) {
  sampled <- if (length(spec$observed) == nrow(x)) x else x[spec$observed, , drop = FALSE]
  decomposition <- qr(sampled)
  weights <- 1
  if (decomposition$rank < ncol(x)) {
    # A row with huge covariates and a huger variance would make the columns look alike.
    weights <- noisy_row_weights(spec$sampling$variances[spec$observed])
    sampled <- sampled * weights
    decomposition <- qr(sampled)
  }
  rank <- decomposition$rank
  if (nrow(sampled) <= rank) {
    stop_pbsae(
      "unidentifiable",
      "There must be more sampled areas or units than coefficients.",
      x = "There {cli::qty(nrow(sampled))}{?is/are} {nrow(sampled)}, for {ncol(x)} \\
      coefficient{?s}: {some(colnames(x), '`')}."
    )
  }
  kept <- sort(decomposition$pivot[seq_len(rank)])
  spec$columns <- list(kept = kept)
  if (rank < ncol(x)) {
    aliased <- setdiff(seq_len(ncol(x)), kept)
    columns <- sampled[, aliased, drop = FALSE]
    spec$columns$aliases <- qr.coef(decomposition, columns)[kept, , drop = FALSE]
    spec$columns$sizes <- apply(abs(columns), 2, max)
  }
  spec$x <- estimable_columns(x, spec$columns, spec$places)
  if (rank < ncol(x)) {
    inform_pbsae(
      "aliased",
      "Dropping {length(aliased)} aliased column{?s}: {some(colnames(x)[aliased], '`')}."
    )
  }
  if (has_units(spec)) {
    check_variation(spec, decomposition, weights)
  }
  spec
}

noisy_row_weights <- function(variances) {
  limit <- 100 * stats::median(variances[variances > 0])
  if (is.finite(limit)) sqrt(limit / pmax(variances, limit)) else 1
}

# Rows that break the sample's aliasing would need a coefficient that the sample cannot give.
estimable_columns <- function(x, columns, places) {
  if (is.null(columns$aliases)) {
    return(x)
  }
  kept <- x[, columns$kept, drop = FALSE]
  aliased <- x[, setdiff(seq_len(ncol(x)), columns$kept), drop = FALSE]
  for (j in seq_len(ncol(aliased))) {
    slack <- 1e-4 * (columns$sizes[j] + abs(kept) %*% abs(columns$aliases[, j]))
    refuse_rows(
      abs(aliased[, j] - kept %*% columns$aliases[, j]) > slack,
      places,
      paste("The effect of", backtick(colnames(aliased)[j])),
      "cannot be estimated from the sample, but is needed"
    )
  }
  kept
}

check_sampled_levels <- function(recipe, values, observed, places) {
  for (name in names(recipe$levels)) {
    codes <- unclass(values[[name]])
    refuse_categories(values[[name]], !codes %in% codes[observed], places, name)
  }
}
