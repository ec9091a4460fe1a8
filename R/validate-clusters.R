# The clusters of a sample of units, which are held out whole.

# The written terms whose groups divide the observed rows' `targets`, as stated_terms() gives them.
# Each has its `label`, its groups in `all` the rows, and whether it `is_crossing`.
dividing_terms <- function(spec, targets, request) {
  terms <- Filter(is_grouping, written_terms(spec))
  stated <- stated_terms(replace(spec, "random", list(terms)), request)
  known <- function(index) list(index = index[!is.na(targets)])
  divides <- function(term) {
    lies_within(known(targets), known(term$index)) &&
      !lies_within(known(term$index), known(targets))
  }
  describe <- function(at) {
    own <- list(label = terms[[at]]$label, all = terms[[at]]$index)
    c(stated[[at]], own, is_crossing = is_crossing(stated[[at]], stated[-at]))
  }
  lapply(which(vapply(stated, divides, TRUE)), describe)
}

# Without a design: the largest groups that divide the targets, unless they are the model's only
# areas, or `newdata` lists them as cells of the population.
written_clusters <- function(spec, sample, request) {
  targets <- sample$pool[spec$observed]
  if (has_counts(spec) && !anyDuplicated(targets, NA)) {
    # Rows of counts are pools of their own, so their targets say which belong together.
    entries <- triplets(sample$map)
    targets <- entries$i[match(targets, entries$j)]
  }
  is_cluster <- function(term) term$is_lacking || (is.null(request$newdata) && !term$is_crossing)
  found <- Filter(is_cluster, dividing_terms(spec, targets, request))
  if (length(found) > 0 && length(written_terms(spec)) > 1) {
    found[[which.min(vapply(found, group_count, 0))]]$all
  }
}

# Adds each row's `cluster`, which is NA if it was certain to be taken. A design also has each row's
# `stage`, from sampling_stage().
with_sample_clusters <- function(sample, spec, request) {
  if (is.null(sample$design)) {
    clusters <- written_clusters(spec, sample, request)
    if (!is.null(c(spec$sampling$links, spec$sampling$parts))) {
      stop_pbsae(
        "unsupported",
        "Units whose errors are correlated cannot be split.",
        i = "Put a fit without {.arg residual} first."
      )
    }
    check_unweighted_pools(sample, spec, request)
    sample$cluster <- clusters %||% seq_along(sample$row)
    return(with_merged_pools(sample))
  }
  sample <- with_merged_pools(sample)
  used <- which(!is.na(sample$pool))
  design <- sample$design
  if (inherits(design, "svyrep.design")) {
    sample$cluster <- replicate_units(sample)
    return(sample)
  }
  columns <- sample$table$columns
  keys <- columns[names(columns) %in% names(c(term_keys(spec), spec$ids))]
  areas <- list(index = sample$pool[used], keys = lapply(keys, `[`, used))
  sample$below <- below_areas(design, sample$row[used], areas)
  after <- ncol(design$cluster) - ncol(sample$below$cluster)
  sample$stage <- sampling_stage(design, sample$row, after)
  sample$cluster <- replace(sample$stage$unit, sample$stage$is_certain, NA)
  sample
}

# Units with no weights do not say whether a region's areas were sampled at the same rate.
check_unweighted_pools <- function(sample, spec, request) {
  for (term in dividing_terms(spec, sample$pool[spec$observed], request)) {
    if (term$is_listed && !term$is_crossing) {
      stop_pbsae(
        "validation",
        "A target holds several groups of {.code {term$label}}, and its plain sample mean is \\
        biased unless they were sampled at the same rate.",
        i = "Fit the model to a survey design, whose weights say how the units were drawn."
      )
    }
  }
}

# Rows that are pools of their own have a variance only together, as their target's weighted mean.
with_merged_pools <- function(sample) {
  entries <- triplets(sample$map)
  used <- which(!is.na(sample$pool))
  if (anyDuplicated(sample$pool[used]) || anyDuplicated(entries$j) || any(entries$x < 0)) {
    return(sample)
  }
  at <- match(sample$pool, entries$j)
  factors <- entries$x[at] / (sample$weight * sample$base)
  sample$y <- sample$y * factors
  sample$base <- sample$base * factors
  sample$pool <- entries$i[at]
  if (!is.null(sample$population)) {
    sample$population <- as.vector((sample$map != 0) %*% sample$population)
  }
  sample$map <- Matrix::drop0(as_sparse(Matrix::Diagonal(x = Matrix::rowSums(sample$map))))
  sample
}

# PSUs are sought within the pools. Parts of one that crosses them have the same factors.
replicate_units <- function(sample) {
  pools <- list(index = replace(sample$pool, is.na(sample$pool), 0L))
  sampling <- list(design = sample$design, row = sample$row, survey = sample$weight)
  psu <- replicate_psus(list(sampling = sampling, random = list(pools)))
  factors <- replicate_factors(sample$design, list(rows = sample$row, weights = sample$weight))
  is_certain <- rowSums(factors^2) < 1e-12
  pattern <- signif(drop(factors %*% sqrt(seq_len(ncol(factors)))), 9)[psu]
  replace(match(pattern, pattern), is_certain, NA)
}
