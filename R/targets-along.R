# `contrast = kind ~ column`: comparisons along one identifier, within each combination of the
# others.

# Each kind takes the `rows` of one combination, in the order of the column's levels, and gives the
# `first` and `second` of its pairs. `is_first` marks the targets at the column's first level.
comparisons <- list(
  sequential = function(rows, is_first) list(first = rows[-1], second = rows[-length(rows)]),
  reference = function(rows, is_first) {
    first <- if (is_first[rows[1]]) rows[-1]
    list(first = first, second = rep(rows[1], length(first)))
  },
  pairwise = function(rows, is_first) lapply(all_pairs(length(rows)), function(at) rows[at]),
  overall = NULL
)

# Only its names are used, so a saved object need not hold a formula's environment.
check_contrast <- function(value) {
  if (!inherits(value, "formula")) {
    return(value)
  }
  kind <- if (length(value) == 3) code_text(value[[2]])
  if (!isTRUE(kind %in% names(comparisons)) || !is.name(value[[length(value)]])) {
    stop_pbsae(
      "contrast",
      "A formula for {.arg contrast} is a kind and one column, as in {.code sequential ~ year}.",
      i = "The kinds are {.code {names(comparisons)}}."
    )
  }
  rlang::new_formula(value[[2]], value[[3]], baseenv())
}

is_overall <- function(contrast) {
  inherits(contrast, "formula") && identical(contrast[[2]], quote(overall))
}

# The contrasts' `rows`, their `ids`, and the target whose `shape` each has.
contrast_along <- function(contrast, ids, targets) {
  kind <- code_text(contrast[[2]])
  name <- as.character(contrast[[3]])
  ids <- compared_ids(ids, name)
  others <- ids[names(ids) != name]
  level <- match(xtfrm(ids[[name]]), sort(unique(xtfrm(ids[[name]]))))
  within <- if (length(others) > 0) group_codes(others)$index else 0L * level + 1L
  sorted <- order(level)
  groups <- split(sorted, match(within, within)[sorted])
  text <- id_text(ids[[name]])
  if (kind %in% c("pairwise", "overall")) {
    size <- sum(lengths(groups)^2) * indicator_count(targets)
    check_memory(size * if (kind == "overall") 100 else bytes_per_pair / 2, "These contrasts")
  }
  made <- if (kind == "overall") {
    against_means(Filter(function(rows) length(rows) > 1, groups), text, targets)
  } else {
    in_pairs(lapply(groups, comparisons[[kind]], level == 1), text)
  }
  report_uncompared(setdiff(within, within[made$first]), within, others, name)
  kept <- lapply(if (kind == "overall") ids else others, take_rows, made$first)
  names(kept)[names(kept) == "contrast"] <- "contrast_id"
  has_one_shape <- kind %in%
    c("overall", "reference") ||
    identical(shapes_of(targets, made$first), shapes_of(targets, made$second))
  list(
    rows = made$rows,
    ids = c(kept, list(contrast = made$names)),
    shape = if (has_one_shape) made$first
  )
}

shapes_of <- function(targets, rows) {
  lapply(targets$signal_geometry, function(shapes) unclass(shapes)[rows])
}

compared_ids <- function(ids, name) {
  named <- ids[names(ids) != "row" | name == "row"]
  if (!name %in% names(named) || anyDuplicated(row_keys(named))) {
    stop_pbsae(
      "contrast",
      if (name %in% names(named)) {
        "{.arg contrast} needs one target for each {.var {names(named)}}, and some have several."
      } else {
        "{.arg contrast} compares along {.var {name}}, and the targets have only \\
        {.var {names(ids)}}."
      },
      i = "Make such targets with {.code by = c({toString(union(names(named), name))})}."
    )
  }
  named
}

in_pairs <- function(pairs, text) {
  side <- function(name) as.integer(unlist(lapply(pairs, `[[`, name), use.names = FALSE))
  first <- side("first")
  second <- side("second")
  list(
    first = first,
    second = second,
    rows = difference_rows(first, second, length(text)),
    names = paste(text[first], "-", text[second])
  )
}

# Each target less the mean of its group. Totals are weighted already.
against_means <- function(groups, text, targets) {
  sizes <- (if (!is_total(targets)) targets$sizes) %||% rep(1, length(text))
  first <- sort(as.integer(unlist(groups)))
  i <- unlist(lapply(groups, function(rows) rep(rows, each = length(rows))), use.names = FALSE)
  j <- unlist(lapply(groups, function(rows) rep(rows, length(rows))), use.names = FALSE)
  totals <- if (length(i) > 0) sum_by(sizes[j], i, length(text))[i]
  refuse_rows(totals == 0, list(area = text[i]), "`pop_size`", "adds up to 0 in the mean")
  rows <- sparse_rows(match(i, first), j, (i == j) - sizes[j] / totals, length(first), length(text))
  list(first = first, rows = rows, names = paste(text[first], "- overall"))
}

report_uncompared <- function(lacking, within, others, name) {
  if (length(lacking) == max(within)) {
    stop_pbsae("contrast", "No two targets differ in {.var {name}} alone, so none can be compared.")
  }
  if (length(lacking) > 0) {
    inform_pbsae(
      "dropped",
      "There is no contrast for {some(id_labels(others)[match(lacking, within)])}, for want of a \\
      {.var {name}} to compare with."
    )
  }
}
