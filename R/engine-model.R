# The engine's schemes. Each is a function from a spec to the fields that its reader takes.

schemes <- list(
  linear = function(spec) linear_design(spec),
  estimated = function(spec) {
    uncertainty <- lapply(spec$errors$estimated$uncertainty, take_rows, spec$observed)
    c(linear_design(spec), list(uncertainty = uncertainty, smoother = smoother_of(spec)))
  },
  weighted = function(spec) {
    if (spec$beta == "ols") {
      stop_pbsae("unsupported", "{.code beta = \"ols\"} would ignore the survey weights.")
    }
    c(linear_design(spec), list(survey_weights = spec$errors$sizes$survey[spec$observed]))
  },
  counts = function(spec) {
    rows <- spec$observed
    list(
      family = spec$family,
      y = spec$y[rows],
      trials = spec$errors$trials[rows],
      x = spec$x[rows, , drop = FALSE],
      offset = spec$offset[rows],
      z = random_rows(spec$random, spec$random, rows)
    )
  }
)

engine_model <- function(spec, targets = NULL) {
  spec$random <- targets$random %||% spec$random
  own <- if (is_of_census(targets)) census_model(spec, targets) else schemes[[spec$scheme]](spec)
  sums <- engine_sums(spec, targets$rows)
  if (!is.null(sums)) {
    targets$rows$contrast <- NULL
  }
  if (!is.null(targets$rows$kept)) {
    targets$rows$census <- NULL
  }
  common <- list(
    scheme = if (is_of_census(targets)) "census" else spec$scheme,
    transform = if (is_area_level(spec) || is_of_census(targets)) spec$transform else "none",
    targets = targets$rows,
    sums = sums
  )
  c(common, own)
}

# Indicators have a scheme of their own, on top of the model's.
census_model <- function(spec, targets) {
  rows <- targets$rows
  spec$observed <- rows$sample
  members <- rows$members
  count <- length(targets$groups$sizes)
  shares <- members$weight / sum_by(members$weight, members$group, count)[members$group]
  own <- list(
    incomes = spec$response[rows$sample],
    offset = spec$offset[rows$sample],
    cells = spec$random[[rows$term]]$index[rows$sample],
    scale = spec[["scale"]] %||% untransformed,
    members = sparse_rows(members$group, members$unit, shares, count, length(rows$sample)),
    thresholds = members$thresholds,
    steps = indicator_steps(targets)
  )
  c(schemes[[spec$scheme]](spec), own)
}

# What one unit adds to each target that counts units. A poor unit is typically a quarter below the
# line. A function may count units too, on the scale of its estimates.
indicator_steps <- function(targets) {
  units <- targets$groups$units
  kinds <- indicator_kinds(targets$rows$indicators)
  estimates <- matrix(targets$rows$kept$estimates %||% 0, length(units), length(kinds))
  sizes <- c(headcount = 1, gap = 1 / 4, severity = 1 / 16)[kinds]
  sizes[kinds == "function"] <- apply(estimates, 2, function(x) diff(range(x)))[kinds == "function"]
  c(outer(1 / units, replace(sizes, is.na(sizes), 0))) * !targets$rows$is_averaged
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
    estimate_scale = !is_area_level(spec),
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
    ar1 = series_links(term$series, term$steps, unit_innovation = TRUE),
    identity = list(structure = "identity")
  )
  c(structure, dim = term_dim(term), levels = term_levels(term), presence = term$presence %||% 1)
}
