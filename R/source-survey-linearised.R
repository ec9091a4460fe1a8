# All the domains' linearised variances, in one pass over the rows for each stage.
#
# A domain's ratio R has the variance of the total of z = w (y - R x) / sum(w x), which is 0 outside
# the domain. A stratum in which n of N units were drawn adds (1 - n / N) n / (n - 1) times the sum
# of squares of its units' totals about their mean, times n / N of each stage above.

# As direct_estimates(), with the domains that are `left` to survey. NULL leaves it all of them.
linearised_estimates <- function(design, y, index, count, base) {
  stages <- variance_stages(design, which(variance_rows(design, index)))
  calibration <- if (!is.null(stages)) calibration_steps(design$postStrata)
  if (is.null(calibration)) {
    return(NULL)
  }
  rows <- which(!is.na(index))
  domain <- index[rows]
  weights <- 1 / as.vector(design$prob)[rows]
  base <- base[rows] %||% 1
  y <- y[rows, , drop = FALSE]
  totals <- sum_by(weights * base, domain, count)
  estimate <- column_sums(weights * y / totals[domain], domain, count)
  z <- weights * (y - base * estimate[domain, , drop = FALSE]) / totals[domain]
  at <- match(rows, stages[[1]]$rows)
  variance <- Reduce(`+`, lapply(stages, stage_variances, z, at, domain, count))
  direct <- list(variance = variance, left = integer())
  if (length(calibration) > 0) {
    direct <- calibrated_variances(variance, calibration, stages, z, rows, domain)
  }
  is_empty <- tabulate(domain[weights != 0], count) == 0
  estimate[is_empty, ] <- direct$variance[is_empty, ] <- NA
  c(direct, list(estimate = estimate))
}

column_sums <- function(values, group, count) {
  sums <- matrix(0, count, ncol(values))
  sums[unique(group), ] <- rowsum(values, group, reorder = FALSE)
  sums
}

# The stages that add to a variance, or NULL for a design that is left to survey. Each has, for each
# of the `rows`: its `parent` unit at the stage above, its `stratum` and its `unit`; the number
# `drawn` there, the `scale` of their sum of squares, and whether that `is_centred` or `is_unknown`.
variance_stages <- function(design, rows) {
  if (any(!inherits(design, "survey.design2"), is_pps(design), length(rows) == 0)) {
    return(NULL)
  }
  stages <- list()
  parent <- rep(1L, length(rows))
  share <- 1
  for (number in seq_len(stage_count(design))) {
    drawn <- as.vector(design$fpc$sampsize[rows, number])
    fraction <- drawn / as.vector(design$fpc$popsize[rows, number] %||% Inf)
    cluster <- design$cluster[[number]][rows]
    strata <- distinct_rows(list(parent, design$strata[[number]][rows]))
    is_whole <- 1 - fraction < 1e-7
    is_lonely <- drawn == 1 & !is_whole
    is_even <- function(x) isTRUE(all(x == x[strata$first][strata$index]))
    is_handled <- all(is_even(drawn), is_even(fraction * share))
    if (!is_handled || (any(is_lonely) && !handles_lonely_units(design, number))) {
      return(NULL)
    }
    stages[[number]] <- list(
      rows = rows,
      parent = parent,
      stratum = strata$index,
      unit = distinct_rows(list(strata$index, cluster))$index,
      drawn = drawn,
      scale = share * (!is_whole) * (1 - fraction) * drawn / pmax(drawn - 1, 1),
      is_centred = !(is_lonely & lonely_rule() == "adjust"),
      is_unknown = is_lonely & lonely_rule() == "average"
    )
    parent <- distinct_rows(list(parent, cluster))$index
    share <- share * fraction
  }
  stages
}

# `survey.ultimate.cluster` is TRUE, or a number of stages.
stage_count <- function(design) {
  most <- if (is.null(design$fpc$popsize)) 1 else getOption("survey.ultimate.cluster", FALSE)
  min(ncol(design$cluster), if (most >= 1) most)
}

handles_lonely_units <- function(design, stage) {
  is_calibrated <- !is.null(design$postStrata)
  switch(
    lonely_rule(),
    certainty = ,
    remove = TRUE,
    average = !is_calibrated,
    # At the first stage, z adds up to 0.
    adjust = (stage == 1 && !is_calibrated) || centres_lonely_units_at_zero(),
    FALSE
  )
}

# survey 4.1 does, but its manual speaks of the grand mean. So the installed version is asked.
centres_lonely_units_at_zero <- function() {
  alone <- data.frame(id = 1)
  variance <- try(survey::svyrecvar(1, alone, alone, list(sampsize = matrix(1))), silent = TRUE)
  identical(c(variance), 1)
}

# One stage's part of the variances. A cell is a domain's part of a stratum, whose other units have
# totals of 0. `at` is the places of the rows of `z` among the stage's.
stage_variances <- function(stage, z, at, domain, count) {
  units <- distinct_rows(list(domain, stage$unit[at]))
  totals <- rowsum(z, units$index, reorder = FALSE)
  cells <- distinct_rows(list(domain[units$first], stage$stratum[at[units$first]]))
  first <- units$first[cells$first]
  cell <- lapply(stage[c("parent", "drawn", "scale", "is_centred", "is_unknown")], `[`, at[first])
  means <- rowsum(totals, cells$index, reorder = FALSE) * (cell$is_centred / cell$drawn)
  squares <- rowsum((totals - means[cells$index, , drop = FALSE])^2, cells$index, reorder = FALSE)
  squares <- squares + (cell$drawn - tabulate(cells$index)) * means^2
  if (any(cell$is_unknown)) {
    # A lonely unit's stratum counts as the mean of the domain's others.
    fellows <- distinct_rows(list(domain[first], cell$parent))$index
    cell$scale <- cell$scale / stats::ave(as.numeric(!cell$is_unknown), fellows)
  }
  column_sums(cell$scale * squares, domain[first], count)
}
