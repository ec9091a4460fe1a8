# A model and its targets, as the engine reads them.

engine_model <- function(spec, targets = NULL) {
  spec$random <- targets$random %||% spec$random
  kind <- kind_of(spec, targets)
  own <- kind$engine_fields(spec, targets)
  sums <- engine_sums(spec, targets)
  if (!is.null(sums)) {
    targets$rows$contrast <- NULL
  }
  if (is_across_categories(targets)) {
    # The direct estimates of an area's categories are not independent.
    targets$rows$given$variances[] <- NaN
  }
  # A handle is of no use to a worker.
  census <- targets$census[names(targets$census) != "held"]
  c(own, list(scheme = kind$scheme, targets = c(targets$rows, census), sums = sums))
}

# A design that the engine has `held` stands in for its rows.
linear_design <- function(spec, y = if (!is.null(spec$response$y)) engine_response(spec)) {
  if (!is.null(spec$held)) {
    return(list(y = y, design = spec$held, transform = link_of(spec)))
  }
  errors <- spec$sampling
  own <- list(
    y = y,
    variances = errors$variances[spec$observed],
    residual = c(structure = residual_structure(spec), errors$links, list(parts = errors$parts)),
    estimate_scale = has_units(spec),
    transform = link_of(spec),
    ols = spec$beta == "ols"
  )
  c(own, engine_columns(spec))
}

# X and Z at the sampled rows, and Z's terms.
engine_columns <- function(spec) {
  rows <- spec$observed
  own <- list(
    x = spec$x[rows, , drop = FALSE],
    z = random_rows(spec$random, spec$random, rows),
    terms = lapply(all_terms(spec), engine_term)
  )
  with_shrunk_columns(own, spec$shrunk, rows)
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
