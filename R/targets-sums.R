# Targets that the engine makes from joint draws: sums under a transform or a family, and anything
# benchmarked. The model's own targets are then cells. In `rows$sums`, cells are `pool`ed into
# areas, which meet the `benchmark`, and their `average`s are the targets.

is_linear <- function(spec) {
  spec$transform == "none" && !has_counts(spec)
}

# The scale that a model's targets are bounded on, as one of `transforms`.
link_of <- function(spec) {
  if (has_counts(spec)) {
    family_links[[spec$family]]
  } else if (is_area_level(spec)) {
    spec$transform
  } else {
    "none"
  }
}

summed_targets <- function(spec, base, by, size, benchmark) {
  weights <- row_weights(spec, base, size)
  areas <- benchmark_areas(spec, base, by, benchmark)
  cells <- if (has_counts(spec)) {
    count_targets(spec, base, by, size)
  } else if (is_area_level(spec)) {
    row_targets(spec, base)
  } else {
    linear_targets(spec, base, areas, size)
  }
  if (is.null(by) && is.null(benchmark)) {
    return(cells)
  }
  area <- areas$group %||% seq_along(weights)
  first <- first_rows(area, max(area))
  is_pooled <- !is.null(areas) && is_area_level(spec)
  sums <- list(pool = if (is_pooled) mean_rows(areas, weights, size) else same_rows(length(first)))
  if (!is.null(benchmark)) {
    totals <- sum_by(weights, area, length(first))
    has_direct <- count_entries(sums$pool, is.na(cells$rows$direct_offset)) == 0
    sums$benchmark <- benchmark_rows(benchmark, first, totals, has_direct)
    if (!is.null(by)) {
      sums$average <- mean_rows(list(group = by$group[first], ids = by$ids), totals, size)
    }
  }
  cells$rows$sums <- sums
  if (!is.null(by)) {
    cells$ids <- by$ids
    cells$geometry <- merge_geometry(base$table$geometry, by$group)
  }
  cells
}

# The groups of rows that a benchmark moves as one, in the form of `by`, or NULL for single rows.
# Units move by area. With no benchmark, the groups of `by` are all that need be kept.
benchmark_areas <- function(spec, base, by, benchmark) {
  if (is.null(benchmark) || is.null(by)) {
    return(by)
  }
  has_units <- !is_area_level(spec) || (has_counts(spec) && !has_only_own_effects(spec))
  if (has_units) {
    codes <- group_codes(c(base$keys, list(by$group, benchmark$group)))
    columns <- c(by$columns, benchmark$columns)
    list(
      group = codes$index,
      ids = list(area = sub("(\x1f[0-9]+){2}$", "", codes$labels)),
      columns = columns[!duplicated(names(columns))]
    )
  }
}

# The weighted mean of each group of `by`.
mean_rows <- function(by, weights, size) {
  totals <- group_totals(weights, by$group, by$ids, size)
  used <- which(weights > 0)
  sparse_rows(
    by$group[used],
    used,
    (weights / totals[by$group])[used],
    length(totals),
    length(weights)
  )
}

# The engine's `sums`, or NULL if the model's own targets will do. They take over the contrast.
engine_sums <- function(spec, rows) {
  is_curved <- !is_linear(spec) || !is.null(rows$indicators)
  if (is.null(rows$sums) && (is.null(rows$contrast) || !is_curved)) {
    return(NULL)
  }
  sums <- rows$sums %||% list(pool = same_rows(rows$contrast$width))
  sums$contrast <- rows$contrast
  if (!is.null(sums$direct) && !is.null(sums$contrast)) {
    combined <- function(values, power) {
      sum_entries(sums$contrast, sums$contrast$values^power * values[sums$contrast$columns])
    }
    sums$direct <- Map(combined, sums$direct, 1:2)
  }
  sums
}

# Whether the targets' laws are known only through one draw in each replicate.
is_drawn <- function(spec, targets) {
  is_of_census(targets) || !is.null(engine_sums(spec, targets$rows))
}

check_interval_types <- function(spec, targets, types, options) {
  has_sums <- is_drawn(spec, targets)
  what <- if (is_of_census(targets)) {
    "`indicator`, or with a unit-level transform"
  } else if (has_sums) {
    "a benchmark, or with sums under a transform or a family"
  } else {
    paste("a", spec$family, "model")
  }
  lacking <- intersect(types, if (has_sums || has_counts(spec)) c("level2", "synthetic"))
  if (length(lacking) > 0) {
    stop_pbsae("unsupported", "There is no {.val {lacking[1]}} interval with {what}.")
  }
  if (has_sums && options$calibrate > 0) {
    stop_pbsae("unsupported", "{.arg calibrate} does not work with {what}.")
  }
}
