# Terms that the targets average over: a design's clusters, and those that `newdata` lacks. Their
# effects vary among the units that a row stands for.

# Makes implicit each intercept whose columns `newdata` lacks, if its rows stand for units.
without_lacking_terms <- function(spec, request, is_of_census) {
  has_units <- !is.null(request$pop_size) || (is_of_census && !is.null(request$by))
  if (!is.data.frame(request$newdata) || !has_units || identical(request$target, "fixed")) {
    return(spec)
  }
  lacking <- vapply(spec$random, is_lacking, TRUE, spec, request$newdata)
  kept <- Filter(Negate(is_implicit), spec$random[!lacking])
  for (at in which(lacking & length(kept) > 0)) {
    term <- spec$random[[at]]
    if (!any(vapply(kept, lies_within, TRUE, term))) {
      inform_pbsae(
        "targets",
        "{.arg newdata} lacks the groups of {.code {term$label}}, so the targets average over them."
      )
    }
    spec$random[[at]]$keys <- NULL
    spec$random[[at]]$is_implicit <- TRUE
  }
  spec
}

is_lacking <- function(term, spec, newdata) {
  term$type == "iid" && is_intercept(term) && !is_within(term, spec, newdata)
}

# Whether `newdata` has the columns that a term uses.
is_within <- function(term, spec, newdata) {
  variables <- c(names(term$keys), if (!is.null(term$recipe)) all.vars(term$recipe$terms))
  inputs <- c(variables, unlist(lapply(spec$variables[variables], all.vars)))
  all(intersect(inputs, names(spec$table$columns)) %in% names(newdata))
}

lies_within <- function(outer, inner) {
  all(outer$index == outer$index[match(inner$index, inner$index)])
}

# An area of `sizes` units has only so many clusters, so the mean of their effects is not 0. Gives
# each sampled cluster's share of its area, and each area's `rests`: the sum of the squared shares
# of its other clusters. `clusters` and `areas` are terms.
cluster_shares <- function(spec, clusters, areas, sizes) {
  rows <- spec$observed
  term <- spec$random[[clusters]]
  index <- term$index[rows]
  area <- replace(rep(1L, max(index)), index, spec$random[[areas]]$index[rows])
  taken <- tabulate(index)
  totals <- sum_by(spec$errors$sizes[["survey"]][rows] %||% rep(1, length(rows)), index, max(index))
  # A cluster holds its sampled units at least, and more if their weights are among the greater.
  units <- pmax(taken, totals / stats::quantile(totals / taken, 0.1, na.rm = TRUE, names = FALSE))
  sizes <- pmax(replace(sizes, sizes == 0, Inf), sum_by(units, area, length(sizes)))
  shares <- units / sizes[area]
  left <- pmax(0, 1 - sum_by(shares, area, length(sizes)))
  rests <- left * pmin(left, stats::weighted.mean(units, totals) / sizes)
  # If the clusters' variance may be the areas' own, an unsampled area has that share of it.
  is_unsampled <- !seq_along(sizes) %in% area[taken > 0]
  list(shares = shares, rests = pmax(rests, is_unsampled * term$doubt %||% 0))
}

# Rows have no effect of an implicit term. But a new observation is in a new cluster, and an area's
# unsampled clusters count as one new one, with the variance of their mean.
average_terms <- function(spec, base, size) {
  for (at in which(vapply(spec$random, is_implicit, TRUE))) {
    term <- spec$random[[at]]
    new <- seq_along(base$offset)
    loading <- rep(1, length(new))
    if (base$target != "observation") {
      rest <- unsampled_clusters(spec, base, at, size)
      new <- match(rest$area, sort(unique(rest$area[rest$variance > 0])))
      loading <- sqrt(rest$variance)
    }
    if (!all(is.na(new))) {
      base$random[[at]]$count <- term_levels(term) + max(new, na.rm = TRUE)
    }
    base$loadings[[at]] <- list(index = term_levels(term) + new, values = matrix(loading))
    base$averaged <- c(base$averaged, at)
  }
  base
}

# Each row's `area`, and the share of the clusters' `variance` that its mean has.
unsampled_clusters <- function(spec, base, at, size) {
  areas <- spec$errors$weighting$areas
  if (!identical(at, spec$errors$weighting$clusters) || is_implicit(spec$random[[areas]])) {
    return(list(area = seq_along(base$offset), variance = 0 * base$offset))
  }
  area <- base$loadings[[areas]]$index
  count <- term_levels(base$random[[areas]])
  sampled <- sum(spec$random[[areas]]$index[spec$observed] %in% area)
  are_units <- supports(spec$kind, "populations") && sum(size$values) >= max(1, sampled)
  sizes <- if (are_units) sum_by(size$values, area, count) else rep(Inf, count)
  list(area = area, variance = cluster_shares(spec, at, areas, sizes)$rests[area])
}
