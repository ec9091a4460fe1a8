# The PSUs of a unit-level model's replicate weights. See source-survey-replicates.R.

# Each row's PSU, as a row that it is correlated with. Certain rows are alone.
replicate_psus <- function(spec) {
  design <- spec$sampling$design
  rows <- spec$sampling$row
  factors <- replicate_factors(design, list(rows = rows, weights = spec$sampling$survey))
  shares <- rowSums(factors^2)
  directions <- factors / sqrt(shares)
  drawn <- which(shares > 0.1 * mean(shares) + 1e-12)
  psu <- seq_along(rows)
  doubtful <- 0
  homes <- list(psu_homes(directions, drawn, spec$random), attr(factors, "absences")[drawn])
  for (own in split(drawn, distinct_rows(homes)$index)) {
    found <- match_directions(directions[own, , drop = FALSE])
    psu[own] <- own[found$leader]
    doubtful <- doubtful + found$doubtful
  }
  if (doubtful > 0.2 * length(rows)) {
    warn_of_unclear_units("If the data name the clusters, add a term such as (1 | area:cluster).")
  }
  psu
}

# To compare all pairs of rows would be slow, and some would agree by chance. So PSUs are sought
# within the groups of the terms that divide the fewest of them, if that is under half.
psu_homes <- function(directions, rows, terms) {
  probes <- rows[unique(round(seq(1, length(rows), length.out = min(length(rows), most_probes))))]
  is_divided <- matrix(FALSE, length(probes), length(terms))
  for (block in split(rows, seq_along(rows) %/% 5000)) {
    alike <- tcrossprod(directions[probes, , drop = FALSE], directions[block, , drop = FALSE])
    pairs <- which(alike > same_psu[["high"]], arr.ind = TRUE)
    for (at in seq_along(terms)) {
      index <- terms[[at]]$index
      is_divided[pairs[index[probes[pairs[, 1]]] != index[block[pairs[, 2]]], 1], at] <- TRUE
    }
  }
  divided <- colMeans(is_divided)
  homes <- terms[which(divided == min(divided) & divided < 0.5)]
  joint_index(c(list(0L * rows), lapply(homes, function(term) term$index[rows])))
}

# Each row's `leader`, and the count of pairs that are `doubtful`. Leaders are found among the first
# rows that are left, and all the others are compared with them at once.
match_directions <- function(directions) {
  leader <- left <- seq_len(nrow(directions))
  doubtful <- 0
  while (length(left) > 1) {
    first <- utils::head(left, 200)
    is_alike <- tcrossprod(directions[first, , drop = FALSE]) > same_psu[["used"]]
    first <- first[max.col(is_alike, "first") == seq_along(first)]
    alike <- tcrossprod(directions[left, , drop = FALSE], directions[first, , drop = FALSE])
    doubtful <- doubtful + sum(alike > same_psu[["low"]] & alike < same_psu[["high"]])
    best <- max.col(alike, "first")
    is_found <- alike[cbind(seq_along(left), best)] > same_psu[["used"]]
    leader[left[is_found]] <- first[best[is_found]]
    left <- left[!is_found]
  }
  list(leader = leader, doubtful = doubtful)
}

# A pattern of weights that crosses the areas may be one PSU. But agencies also give one pattern to
# PSUs far apart. It is a cluster in each area, unless its parts there share an effect.
replicate_clusters <- function(spec, terms, psu) {
  patterns <- fitted_groups(psu, spec)
  if (is.null(spec$response$y) || any(vapply(terms, holds, TRUE, patterns))) {
    return(psu)
  }
  areas <- area_terms(terms, patterns, integer())
  stated <- Filter(function(at) terms[[at]]$is_target, areas)
  areas <- lapply(spec$random[if (length(stated) > 0) stated else areas], `[[`, "index")
  p_values <- vapply(areas, sharing_p_value, 0, spec, psu)
  if (max(p_values) < 0.01) {
    return(psu)
  }
  if (length(areas) > 1) {
    warn_of_unclear_units(
      "Their patterns cross every term. Name the areas with {.arg by}, or add a term for the \\
      clusters, such as (1 | area:cluster)."
    )
  }
  joint_index(list(psu, areas[[which.max(p_values)]]))
}

# An F test that the patterns' parts, about their areas' means, have nothing in common.
sharing_p_value <- function(area, spec, psu) {
  rows <- spec$observed
  y <- spec$response$values[rows]
  residual <- stats::.lm.fit(spec$x[rows, , drop = FALSE], rank(y))$residuals
  parts <- distinct_rows(list(psu[rows], area[rows]))
  sizes <- tabulate(parts$index)
  means <- sum_by(residual - stats::ave(residual, area[rows]), parts$index, length(sizes)) / sizes
  own <- list(residual = means, weight = rep(1, length(sizes)), fourth = 0)
  cell_spread(own, 0 * sizes, psu[rows][parts$first], TRUE)$p_value
}
