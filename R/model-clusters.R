# A unit-level model from a survey design. Its first-stage clusters, within areas, are a random term
# that `is_implicit`: the user does not write it, and no target has its effects.

# With fewer clusters than this beyond the first of each area, their variance is in doubt.
least_cluster_df <- 5

# Adds that term, and `errors$weighting`: the term of the `areas`, and that of the `clusters`.
with_clusters <- function(spec) {
  design <- spec$errors$design
  if (is.null(design)) {
    return(spec)
  }
  rows <- spec$observed
  sizes <- vapply(spec$random, function(term) length(unique(term$index[rows])), 0)
  psu <- design_psus(design, spec$errors$sizes$row, spec$random[[which.min(sizes)]]$index)
  count <- function(...) length(distinct_rows(lapply(list(...), `[`, rows))$first)
  is_inner <- sizes == vapply(spec$random, function(term) count(term$index, psu), 0)
  areas <- if (all(is_inner)) which.min(sizes) else which.max(sizes * !is_inner)
  area <- spec$random[[areas]]
  clusters <- count(area$index, psu)
  written <- setdiff(which(is_inner & sizes %in% c(clusters, count(psu))), areas)
  is_needed <- if (all(is_inner)) count(psu) == clusters && !are_psus(area, design) else TRUE
  if (length(written) == 0 && is_needed && clusters < length(rows)) {
    doubt <- max(0, 1 - (clusters - sizes[areas]) / least_cluster_df)
    spec$random <- c(spec$random, list(cluster_term(spec, area$index, psu, doubt)))
    written <- length(spec$random)
  }
  spec$errors$sizes$psu <- psu
  spec$errors$weighting <- list(areas = areas, clusters = utils::head(written, 1))
  spec
}

# Whether the design names these areas as its PSUs.
are_psus <- function(term, design) {
  ids <- design$cluster[1]
  any(names(ids) %in% names(term$keys)) || setequal(id_text(ids[[1]]), term$labels)
}

# Clusters are numbered by their contents, since random numbers go with them.
cluster_term <- function(spec, area, psu, doubt) {
  found <- distinct_rows(list(area, psu))
  total <- function(values) {
    signif(sum_by(replace(values, is.na(values), 0), found$index, length(found$first)), 10)
  }
  y <- spec$y %||% numeric(length(area))
  x <- drop(spec$x %*% sin(seq_len(ncol(spec$x))))
  contents <- lapply(list(spec$errors$sizes$survey, y, x, x * y), total)
  sorted <- do.call(order, c(list(area[found$first]), contents))
  names <- make.unique(c(unlist(lapply(spec$random, `[[`, "name")), "cluster"), sep = "_")
  list(
    type = "iid",
    label = "(1 | the design's clusters)",
    name = names[length(names)],
    index = order(sorted)[found$index],
    count = length(sorted),
    is_implicit = TRUE,
    doubt = doubt
  )
}

is_implicit <- function(term) {
  isTRUE(term$is_implicit)
}

written_terms <- function(spec) {
  Filter(Negate(is_implicit), spec$random)
}

warn_of_few_clusters <- function(spec) {
  if (isTRUE(spec$random[[length(spec$random)]]$doubt > 0)) {
    warn_pbsae(
      "model",
      "Few areas or none have a second cluster, so the variance of clusters cannot be told from \\
      that of areas.",
      i = "It is shared between them, and the intervals of unsampled areas allow for both.",
      i = "If the areas are the PSUs, give the design their column as its {.arg ids}."
    )
  }
}

# The engine's working model. Weights are scaled within areas: to Kish's effective size in a linear
# model, and to the real size in a pseudo-likelihood, whose variances would otherwise be too small.
working_model <- function(spec, is_pseudo_likelihood) {
  rows <- spec$observed
  weighting <- spec$errors$weighting
  mean_in <- function(values, term) {
    index <- spec$random[[term]]$index[rows]
    (sum_by(values, index, max(index)) / tabulate(index))[index]
  }
  weights <- spec$errors$sizes$survey[rows]
  weights <- weights / mean_in(weights, weighting$areas)
  weights <- pmax(
    weights / if (is_pseudo_likelihood) 1 else mean_in(weights^2, weighting$areas),
    1e-4
  )
  scales <- lapply(spec$random, function(term) rep(1, term_width(term)))
  for (at in weighting$clusters) {
    if (is_intercept(spec$random[[at]])) {
      scales[[at]][spec$random[[at]]$index[rows]] <- 1 / sqrt(mean_in(weights, at))
    }
  }
  list(weights = signif(weights, 12), scales = signif(unlist(scales), 12))
}
