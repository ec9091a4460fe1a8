# Each area's own set of ranks, and its chance of being among the highest, from joint draws.

# For each target: `lower` and `upper`, where rank 1 is the smallest value, and any `p_top`.
drawn_ranks <- function(boot, estimates, request) {
  targets <- boot$targets
  count <- target_count(targets)
  size <- ranked_count(targets)
  check_memory(
    32 * boot$B * count,
    paste("The ranks of", format_count(count), "targets in", format_count(boot$B), "replicates")
  )
  draws <- unname(joint_draws(boot, seq_len(count), "value", request$threads))
  scales <- rep_len(total_scales(targets), count)
  outer <- if (!request$simultaneous) outer_draws(nrow(draws), request$level)
  blocks <- lapply(split(seq_len(count), (seq_len(count) - 1) %/% size), function(own) {
    first <- last <- matrix(0L, nrow(draws), size)
    for (draw in seq_len(nrow(draws))) {
      ranks <- tied_ranks(draws[draw, own] * scales[own], estimates[own])
      first[draw, ] <- ranks$first
      last[draw, ] <- ranks$last
    }
    c(
      if (!is.null(outer)) rank_quantiles(first, last, outer),
      if (!is.null(request$top)) list(p_top = top_chances(first, last, request$top))
    )
  })
  do.call(Map, c(c, unname(blocks)))
}

# The `first` and the `last` rank of each value's tie. A draw is its estimate plus an error, so two
# that are equal, such as headcounts of 0, can differ by the rounding of that sum.
tied_ranks <- function(values, estimates) {
  values <- pmin(pmax(values, -.Machine$double.xmax), .Machine$double.xmax)
  check_finite(values)
  rising <- order(values)
  rounding <- 16 * .Machine$double.eps * pmax(abs(values), abs(estimates))[rising]
  size <- length(values)
  starts <- c(TRUE, diff(values[rising]) > rounding[-1] + rounding[-size])
  tie <- integer(size)
  tie[rising] <- cumsum(starts)
  firsts <- which(starts)
  list(first = firsts[tie], last = c(firsts[-1] - 1L, size)[tie])
}

# One more draw falls below the j-th smallest of B with probability j / (B + 1) at most.
outer_draws <- function(B, level) {
  outer <- floor((B + 1) * (1 - level) / 2 + 1e-8)
  warn_if(
    outer == 0,
    "precision",
    "{format_count(B)} replicates are too few for sets at {100 * level}%, so each has every rank.",
    i = "Use {.arg B} = {format_count(ceiling(2 / (1 - level) - 1 - 1e-8))} at least."
  )
  outer
}

rank_quantiles <- function(first, last, outer) {
  size <- ncol(first)
  if (outer == 0) {
    return(list(lower = rep(1L, size), upper = rep(size, size)))
  }
  smallest <- function(ranks, j) {
    vapply(seq_len(size), function(area) sort.int(ranks[, area], partial = j)[j], 0L)
  }
  list(lower = smallest(first, outer), upper = smallest(last, nrow(last) + 1 - outer))
}

# A tie shares out equally those of its ranks that are in the top.
top_chances <- function(first, last, top) {
  below <- ncol(first) - top_count(top, ncol(first))
  chance <- function(area) {
    tied <- last[, area] - first[, area] + 1
    mean(pmin(pmax(last[, area] - below, 0), tied) / tied)
  }
  vapply(seq_len(ncol(first)), chance, 0)
}

check_top <- function(top) {
  if (!is_number(top) || top <= 0 || (top > 1 && top != round(top))) {
    refuse_argument("top", top, "a share between 0 and 1, or a whole number of areas")
  }
  as.numeric(top)
}

top_count <- function(top, size) {
  if (top < 1) max(1, round(top * size)) else top
}
