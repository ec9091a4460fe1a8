# Means over groups of rows, and the means of finite populations.

# `by` as identifiers `ids`, one for each group in order of appearance, and each row's `group`.
read_by <- function(quosure, base) {
  group_rows(id_columns(quosure, base$whole %||% base$table, "by"), base)
}

# `code` numbers the groups too, in the order of their names.
group_rows <- function(columns, base) {
  if (length(columns) == 0) {
    return(NULL)
  }
  values <- lapply(columns, function(column) column$values[base$kept])
  for (name in names(values)) {
    refuse_rows(is_blank(values[[name]]), base$places, columns[[name]]$what, "is missing")
  }
  codes <- group_codes(values)
  first <- sort(first_rows(codes$index, length(codes$labels)))
  named <- vapply(columns, function(column) !is.null(column$column), TRUE)
  list(
    group = order(codes$index[first])[codes$index],
    code = codes$index,
    ids = lapply(columns, function(column) column$raw[base$kept[first]]),
    columns = values[named]
  )
}

read_pop_size <- function(quosure, base) {
  size <- numeric_column(quosure, base$whole %||% base$table, "pop_size", base$area)
  if (!is.null(size)) {
    size$values <- size$values[base$kept]
    refuse_rows(
      !is.finite(size$values) | size$values < 0,
      base$places,
      size$what,
      "is not a count of 0 or more"
    )
  }
  size
}

# Sampled units stand for the population by their survey weights.
row_weights <- function(spec, base, size) {
  survey <- if (isTRUE(base$is_data)) spec$errors$sizes[["survey"]]
  size$values %||% survey %||% rep(1, length(base$offset))
}

group_totals <- function(weights, group, ids, size) {
  totals <- sum_by(weights, group, NROW(ids[[1]]))
  refuse_rows(totals == 0, list(area = id_labels(ids)), size$what, "adds up to 0")
  totals
}

mean_targets <- function(spec, base, by, size) {
  rows <- seq_along(base$offset)
  group <- by$group %||% rows
  ids <- by$ids %||% base$ids
  count <- length(ids[[1]])
  survey <- spec$errors$sizes[["survey"]]
  weights <- row_weights(spec, base, size)
  totals <- group_totals(weights, group, ids, size)
  weights <- weights / totals[group]
  has_units <- !is_area_level(spec) && base$target != "fixed"
  finite <- has_units && !is.null(size)
  if (finite || (has_units && is.null(base$is_data))) {
    units <- sampled_units(spec, base, by, group, finite)
    own <- survey[spec$observed][units$unit] %||% rep(1, length(units$unit))
    weight <- own / sum_by(own, units$target, count)[units$target]
    direct <- list(target = units$target, unit = units$unit, weight = weight)
  } else {
    direct <- weighted_direct(spec, base, group, weights)
  }
  parts <- direct_rows(spec, direct, count)
  if (finite) {
    complete <- complete_cells(units, size)
    weights[complete[units$cells$index]] <- 0
    share <- 1 / totals[units$target]
    exact <- complete[units$cell]
    parts$observed <- sparse_rows(
      units$target[!exact],
      units$unit[!exact],
      share[!exact],
      count,
      length(spec$observed)
    )
    parts$counted <- sparse_rows(
      units$target[exact],
      units$unit[exact],
      share[exact],
      count,
      length(spec$observed)
    )
    parts$counted_offset <- sum_by(
      (share * spec$offset[spec$observed][units$unit])[exact],
      units$target[exact],
      count
    )
    parts$noise <- pmax(totals - tabulate(units$target, count), 0) / totals^2
    if (any(parts$noise > 0)) {
      check_unsampled_errors(spec)
    }
  }
  parts$average <- sparse_rows(group, rows, weights, count, length(rows))
  list(
    rows = parts,
    ids = ids,
    geometry = if (is.null(by)) base$table$geometry else merge_geometry(base$table$geometry, group)
  )
}

# The unsampled units of a finite population are given independent errors of one variance.
check_unsampled_errors <- function(spec) {
  errors <- spec$errors
  if (!is.null(c(errors$links, errors$parts)) || NCOL(errors$diagonals) > 1) {
    stop_pbsae(
      "unsupported",
      c(
        "{.arg pop_size} cannot count unsampled units when errors are correlated or have \\
        several variances: a count does not say which errors they have.",
        i = "Leave it out for the mean of the rows' signals. To include a serial or other part \\
        in the signal, write it as a random term."
      )
    )
  }
  warn_of_weights(spec)
}

# An area-level mean has a direct estimate if all its areas do. Units give their sample mean.
weighted_direct <- function(spec, base, group, weights) {
  unsampled <- is.na(base$sample) & weights > 0
  used <- which(!is.na(base$sample) & !(is_area_level(spec) & group %in% group[unsampled]))
  share <- sum_by(weights[used], group[used], max(group))
  list(target = group[used], unit = base$sample[used], weight = weights[used] / share[group[used]])
}

direct_rows <- function(spec, direct, count) {
  offset <- sum_by(direct$weight * spec$offset[spec$observed][direct$unit], direct$target, count)
  offset[tabulate(direct$target, count) == 0] <- NA
  list(
    direct = sparse_rows(direct$target, direct$unit, direct$weight, count, length(spec$observed)),
    direct_offset = offset
  )
}

# Units and rows meet in `cells`: combinations of the grouping columns, of the `by` columns that
# `data` has too, and of any others that are given. `cell` is each sampled unit's.
meet_sample <- function(spec, base, by, own = NULL, theirs = NULL) {
  shared <- setdiff(intersect(names(by$columns), names(spec$table$columns)), names(base$keys))
  own <- c(term_keys(spec), spec$table$columns[shared], own)
  theirs <- c(base$keys, by$columns[shared], theirs)
  if (length(own) == 0) {
    stop_pbsae(
      "unsupported",
      "Sampled units are matched to a population by grouping columns, and this model has none."
    )
  }
  for (name in shared) {
    check_codes(theirs[[name]], own[[name]], backtick(name), c(base$table$name, "data"))
  }
  cells <- group_codes(theirs)
  sample <- group_codes(own)
  list(cells = cells, cell = match(sample$labels, cells$labels)[sample$index[spec$observed]])
}

# Which target each sampled unit belongs to.
sampled_units <- function(spec, base, by, group, required) {
  met <- meet_sample(spec, base, by)
  cells <- met$cells
  cell <- met$cell
  target <- group[match(seq_along(cells$labels), cells$index)]
  divided <- intersect(cells$index[group != target[cells$index]], cell)
  if (length(divided) > 0 && required) {
    stop_pbsae(
      "argument",
      c(
        "The sampled units of {some(show_keys(cells$labels[divided]))} cannot be assigned \\
        to one target.",
        i = "With {.arg pop_size}, give one row for each area, or a {.arg by} that is the \\
        area, a group of areas or a column of {.arg data} too."
      )
    )
  }
  unit <- which(!is.na(cell) & !target[cell] %in% group[cells$index %in% divided])
  list(unit = unit, target = target[cell[unit]], cell = cell[unit], cells = cells)
}

# A fully sampled cell's total is its sample's, whatever the table says of its covariates.
complete_cells <- function(units, size) {
  cells <- units$cells
  count <- length(cells$labels)
  population <- sum_by(size$values, cells$index, count)
  sample <- tabulate(units$cell, count)
  short <- population * (1 + 1e-9) < sample
  refuse_rows(short, list(area = show_keys(cells$labels)), size$what, "is smaller than the sample")
  population * (1 - 1e-9) <= sample
}

merge_geometry <- function(geometry, group) {
  if (!is.null(geometry)) {
    check_installed("sf", "to keep the geometry")
    lapply(geometry, function(shapes) {
      # Invalid polygons have no union, but can still be drawn together.
      join <- function(own) tryCatch(sf::st_union(own), error = function(error) sf::st_combine(own))
      do.call(c, unname(lapply(split(shapes, group), join)))
    })
  }
}

# One name for each target.
id_labels <- function(ids) {
  if (length(ids) > 1 && "row" %in% names(ids)) {
    ids[["row"]] <- if (anyDuplicated(list2DF(ids[names(ids) != "row"]))) ids[["row"]]
  }
  do.call(paste, c(unname(lapply(ids, id_text)), sep = ":"))
}
