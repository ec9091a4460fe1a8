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

# The contrasts' `rows` or `means`, their `ids`, and the target whose `shape` each has.
contrast_along <- function(contrast, ids, targets) {
  kind <- code_text(contrast[[2]])
  name <- as.character(contrast[[3]])
  ids <- compared_ids(ids, name)
  others <- ids[names(ids) != name]
  level <- level_ranks(ids[[name]], name, kind)
  within <- if (length(others) > 0) group_codes(others)$index else 0L * level + 1L
  sorted <- order(level)
  groups <- split(sorted, match(within, within)[sorted])
  text <- id_text(ids[[name]])
  if (kind == "pairwise") {
    count <- sum(choose(lengths(groups), 2))
    check_memory(count * bytes_per_pair(length(level), targets), "These contrasts")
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
    means = made$means,
    ids = c(kept, list(contrast = made$names)),
    shape = if (has_one_shape) made$first
  )
}

# Each value's place among the levels. Periods as text are in order of time, where that matters.
level_ranks <- function(values, name, kind) {
  level <- match(xtfrm(values), sort(unique(xtfrm(values))))
  if (!kind %in% c("sequential", "reference") || !is_alphabetical(values) || anyNA(level)) {
    return(level)
  }
  text <- as.character(values)[match(seq_len(max(level)), level)]
  is_plain <- is.character(values) && !anyNA(time_numbers(text))
  ranks_in_time(text, if (kind == "reference") 1 else seq_along(text), name, is_plain)[level]
}

# `text` is in alphabetical order, and the places that are `used` matter.
ranks_in_time <- function(text, used, name, is_plain) {
  ranks <- period_ranks(text)
  if (!identical(order(ranks)[used], order(period_ranks(text, backwards = TRUE))[used])) {
    warn_pbsae(
      "contrast",
      "The order of {.var {name}} is not clear from its text, and is taken as {some(text)}.",
      i = "Give dates, numbers, or an ordered factor with its levels in order of time."
    )
    return(seq_along(text))
  }
  is_as_spelt <- identical(order(ranks)[used], seq_along(text)[used])
  is_evident <- length(used) <= 2 || all(matches("(18|19|20)[0-9]{2}", text))
  if (!is_plain && !(is_as_spelt && is_evident)) {
    inform_pbsae(
      "contrast",
      if (is_as_spelt) {
        "{.var {name}} is taken in alphabetical order: {some(text)}."
      } else {
        "{.var {name}} is taken in the order {some(text[order(ranks)])}, not in alphabetical order."
      },
      i = "For another order, give an ordered factor."
    )
  }
  if (is_as_spelt) seq_along(text) else ranks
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
