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
  series <- if (!is.null(errors$links)) c(structure = "ar1", errors$links)
  blocks <- if (!is.null(errors$parts)) list(structure = "blocks", parts = errors$parts)
  list(
    y = if (!is.null(spec$y)) engine_response(spec),
    x = spec$x[spec$observed, , drop = FALSE],
    z = random_rows(spec$random, spec$random, spec$observed),
    terms = lapply(spec$random, engine_term),
    variances = errors$variances[spec$observed],
    residual = series %||% blocks %||% list(structure = "identity"),
    estimate_scale = kind_of(spec)$estimates_scale,
    transform = kind_of(spec)$link(spec),
    ols = spec$beta == "ols"
  )
}

engine_response <- function(spec) {
  (spec$y - spec$offset)[spec$observed]
}
