# A `spec` is a model with its data, checked and as plain R values. It has:
#   x, offset, response, y   for every row; `y` is the response on the model's scale
#   observed                 the rows that are fitted, in an order that ignores the user's
#   random, errors           see design-random.R and design-errors.R
#   table, places, ids       the user's columns, and the rows' names in messages and in results
#   variables, recipe        what it takes to make x for new rows

spec_from_formula <- function(formula, request, known = list()) {
  parts <- split_formula(formula)
  parts$residual <- if (!is.null(request$residual)) parse_residual(request$residual)
  inputs <- read_inputs(formula, parts, request)
  terms <- one_sided_terms(parts$fixed, other_columns(inputs, parts, request))
  covariates <- do.call(c, c(list(term_variables(terms)), lapply(parts$random, slope_variables)))
  keys <- do.call(c, lapply(c(parts$random, list(parts$residual)), key_variables))
  variables <- c(covariates, keys)[!duplicated(c(names(covariates), names(keys)))]
  env <- rlang::f_env(formula)

  inputs <- complete_inputs(inputs, variables, env, request$na.action)
  spec <- new_spec(inputs, read_response(parts$response, inputs$table, env), request$transform)
  values <- eval_variables(variables, spec$table, env)
  check_covariates(covariates, values, spec$table)
  check_variables(values, spec$places)
  spec$formula <- formula
  spec$variables <- Map(
    function(code, value, name) known$variables[[name]] %||% stats::makepredictcall(value, code),
    variables,
    values,
    names(variables)
  )
  spec$recipe <- matrix_recipe(terms, values, known$contrasts)
  check_sampled_levels(spec$recipe, values, spec$observed, spec$places)
  spec$offset <- recipe_offset(spec$recipe, values, length(spec$places$row))
  spec <- set_fixed(spec, recipe_matrix(spec$recipe, values, spec$places))
  spec <- set_random(spec, parts, values, inputs$area)
  spec$ids <- row_ids(spec, inputs$area, values, spec$table)
  spec
}

slope_variables <- function(term) {
  if (!is.null(term$slopes)) term_variables(one_sided_terms(term$slopes))
}

# The parts of a spec that do not depend on how the model was written.
new_spec <- function(inputs, response, transform) {
  places <- list(row = inputs$table$row, area = inputs$area$values)
  errors <- inputs$errors
  # A planned survey has no response, and its unsampled areas have no variance.
  sampled <- !is.na(response$values %||% errors$variances %||% errors$weights %||% places$row)
  what <- paste("The response", backtick(response$name))
  refuse_rows(is.infinite(response$values), places, what, "is infinite")
  if (!any(sampled)) {
    stop_pbsae("data", "{if (is.null(response)) errors$what else what} is missing in every row.")
  }
  if (!is.null(errors$on_model_scale)) {
    refuse_rows(
      sampled & !(is.finite(errors$variances) & errors$variances > 0),
      places,
      errors$what,
      "is not a positive number"
    )
  }
  transform_spec(list(
    table = inputs$table,
    places = places,
    observed = which(sampled),
    response = response$values,
    response_name = response$name,
    errors = check_errors(errors, sampled, places),
    beta = "gls",
    transform = transform %||% "none",
    area_name = names(inputs$area$columns),
    area_is_optional = isTRUE(inputs$area_is_extra),
    area_is_extra = isTRUE(inputs$area_is_extra)
  ))
}

set_random <- function(spec, parts, values, area) {
  spec$random <- do.call(c, lapply(lapply(parts$random, bind_term, values, spec), split_term))
  series <- if (!is.null(parts$residual)) bind_term(parts$residual, values, spec)
  implicit <- length(spec$random) == 0 && spec$errors$known
  if (implicit) {
    if (!is.null(area)) {
      refuse_rows(
        duplicated(area$values),
        spec$places,
        area$what,
        "is duplicated",
        "A Fay-Herriot model has one row for each area."
      )
    }
    spec$random <- list(area_term(area, canonical_order(spec, seq_along(spec$places$row), series)))
    spec$observed <- spec$observed[order(spec$random[[1]]$index[spec$observed])]
  } else if (length(spec$random) == 0 && is.null(series)) {
    stop_pbsae(
      "unidentifiable",
      c(
        "The model has no random part.",
        i = "Give the sampling variances as {.arg D}, or add a term such as (1 | area)."
      )
    )
  } else if (
    length(variance_names(spec)) > 2 ||
      !is.null(c(series, spec$errors$covariance)) ||
      spec$errors$known
  ) {
    # Left unsorted is one scalar term with an estimated scale: its sufficient statistics are drawn.
    spec$observed <- canonical_order(spec, spec$observed, series)
  }
  check_identifiable(spec)
  lapply(Filter(function(term) term$type == "ar1", spec$random), check_repeated, spec$observed)
  spec$errors <- invert_errors(spec$errors, spec$observed)
  if (!is.null(series)) {
    spec <- add_error_series(spec, series)
  }
  spec$fay_herriot <- is_fay_herriot(spec)
  spec
}

# Random streams follow the rows, so rows are sorted by their contents: then the order of the
# user's table changes nothing, and neither do its units.
canonical_order <- function(spec, rows, series) {
  columns <- function(x) lapply(seq_len(NCOL(x)), function(j) x[rows, j])
  terms <- c(spec$random, if (!is.null(series)) list(series))
  keys <- c(
    lapply(terms, function(term) term$index[rows]),
    list(spec$errors$variances[rows]),
    columns(spec$x),
    unlist(
      lapply(terms, function(term) if (!is.null(term$values)) columns(term$values)),
      recursive = FALSE
    ),
    list(spec$offset[rows]),
    if (!is.null(spec$y)) list(spec$y[rows])
  )
  rows[do.call(order, c(keys, method = "radix"))]
}

is_fay_herriot <- function(spec) {
  errors <- spec$errors
  if (
    !errors$known || !is.null(c(errors$parts, errors$links)) || length(variance_names(spec)) != 1
  ) {
    return(FALSE)
  }
  if (spec$random[[1]]$type == "area") {
    return(TRUE)
  }
  z <- random_rows(spec$random, spec$random, spec$observed)
  all(diff(z$starts) == 1) && all(z$values == 1) && !anyDuplicated(z$columns)
}

# The columns that name rows in results: `area`, or else the grouping columns, or else `row`.
# An `area` that is extra comes before the others.
row_ids <- function(spec, area, values, table) {
  if (!is.null(area) && !isTRUE(spec$area_is_extra)) {
    return(area$raw)
  }
  terms <- Filter(function(term) term$type != "area", spec$random)
  names <- unique(unlist(lapply(terms, function(term) {
    rev(names(term$keys)[names(term$keys) != code_text(term$time)])
  })))
  names <- unique(c(names, unlist(lapply(terms, function(term) names(term$keys)))))
  ids <- lapply(stats::setNames(nm = names), function(name) table$raw[[name]] %||% values[[name]])
  if (length(ids) == 0) {
    ids <- list(row = table$row)
  }
  c(area$raw[!names(area$raw) %in% names(ids)], ids)
}

engine_design <- function(spec) {
  c(
    list(
      x = spec$x[spec$observed, , drop = FALSE],
      z = random_rows(spec$random, spec$random, spec$observed)
    ),
    list(terms = lapply(spec$random, engine_term), ols = spec$beta == "ols"),
    list(y = if (!is.null(spec$y)) engine_response(spec)),
    engine_errors(spec)
  )
}

engine_response <- function(spec) {
  (spec$y - spec$offset)[spec$observed]
}
