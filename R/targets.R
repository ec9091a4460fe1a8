# What to predict. `targets` has the engine's `rows`, the `ids` and `geometry` for results, the
# `random` terms with any levels that `newdata` adds, the `newdata` itself, and the other
# `arguments` that made them.

make_targets <- function(spec, request = new_request()) {
  newdata <- request$newdata
  base <- if (is.null(newdata)) data_rows(spec) else new_rows(spec, newdata)
  by <- read_by(request$by, base)
  size <- read_pop_size(request$pop_size, base)
  finite <- !is.null(size) && !spec$errors$known
  if (!is.null(by)) {
    refuse_transformed(spec)
  }
  if (!is.null(size) && is.null(by) && !finite) {
    stop_pbsae(
      "argument",
      c(
        "In an area-level model, {.arg pop_size} weights the rows within {.arg by}, which \\
        is not given.",
        i = "For one overall mean, use {.code by = 1}."
      )
    )
  }
  rows <- list(
    x = base$x,
    z = random_rows(base$random, base$loadings, seq_along(base$offset), for_targets = TRUE),
    offset = base$offset
  )
  targets <- if (is.null(by) && !finite) {
    row_targets(spec, base)
  } else {
    mean_targets(spec, base, by, size)
  }
  targets$rows <- c(rows, targets$rows)
  targets$random <- base$random
  targets$newdata <- newdata
  targets$row_names <- if (is.null(by)) base$table$row_names
  frozen <- list(by = if (!is.null(by)) request$by, pop_size = if (!is.null(size)) request$pop_size)
  targets$arguments <- lapply(Filter(length, frozen), freeze_argument, base$whole %||% base$table)
  if (!is.null(newdata)) {
    warn_of_renamed_areas(spec, base, finite || spec$fay_herriot)
    if (finite) {
      warn_of_curved_covariates(spec, base, size)
    }
  }
  with_contrast(targets, request$contrast, spec)
}

refuse_transformed <- function(spec) {
  if (spec$transform != "none") {
    stop_pbsae(
      "unsupported",
      c(
        "Means and contrasts of areas cannot be computed with \\
        {.code transform = \"{spec$transform}\"}.",
        i = "They are not linear on the model's scale. Fit the model without \\
        {.arg transform} for them."
      )
    )
  }
}

# `sample` is each row's place among the observed rows, if it is one of them.
data_rows <- function(spec) {
  sample <- rep(NA_integer_, length(spec$offset))
  sample[spec$observed] <- seq_along(spec$observed)
  own <- spec[c("table", "places", "ids", "x", "offset", "random")]
  c(
    own,
    list(
      loadings = spec$random,
      sample = sample,
      keys = term_keys(spec),
      kept = seq_along(sample),
      area = if (!is.null(spec$places$area)) list(values = spec$places$area),
      is_data = TRUE
    )
  )
}

term_keys <- function(spec) {
  keys <- do.call(c, lapply(spec$random, function(term) term$keys))
  keys[!duplicated(names(keys))]
}

new_rows <- function(spec, newdata) {
  if (is.null(spec$formula)) {
    stop_pbsae(
      "unsupported",
      "A {.fn pb_model} has no {.arg newdata}. Add rows with a missing response instead."
    )
  }
  whole <- read_table(newdata, "newdata")
  kept <- filled_rows(whole)
  table <- if (length(kept) < length(whole$row)) subset_table(whole, kept) else whole
  area <- new_areas(spec, table)
  places <- list(row = table$row, area = area$values)
  variables <- target_variables(spec, table)
  env <- rlang::f_env(spec$formula)
  refuse_missing(missing_by_variable(variables, table, env), places, table)
  values <- eval_variables(variables, table, env)
  check_variables(values, places)
  check_row_by_row(spec, variables, values, table, env)
  values[names(area$columns)] <- area$columns
  extended <- lapply(spec$random, extend_term, values, places)
  keys <- values[intersect(names(term_keys(spec)), names(values))]
  list(
    table = table,
    whole = whole,
    kept = kept,
    places = places,
    ids = row_ids(spec, area, values, table),
    area = if (length(kept) == length(whole$row)) area,
    keys = keys,
    x = estimable_columns(recipe_matrix(spec$recipe, values, places), spec$columns, places),
    offset = recipe_offset(spec$recipe, values, length(kept)),
    random = lapply(extended, `[[`, "term"),
    loadings = lapply(extended, `[[`, "rows"),
    sample = matching_sample(spec, keys, length(kept))
  )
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
  what <- paste(toString(backtick(names)), "of `newdata`")
  refuse_rows(is_blank(area$values), list(row = table$row), what, "is missing")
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
    if (length(inputs) > 0 && identical(old, table$columns[inputs])) {
      next
    }
    both <- Map(stack_columns, table$columns[inputs], lapply(old, take_rows, rows))
    stacked <- tryCatch(suppressWarnings(eval(code, both, env)), error = function(error) NULL)
    is_row_by_row <- NROW(stacked) == length(table$row) + length(rows) &&
      same_values(take_rows(stacked, seq_along(table$row)), values[[name]])
    if (!is.null(stacked) && !is_row_by_row) {
      stop_pbsae(
        "formula",
        c(
          "{.var {name}} cannot be computed for {.arg newdata}: it uses values from outside \\
          each row.",
          i = "Write a column's bare name in the formula, and compute it in both tables first."
        )
      )
    }
  }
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

# The variables of the signal. Each column that they used in `data` must be in `newdata`.
target_variables <- function(spec, table) {
  recipes <- c(list(spec$recipe), lapply(spec$random, function(term) term$recipe))
  used <- c(
    unlist(lapply(recipes, function(recipe) names(term_variables(recipe$terms)))),
    names(term_keys(spec))
  )
  variables <- spec$variables[names(spec$variables) %in% used]
  inputs <- unlist(lapply(variables[!names(variables) %in% names(table$columns)], all.vars))
  lacking <- setdiff(intersect(inputs, names(spec$table$columns)), names(table$columns))
  if (length(lacking) > 0) {
    stop_pbsae("data", "{.arg newdata} lacks the column{?s} {.var {lacking}}.")
  }
  variables
}

# In an area-level model, a new row that names one observed row shares its direct estimate.
matching_sample <- function(spec, keys, count) {
  if (!spec$errors$known || length(keys) == 0) {
    return(rep(NA_integer_, count))
  }
  observed <- row_keys(term_keys(spec))[spec$observed]
  match(row_keys(keys), observed, incomparables = observed[duplicated(observed)])
}

row_targets <- function(spec, base) {
  sampled <- which(!is.na(base$sample))
  direct <- sparse_rows(
    sampled,
    base$sample[sampled],
    1,
    length(base$sample),
    length(spec$observed)
  )
  list(
    rows = list(direct = direct, direct_offset = spec$offset[spec$observed][base$sample]),
    ids = base$ids,
    geometry = base$table$geometry
  )
}
