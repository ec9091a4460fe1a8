# How the direct estimates and the model's compare, for summaries, plots and checks alike.

# `areas` has each `direct` estimate and its `variance`, and the model's `estimate`, `prior`, `g1`
# and `g2`. The direct estimate's error is the sum of the `gap` and the estimate's error, which are
# independent. An area that is unsampled or exact has no `residual`.
with_gaps <- function(areas) {
  areas$mspe <- areas$g1 + areas$g2
  areas$gap <- areas$direct - areas$estimate
  variance <- areas$variance - areas$mspe
  has_none <- variance <= 1e-9 * areas$variance | areas$variance <= 1e-12 * areas$prior
  areas$gap_variance <- replace(variance, which(has_none), NA)
  areas$residual <- no_nan(areas$gap / sqrt(areas$gap_variance))
  areas
}

# A linear model's `layout$targets`, on its own scale.
compare_means <- function(engine, fit, layout) {
  fit$spec <- on_model_scale(fit$spec)
  boot <- list(fit = fit, targets = layout$targets)
  areas <- analyse(engine, boot, "predict")
  table <- interval_tables(engine, boot, "direct", interval_options())[[1]]
  areas$direct <- no_nan(table$direct)
  # The engine takes only a part of a pb_model()'s `R` as errors.
  variance <- (if (!layout$is_grouped) error_variances(fit)) %||% table$se^2
  areas$variance <- replace(variance, is.na(areas$direct), NA)
  if (!is.null(fit$spec$shrunk)) {
    # The error of all the coefficients goes in `g2`, and `prior` is of the other terms.
    boot <- list(fit = with_known_shrunk(fit), targets = without_shrunk_columns(layout$targets))
    known <- analyse(engine, boot, "predict")
    areas$g2 <- pmax(0, areas$g1 + areas$g2 - known$g1)
    areas[c("prior", "g1")] <- known[c("prior", "g1")]
  }
  areas
}

# For each row, or for the mean of each of `groups`.
linear_residuals <- function(fit, groups = NULL) {
  by <- if (!is.null(groups)) rlang::quo(!!factor(groups))
  targets <- make_targets(on_model_scale(fit$spec), new_request(by = by))
  engine <- new_engine(1)
  layout <- list(targets = targets, is_grouped = !is.null(groups))
  areas <- with_gaps(compare_means(engine, fit, layout))
  list(
    label = id_labels(targets$ids),
    residual = areas$residual,
    shrinkage = ifelse(areas$prior > 0, areas$g1 / areas$prior, 1),
    direct_variance = areas$variance,
    mspe = areas$mspe
  )
}

# Each fitted row's `signal`, and its `residual` on that scale with its `weight`.
linear_working_residuals <- function(fit) {
  spec <- fit$spec
  signal <- fitted_signal(fit)
  variances <- (error_variances(fit) %||% spec$sampling$variances)[spec$observed]
  weight <- ifelse(variances > 0, 1 / variances, 0)
  list(
    signal = signal,
    residual = spec$response$y[spec$observed] - signal,
    weight = weight,
    fourth = 0
  )
}

# The diagonal of R, where pb_model() gave it as a sum.
error_variances <- function(fit) {
  spec <- fit$spec
  if (!is.null(spec$sampling$diagonals)) {
    outside_signal <- which(vapply(spec$random, function(term) isFALSE(term$in_signal), TRUE))
    variances <- function(term) diag(term_parameters(spec, fit$variances, term)$covariance)
    drop(spec$sampling$diagonals %*% unlist(lapply(c(outside_signal, 0), variances)))
  }
}

# The groups of the first random term.
first_groups <- function(spec) {
  term <- spec$random[1][[1]]
  if (!is.null(term$groups)) show_keys(row_keys(term$keys[seq_along(term$groups)]))
}

# Z at some `rows`, with the entries of some `terms` alone.
rows_of_terms <- function(spec, terms, rows) {
  loadings <- spec$random
  none <- list(index = rep(NA_integer_, row_count(spec)))
  loadings[setdiff(seq_along(loadings), terms)] <- list(none)
  random_rows(spec$random, loadings, rows)
}

# The rows' fixed parts, and those with their random parts.
fitted_line <- function(fit, rows = fit$spec$observed) {
  (fit$spec$x %*% fit$coefficients + shrunk_part(fit) + fit$spec$response$offset)[rows]
}

fitted_signal <- function(fit) {
  spec <- fit$spec
  signal <- fitted_line(fit)
  for (at in seq_along(spec$random)) {
    term <- spec$random[[at]]
    effects <- term_effects(fit, at)
    # Most terms are intercepts, which need no matrix.
    signal <- signal +
      if (is.null(term$values) && !is.null(term$index)) {
        effects[term$index[spec$observed]]
      } else {
        times(random_rows(list(term), list(term), spec$observed), effects)
      }
  }
  signal
}

term_effects <- function(fit, at) {
  terms <- all_terms(fit$spec)
  if (length(terms) == 1) {
    return(fit$effects)
  }
  fit$effects[effects_before(terms, at) + seq_len(term_width(terms[[at]]))]
}
