# Linear combinations of targets.

# Replaces any earlier contrast. `signal_ids` and `signal_geometry` are those of what is combined.
with_contrast <- function(targets, contrast, named = TRUE) {
  if (is.null(contrast)) {
    return(targets)
  }
  targets <- without_contrast(targets)
  if (compares_categories(contrast, targets)) {
    return(across_categories(targets, contrast, named))
  }
  targets$arguments$contrast <- list(value = contrast)
  targets$signal_ids <- targets$ids
  targets$signal_geometry <- targets$geometry
  ids <- without_indicators(targets$ids, targets)
  form <- if (identical(contrast, "pairwise")) "pairwise" else "given"
  targets$contrast <- if (inherits(contrast, "formula")) "along" else form
  parsed <- switch(
    targets$contrast,
    along = contrast_along(contrast, ids, targets),
    pairwise = pairwise_contrast(id_labels(ids), targets, named),
    given = matrix_contrast(contrast, targets, id_labels(ids))
  )
  targets$rows$contrast <- if (is.null(parsed$means)) {
    weighted_rows(parsed$rows, targets)
  } else {
    overall_rows(parsed$means)
  }
  targets$ids <- within_indicators(parsed$ids, targets)
  targets$geometry <- if (!is.null(parsed$shape) && !is.null(targets$geometry)) {
    each_indicator(lapply(targets$geometry, take_rows, parsed$shape), targets)
  }
  new_targets(targets)
}

# The same contrasts within each indicator, with the sizes of any totals.
weighted_rows <- function(rows, targets) {
  rows <- repeat_rows(rows, indicator_count(targets))
  if (is_total(targets)) {
    rows$values <- rows$values * targets$sizes[rows$columns]
  }
  rows
}

without_contrast <- function(targets) {
  if (!is.null(targets$signal_ids)) {
    targets$ids <- targets$signal_ids
    targets$geometry <- targets$signal_geometry
  }
  targets[c("contrast", "signal_ids", "signal_geometry")] <- targets$rows$contrast <- NULL
  targets
}

all_pairs <- function(count) {
  later <- rev(seq_len(count - 1))
  list(first = rep(seq_along(later), later), second = sequence(later, from = seq_along(later) + 1L))
}

# About what a pair among `count` targets costs in R and in the engine together. The engine gives it
# a weight for each sampled row, cell or random effect of its two targets.
bytes_per_pair <- function(count, targets) {
  rows <- targets$rows
  effects <- if (!is.null(rows[["average"]])) {
    z <- row_product(rows[["average"]], rows$z)
    unique(entry_rows(z) * as.numeric(z$width) + z$columns)
  }
  weights <- 2 * max(lengths(list(rows$direct$columns, rows$sums$pool$columns, effects))) / count
  indicator_count(targets) * (400 + 8 * NCOL(rows$x)) + 24 * weights
}

check_pairs <- function(count, targets) {
  if (count < 2) {
    stop_pbsae("contrast", "Pairs need at least two targets.")
  }
  check_memory(
    choose(count, 2) * bytes_per_pair(count, targets),
    paste("All", format_count(choose(count, 2)), "pairs of", format_count(count), "targets")
  )
}

pairwise_contrast <- function(labels, targets, named) {
  check_pairs(length(labels), targets)
  pairs <- all_pairs(length(labels))
  labels <- make.unique(labels)
  names <- if (named) paste(labels[pairs$first], "-", labels[pairs$second])
  list(
    rows = difference_rows(pairs$first, pairs$second, length(labels)),
    ids = list(contrast = names %||% seq_along(pairs$first))
  )
}

difference_rows <- function(first, second, width) {
  list(
    starts = 2L * (0:length(first)),
    columns = c(rbind(first, second)),
    values = rep(c(1, -1), length(first)),
    width = width
  )
}

matrix_contrast <- function(contrast, targets, labels) {
  if (is.data.frame(contrast)) {
    contrast <- as.matrix(contrast)
  }
  if (!isS4(contrast) && !is.numeric(contrast) && !is.logical(contrast)) {
    stop_pbsae(
      "contrast",
      "{.arg contrast} must be a numeric vector or matrix, \"pairwise\", or a formula such as \\
      {.code sequential ~ year}."
    )
  }
  is_named_vector <- !is_matrix(contrast) && !is.null(names(contrast))
  if (!is_matrix(contrast)) {
    contrast <- matrix(as.vector(contrast), dimnames = list(names(contrast), NULL))
  }
  if (ncol(contrast) == 0) {
    stop_pbsae("contrast", "{.arg contrast} has no columns.")
  }
  target <- contrast_targets(rownames(contrast), nrow(contrast), targets, labels)
  entries <- triplets(contrast)
  bad <- unique(labels[target[entries$i[!is.finite(entries$x)]]])
  if (length(bad) > 0) {
    stop_pbsae("contrast", "{.arg contrast} is NA or infinite for {some(bad)}.")
  }
  rows <- sparse_rows(entries$j, target[entries$i], entries$x, ncol(contrast), length(labels))
  names <- colnames(contrast) %||% character(ncol(contrast))
  if (is_named_vector) {
    names <- contrast_formulas(rows, labels, otherwise = "")
  }
  names <- ifelse(is.na(names) | !nzchar(names), seq_along(names), names)
  list(rows = rows, ids = list(contrast = as.character(names)))
}

# Contrasts of up to four `areas`, written out.
contrast_formulas <- function(rows, areas, otherwise = paste("Contrast", seq_along(sizes))) {
  sizes <- diff(rows$starts)
  contrast <- rep(seq_along(sizes), sizes)
  shown <- which(sizes[contrast] <= 4 & rows$values != 0)
  shown <- shown[order(rows$values[shown] < 0)]
  weight <- rows$values[shown]
  terms <- paste0(
    ifelse(weight < 0, "- ", "+ "),
    ifelse(abs(weight) == 1, "", paste(signif(abs(weight), 3), "* ")),
    number_repeats(areas)[rows$columns[shown]]
  )
  written <- vapply(split(terms, contrast[shown]), paste, "", collapse = " ")
  replace(otherwise, as.integer(names(written)), sub("^\\+ ", "", written))
}

# Named weights are matched to the targets by name, and the targets left out get 0.
contrast_targets <- function(names, count, targets, labels) {
  if (!is.null(names)) {
    return(match_targets(names, targets, labels, "contrast", "contrast"))
  }
  if (count != length(labels)) {
    stop_pbsae(
      "contrast",
      "{.arg contrast} has {count} weight{?s} for {length(labels)} target{?s}.",
      i = "Give a row for each target and a column for each contrast, or name the weights."
    )
  }
  seq_len(count)
}
