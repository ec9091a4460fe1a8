# The spec of a pb_model(). Each matrix G = FF' becomes a term of independent effects, with Z F
# for its design, so the same engine fits it.

spec_from_matrices <- function(model, request) {
  refuse_given(request, setdiff(model_arguments, c("data", "area", "transform")), "a pb_model")
  count <- nrow(model$x)
  table <- read_table(request$data %||% data.frame(row.names = seq_len(count)), "data")
  if (length(table$row) != count) {
    stop_pbsae("argument", "{.arg data} must have a row for each of the model's {count} rows.")
  }
  area <- read_area(request$area, table)
  if (is.null(area) && !is.null(model$names)) {
    area <- new_area(list(area = model$names), list(area = model$names))
  }
  inputs <- list(table = table, area = area, errors = model$errors %||% list(kind = "unit"))
  response <- if (!is.null(model$y)) list(name = "y", values = model$y)
  spec <- start_spec(inputs, response, request$transform)
  spec$response$offset <- numeric(count)
  spec$random <- model$random
  spec <- set_fixed(spec, model$x)
  spec$sampling <- invert_errors(spec$sampling, spec$observed)
  if (!is.null(model$components)) {
    spec <- set_error_components(spec, model$components)
  }
  check_distinct_components(spec, model$components)
  spec$parameters <- outline_of(spec, "blocks")$parameters
  spec$fay_herriot <- is_fay_herriot(spec)
  spec$ids <- row_ids(spec, area, list(), table)
  finish_spec(spec)
}

covariance_root <- function(covariance, name) {
  variances <- Matrix::diag(covariance)
  support <- which(variances > 0)
  inner <- covariance[support, support, drop = FALSE]
  entries <- list(i = support, j = seq_along(support), x = sqrt(variances[support]))
  embed <- triplet_matrix(entries, c(nrow(covariance), length(support)))
  root <- correlation_root(inner)
  if (!is.null(root)) {
    return(embed %*% Matrix::t(root))
  }
  check_memory(32 * length(support)^2, paste("The square root of", backtick(name)))
  decomposition <- eigen(stats::cov2cor(as.matrix(inner)), symmetric = TRUE)
  values <- decomposition$values
  if (min(values) < -1e-8 * max(values)) {
    refuse_indefinite(backtick(name))
  }
  kept <- values > 1e-12 * max(values)
  embed %*%
    as_sparse(decomposition$vectors[, kept, drop = FALSE] %*% diag(sqrt(values[kept]), sum(kept)))
}

# Components that are positive definite on separate rows make up R. The others act as random
# terms that are no part of the signal.
set_error_components <- function(spec, components) {
  observed <- spec$observed
  sampled <- lapply(components, function(component) component[observed, observed, drop = FALSE])
  supports <- lapply(sampled, function(component) which(Matrix::diag(component) > 0))
  invert <- function(own, rows) {
    if (length(rows) > 0) inverse_correlation(own[rows, rows, drop = FALSE])
  }
  inverses <- Map(invert, sampled, supports)
  base <- separate_cover(supports, which(!vapply(inverses, is.null, TRUE)), length(observed))
  others <- setdiff(seq_along(components), base)
  term_of <- function(own, name) matrix_term(covariance_root(own, name), name, FALSE)
  spec$random <- c(spec$random, unname(Map(term_of, components[others], names(components)[others])))
  diagonals <- vapply(components[c(others, base)], Matrix::diag, numeric(row_count(spec)))
  spec$sampling <- list(names = names(components)[base], diagonals = diagonals)
  spec$sampling$variances <- rowSums(diagonals[, length(others) + seq_along(base), drop = FALSE])
  if (length(base) > 1 || !Matrix::isDiagonal(sampled[[base[1]]])) {
    spec$sampling$parts <- lapply(base, function(at) {
      entries <- triplets(inverses[[at]])
      rows <- supports[[at]]
      sparse_rows(rows[entries$i], rows[entries$j], entries$x, length(observed), length(observed))
    })
  }
  spec
}

separate_cover <- function(supports, candidates, size) {
  for (first in candidates) {
    chosen <- first
    for (at in candidates) {
      if (!any(supports[[at]] %in% unlist(supports[chosen]))) {
        chosen <- c(chosen, at)
      }
    }
    if (sum(lengths(supports[chosen])) == size) {
      return(chosen)
    }
  }
  stop_pbsae(
    "unsupported",
    "Some matrices in {.arg R} must be positive definite on separate rows that together are \\
    all the rows."
  )
}

# The variance components must be linearly independent. Their products with one fixed,
# irregular vector show it without forming them.
check_distinct_components <- function(spec, components) {
  probe <- numeric(length(spec$response$offset))
  probe[spec$observed] <- sin(seq_along(spec$observed)^2)
  images <- lapply(Filter(function(term) term$in_signal, spec$random), function(term) {
    as.vector(term$block %*% as.vector(probe %*% term$block))
  })
  images <- do.call(cbind, c(images, lapply(components, function(own) as.vector(own %*% probe))))
  if (qr(images[spec$observed, , drop = FALSE])$rank < ncol(images)) {
    stop_pbsae(
      "unidentifiable",
      "The matrices in {.arg G} and {.arg R} give linearly dependent covariances, so their \\
      coefficients cannot be told apart."
    )
  }
}
