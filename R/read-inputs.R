# What a formula model reads from the user: its table, cleaned, and a value for each row of
# `area`, `D`, the weights and the response.

# The columns that `.` stands for in a formula.
other_columns <- function(inputs, parts, request) {
  if (!"." %in% all.vars(parts$fixed)) {
    return(NULL)
  }
  quosures <- Filter(Negate(is.null), mget(column_arguments, request, ifnotfound = list(NULL)))
  arguments <- lapply(quosures, function(quosure) {
    code <- rlang::quo_get_expr(quosure)
    if (is.character(code)) code else all.vars(code)
  })
  keys <- lapply(parts$random, function(term) names(key_variables(term)))
  used <- c(all.vars(parts$response), unlist(arguments), unlist(keys), inputs$reserved)
  list2DF(lapply(
    inputs$table$columns[setdiff(names(inputs$table$columns), used)],
    function(column) NA
  ))
}

# The table, and the arguments that have a value for each of its rows.
read_inputs <- function(formula, parts, request) {
  if (is.null(request$data)) {
    stop_pbsae("argument", "{.arg data} is needed with a formula.")
  }
  if (family_name(request) != "gaussian") {
    check_count_request(request)
  }
  inputs <- if (!is_design(request$data)) {
    inputs_from_table(request, parts, formula)
  } else if (is.null(request$area)) {
    units_from_design(request)
  } else {
    inputs_from_design(request, formula)
  }
  # With no covariate and no name, an empty row is an unsampled area.
  needed <- all.vars(rlang::f_rhs(formula))
  can_be_empty <- length(needed) == 0 && is.null(inputs$area)
  rows <- inputs$rows %||% if (can_be_empty) inputs$table$row else filled_rows(inputs$table)
  inputs$table <- adopt_variables(inputs$table, formula, joined_names(request))
  inputs <- subset_inputs(inputs, rows)
  if (is.null(inputs$design_response)) {
    inputs <- join_covariates(inputs, request, needed, group_columns_of(parts))
  }
  inputs$errors <- read_estimates(inputs$errors, inputs$table, inputs$area)
  # The other responses of the same call: see read_responses().
  inputs$reserved <- c(inputs$reserved, attr(formula, "reserved"))
  warn_of_estimated_covariates(inputs, parts, request)
  inputs
}

# The columns that a join may yet bring, which come before any variable of the same name.
joined_names <- function(request) {
  has_variances <- !is.null(request$D) || family_name(request) != "gaussian"
  names(request$covariates %||% if (!is.null(request$area) && has_variances) request$newdata)
}

inputs_from_table <- function(request, parts, formula) {
  table <- read_table(request$data, "data")
  layout <- if (inherits(request$data, "svyby")) svyby_layout(request$data)
  ratio <- NULL
  if (!is.null(layout)) {
    refuse_several_responses(parts$response)
    response <- parts$response
    if (is_ratio(formula, request$data)) {
      ratio <- c(code_text(response), statistic_name(code_text(response)))
      table <- with_ratio_column(table, ratio[1], request, layout)
      response <- as.name(ratio[2])
    }
    request <- with_svyby_defaults(request, layout, response)
  }
  area <- read_area(request$area, table)
  read <- if (family_name(request) == "gaussian") read_errors else read_trials
  list(
    table = table,
    area = area,
    area_is_extra = isTRUE(request$area_is_extra),
    errors = read(request, table, area),
    reserved = c(names(area$columns), layout$errors, ratio)
  )
}

# A design's areas have no order of their own, so `D` is read only once `covariates` gives them one.
inputs_from_design <- function(request, formula) {
  direct <- areas_from_design(request, formula)
  table <- read_table(direct$data, "data")
  area <- read_area(rlang::quo(c(!!!rlang::syms(direct$area))), table)
  table$unordered_by <- direct$area
  inputs <- list(table = table, area = area, errors = direct$errors)
  inputs$design_response <- direct$response
  inputs <- join_covariates(inputs, request, all.vars(rlang::f_rhs(formula)))
  inputs$errors <- c(design_errors(inputs, request), inputs$errors[c("totals", "overall")])
  inputs$reserved <- c(direct$area, setdiff(names(direct$data), names(request$covariates)))
  inputs
}

design_errors <- function(inputs, request) {
  if (family_name(request) == "binomial") {
    return(list(kind = "binomial", weights = inputs$errors$weights))
  }
  own <- new_request(D = request$D %||% rlang::new_quosure(call("estimated")))
  read_errors(own, inputs$table, inputs$area, inputs$errors$sizes)
}

omit_hint <- "To leave such rows out, use na.action = na.omit."

omits_missing <- function(na_action) {
  !is.null(na_action) && !identical(na_action, na.fail)
}

# Vectors that the formula finds outside the table become columns, so that they follow its rows.
adopt_variables <- function(table, formula, later = NULL) {
  outside <- setdiff(all.vars(formula), c(names(table$columns), later))
  for (name in outside[!outside %in% if (length(outside) > 0) outside_variables(formula)]) {
    values <- get0(name, rlang::f_env(formula))
    if (is.atomic(values) && NROW(values) == length(table$row) && is.null(table$unordered_by)) {
      table$raw[[name]] <- values
      table$columns[[name]] <- plain_column(values)
    }
  }
  table
}

subset_inputs <- function(inputs, rows) {
  if (identical(rows, seq_along(inputs$table$row))) {
    return(inputs)
  }
  inputs$table <- subset_table(inputs$table, rows)
  inputs$errors <- if (!is.null(inputs$errors)) subset_errors(inputs$errors, rows)
  if (!is.null(inputs$area)) {
    taken <- lapply(inputs$area[c("columns", "raw")], lapply, take_rows, rows)
    inputs$area <- new_area(taken$columns, taken$raw, inputs$area)
  }
  inputs
}

# Refuses the rows with a missing covariate or group, or drops them and says so.
complete_inputs <- function(inputs, variables, env, na_action) {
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
    hint <- if (!omit && !is.null(na_action)) omit_hint
    refuse_missing(blanks, places, inputs$table, hint)
  }
  of <- if (inputs$table$name == "data") "" else paste(" of", backtick(inputs$table$name))
  if (nzchar(of) && anyDuplicated(places$area)) {
    places$area <- NULL
  }
  inform_pbsae(
    "dropped",
    "Dropping {name_rows(places, which(lost))}{of}, where {.var {names(blanks)}} {?is/are} missing."
  )
  subset_inputs(inputs, which(!lost))
}

read_response <- function(code, table, env, request) {
  if (is.null(code)) {
    return(NULL)
  }
  name <- code_text(code)
  values <- eval_variables(stats::setNames(list(code), name), table, env)[[1]]
  if (family_name(request) == "binomial") {
    values <- as_successes(values, name)
  }
  if (inherits(values, "counts")) {
    return(list(name = name, values = unclass(values)))
  }
  if (NCOL(values) > 1) {
    stop_pbsae("unsupported", "The response {.var {name}} must be a single column.")
  }
  what <- paste("The response", backtick(name))
  values <- as_numbers(values, what)
  if (is.call(code) && any(is.nan(values))) {
    inputs <- lapply(table$columns[intersect(all.vars(code), names(table$columns))], is_blank)
    refuse_rows(is.nan(values) & !Reduce(`|`, inputs, FALSE), table["row"], what, "is undefined")
  }
  list(name = name, values = values)
}
