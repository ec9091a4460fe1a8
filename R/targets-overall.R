# `contrast = overall ~ column`: each target less the mean of its group. Written out, a group of m
# targets takes m^2 weights. So a large contrast keeps its `means`, and the engine makes each once,
# from joint draws. A row then has two entries: its own target, and the rest of its group.

# Weights are written out up to this many in all, or this many for each target.
most_written_weights <- c(in_all = 1e6, each = 100)

# Each row's target is its `column`, which has a `share` of the mean of its `group`. Totals are
# weighted already.
against_means <- function(groups, text, targets) {
  members <- as.integer(unlist(groups))
  first <- sort(members)
  group <- rep(seq_along(groups), lengths(groups))[order(members)]
  sizes <- (if (!is_total(targets)) targets$sizes[first]) %||% rep(1, length(first))
  totals <- sum_by(sizes, group, length(groups))[group]
  refuse_rows(totals == 0, list(area = text[first]), "`pop_size`", "adds up to 0 in the mean")
  copies <- seq_len(indicator_count(targets)) - 1L
  means <- list(
    column = c(outer(first, length(text) * copies, `+`)),
    group = c(outer(group, length(groups) * copies, `+`)),
    share = rep(sizes / totals, length(copies)),
    width = length(text) * length(copies)
  )
  means$scale <- if (is_total(targets)) targets$sizes[means$column] else 1 + 0 * means$column
  list(first = first, means = means, names = paste(text[first], "- overall"))
}

overall_rows <- function(means) {
  count <- length(means$column)
  rows <- difference_rows(means$column, means$width + seq_len(count), means$width + count)
  rows$values[c(TRUE, FALSE)] <- (1 - means$share) * means$scale
  rows$means <- means
  is_small <- sum(tabulate(means$group)^2) <= max(most_written_weights * c(1, count))
  if (is_small) written_out(rows) else rows
}

# Any contrast's rows, with an entry for each target that they use.
written_out <- function(rows) {
  means <- rows[["means"]]
  if (is.null(means)) {
    return(rows)
  }
  check_memory(100 * sum(tabulate(means$group)^2), "These contrasts")
  members <- split(seq_along(means$group), means$group)[means$group]
  i <- rep(seq_along(members), lengths(members))
  j <- unlist(members, use.names = FALSE)
  weights <- ((i == j) - means$share[j]) * means$scale[j]
  sparse_rows(i, means$column[j], weights, length(members), means$width)
}

# For each row, the weighted sum of the `values` of the other targets in its group.
rest_of_groups <- function(means, values, power) {
  parts <- (means$share * means$scale)^power * values[means$column]
  sum_by(parts, means$group, max(means$group))[means$group] - parts
}

# The engine's `contrast`, and the `shares` of the means that it takes off.
engine_contrast <- function(rows) {
  means <- rows[["means"]]
  if (is.null(means)) {
    return(list(contrast = rows))
  }
  own <- seq_along(means$column)
  list(
    contrast = sparse_rows(own, means$column, means$scale, length(own), means$width),
    shares = sparse_rows(means$group, own, means$share, max(means$group), length(own))
  )
}

# Joint draws cannot give these intervals, so their weights are written out.
needs_written_weights <- function(request) {
  isTRUE(request$calibrate > 0) ||
    any(grepl("^(level2|synthetic)", c(request$type, request$intervals)))
}
