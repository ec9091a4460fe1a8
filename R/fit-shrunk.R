# The regression of a fit with many() or s(). Its coefficients are the fixed ones and then the
# shrunk ones, and a matrix of `loadings` has a column for each. See model-shrunk.R.

# Each term's place among all the terms, and its columns among the loadings.
shrunk_places <- function(spec) {
  length(spec$random) + seq_along(spec$shrunk)
}

shrunk_columns <- function(spec, at) {
  ncol(spec$x) + effects_before(spec$shrunk, at) + seq_len(term_width(spec$shrunk[[at]]))
}

# The terms' names in pb_variances().
shrunk_names <- function(spec) {
  spec$parameters$name[match(shrunk_places(spec), spec$parameters$term)]
}

# The columns of `x` that are of smooths.
free_columns <- function(spec, terms = spec$shrunk) {
  intersect(unlist(lapply(terms, function(term) colnames(term$fixed))), colnames(spec$x))
}

all_coefficients <- function(fit) {
  c(fit$coefficients, unlist(lapply(shrunk_places(fit$spec), term_effects, fit = fit)))
}

# The prior variance of each shrunk coefficient.
shrunk_variances <- function(fit) {
  variances <- vapply(shrunk_places(fit$spec), term_variance, 0, fit = fit)
  rep(variances, vapply(fit$spec$shrunk, term_width, 0))
}

shrunk_matrix <- function(spec, rows = TRUE) {
  do.call(cbind, lapply(spec$shrunk, function(term) term$block[term$index[rows], , drop = FALSE]))
}

# The loadings that have the `block` and `fixed` columns of the term `at`, and no others.
term_loadings <- function(spec, at, columns) {
  loadings <- matrix(0, nrow(columns$block), max(shrunk_columns(spec, length(spec$shrunk))))
  loadings[, shrunk_columns(spec, at)] <- columns$block
  free <- free_columns(spec, list(columns))
  loadings[, match(free, colnames(spec$x))] <- columns$fixed[, free] %||% 0
  loadings
}

# Targets with these `loadings`, any loadings `z` on the random terms, and no direct estimates.
loaded_targets <- function(spec, loadings, z = NULL) {
  count <- nrow(loadings)
  none <- function(width, height = count) sparse_rows(integer(), integer(), 1, height, width)
  rows <- list(
    x = loadings[, seq_len(ncol(spec$x)), drop = FALSE],
    z = z %||% none(sum(vapply(spec$random, term_width, 0))),
    offset = numeric(count),
    direct = none(if (has_counts(spec)) 1 else length(spec$observed)),
    direct_offset = rep(NA_real_, count)
  )
  if (has_counts(spec)) {
    rows[c("pools", "shares")] <- list(none(length(spec$observed), 1), none(1))
  }
  blocks <- lapply(seq_along(spec$shrunk), function(at) {
    list(index = seq_len(count), block = loadings[, shrunk_columns(spec, at), drop = FALSE])
  })
  list(rows = with_shrunk_columns(rows, blocks))
}

# The variance of each such target's error, on the model's scale and at the fitted variances.
error_variance <- function(fit, loadings, z = NULL) {
  fit$spec <- on_model_scale(fit$spec)
  engine <- new_engine(1)
  boot <- list(fit = fit, targets = loaded_targets(fit$spec, loadings, z))
  predicted <- analyse(engine, boot, "predict")
  predicted$g1 + predicted$g2
}

# Stacks the `rows` of some `parts`, with the `estimate` and `se` that their `loadings` give.
combine_coefficients <- function(fit, parts) {
  stack <- function(name) do.call(rbind, lapply(parts, `[[`, name))
  loadings <- stack("loadings")
  data.frame(
    stack("rows"),
    estimate = drop(loadings %*% all_coefficients(fit)),
    se = sqrt(error_variance(fit, loadings))
  )
}

# Each term's effective degrees of freedom, but for its free columns: the sum over its coefficients
# of 1 - (posterior variance) / (prior variance).
shrunk_df <- function(fit) {
  spec <- fit$spec
  prior <- shrunk_variances(fit)
  loadings <- cbind(matrix(0, length(prior), ncol(spec$x)), diag(length(prior)))
  df <- ifelse(prior > 0, pmax(0, 1 - error_variance(fit, loadings) / prior), 0)
  vapply(seq_along(spec$shrunk), function(at) sum(df[shrunk_columns(spec, at) - ncol(spec$x)]), 0)
}

# Their total with no engine. It is exact for REML, whose equations set it to b'b / variance.
rough_shrunk_df <- function(fit) {
  of_term <- function(at) sum(term_effects(fit, at)^2) / max(term_variance(fit, at), 1e-300)
  sum(vapply(shrunk_places(fit$spec), of_term, 0))
}

# The fit with its shrunk coefficients taken as known, and so as an offset.
with_known_shrunk <- function(fit) {
  if (is.null(fit$spec$shrunk)) {
    return(fit)
  }
  spec <- fit$spec
  is_kept <- spec$parameters$term <= length(spec$random)
  fit$spec$response$offset <- spec$response$offset + shrunk_part(fit)
  fit$effects <- fit$effects[seq_len(sum(vapply(spec$random, term_width, 0)))]
  fit$variances <- fit$variances[is_kept]
  fit$spec$parameters <- lapply(spec$parameters, `[`, is_kept)
  fit$spec$shrunk <- NULL
  fit
}

without_shrunk_columns <- function(targets) {
  targets$rows$z$width <- targets$rows$shrunk[[1]]$before
  targets$rows$shrunk <- NULL
  targets
}
