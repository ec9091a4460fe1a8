# An area has only so many clusters, so the mean of their effects is not 0.

# Each sampled unit stands for a share of its `area`, all in its own cluster. An area's `rests` is
# the sum of the squared shares of its other clusters. The areas have `sizes` units. The shares
# leave out the sampled units that are `counted`. Clusters may lie `across` some terms' groups.
cluster_shares <- function(spec, clusters, area, sizes, counted = NULL, across = NULL) {
  in_area <- function(values) sum_by(values[!is.na(area)], area[!is.na(area)], length(sizes))
  own <- cluster_sizes(spec, clusters, across)
  sizes <- pmax(replace(sizes, sizes == 0, Inf), in_area(own$units))
  known <- replace(0 * own$taken, counted, own$taken[counted])
  own$units <- own$units - known
  sizes <- pmax(sizes - in_area(known), 1e-9 * in_area(known))
  share_of <- function(units) replace(units / sizes[area], is.na(area), 0)
  shares <- share_of(own$units)
  left <- pmax(0, 1 - in_area(shares))
  rests <- left * pmin(left, own$typical / sizes)
  list(shares = shares, sampled = share_of(own$taken), rests = rests)
}

# What each sampled row has `taken`, the `units` of its cluster that it stands for, and a cluster's
# `typical` size. Those go by its mean weight, over that of a cluster that is counted in full.
cluster_sizes <- function(spec, clusters, across = NULL) {
  rows <- spec$observed
  index <- spec$random[[clusters]]$index[rows]
  in_cluster <- function(values, own = index) sum_by(values, own, max(own))[own]
  groups_of <- function(terms) joint_index(lapply(spec$random[terms], `[[`, "index"))[rows]
  taken <- spec$response$trials[rows] %||% rep(1, length(rows))
  weighted <- taken * spec$sampling$survey[rows] %||% 1
  stage <- if (clusters %in% spec$sampling$weighting$clusters) {
    psu_stage(spec$sampling$design, spec$sampling$row[rows], list(index = index))
  }
  weights <- in_cluster(weighted) / in_cluster(taken) / stage$weight %||% 1
  usual <- stats::quantile(weights[!duplicated(index)], 0.1, names = FALSE)
  if (is.null(stage$weight)) {
    # Weights may differ by design between areas and strata. Too large a share is the worse error.
    area <- groups_of(spec$sampling$weighting$areas %||% clusters)
    peers <- distinct_rows(list(area, stage$stratum %||% area))$index
    sorted <- order(weights)
    own <- pmax(usual, weights[sorted][match(peers, peers[sorted])])
  } else {
    # It is under 1 if the weights were scaled down.
    own <- usual <- min(usual, 1)
  }
  pieces <- in_cluster(taken * pmax(1, weights / usual), groups_of(c(clusters, across)))
  list(
    taken = taken,
    units = taken * pmax(1, weights / own),
    typical = stats::weighted.mean(pieces, weighted)
  )
}

# If the clusters' variance may be the areas' own, an unsampled area has that share of it.
doubted_shares <- function(spec, clusters, areas, count) {
  is_unsampled <- tabulate(spec$random[[areas]]$index[spec$observed], count) == 0
  is_unsampled * spec$random[[clusters]]$doubt %||% 0
}

# For a census, whose cells are the levels of the term `areas`. Shares are of whole clusters.
clusters_of_cells <- function(spec, clusters, areas, sizes) {
  index <- lapply(spec$random[c(clusters, areas)], function(term) term$index[spec$observed])
  own <- cluster_shares(spec, clusters, index[[2]], sizes)
  # Each unit of the census draws a cluster's effect of its own, which gives 1 / N of the rest.
  rests <- pmax(own$rests - 1 / sizes, doubted_shares(spec, clusters, areas, length(sizes)))
  c(lapply(own[c("shares", "sampled")], sum_by, index[[1]], max(index[[1]])), list(rests = rests))
}

# For the rows of `base`, each of which has an `area`, as do the sampled units in `of_sample`. Only
# the `units` of a finite population have sampled clusters among them.
clusters_of_rows <- function(spec, base, clusters, units) {
  areas <- Filter(function(at) !is_implicit(spec$random[[at]]), spec$sampling$weighting$areas)
  if (!identical(clusters, spec$sampling$weighting$clusters) || length(areas) == 0) {
    return(list(area = rep(1L, length(base$offset)), rests = 0))
  }
  sampled <- function(at) fitted_groups(spec$random[[at]]$index, spec)
  crossed <- Filter(function(at) !holds(sampled(at), sampled(clusters)), areas)
  is_wanted <- function(at) {
    is.null(units$by) || all(names(spec$random[[at]]$keys) %in% names(units$by$columns))
  }
  across <- Filter(is_wanted, crossed)
  # Of several terms that the clusters cross, only `by` can say which are areas.
  used <- if (length(crossed) > 1) setdiff(areas, setdiff(crossed, across)) else areas
  area <- joint_index(lapply(base$loadings[used], `[[`, "index")) %||% rep(1L, length(base$offset))
  doubts <- lapply(used, function(at) {
    doubted_shares(spec, clusters, at, term_levels(base$random[[at]]))[base$loadings[[at]]$index]
  })
  doubts <- Reduce(pmax, doubts, numeric(length(area)))
  if (is.null(units)) {
    return(list(area = area, rests = replace(numeric(max(area)), area, doubts)))
  }
  parts <- parts_of_areas(spec, base, clusters, units$by, area)
  sizes <- sum_by(units$sizes, parts$area, max(parts$area))
  own <- cluster_shares(spec, clusters, parts$of_sample, sizes, units$counted, across)
  own$rests <- pmax(own$rests, doubts[first_rows(parts$area, length(sizes))])
  c(parts, own, list(index = spec$random[[clusters]]$index[spec$observed]))
}

# NULL unless these `rows` of targets took `pop_size` as numbers of units. Counts, and cells that
# were sampled in full, have the sampled ones' own responses, with their clusters' effects in them.
finite_units <- function(rows, by, size) {
  if (!is.null(rows$populations %||% rows$noise)) {
    list(sizes = size$values, by = by, counted = rows$counted$columns %||% TRUE)
  }
}

# A column that divides no cluster, such as the year, divides an area's clusters among its parts.
parts_of_areas <- function(spec, base, clusters, by, area) {
  met <- meet_sample(spec, base, by)
  sampled <- list(index = spec$random[[clusters]]$index[spec$observed])
  is_whole <- function(column) lies_within(distinct_values(column[spec$observed]), sampled)
  first <- first_rows(met$cells$index, length(met$cells$labels))
  columns <- c(list(area), met$theirs[vapply(met$own, is_whole, TRUE)])
  part <- group_codes(lapply(columns, `[`, first))$index
  list(area = part[met$cells$index], of_sample = part[met$cell])
}

# The engine's `composites`: each area's sampled clusters, among `width` effects.
cluster_composites <- function(base, width) {
  own <- base[["clusters"]]
  if (is.null(own)) {
    return(NULL)
  }
  used <- which(own$shares > 0)
  pairs <- distinct_rows(list(own$of_sample[used], own$index[used]))
  first <- used[pairs$first]
  effects <- as.integer(effects_before(base$random, own$term)) + own$index[first]
  shares <- sum_by(own$shares[used], pairs$index, length(first))
  rows <- seq_along(own$area)
  list(
    of_rows = sparse_rows(rows, own$area, 1, length(rows), length(own$rests)),
    sums = sparse_rows(own$of_sample[first], effects, shares, length(own$rests), width),
    term = own$term,
    rests = own$rests
  )
}
