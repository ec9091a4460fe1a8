# Reads the errors' covariance from `D`, the weights or `n_eff`. Until a spec takes them over as its
# `sampling`, these `errors` also say the model's `kind`.

# The general equations need R^-1, so a singular D gets this share of its diagonal added.
error_jitter <- 1e-7

# Reads D, which may be a matrix, or the weights, or n_eff, for all rows of the table.
# `sizes` are what a survey design gives estimated().
read_errors <- function(request, table, area, sizes = list()) {
  sampling <- if (is_estimated(request$D)) request$D else eval_column(request$D, table, "D")
  weights <- numeric_column(request$weights, table, "weights", area)
  n_eff <- numeric_column(request$n_eff, table, "n_eff", area)
  given <- c("D", "weights", "n_eff")[lengths(list(sampling, weights, n_eff)) > 0]
  if (length(given) > 1) {
    refuse_feature(given[2], paste0("`", given[1], "`, as each sets the errors' variances"))
  }
  if (is_estimated(request$D)) {
    errors <- errors_from_estimates(request$D, sizes)
    return(read_estimates(errors, table, area, later = names(request$covariates)))
  }
  if (!is.null(n_eff)) {
    return(errors_from_n_eff(n_eff, request$transform))
  }
  if (!is.null(weights)) {
    return(list(kind = "unit", weights = weights$values, what = weights$what, code = weights$code))
  }
  if (is.null(sampling)) {
    return(list(kind = "unit"))
  }
  if (is_matrix(sampling$values) && ncol(sampling$values) > 1) {
    return(errors_from_matrix(sampling$values, table, sampling$what, area))
  }
  variances <- as_numbers(plain_column(per_row(sampling, table, area)), sampling$what)
  list(kind = "area", variances = variances, what = sampling$what, code = sampling$code)
}

errors_from_matrix <- function(covariance, table, what, area = NULL) {
  size <- length(table$row)
  if (any(dim(covariance) != size) || is.character(covariance)) {
    stop_pbsae(
      "argument",
      "As a matrix, {what} must be numeric and {size} by {size}, not {nrow(covariance)} by \\
      {ncol(covariance)}."
    )
  }
  covariance <- as_sparse(covariance)
  names <- rownames(covariance) %||% colnames(covariance)
  if (setequal(names, colnames(covariance)) && !anyDuplicated(names) && !is.null(names)) {
    covariance <- covariance[, match(names, colnames(covariance)), drop = FALSE]
  }
  rows <- rows_by_name(names, table, what, area)
  if (!is.null(rows)) {
    covariance <- covariance[rows, rows, drop = FALSE]
  }
  dimnames(covariance) <- list(NULL, NULL)
  list(kind = "area", variances = Matrix::diag(covariance), covariance = covariance, what = what)
}

subset_errors <- function(errors, rows) {
  errors <- subset_fields(errors, c("variances", "weights", "totals", "survey", "row"), rows)
  errors$sizes <- if (!is.null(errors$sizes)) lapply(errors$sizes, `[`, rows)
  errors$covariance <- errors$covariance[rows, rows, drop = FALSE]
  errors
}

check_variances <- function(errors, sampled, places) {
  variances <- errors$variances
  refuse_rows(variances < 0, places, errors$what, "is negative")
  refuse_rows(is.infinite(variances) & sampled, places, errors$what, "is infinite")
  hint <- c(
    "If the figure is exact, as a missing margin of error can mean, give 0.",
    paste0("If the sample was too small to give one, use ", escape(estimated_call(errors)), "."),
    "If it is unusable, make the response missing too, and the area is still predicted."
  )
  problem <- "is missing, though there is a response,"
  refuse_rows(is.na(variances) & sampled, places, errors$what, problem, hint)
  errors
}

# The call that would take a plain `D` as estimated.
estimated_call <- function(errors) {
  text <- "`D = estimated(%s, n)`, where `n` is each area's number of sampled units or clusters"
  sprintf(text, errors$code %||% "variance")
}

# Replaces a covariance matrix by the inverse correlations of the observed rows, in their order.
invert_errors <- function(errors, observed) {
  if (is.null(errors$covariance)) {
    return(errors)
  }
  covariance <- errors$covariance[observed, observed, drop = FALSE]
  errors$covariance <- NULL
  check_symmetric(covariance, errors$what)
  if (!Matrix::isDiagonal(covariance)) {
    inverse <- inverse_correlation(covariance) %||%
      inverse_correlation(covariance, error_jitter) %||%
      refuse_indefinite(errors$what)
    errors$parts <- list(matrix_rows(inverse))
  }
  errors
}

check_symmetric <- function(matrix, what) {
  if (!all(is.finite(matrix@x))) {
    stop_pbsae("data", "{what} has missing or infinite entries.")
  }
  if (max(abs(matrix - Matrix::t(matrix))) > 1e-8 * max(abs(matrix))) {
    stop_pbsae("data", "{what} is not symmetric.")
  }
}

refuse_indefinite <- function(what) {
  stop_pbsae("data", "{what} is not positive semi-definite, so it is not a covariance matrix.")
}

# The upper Cholesky factor of the correlations, or NULL if they are not positive definite.
correlation_root <- function(covariance, jitter = 0) {
  variances <- Matrix::diag(covariance)
  scaling <- Matrix::Diagonal(
    x = 1 / sqrt(pmax(variances, 1e-100 * max(variances), .Machine$double.xmin))
  )
  correlation <- scaling %*% covariance %*% scaling / (1 + jitter)
  Matrix::diag(correlation) <- 1
  root <- tryCatch(
    suppressWarnings(Matrix::chol(Matrix::forceSymmetric(correlation))),
    error = function(error) NULL
  )
  if (!is.null(root) && isTRUE(min(Matrix::diag(root))^2 > 0.1 * error_jitter)) root
}

inverse_correlation <- function(covariance, jitter = 0) {
  root <- correlation_root(covariance, jitter)
  if (!is.null(root)) Matrix::tcrossprod(Matrix::solve(root))
}

add_error_series <- function(spec, term) {
  if (!is.null(spec$sampling$parts)) {
    stop_pbsae(
      "argument",
      "{.arg residual} cannot be given when {.arg D} is a full covariance matrix."
    )
  }
  level <- term$index[spec$observed]
  repeated <- seq_along(term$index) %in% spec$observed[duplicated(level)]
  what <- backtick(code_text(term$time))
  refuse_rows(repeated, spec$places, what, "repeats within a group of `residual`")
  check_repeated(term, spec)
  spec$sampling$links <- series_links(term$series[level], term$steps[level], FALSE)
  spec$sampling$time <- describe_series(term)
  spec
}
