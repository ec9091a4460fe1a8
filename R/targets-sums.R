# Targets that the engine makes from joint draws: sums under a transform or a family, and anything
# benchmarked. The model's own targets are then cells. In `rows$sums`, cells are `pool`ed into
# areas, which meet the `benchmark`, and their `average`s are the targets.

summed_targets <- function(spec, base, by, size, benchmark) {
  areas <- moved_groups(spec, base, by, benchmark)
  is_summed <- !is.null(benchmark) || (!is.null(by) && is_curved(spec))
  cells <- kind_of(spec)$cells(spec, base, by, size, areas, is_summed)
  if (!is_summed) {
    return(cells)
  }
  weights <- row_weights(spec, base, size)
  if (spec$response$family == "poisson") {
    warn_of_unweighted_rates(spec, base, size, (benchmark %||% by)$group)
  }
  area <- areas$group %||% seq_along(weights)
  first <- first_rows(area, max(area))
  # Cells that are already averages are the areas.
  is_pooled <- !is.null(areas) && is.null(cells$rows[["average"]])
  pool <- if (is_pooled) mean_rows(areas, weights, size) else same_rows(length(first))
  cells$rows$sums <- list(pool = pool)
  if (!is.null(benchmark)) {
    survey <- survey_totals(spec, base, benchmark)
    benchmark$survey <- if (!is.null(survey)) sum_by(survey, area, length(first))
    benchmark$group <- benchmark$group[first]
    has_direct <- count_entries(pool, is.na(cells$rows$direct_offset)) == 0
    larger <- if (!is.null(by)) list(group = by$group[first], ids = by$ids)
    totals <- sum_by(weights, area, length(first))
    cells$rows$sums <- new_sums(pool, totals, has_direct, benchmark, larger, size)
  }
  if (!is.null(by)) {
    cells$ids <- by$ids
    cells$geometry <- merge_geometry(base$table$geometry, by$group)
  }
  cells
}

# The groups of rows that a benchmark moves as one. With none, those of `by` are all that matter.
moved_groups <- function(spec, base, by, benchmark) {
  if (is.null(benchmark) || is.null(by)) {
    by
  } else if (!has_estimates(spec) && !has_only_own_effects(spec)) {
    areas_of_units(spec, base, by, benchmark)
  }
}

# `weights`, `has_direct`, and the groups of `benchmark` and `by` have a value for each area.
new_sums <- function(pool, weights, has_direct, benchmark, by, size = NULL) {
  sums <- list(pool = pool)
  sums$benchmark <- if (!is.null(benchmark)) benchmark_rows(benchmark, weights, has_direct)
  sums$average <- if (!is.null(by)) mean_rows(by, weights, size)
  sums
}

# Units and cells move by area, in the form of `by`.
areas_of_units <- function(spec, base, by, benchmark) {
  codes <- group_codes(c(base$keys, list(by$group, benchmark$group)))
  columns <- c(by$columns, benchmark$columns)
  list(
    group = codes$index,
    ids = list(area = sub("(\x1f[0-9]+){2}$", "", codes$labels)),
    columns = columns[!duplicated(names(columns))]
  )
}

# The weighted mean of each group of `by`.
mean_rows <- function(by, weights, size) {
  share_rows(weights, by$group, group_totals(weights, by$group, by$ids, size))
}

share_rows <- function(weights, group, totals) {
  used <- which(weights > 0)
  sparse_rows(group[used], used, (weights / totals[group])[used], length(totals), length(weights))
}

# The engine's `sums`, or NULL if the model's own targets will do. They take over the contrast.
engine_sums <- function(spec, targets) {
  rows <- targets$rows
  is_counted <- kind_of(spec, targets)$is_drawn && !is.null(rows$populations)
  is_joint <- !is.null(rows$contrast) && (is_curved(spec, targets) || !is.null(rows$contrast$means))
  if (is.null(rows$sums) && !is_counted && !is_joint) {
    return(NULL)
  }
  last <- if (!is.null(rows$contrast)) engine_contrast(rows$contrast)
  sums <- rows$sums %||% list(pool = same_rows(last$contrast$width %||% length(rows$offset)))
  sums <- c(sums, last)
  if (!is.null(sums$direct) && !is.null(last)) {
    sums$direct <- Map(function(own, power) times(rows$contrast, own, power), sums$direct, 1:2)
  }
  sums
}

# Whether the targets' laws are known only through one draw in each replicate.
is_drawn <- function(spec, targets) {
  kind_of(spec, targets)$is_drawn || !is.null(engine_sums(spec, targets))
}

check_interval_types <- function(spec, targets, types, options) {
  used <- c("level2"[any(types %in% c("level2", "synthetic"))], "calibrate"[options$calibrate > 0])
  check_support(kind_of(spec, targets)$name, used)
  if (length(used) > 0 && !is.null(engine_sums(spec, targets))) {
    check_support(if (is.null(targets$rows$sums$benchmark)) "sums" else "benchmark", used)
  }
}
