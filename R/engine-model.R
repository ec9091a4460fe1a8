# A model and its targets, as the engine reads them.

engine_model <- function(spec, targets = NULL) {
  spec$random <- targets$random %||% spec$random
  kind <- kind_of(spec, targets)
  own <- kind$engine_fields(spec, targets)
  sums <- engine_sums(spec, targets)
  if (!is.null(sums)) {
    targets$rows$contrast <- NULL
  }
  if (!is.null(targets$rows$kept)) {
    targets$rows$census <- NULL
  }
  c(own, list(scheme = kind$scheme, targets = targets$rows, sums = sums))
}

linear_design <- function(spec) {
  errors <- spec$errors
  blocks <- if (!is.null(errors$parts)) list(structure = "blocks", parts = errors$parts)
  list(
    y = if (!is.null(spec$y)) engine_response(spec),
    x = spec$x[spec$observed, , drop = FALSE],
    z = random_rows(spec$random, spec$random, spec$observed),
    terms = lapply(spec$random, engine_term),
    variances = errors$variances[spec$observed],
    residual = errors$links %||% blocks %||% list(structure = "identity"),
    estimate_scale = kind_of(spec)$estimates_scale,
    transform = kind_of(spec)$link(spec),
    ols = spec$beta == "ols"
  )
}

engine_response <- function(spec) {
  (spec$y - spec$offset)[spec$observed]
}

engine_term <- function(term) {
  structure <- switch(
    term_structure(term),
    sar = list(structure = "sar", weights = term$weights, radius = term$radius),
    bym2 = list(structure = "bym2", weights = term$weights, parts = term$parts),
    ar1 = series_links(term$series, term$steps, unit_innovation = TRUE),
    identity = list(structure = "identity")
  )
  c(structure, dim = term_dim(term), levels = term_levels(term), presence = term$presence %||% 1)
}
