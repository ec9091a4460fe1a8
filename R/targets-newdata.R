# The rows of `newdata`, in the terms of a fitted model.

# Its `table` is the `kept` rows of the `whole`, and `values` are the model's variables there.
new_values <- function(
  spec,
  request,
  whole = read_table(request$newdata, "newdata"),
  kept = filled_rows(whole)
) {
  if (is.null(spec$formula)) {
    stop_pbsae(
      "unsupported",
      "A {.fn pb_model} has no {.arg newdata}. Add rows with a missing response instead."
    )
  }
  table <- if (length(kept) < length(whole$row)) subset_table(whole, kept) else whole
  inputs <- list(table = table, area = new_areas(spec, table))
  variables <- target_variables(spec, table)
  env <- rlang::f_env(spec$formula)
  inputs <- complete_inputs(inputs, variables, env, request$na.action)
  table <- inputs$table
  area <- inputs$area
  places <- list(row = table$row, area = area$values)
  values <- eval_variables(variables, table, env)
  check_variables(values, places)
  check_row_by_row(spec, variables, values, table, env)
  warn_of_labels(spec, variables, values, table)
  warn_of_codes(covariate_columns(spec, table), places, "newdata")
  values[names(area$columns)] <- area$columns
  list(
    table = table,
    whole = whole,
    kept = table$row,
    places = places,
    area = area,
    values = values,
    shrunk = extend_shrunk(spec, values, table, places)
  )
}

# Extends the response and the terms to those rows. See data_rows().
new_rows <- function(spec, request) {
  rows <- new_values(spec, request)
  values <- rows$values
  count <- length(rows$kept)
  extended <- lapply(spec$random, extend_term, values, rows, spec)
  rows$random <- lapply(extended, `[[`, "term")
  rows$loadings <- lapply(extended, `[[`, "rows")
  rows$keys <- values[intersect(names(term_keys(spec)), names(values))]
  rows$ids <- row_ids(spec, rows$area, values, rows$table)
  rows$area <- if (count == length(rows$whole$row)) rows$area
  x <- fixed_columns(spec, values, rows$places, rows$shrunk)
  rows$x <- estimable_columns(x, spec$columns, rows$places)
  rows$sample <- matching_sample(spec, if (!has_units(spec)) rows$keys, count)
  c(rows, extend_response(spec, values, count, rows$sample))
}

# A Fay-Herriot model needs its areas' names to tell the sampled from the rest.
new_areas <- function(spec, table) {
  names <- spec$area_name
  is_needed <- any(names %in% names(term_keys(spec))) && !isTRUE(spec$area_is_optional)
  if (is.null(names) || (!all(names %in% names(table$columns)) && !is_needed)) {
    return(NULL)
  }
  check_column_names(names, table, "area")
  area <- new_area(table$columns[names], table$raw[names])
  area$what <- paste(toString(backtick(names)), "of `newdata`")
  area
}

# A variable must give a row the same value whatever other rows there are. d$x does not look at
# `newdata` at all, and x - mean(x) would be centred anew.
check_row_by_row <- function(spec, variables, values, table, env) {
  rows <- utils::head(spec$observed, 1000)
  for (name in setdiff(names(Filter(is.call, variables)), names(table$columns))) {
    code <- variables[[name]]
    inputs <- intersect(all.vars(code), intersect(names(table$columns), names(spec$table$columns)))
    old <- spec$table$columns[inputs]
    # Two tables' labels cannot be stacked, and code that reads them does so row by row.
    reads_labels <- any(vapply(table$raw[inputs], has_labels, TRUE)) &&
      (!is.numeric(values[[name]]) ||
        !same_values(values[[name]], try(eval(code, table$columns, env), silent = TRUE)))
    if (reads_labels || (length(inputs) > 0 && identical(old, table$columns[inputs]))) {
      next
    }
    both <- Map(stack_columns, table$columns[inputs], lapply(old, take_rows, rows))
    stacked <- tryCatch(suppressWarnings(eval(code, both, env)), error = function(error) NULL)
    if (!starts_with_values(stacked, values[[name]], length(table$row), length(rows))) {
      stop_pbsae(
        "formula",
        "{.var {name}} cannot be computed for {.arg newdata}: it uses values from outside \\
        each row.",
        i = "Write a column's bare name in the formula, and compute it in both tables first."
      )
    }
  }
}

# Code that fails on the `stacked` rows shows nothing.
starts_with_values <- function(stacked, values, count, extra) {
  is.null(stacked) ||
    (NROW(stacked) == count + extra && same_values(take_rows(stacked, seq_len(count)), values))
}

stack_columns <- function(new, old) {
  if (is.matrix(new)) {
    rbind(new, old)
  } else if (is.factor(new) && is.factor(old)) {
    c(old[0], new, old)
  } else if (is.factor(new) || is.factor(old)) {
    c(as.character(new), as.character(old))
  } else {
    c(new, old)
  }
}

unshrunk_variables <- function(spec) {
  recipes <- c(list(spec$recipe), lapply(spec$random, function(term) term$recipe))
  used <- lapply(recipes, function(recipe) names(term_variables(recipe$terms)))
  c(unlist(used), names(term_keys(spec)))
}

# The variables of the signal. Each column that they used in `data` must be in `newdata`, or else be
# one that extend_shrunk() can join to it.
target_variables <- function(spec, table) {
  can_join <- all(spec$covariates$keys %in% names(table$columns))
  joined <- setdiff(if (can_join) names(spec$covariates$columns), names(table$columns))
  used <- c(unshrunk_variables(spec), setdiff(shrunk_variables(spec), joined))
  variables <- spec$variables[names(spec$variables) %in% used]
  inputs <- unlist(lapply(variables[!names(variables) %in% names(table$columns)], all.vars))
  lacking <- setdiff(intersect(inputs, names(spec$table$columns)), names(table$columns))
  if (length(lacking) > 0) {
    is_random <- !any(lacking %in% c(all.vars(spec$recipe$terms), shrunk_variables(spec))) &&
      !is_curved(spec) &&
      spec$response$transform == "none"
    stop_pbsae(
      "data",
      "{.arg newdata} lacks the column{?s} {.var {lacking}}.",
      i = if (is_random) {
        "For the population's line, use {.code target = \"fixed\"}. For a new \\
      group, give it a new name."
      }
    )
  }
  variables
}

# In an area-level model, a new row that names one observed row shares its direct estimate.
matching_sample <- function(spec, keys, count) {
  if (length(keys) == 0) {
    return(rep(NA_integer_, count))
  }
  observed <- row_keys(term_keys(spec))[spec$observed]
  match(row_keys(keys), observed, incomparables = observed[duplicated(observed)])
}
