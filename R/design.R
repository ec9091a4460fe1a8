# A `spec` is a model with its data, checked and as plain R values. It has:
#   x, offset, response, y   for every row; `y` is the response on the model's scale
#   observed                 the rows that are fitted, in an order that ignores the user's
#   random, errors           see design-random.R and design-errors.R
#   table, places, ids       the user's columns, and the rows' names in messages and in results
#   variables, recipe        what it takes to make x for new rows

spec_from_formula <- function(formula, given, known = list()) {
  parts <- split_formula(formula)
  parts$residual <- if (!is.null(given$residual)) parse_residual(given$residual)
  inputs <- read_inputs(formula, parts, given)
  terms <- one_sided_terms(parts$fixed, other_columns(inputs, parts, given))
  covariates <- do.call(c, c(list(term_variables(terms)), lapply(parts$random, slope_variables)))
  keys <- do.call(c, lapply(c(parts$random, list(parts$residual)), key_variables))
  variables <- c(covariates, keys)[!duplicated(c(names(covariates), names(keys)))]
  env <- rlang::f_env(formula)

  inputs <- complete_inputs(inputs, variables, keys, env, given$na.action)
  spec <- new_spec(inputs, read_response(parts$response, inputs$table, env), given$transform)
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

# The columns that `.` stands for in a formula.
other_columns <- function(inputs, parts, given) {
  if (!"." %in% all.vars(parts$fixed)) {
    return(NULL)
  }
  arguments <- lapply(mget(given_among(given, column_arguments), given), function(quosure) {
    code <- rlang::quo_get_expr(quosure)
    if (rlang::is_string(code)) code else all.vars(code)
  })
  keys <- lapply(parts$random, function(term) names(key_variables(term)))
  used <- c(all.vars(parts$response), unlist(arguments), unlist(keys), inputs$area$name)
  list2DF(lapply(
    inputs$table$columns[setdiff(names(inputs$table$columns), used)],
    function(column) NA
  ))
}

# The table, and the arguments that have a value for each of its rows.
read_inputs <- function(formula, parts, given) {
  if (is.null(given$data)) {
    stop_pbsae("argument", "{.arg data} is needed with a formula.")
  }
  table <- read_table(given$data, "data")
  if (inherits(given$data, "svyby")) {
    given <- with_svyby_defaults(given, parts$response)
  }
  inputs <- list(
    table = table,
    area = id_column(given$area, table, "area"),
    errors = read_errors(given, table)
  )
  n_eff <- numeric_column(given$n_eff, table, "n_eff")
  if (!is.null(n_eff)) {
    inputs$errors <- errors_from_n_eff(n_eff, given$transform %||% "none")
  }
  # With no covariate and no name, an empty row is an unsampled area.
  needed <- all.vars(rlang::f_rhs(formula))
  rows <- if (length(needed) > 0 || !is.null(inputs$area)) filled_rows(table) else table$row
  inputs$table <- adopt_variables(table, formula)
  join_covariates(subset_inputs(inputs, rows), given, needed)
}

# Vectors that the formula finds outside the table become columns, so that they follow its rows.
adopt_variables <- function(table, formula) {
  outside <- setdiff(all.vars(formula), names(table$columns))
  for (name in outside[!outside %in% if (length(outside) > 0) spatial_arguments(formula)]) {
    values <- get0(name, rlang::f_env(formula))
    if (is.atomic(values) && NROW(values) == length(table$row)) {
      table$raw[[name]] <- values
      table$columns[[name]] <- plain_column(values)
    }
  }
  table
}

spatial_arguments <- function(code) {
  if (rlang::is_call(code, "sar", n = 2)) {
    all.vars(code[[3]])
  } else if (is.call(code)) {
    unlist(lapply(as.list(code), spatial_arguments))
  }
}

subset_inputs <- function(inputs, rows) {
  if (identical(rows, seq_along(inputs$table$row))) {
    return(inputs)
  }
  inputs$table <- subset_table(inputs$table, rows)
  inputs$errors <- subset_errors(inputs$errors, rows)
  if (!is.null(inputs$area)) {
    inputs$area[c("values", "raw")] <- lapply(inputs$area[c("values", "raw")], take_rows, rows)
  }
  inputs
}

# Refuses the rows with a missing covariate or group, or drops them and says so.
complete_inputs <- function(inputs, variables, keys, env, na_action) {
  omit <- omits_missing(na_action)
  places <- list(row = inputs$table$row)
  if (!is.null(inputs$area)) {
    refuse_rows(is_blank(inputs$area$values), places, inputs$area$what, "is missing")
    places$area <- inputs$area$values
  }
  blanks <- missing_by_variable(variables, inputs$table, env)
  if (length(blanks) == 0) {
    return(inputs)
  }
  lost <- Reduce(`|`, blanks)
  if (!omit || all(lost)) {
    refuse_missing(
      blanks,
      places,
      inputs$table,
      if (!omit) "To leave such rows out, use na.action = na.omit."
    )
  }
  inform_pbsae(
    "dropped",
    "Dropping {name_rows(places, which(lost))}, where {.var {names(blanks)}} {?is/are} missing."
  )
  subset_inputs(inputs, which(!lost))
}

omits_missing <- function(na_action) {
  is_one_of <- function(names) {
    any(vapply(
      names,
      function(name) {
        identical(na_action, name) || identical(na_action, getExportedValue("stats", name))
      },
      TRUE
    ))
  }
  if (is.null(na_action) || is_one_of("na.fail")) {
    return(FALSE)
  }
  is_one_of(c("na.omit", "na.exclude")) ||
    refuse_argument("na.action", na_action, "na.fail or na.omit")
}

read_response <- function(code, table, env) {
  if (is.null(code)) {
    return(NULL)
  }
  name <- code_text(code)
  values <- eval_variables(stats::setNames(list(code), name), table, env)[[1]]
  if (NCOL(values) > 1) {
    stop_pbsae("unsupported", "The response {.var {name}} must be a single column.")
  }
  values <- as_numbers(values, paste("The response", backtick(name)))
  if (is.call(code) && any(is.nan(values))) {
    inputs <- lapply(table$columns[intersect(all.vars(code), names(table$columns))], is_blank)
    refuse_rows(
      is.nan(values) & !Reduce(`|`, inputs, FALSE),
      list(row = table$row),
      paste("The response", backtick(name)),
      "is undefined"
    )
  }
  list(name = name, values = values)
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
    transform = check_choice(transform %||% "none", names(transforms), "transform"),
    area_name = inputs$area$name
  ))
}

set_random <- function(spec, parts, values, area) {
  spec$random <- lapply(parts$random, bind_term, values, spec$places)
  series <- if (!is.null(parts$residual)) bind_term(parts$residual, values, spec$places)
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
    # One random intercept is drawn through sufficient statistics, which need no order.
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
row_ids <- function(spec, area, values, table) {
  if (!is.null(area)) {
    return(stats::setNames(list(area$raw), area$name))
  }
  names <- unique(unlist(lapply(spec$random, function(term) {
    rev(names(term$keys)[names(term$keys) != code_text(term$time)])
  })))
  names <- unique(c(names, unlist(lapply(spec$random, function(term) names(term$keys)))))
  if (length(names) == 0) {
    return(list(row = table$row))
  }
  lapply(stats::setNames(nm = names), function(name) table$raw[[name]] %||% values[[name]])
}

engine_design <- function(spec) {
  c(
    list(
      x = spec$x[spec$observed, , drop = FALSE],
      z = random_rows(spec$random, spec$random, spec$observed)
    ),
    list(terms = lapply(spec$random, engine_term), ols = spec$beta == "ols"),
    engine_errors(spec)
  )
}

engine_response <- function(spec) {
  (spec$y - spec$offset)[spec$observed]
}
