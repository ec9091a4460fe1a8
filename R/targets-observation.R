# `target`: a row's signal, a new response at that row, or its fixed part alone.

check_target <- function(spec, request) {
  target <- request$target %||% "signal"
  obstacles <- if (target != "signal") {
    c(
      if (has_counts(spec)) paste0("`family = ", spec$family, "`"),
      if (!is.null(request$indicator)) "`indicator`",
      if (!is.null(request$benchmark)) "`benchmark`",
      if (target == "fixed" && has_transformed_units(spec)) "a unit-level `transform`",
      if (target == "observation") observation_obstacles(spec, request)
    )
  }
  if (length(obstacles) > 0) {
    stop_pbsae("unsupported", "{.code target = \"{target}\"} does not work with {obstacles[1]}.")
  }
  target
}

observation_obstacles <- function(spec, request) {
  c(
    if (!is_area_level(spec) && !is.null(request$pop_size)) {
      "`pop_size`, whose finite population already has its units' errors"
    },
    if (NCOL(spec$errors$diagonals) > 1) "several matrices in `R`"
  )
}

# The fixed part needs none of the random terms' columns, so those that `newdata` lacks are let go.
terms_within <- function(spec, newdata) {
  is_within <- function(term) {
    variables <- c(names(term$keys), if (!is.null(term$recipe)) all.vars(term$recipe$terms))
    inputs <- c(variables, unlist(lapply(spec$variables[variables], all.vars)))
    all(intersect(inputs, names(spec$table$columns)) %in% names(newdata))
  }
  spec$random <- Filter(function(term) is_within(term) && !is_population_term(term), spec$random)
  spec
}

# The rows of Z that a target has.
target_loadings <- function(spec, base) {
  count <- length(base$offset)
  if (base$target == "fixed") {
    sparse_rows(integer(), integer(), 1, count, random_rows(spec$random, spec$random, 1)$width)
  } else {
    random_rows(base$random, base$loadings, seq_len(count), for_targets = TRUE)
  }
}

# Each target's new errors have this variance, over the residual one if that is estimated.
observation_noise <- function(spec, base, average) {
  variances <- if (isTRUE(base$is_data)) spec$errors$variances else new_variances(spec, base)
  what <- if (is_area_level(spec)) "`D`" else "`weights`"
  refuse_rows(
    !is.finite(variances) | variances < 0,
    base$places,
    paste("A new observation's error variance, from", what),
    "is not known",
    if (!isTRUE(base$is_data)) paste("Give `newdata` the columns that", what, "uses.")
  )
  if (is.null(average)) {
    return(variances)
  }
  sum_entries(average, average$values^2 * variances[average$columns])
}

# From the columns of `newdata` that gave the data theirs, or else as the data have them.
new_variances <- function(spec, base) {
  known <- spec$errors$variances
  from_columns <- function(table) {
    code <- tryCatch(str2lang(spec$errors$code), error = function(error) NULL)
    inputs <- intersect(all.vars(code), names(spec$table$columns))
    if (length(inputs) > 0 && all(inputs %in% names(table$columns))) {
      values <- eval_variables(list(` ` = code), table, environment(spec$formula))[[1]]
      as_numbers(values, backtick(spec$errors$code))^if (is_area_level(spec)) 1 else -1
    }
  }
  # Transformed or smoothed variances are no longer their column's.
  is_as_given <- same_values(from_columns(spec$table)[spec$observed], known[spec$observed])
  own <- if (is_as_given) from_columns(base$table)
  known <- known[spec$observed]
  own %||% if (all(known == known[1])) rep(known[1], length(base$offset)) else known[base$sample]
}

# New errors are drawn independently, which is wrong for a sum if the model correlates them.
check_independent_noise <- function(spec, targets) {
  is_sum <- !is.null(c(targets$rows$average, targets$rows$sums, targets$contrast))
  is_observation <- identical(targets$arguments$target$value, "observation")
  if (is_observation && is_sum && !is.null(c(spec$errors$links, spec$errors$parts))) {
    stop_pbsae(
      "unsupported",
      "{.code target = \"observation\"} gives no means or contrasts when errors are correlated."
    )
  }
}

# Many rows for each area of a nested-error model, with nothing to say that units are meant.
hint_of_areas <- function(spec, request, targets) {
  is_default <- length(given_among(request, c("by", "contrast", "target"))) == 0 &&
    !inherits(request$formula, c("pb_boot", "merMod"))
  term <- spec$random[1][[1]]
  is_nested_error <- !is_area_level(spec) &&
    length(spec$random) == 1 &&
    identical(term$slopes, 1) &&
    is.null(spec$errors$links)
  if (is_default && is_nested_error) {
    areas <- targets$ids[intersect(names(targets$ids), names(term$keys))]
    count <- if (length(areas) > 0) length(group_codes(areas)$labels) else Inf
    if (target_count(targets) >= 3 * count) {
      by <- if (length(areas) == 1) names(areas) else paste0("c(", toString(names(areas)), ")")
      inform_pbsae(
        "units",
        c(
          "The result has a row for each of {format_count(target_count(targets))} units.",
          i = "For one in each of their {count} area{?s}, add {.code by = {by}}. To keep \\
          the units with no message, give {.arg target}."
        )
      )
    }
  }
}
