# How a model's rows were sampled. It knows nothing of the formula.

sampling_fields <- list(
  # Each row's error variance, which is times a scale for units. `what` and `code` say where it
  # came from, and it is `on_model_scale` if it came from `n_eff`.
  variances = is_numbers,
  what = is_optional(is.character),
  code = is_optional(is.character),
  on_model_scale = is_optional(is.logical),
  # See kind-estimated-smoothing.R.
  estimated = is_optional(is.list),
  is_declared_known = is_optional(is.logical),
  # Correlated errors, over the observed rows: the inverse correlations of each block, or the
  # `links` of an AR(1) series in `time`. Blocks have `names`, and pb_model()'s their `diagonals`.
  parts = is_optional(is.list),
  links = is_optional(is.list),
  time = is_optional(is.list),
  names = is_optional(is.character),
  diagonals = is_per_row,
  # Units of a `design`: each one's weight, its row there and its PSU. See model-clusters.R.
  design = is_optional(is.list),
  survey = is_per_row,
  row = is_per_row,
  psu = is_per_row,
  weighting = is_optional(is.list),
  # Areas of a design: the sums of their weights, or of a ratio's denominator; and
  # overall_variances(), with the name of any `denominator`.
  totals = is_per_row,
  overall = is_optional(is.list)
)

# `is_kept` says which of the observed rows are among `rows`.
subset_sampling <- function(sampling, rows, is_kept) {
  own <- c("variances", "diagonals", "survey", "row", "psu", "totals")
  sampling <- subset_fields(sampling, own, rows)
  sampling$estimated <- if (!is.null(sampling$estimated)) subset_estimates(sampling$estimated, rows)
  sampling$parts <- if (!is.null(sampling$parts)) lapply(sampling$parts, subset_inverse, is_kept)
  sampling$links <- if (!is.null(sampling$links)) subset_links(sampling$links, is_kept)
  sampling
}

# The inverse of part of a matrix is a Schur complement in the inverse of the whole.
subset_inverse <- function(rows, is_kept) {
  whole <- as_matrix(rows)
  lost <- !is_kept & Matrix::diag(whole) > 0
  part <- whole[is_kept, is_kept, drop = FALSE]
  if (any(lost)) {
    across <- whole[lost, is_kept, drop = FALSE]
    part <- part - Matrix::crossprod(across, Matrix::solve(whole[lost, lost, drop = FALSE], across))
  }
  matrix_rows(part)
}

# Links are listed along each series, so a series starts where a link does not follow the last.
subset_links <- function(links, is_kept) {
  ends <- c(links$earlier, links$later)
  starts <- links$earlier != c(0, utils::head(links$later, -1))
  series <- replace(-seq_along(is_kept), ends, cumsum(starts))
  steps <- replace(0 * series, ends, cumsum(links$gap) - c(links$gap, 0 * links$gap))
  series_links(series[is_kept], steps[is_kept], unit_innovation = FALSE)
}

# The variances of new rows: from the columns that gave the data theirs, or else as the data have
# them.
extend_variances <- function(spec, base) {
  known <- spec$sampling$variances
  from_columns <- function(table) {
    code <- parsed_code(spec$sampling$code)
    inputs <- intersect(all.vars(code), names(spec$table$columns))
    if (length(inputs) > 0 && all(inputs %in% names(table$columns))) {
      values <- eval_variables(list(` ` = code), table, environment(spec$formula))[[1]]
      as_numbers(values, backtick(spec$sampling$code))^if (has_units(spec)) -1 else 1
    }
  }
  # Transformed or smoothed variances are no longer their column's.
  is_as_given <- same_values(from_columns(spec$table)[spec$observed], known[spec$observed])
  own <- if (is_as_given) from_columns(base$table)
  known <- known[spec$observed]
  own %||% if (all(known == known[1])) rep(known[1], length(base$offset)) else known[base$sample]
}
