# What to predict. `targets` has the engine's `rows`, the `ids` and `geometry` for results, the
# `random` terms with any levels that `newdata` adds, and the `newdata` itself.

make_targets <- function(spec, given, newdata = given$newdata) {
  base <- if (is.null(newdata)) data_rows(spec) else new_rows(spec, newdata)
  by <- read_by(given$by, base)
  size <- read_pop_size(given$pop_size, base)
  finite <- !is.null(size) && !spec$errors$known
  if (!is.null(by) || !is.null(given$contrast)) {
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
  with_contrast(targets, given$contrast)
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
  if (!is.null(area)) {
    values[[area$name]] <- area$values
  }
  extended <- lapply(spec$random, extend_term, values, places)
  keys <- values[names(term_keys(spec))]
  list(
    table = table,
    whole = whole,
    kept = kept,
    places = places,
    ids = row_ids(spec, area, values, table),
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
  name <- spec$area_name
  if (is.null(name) || (!name %in% names(table$columns) && !name %in% names(term_keys(spec)))) {
    return(NULL)
  }
  check_column_names(name, table, "area")
  refuse_rows(
    is_blank(table$columns[[name]]),
    list(row = table$row),
    paste(backtick(name), "of `newdata`"),
    "is missing"
  )
  list(name = name, values = table$columns[[name]], raw = table$raw[[name]])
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

# The targets that the arguments name. By default a `pb_boot` keeps its own, or their rows.
resolve_targets <- function(spec, given) {
  kept <- if (inherits(given$formula, "pb_boot")) given$formula$targets
  if (is.null(kept) || length(given_among(given, c("newdata", "by", "pop_size"))) > 0) {
    return(make_targets(spec, given, given$newdata %||% kept$newdata))
  }
  if (!is.null(given$contrast)) {
    refuse_transformed(spec)
  }
  with_contrast(kept, given$contrast)
}
