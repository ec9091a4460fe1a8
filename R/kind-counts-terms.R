# Counts with any random part but one intercept, which the engine fits by Laplace's approximation.

term_methods <- function(name) {
  methods <- list(name = name, scheme = "laplace", is_drawn = TRUE, check_terms = check_count_terms)
  methods$doubts <- c(warn_of_shared_effects, warn_of_few_clusters)
  c(methods, if (name == "binomial_terms") list(cells = poststratified_cells))
}

check_count_terms <- function(spec) {
  for (term in spec$random) {
    trials <- rowsum(sampled_trials(spec), term$index[spec$observed])
    if (spec$response$family == "binomial" && is_grouping(term) && all(trials <= 1)) {
      stop_pbsae(
        "unidentifiable",
        "Each effect of {.code {term$label}} has a single trial, so their variance cannot be \\
        estimated.",
        i = "Leave that term out."
      )
    }
  }
}

# Cells' sizes are often estimates, so one may be smaller than its sample. It is then counted in
# full.
poststratified_cells <- function(spec, base, by, size, areas, ...) {
  size <- population_sizes(size, by, base)
  if (is.null(by) || !meets_sample(spec, base)) {
    return(count_targets(spec, base, by, size))
  }
  units <- if (isTRUE(base$is_data)) {
    list(unit = seq_along(spec$observed), target = by$group[spec$observed])
  } else {
    sampled_units(spec, base, by, by$group, required = FALSE)
  }
  count <- max(by$group)
  trials <- sum_by(sampled_trials(spec, units$unit), units$target, count)
  if (are_too_small(size, by, trials)) {
    size <- NULL
  }
  pools <- count_pools(spec, base, by, size, may_be_short = TRUE, areas)
  written <- base$loadings[!vapply(spec$random, is_implicit, TRUE)]
  is_of_areas <- any(vapply(written, lies_within, TRUE, list(index = by$group)))
  if (!is.null(spec$sampling$design) || (anyNA(pools$direct$of_row) && is_of_areas)) {
    # With empty cells, or with survey weights, the direct estimate is the rate in all the sample.
    of_sample <- replace(rep(NA_integer_, length(spec$observed)), units$unit, units$target)
    of_row <- replace(by$group, trials[by$group] == 0, NA)
    pools$direct <- list(of_sample = of_sample, of_row = of_row)
  }
  count_targets(spec, base, by, size, pools)
}

are_too_small <- function(size, by, trials) {
  totals <- if (!is.null(size)) sum_by(size$values, by$group, length(trials))
  is_short <- totals * (1 + 1e-9) < trials
  if (any(is_short)) {
    inform_pbsae(
      "targets",
      "{size$what} adds up to less than the sample in {some(id_labels(by$ids)[is_short])}, so it \\
      is taken as weights, and not as numbers of units."
    )
  }
  any(is_short)
}
