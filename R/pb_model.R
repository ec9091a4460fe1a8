#' A model from matrices
#'
#' Defines the model \eqn{Y = X\beta + Zv + e} with \eqn{Var(v) = \sum_j \psi_j G_j} and
#' \eqn{Var(e) = \sum_j \psi_j R_j}, for cases that a formula cannot express. [pb_fit()],
#' [pb_interval()] and the other functions accept it in place of a formula. The matrices may be
#' dense or sparse, and their structure decides the speed.
#'
#' The targets are the rows of \eqn{X\beta + Zv}, or `contrast`s of them. To use `area` or `by`,
#' give those functions a table with these columns as `data`.
#'
#' @param y A numeric vector. A row with `NA` is left out of the fit, and is still predicted. Give
#'   `NULL` to plan a survey with [pb_coverage()].
#' @param X A numeric matrix of covariates, with the intercept if there is one.
#' @param Z A numeric matrix; by default the identity.
#' @param G A list of the positive semi-definite matrices \eqn{G_j}, whose coefficients \eqn{\psi_j}
#'   are estimated; by default the identity alone. The list's names become the names of the
#'   coefficients. The covariance of correlated intercepts and slopes is not such a sum, so use a
#'   formula for those.
#' @param R A list of the matrices \eqn{R_j}, like `G`. Either one of them is positive definite, or
#'   several are each positive definite on their own rows, and those sets of rows divide up the
#'   data, as in the example. `R` may instead be a known covariance: a matrix, or a vector of
#'   variances. By default it is the identity, with an estimated coefficient.
#' @return A `pb_model`.
#' @examples
#' # A nested-error model whose residual variance differs by type of school
#' Z <- model.matrix(~ 0 + county, ca_schools)
#' R <- lapply(split(seq_len(nrow(Z)), ca_schools$type), function(rows) {
#'   Matrix::Diagonal(x = as.numeric(seq_len(nrow(Z)) %in% rows))
#' })
#' model <- pb_model(ca_schools$api, model.matrix(~meals, ca_schools), Z,
#'   G = list(county = diag(ncol(Z))), R = R
#' )
#' pb_variances(pb_fit(model))
#' pb_interval(model, ca_schools, by = county, B = 200, seed = 1)
#' @export
pb_model <- function(y, X, Z = NULL, G = NULL, R = NULL) {
  if (missing(y) || missing(X)) {
    stop_pbsae("argument", "{.fn pb_model} needs {.arg y} and {.arg X}.")
  }
  X <- as.matrix(check_matrix(
    if (is.data.frame(X) || is.vector(X)) as.matrix(X) else X,
    "X",
    c(length(y %||% seq_len(NROW(X))), NCOL(X))
  ))
  count <- nrow(X)
  check_covariate_count(ncol(X), count)
  dimnames(X) <- list(NULL, with_default_names(colnames(X), "X", ncol(X)))
  Z <- check_matrix(Z %||% Matrix::Diagonal(count), "Z", c(count, NCOL(Z %||% diag(0, 0, count))))
  G <- check_components(G %||% Matrix::Diagonal(ncol(Z)), "G", ncol(Z))
  term_of <- function(own, name) matrix_term(Z %*% covariance_root(own, name), name, TRUE)
  random <- Map(term_of, G, names(G))
  model <- list(
    format = object_format,
    y = if (!is.null(y)) as_numbers(plain_column(y), "`y`"),
    names = names(y),
    x = X,
    random = unname(random)
  )
  rows <- list(row = seq_len(count), name = "X", columns = list(names(y))[!is.null(names(y))])
  if (is.null(R) || (is.list(R) && !is.data.frame(R))) {
    R <- R %||% list(residual = Matrix::Diagonal(count))
    model$components <- check_components(R, "R", count)
  } else if (is_matrix(R)) {
    model$errors <- errors_from_matrix(R, rows, "`R`")
  } else {
    variances <- per_row(list(values = R, what = "`R`"), rows)
    model$errors <- list(kind = "area", variances = as_numbers(variances, "`R`"), what = "`R`")
  }
  class(model) <- "pb_model"
  # Faults show now, not at the first verb.
  suppressMessages(spec_from_matrices(model, new_request()))
  model
}

#' @export
print.pb_model <- function(x, ...) {
  check_dots(...)
  spec <- suppressMessages(spec_from_matrices(upgrade(x), new_request()))
  title <- "Linear mixed model from matrices: %s rows, %d coefficients\nVariance parameters: %s\n"
  cat(sprintf(title, format_count(nrow(spec$x)), ncol(spec$x), toString(spec$parameters$name)))
  invisible(x)
}

check_matrix <- function(matrix, name, size) {
  if (!is_matrix(matrix) || !(isS4(matrix) || is.numeric(matrix) || is.logical(matrix))) {
    refuse_argument(name, matrix, "a numeric matrix")
  }
  if (any(dim(matrix) != size) || size[1] == 0) {
    stop_pbsae(
      "argument",
      "{.arg {name}} must be {size[1]} by {size[2]}, and not empty; it is {nrow(matrix)} by \\
      {ncol(matrix)}."
    )
  }
  matrix <- as_sparse(matrix)
  if (!all(is.finite(matrix@x))) {
    stop_pbsae("data", "{.arg {name}} has missing or infinite entries.")
  }
  matrix
}

check_components <- function(components, name, size) {
  if (!is.list(components)) {
    components <- list(components)
  }
  if (length(components) == 0) {
    refuse_argument(name, components, "a list of one matrix or more")
  }
  labels <- with_default_names(rlang::names2(components), name, length(components))
  Map(check_component, stats::setNames(components, labels), labels, size)
}

check_component <- function(component, label, size) {
  component <- check_matrix(component, label, c(size, size))
  dimnames(component) <- list(NULL, NULL)
  check_symmetric(component, backtick(label))
  lacks_variance <- Matrix::diag(component) <= 0 & Matrix::rowSums(abs(component)) > 0
  if (any(lacks_variance) || length(component@x) == 0) {
    refuse_indefinite(backtick(label))
  }
  component
}

with_default_names <- function(names, prefix, count) {
  ifelse(nzchar(names %||% character(count)), names, paste0(prefix, seq_len(count)))
}
