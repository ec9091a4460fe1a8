# The direct estimates that validation scores against. Their variances must have no bias, since a
# model's error is found as a distance less that variance.

# Adds the targets' `direct` estimates, their unbiased `variance`, and their `status`.
with_directs <- function(sample) {
  ratios <- pool_ratios(sample)
  sample$direct <- as.matrix(sample$map %*% ratios)
  variances <- switch(
    sample$form,
    units = cluster_variances(sample, ratios),
    counts = count_variances(sample, ratios),
    estimates = as.matrix(sample$D[sample$observed])
  )
  sample$variance <- as.matrix(sample$map^2 %*% variances)
  if (!is.null(sample$inverse)) {
    loadings <- Matrix::t(sample$map) * sqrt(c(variances))
    sample$variance[] <- Matrix::colSums(loadings * Matrix::solve(sample$inverse, loadings))
  }
  is_unsampled <- Matrix::rowSums(sample$map != 0) == 0 | is.na(sample$direct[, 1])
  lacking <- ifelse(Matrix::rowSums(sample$map != 0) > 1, "holding", "single")
  sample$status <- ifelse(is.finite(rowSums(sample$variance)), "scored", lacking)
  sample$status[is_unsampled] <- "unsampled"
  sample$direct[is_unsampled, ] <- NA
  sample$variance[sample$status != "scored", ] <- NA
  sample
}

# Proportional to each target's sampling variance, but free of its sampling error.
relative_variances <- function(sample) {
  used <- which(!is.na(sample$pool))
  sizes <- switch(
    sample$form,
    units = as.numeric(!duplicated(distinct_rows(list(sample$pool, sample$cluster))$index)),
    counts = sample$base,
    estimates = 1 / sample$noise
  )
  as.vector(sample$map^2 %*% (1 / sum_by(sizes[used], sample$pool[used], ncol(sample$map))))
}

count_variances <- function(sample, rates) {
  used <- which(!is.na(sample$pool))
  n <- sum_by(sample$base[used], sample$pool[used], nrow(rates))
  if (!sample$is_binomial) {
    return(rates / n)
  }
  # An effective size under 2 is one unit's, to the nearest.
  unsampled_shares(sample, n) * rates * (1 - rates) / ifelse(round(n) > 1, n - 1, NA)
}

unsampled_shares <- function(sample, n) {
  pmax(1 - n / sample$population %||% Inf, 0)
}

# Each pool's variance, or NA if it has one cluster.
cluster_variances <- function(sample, ratios) {
  used <- which(!is.na(sample$pool))
  count <- nrow(ratios)
  unsampled <- unsampled_shares(sample, sum_by(sample$trials[used], sample$pool[used], count))
  is_stated <- inherits(sample$design, "svyrep.design") || !is.null(sample$design$fpc$popsize)
  of_part <- function(at) {
    own <- lapply(sandwich_variances(sample, sample$y[, at], ratios[, at]), `*`, unsampled)
    if (is.null(sample$design)) {
      return(replace(own$corrected, unsampled == 0, 0))
    }
    stated <- design_pool_variances(sample$y[, at], sample, count) * if (is_stated) 1 else unsampled
    # A design's variance may be less for its strata, or more for a later stage.
    excess <- (own$corrected / own$usual - 1) * pmin(stated, own$usual)
    stated + replace(excess, !is.finite(excess), 0)
  }
  matrix(vapply(seq_len(ncol(ratios)), of_part, numeric(count)), count)
}

# A large cluster pulls its pool's ratio towards itself, so the `usual` factor n / (n - 1) is too
# little for its residual. If the clusters have shares h and their means have variances s, the
# square of a residual is too small by 1 - 2 h + sum(h^2 s) / s. That is `corrected`, as in Bell and
# McCaffrey's sandwich, with s = rho + (1 - rho) / m for m units that are correlated by rho.
sandwich_variances <- function(sample, y, ratios) {
  used <- which(!is.na(sample$pool))
  own <- ifelse(is.na(sample$cluster[used]), -used, sample$cluster[used])
  clusters <- distinct_rows(list(sample$pool[used], own))
  pool <- sample$pool[used][clusters$first]
  in_clusters <- function(x) sum_by(x, clusters$index, length(pool))
  in_pools <- function(x) sum_by(x, pool, length(ratios))
  residuals <- y[used] - sample$base[used] * ratios[sample$pool[used]]
  m <- tabulate(clusters$index)
  within <- sum((residuals - (in_clusters(residuals) / m)[clusters$index])^2) / sum(m - 1)
  overall <- sum(residuals^2) / (length(used) - length(unique(pool)))
  rho <- max(0, 1 - within / overall, na.rm = TRUE)
  s <- rho + (1 - rho) / m
  sizes <- in_clusters(sample$weight[used] * sample$base[used])
  h <- sizes / in_pools(sizes)[pool]
  squares <- (in_clusters(sample$weight[used] * residuals) / in_pools(sizes)[pool])^2
  squares[own[clusters$first] < 0] <- 0
  n <- in_pools(as.numeric(sizes != 0))
  n[n < 2] <- NA
  list(
    usual = in_pools(squares) * n / (n - 1),
    corrected = in_pools(squares / (1 - 2 * h + in_pools(h^2 * s)[pool] / s)) + 0 * n
  )
}

design_pool_variances <- function(y, sample, count) {
  design <- sample$below %||% sample$design
  used <- which(!is.na(sample$pool))
  at <- match(seq_along(unlist(stats::weights(design, type = "sampling"))), sample$row)
  direct <- direct_estimates(design, y[at], sample$pool[at], count, sample$base[at])
  units <- list(rows = sample$row[used], index = sample$pool[used], y = y[used])
  units$weights <- sample$weight[used]
  units$base <- sample$base[used]
  units$totals <- sum_by(units$weights * units$base, units$index, count)
  units$listed <- sum_by(units$weights, units$index, count)
  sizes <- domain_sizes(design, units, direct)
  replace(sizes$variance, !sizes$df > 0, NA)
}

# Whether no fit says how precise a table's variances are.
has_plain_variances <- function(sample) {
  sample$form == "estimates" && all(is.na(sample$df))
}

# A plain `D` takes its degrees of freedom, and its smoothed values, from a fit among `all` that
# smooths the same variances. They may be rounded, or multiplied by a constant.
with_stated_df <- function(sample, spec, all) {
  is_smoothed <- function(own) has_estimates(own) && !is.null(own$sampling$estimated)
  for (other in if (has_plain_variances(sample)) Filter(is_smoothed, all)) {
    theirs <- stated_variances(other)
    at <- same_rows_in(spec, other)
    ratios <- log(sample$D / theirs$D[at])
    ratios <- ratios[is.finite(ratios)]
    if (isTRUE(stats::mad(ratios, constant = 1) < rounding_slack)) {
      sample$df <- theirs$df[at]
      smoothed <- exp(stats::median(ratios)) * theirs$noise[at]
      sample$noise <- ifelse(is.na(smoothed), sample$noise, smoothed)
      break
    }
  }
  if (!all(is.na(sample$df))) {
    # The splits are then the same, whichever of these fits is first.
    rows <- sample$order
    sample$order <- rows[order(signif(sample$D[rows], 9), sample$y[rows])]
  }
  sample
}

# For each row of a `spec`, the `other`'s row with the same identifiers, or else the same number.
# read_entries() goes on to refuse two fits whose direct estimates differ in the matched rows.
same_rows_in <- function(spec, other) {
  shared <- intersect(names(spec$ids), names(other$ids))
  if (length(shared) == 0 || anyDuplicated(id_keys(other$ids[shared]))) {
    return(match(spec$table$row, other$table$row))
  }
  match(id_keys(spec$ids[shared]), id_keys(other$ids[shared]))
}
