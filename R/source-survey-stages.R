# The stages of a survey design, and the units that it draws at each.

# Each row's `unit`, `stratum` and stratum's `size` at its first stage that is not taken whole,
# `after` so many. With `is_ultimate`, a PSU that is taken whole has no later stages.
sampling_stage <- function(design, rows, after = 0, is_ultimate = FALSE) {
  drawn <- design$fpc$sampsize[rows, , drop = FALSE]
  is_whole <- (design$fpc$popsize[rows, , drop = FALSE] %||% Inf) <= drawn
  if (identical(getOption("survey.lonely.psu"), "certainty")) {
    is_whole[drawn[, 1] == 1, 1] <- TRUE
  }
  is_whole[, seq_len(after)] <- TRUE
  is_whole[is_ultimate & is_whole[, 1], ] <- TRUE
  at <- cbind(seq_along(rows), max.col(!is_whole, "first"))
  numbered <- function(columns) {
    codes <- lapply(columns, function(x) match(x[rows], x[rows]))
    do.call(cbind, codes)[at] + length(rows) * (at[, 2] - 1)
  }
  stratum <- numbered(design$strata)
  unit <- numbered(design$cluster) + ncol(is_whole) * length(rows) * stratum
  is_certain <- rowSums(!is_whole) == 0
  list(
    number = at[, 2],
    unit = ifelse(is_certain, seq_along(rows), match(unit, unit)),
    stratum = stratum,
    size = drawn[at],
    is_certain = is_certain
  )
}

# survey's variances have later stages only with the populations' sizes, and if no option forbids.
has_one_stage <- function(design) {
  is.null(design$fpc$popsize) || isTRUE(as.logical(getOption("survey.ultimate.cluster")))
}

variance_stage <- function(design, rows) {
  sampling_stage(design, rows, is_ultimate = has_one_stage(design))
}

# Each row's chance of selection at the stages whose variances have a finite population correction.
sampling_fractions <- function(design, rows) {
  if (inherits(design, "pps")) {
    return(design$allprob[rows, 1])
  }
  fractions <- design$fpc$sampsize / design$fpc$popsize %||% Inf
  Reduce(`*`, lapply(seq_len(stage_count(design)), function(stage) fractions[rows, stage]))
}

has_lonely_psu <- function(design, rows) {
  if (inherits(design, "svyrep.design")) {
    return(FALSE)
  }
  is_lonely <- design$fpc$sampsize == 1 & (design$fpc$popsize %||% Inf) > 1
  any(is_lonely[rows, seq_len(stage_count(design))])
}

# For rows that the variance takes as certain.
warn_of_unused_stages <- function(design, rows) {
  if (length(rows) > 0 && anyDuplicated(sampling_stage(design, rows)$unit)) {
    warn_pbsae(
      "data",
      "The design's variances leave out the clusters within PSUs that were certain to be taken, \\
      so those areas' intervals may be too short.",
      i = "Give {.arg fpc} for each stage, with {.code options(survey.ultimate.cluster = FALSE)}. \\
      Or make such PSUs strata, and their clusters PSUs."
    )
  }
}

# The rows' units at one stage, whether or not it was taken whole.
stage_units <- function(design, rows, number) {
  distinct_rows(lapply(c(design$strata[number], design$cluster[number]), `[`, rows))$index
}

# A unit-level model's stages: the `psu` of the design's variances, and `each` stage's `units`, its
# `ids` for the fitted rows, and the `psu` that is drawn there or next.
design_stages <- function(spec, terms) {
  design <- spec$sampling$design
  rows <- spec$sampling$row
  if (inherits(design, "svyrep.design")) {
    psu <- replicate_psus(spec)
    stage <- list(units = psu, psu = replicate_clusters(spec, terms, psu), is_stated = TRUE)
    return(list(psu = psu, each = list(stage)))
  }
  of_stage <- function(number) {
    ids <- design$cluster[number]
    list(
      units = stage_units(design, rows, number),
      ids = lapply(ids, `[`, rows[spec$observed]),
      psu = sampling_stage(design, rows, number - 1)$unit,
      # `ids = ~1` makes a column `id`, which the data need not have.
      is_stated = names(ids) != "id" || !is.null(attr(design$cluster, "terms"))
    )
  }
  list(psu = variance_stage(design, rows)$unit, each = lapply(seq_along(design$cluster), of_stage))
}

# The `stratum` of some rows' `clusters`, and the `weight` of those alone, if the design states it.
psu_stage <- function(design, rows, clusters) {
  if (inherits(design, "svyrep.design")) {
    return(NULL)
  }
  stages <- lapply(seq_along(design$cluster) - 1, sampling_stage, design = design, rows = rows)
  is_theirs <- function(stage) lies_within(list(index = stage$unit), clusters)
  stage <- Find(is_theirs, stages, right = TRUE) %||% stages[[1]]
  weights <- if (!is.null(design$fpc$popsize)) {
    design$fpc$popsize / design$fpc$sampsize
  } else if (ncol(design$cluster) > 1 && NCOL(design$allprob) == ncol(design$cluster)) {
    1 / as.matrix(design$allprob)
  }
  weight <- if (!is.null(weights)) {
    so_far <- outer(stage$number, seq_len(ncol(weights)), `>=`)
    exp(rowSums(log(weights[rows, , drop = FALSE]^so_far)))
  }
  list(stratum = stage$stratum, weight = if (all(is.finite(weight))) weight)
}

# An area's variance comes from the stages below it. Those above become its strata.
below_areas <- function(design, rows, areas) {
  while (inherits(design, "survey.design2") && ncol(design$cluster) > 1) {
    units <- list(index = stage_units(design, rows, 1))
    is_above <- lies_within(units, areas) &&
      (!lies_within(areas, units) || are_psus(areas, lapply(design$cluster[1], `[`, rows)))
    if (!is_above) {
      break
    }
    later <- function(stages) stages[, -1, drop = FALSE]
    design$cluster <- later(design$cluster)
    design$strata <- later(design$strata)
    design$fpc <- structure(lapply(unclass(design$fpc), later), class = class(design$fpc))
  }
  design
}
