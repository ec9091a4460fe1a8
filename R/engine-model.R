# A model and its targets, as the engine reads them.

engine_model <- function(spec, targets = NULL) {
  spec$random <- targets$random %||% spec$random
  kind <- kind_of(spec, targets)
  own <- kind$engine_fields(spec, targets)
  sums <- engine_sums(spec, targets)
  if (!is.null(sums)) {
    targets$rows$contrast <- NULL
  }
  # What is kept of a census stands in for its units.
  census <- targets$census
  census$census <- if (is.null(census$kept)) census$units
  census$units <- NULL
  c(own, list(scheme = kind$scheme, targets = c(targets$rows, census), sums = sums))
}

linear_design <- function(spec) {
  errors <- spec$sampling
  list(
    y = if (!is.null(spec$response$y)) engine_response(spec),
    x = spec$x[spec$observed, , drop = FALSE],
    z = random_rows(spec$random, spec$random, spec$observed),
    terms = lapply(spec$random, engine_term),
    variances = errors$variances[spec$observed],
    residual = c(structure = residual_structure(spec), errors$links, list(parts = errors$parts)),
    estimate_scale = has_units(spec),
    transform = link_of(spec),
    ols = spec$beta == "ols"
  )
}

engine_response <- function(spec) {
  (spec$response$y - spec$response$offset)[spec$observed]
}

residual_structure <- function(spec) {
  errors <- spec$sampling
  if (!is.null(errors$links)) {
    "ar1"
  } else if (!is.null(errors$parts)) {
    "blocks"
  } else {
    "identity"
  }
}
