# From a formula to a `spec`, whose fields are listed in model-records.R.

spec_from_formula <- function(formula, request, known = list()) {
  formula[[length(formula)]] <- with_plain_offsets(rlang::f_rhs(formula))
  parts <- split_formula(formula)
  parts$residual <- if (!is.null(request$residual)) parse_residual(request$residual)
  inputs <- read_inputs(formula, parts, request)
  terms <- one_sided_terms(parts$fixed, other_columns(inputs, parts, request))
  fixed <- split_exposure(terms, family_name(request))
  terms <- fixed$terms
  env <- rlang::f_env(formula)
  selected <- select_variables(parts, inputs, env, request)
  covariates <- c(list(term_variables(terms)), lapply(parts$random, slope_variables), selected)
  covariates <- do.call(c, covariates)
  keys <- do.call(c, lapply(c(parts$random, list(parts$residual)), key_variables))
  variables <- c(covariates, keys)[!duplicated(c(names(covariates), names(keys)))]

  inputs <- complete_inputs(inputs, variables, env, request$na.action)
  response <- read_response(parts$response, inputs$table, env, request)
  spec <- if (family_name(request) == "gaussian") {
    start_spec(inputs, response, request$transform)
  } else {
    start_count_spec(inputs, response, request, fixed$exposure, env)
  }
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
  spec$response$offset <- recipe_offset(spec$recipe, values, length(spec$places$row))
  spec <- set_shrunk(spec, parts$shrunk, lapply(selected, function(own) values[names(own)]))
  spec <- without_absorbed(set_fixed(spec, fixed_columns(spec, values, spec$places, spec$shrunk)))
  spec$covariates <- inputs$covariates
  if (spec$kind == "estimated") {
    spec <- smooth_variances(spec)
  }
  spec <- set_random(spec, parts, values, inputs$area, request)
  spec$ids <- row_ids(spec, inputs$area, values, spec$table)
  finish_spec(spec, request$engine)
}

# A transform of units is estimated last, as it needs the whole model.
finish_spec <- function(spec, engine = NULL) {
  new_spec(if (is_of_census(spec, NULL)) transform_units(spec, engine) else spec)
}

slope_variables <- function(term) {
  if (!is.null(term$slopes)) term_variables(one_sided_terms(term$slopes))
}

# The parts of a spec that do not depend on how the model was written.
start_spec <- function(inputs, response, transform) {
  places <- list(row = inputs$table$row, area = inputs$area$values)
  errors <- inputs$errors
  kind <- errors$kind
  errors$kind <- NULL
  # A planned survey has no response, and its unsampled areas have no variance.
  n <- errors$sizes[["n"]]
  if (!is.null(errors$sizes[["plain_mean"]])) {
    # The weights of an area that was counted in full say nothing.
    counted <- full_counts(errors$sizes)
    response$values[counted] <- errors$sizes[["plain_mean"]][counted]
  }
  planned <- if (is.null(n)) {
    errors$sizes[["variance"]] %||% errors$variances
  } else {
    replace(n, n == 0, NA)
  }
  sampled <- !is.na(response$values %||% planned %||% errors$weights %||% places$row)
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
    kind = kind,
    table = inputs$table,
    places = places,
    observed = which(sampled),
    response = c(response, list(family = "gaussian", transform = transform %||% "none")),
    sampling = kinds[[kind]]$check_errors(errors, sampled, places),
    beta = "gls",
    area_name = names(inputs$area$columns),
    area_is_optional = isTRUE(inputs$area_is_extra),
    area_is_extra = isTRUE(inputs$area_is_extra)
  ))
}

transform_spec <- function(spec) {
  spec$response$y <- spec$response$values
  if (spec$response$transform == "none") {
    return(spec)
  }
  shown <- paste0("`transform = \"", spec$response$transform, "\"`")
  check_support(spec$kind, model_features(list(transform = spec$response$transform)), shown)
  if (is.null(spec$response$y)) {
    stop_pbsae("unsupported", "{.arg transform} needs a model with a response.")
  }
  if (has_units(spec)) spec else transform_areas(spec)
}

set_random <- function(spec, parts, values, area, request) {
  spec$random <- Reduce(c, lapply(parts$random, bind_term, values, spec), list())
  series <- if (!is.null(parts$residual)) bind_term(parts$residual, values, spec)[[1]]
  if (length(spec$random) == 0 && !has_units(spec)) {
    spec$random <- list(own_effects(spec, area, series))
  } else if (length(spec$random) == 0 && is.null(series)) {
    refuse_no_terms()
  }
  spec <- with_clusters(spec, request)
  if (has_counts(spec)) {
    spec$kind <- count_kind(spec)
  }
  if (!any(vapply(spec$random, is_sized, TRUE))) {
    spec$random <- c(spec$random, Filter(length, list(sized_term(spec, area))))
  }
  outline <- outline_of(spec, if (is.null(series)) "identity" else "ar1")
  spec$parameters <- outline$parameters
  if (outline$draws_rows) {
    spec$observed <- canonical_order(spec, spec$observed, series)
  }
  check_terms(spec)
  spec$sampling <- invert_errors(spec$sampling, spec$observed)
  if (!is.null(series)) {
    spec <- add_error_series(spec, series)
  }
  spec$fay_herriot <- is_fay_herriot(spec)
  spec
}

# With `D` and no written term, each row has a random effect.
own_effects <- function(spec, area, series) {
  if (!is.null(area)) {
    hint <- "With no random term such as (1 | area), each area has one row."
    refuse_rows(duplicated(area$values), spec$places, area$what, "is duplicated", hint)
  }
  area_term(area$columns, canonical_order(spec, seq_len(row_count(spec)), series))
}

# Random streams follow the rows, so rows are sorted by their contents: then the order of the
# user's table changes nothing, and neither do its units.
canonical_order <- function(spec, rows, series) {
  columns <- function(x) lapply(seq_len(NCOL(x)), function(j) x[rows, j])
  if (is_own(spec$random[1][[1]])) {
    return(rows[order(spec$random[[1]]$index[rows])])
  }
  terms <- c(spec$random, if (!is.null(series)) list(series))
  keys <- c(
    lapply(terms, function(term) term$index[rows]),
    list(spec$sampling$variances[rows]),
    Filter(length, list(spec$sampling$survey[rows])),
    columns(spec$x),
    unlist(
      lapply(terms, function(term) if (!is.null(term$values)) columns(term$values)),
      recursive = FALSE
    ),
    list(spec$response$offset[rows]),
    if (!is.null(spec$response$y)) list(spec$response$y[rows]),
    lapply(spec$shrunk, function(term) signif(term$block[term$index[rows], 1], 8))
  )
  rows[do.call(order, c(keys, method = "radix"))]
}

is_fay_herriot <- function(spec) {
  is_plain <- supports(spec$kind, "moments") &&
    is.null(c(spec$sampling$parts, spec$sampling$links))
  if (!is_plain || length(spec$parameters$name) != 1) {
    return(FALSE)
  }
  if (is_own(spec$random[[1]])) {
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
  terms <- Filter(Negate(is_own), spec$random)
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
