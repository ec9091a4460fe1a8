# Linear combinations of targets.

# About what a pair costs in R and in the engine together, beside its covariates.
bytes_per_pair <- 400

# Replaces any earlier contrast. `signal_ids` keeps the names of what is combined.
with_contrast <- function(targets, contrast, named = TRUE) {
  if (is.null(contrast)) {
    return(targets)
  }
  targets$arguments$contrast <- list(value = contrast)
  targets$signal_ids <- targets$signal_ids %||% targets$ids
  labels <- id_labels(without_indicators(targets$signal_ids, targets))
  parsed <- if (identical(contrast, "pairwise")) {
    check_pairs(length(labels), targets)
    pairwise_contrast(labels, named)
  } else {
    matrix_contrast(contrast, targets, labels)
  }
  targets$rows$contrast <- repeat_rows(parsed$rows, indicator_count(targets))
  targets$contrast <- if (identical(contrast, "pairwise")) "pairwise" else "given"
  targets$ids <- within_indicators(list(contrast = parsed$names), targets)
  targets$geometry <- NULL
  new_targets(targets)
}

all_pairs <- function(count) {
  later <- rev(seq_len(count - 1))
  list(first = rep(seq_along(later), later), second = sequence(later, from = seq_along(later) + 1L))
}

check_pairs <- function(count, targets) {
  if (count < 2) {
    stop_pbsae("contrast", "Pairs need at least two targets.")
  }
  check_memory(
    indicator_count(targets) * choose(count, 2) * (bytes_per_pair + 8 * NCOL(targets$rows$x)),
    paste("All", format_count(choose(count, 2)), "pairs of", format_count(count), "targets")
  )
}

pairwise_contrast <- function(labels, named) {
  count <- length(labels)
  total <- choose(count, 2)
  pairs <- all_pairs(count)
  labels <- make.unique(labels)
  list(
    rows = list(
      starts = 2L * (0:total),
      columns = c(rbind(pairs$first, pairs$second)),
      values = rep(c(1, -1), total),
      width = count
    ),
    names = if (named) paste(labels[pairs$first], "-", labels[pairs$second]) else seq_len(total)
  )
}

matrix_contrast <- function(contrast, targets, labels) {
  if (is.data.frame(contrast)) {
    contrast <- as.matrix(contrast)
  }
  if (!isS4(contrast) && !is.numeric(contrast) && !is.logical(contrast)) {
    stop_pbsae("contrast", "{.arg contrast} must be a numeric vector or matrix, or \"pairwise\".")
  }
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
  names <- colnames(contrast) %||% character(ncol(contrast))
  names <- ifelse(is.na(names) | !nzchar(names), seq_along(names), names)
  list(
    rows = sparse_rows(entries$j, target[entries$i], entries$x, ncol(contrast), length(labels)),
    names = as.character(names)
  )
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
