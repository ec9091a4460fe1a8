# The variance parameters. The engine sets their order, and R only names them.

# The engine's account of a model with this structure of errors: the `parameters`, and whether it
# `draws_rows`. Each parameter has a `name` and its `term` (0 for the errors). It `is_correlation`,
# or else has a `row` and `column` in its term's covariance, or among the errors' blocks.
outline_of <- function(spec, residual) {
  terms <- lapply(all_terms(spec), function(term) {
    list(dim = term_dim(term), structure = methods_of(term)$structure)
  })
  outline <- ask_engine(
    "outline",
    list(
      scheme = kind_of(spec)$scheme,
      terms = terms,
      residual = list(structure = residual, blocks = max(1, length(spec$sampling$names))),
      estimate_scale = has_units(spec)
    )
  )
  parameters <- outline[c("term", "is_correlation", "row", "column")]
  names <- do.call(Map, c(list(parameter_name, list(spec)), parameters))
  parameters$name <- make.unique(as.character(names), sep = "_")
  list(parameters = parameters, draws_rows = outline$draws_rows)
}

# Which parameters count as correlations, but cannot be negative.
is_share <- function(spec) {
  least <- c(-1, vapply(all_terms(spec), function(term) methods_of(term)$least_correlation, 0))
  spec$parameters$is_correlation & least[spec$parameters$term + 1] == 0
}

parameter_name <- function(spec, term, is_correlation, row, column) {
  if (term == 0) {
    return(if (is_correlation) "residual_rho" else spec$sampling$names[row])
  }
  term <- all_terms(spec)[[term]]
  if (!is.null(methods_of(term)$parameters)) {
    return(methods_of(term)$parameters[1 + is_correlation])
  }
  columns <- effect_names(term)[c(column, row)]
  own <- ifelse(columns == "(Intercept)", term$name, paste(term$name, columns, sep = "."))
  if (row == column) own[1] else sprintf("cov(%s, %s)", own[1], own[2])
}

# A term's `covariance` matrix and its `correlation`, if it has one, from the values `psi`.
term_parameters <- function(spec, psi, term) {
  parameters <- spec$parameters
  own <- parameters$term == term
  entries <- own & !parameters$is_correlation
  at <- cbind(parameters$row, parameters$column)[entries, , drop = FALSE]
  covariance <- diag(0, max(0, at))
  covariance[rbind(at, at[, 2:1])] <- psi[entries]
  list(values = psi[own], covariance = covariance, correlation = psi[own & !entries])
}
