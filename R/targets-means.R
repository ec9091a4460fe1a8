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
    is_bad <- !is.finite(size$values) | size$values < 0
    refuse_rows(is_bad, base$places, size$what, "is not a count of 0 or more")
  }
  size
}

# Sampled units stand for the population by their survey weights.
row_weights <- function(spec, base, size) {
  survey <- if (isTRUE(base$is_data)) spec$sampling$survey
  size$values %||% survey %||% rep(1, length(base$offset))
}

group_totals <- function(weights, group, ids, size) {
  totals <- sum_by(weights, group, NROW(ids[[1]]))
  refuse_rows(totals == 0, list(area = id_labels(ids)), size$what, "adds up to 0")
  totals
}

# `parts` gives the rows that depend on the kind, from each row's `group` and `share` of its total.
mean_targets <- function(spec, base, by, size, parts) {
  if (is.null(c(by, size))) {
    return(row_targets(spec, base))
  }
  group <- by$group %||% seq_along(base$offset)
  ids <- by$ids %||% base$ids
  weights <- row_weights(spec, base, size)
  totals <- group_totals(weights, group, ids, size)
  rows <- parts(list(group = group, share = weights / totals[group], totals = totals))
  share <- rows$share %||% (weights / totals[group])
  rows$share <- NULL
  rows[["average"]] <- sparse_rows(group, seq_along(group), share, length(totals), length(group))
  geometry <- if (is.null(by)) base$table$geometry else merge_geometry(base$table$geometry, group)
  list(rows = rows, ids = ids, geometry = geometry)
}

# The direct estimates of `means`, from the rows that are `used`.
weighted_direct <- function(spec, base, means, used = !is.na(base$sample)) {
  group <- means$group[used]
  count <- length(means$totals)
  share <- means$share[used] / sum_by(means$share[used], group, count)[group]
  direct_rows(spec, list(target = group, unit = base$sample[used], weight = share), count)
}

direct_rows <- function(spec, direct, count) {
  offsets <- spec$response$offset[spec$observed][direct$unit]
  offset <- sum_by(direct$weight * offsets, direct$target, count)
  offset[tabulate(direct$target, count) == 0] <- NA
  list(
    direct = sparse_rows(direct$target, direct$unit, direct$weight, count, length(spec$observed)),
    direct_offset = offset
  )
}

# Units and rows meet in `cells`: combinations of the grouping columns, of the `by` columns that
# `data` has too, and of any others that are given. `cell` is each sampled unit's. The columns are
# the data's `own`, and `theirs`.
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
  check_key_codes(theirs[shared], own, c(base$table$name, "data"))
  cells <- group_codes(theirs)
  sample <- group_codes(own)
  cell <- match(sample$labels, cells$labels)[sample$index[spec$observed]]
  list(cells = cells, cell = cell, own = own, theirs = theirs)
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
      "The sampled units of {some(show_keys(cells$labels[divided]))} cannot be assigned \\
      to one target.",
      i = "With {.arg pop_size}, give one row for each area, or a {.arg by} that is the \\
      area, a group of areas or a column of {.arg data} too."
    )
  }
  unit <- which(!is.na(cell) & !target[cell] %in% group[cells$index %in% divided])
  list(unit = unit, target = target[cell[unit]], cell = cell[unit], cells = cells)
}

# One name for each target.
id_labels <- function(ids) {
  if (length(ids) > 1 && "row" %in% names(ids)) {
    ids[["row"]] <- if (anyDuplicated(list2DF(ids[names(ids) != "row"]))) ids[["row"]]
  }
  texts <- lapply(ids, id_text)
  if (!is.null(texts[["contrast"]])) {
    # "Fresno - overall" names its county already.
    texts <- Filter(function(own) !identical(paste(own, "- overall"), texts[["contrast"]]), texts)
  }
  do.call(paste, c(unname(texts), sep = ":"))
}
