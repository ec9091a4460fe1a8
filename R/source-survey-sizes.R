# What a design says of each area's sample. `units` has the design's answered `rows`, with their
# area's `index`, response `y` and `weights`, and the weight `listed` in each area, answered or not.
# A ratio's denominator is their `base`, which is otherwise 1. `totals` are the areas' sums of it.

# For each area: its `n` PSUs, its `variance` with no bias, and that variance's `df`. The
# `finite_part` is what the design's finite population correction takes off the variance.
domain_sizes <- function(design, units, direct) {
  count <- length(direct$estimate)
  residuals <- units$y - units$base * direct$estimate[units$index]
  units$errors <- units$weights * residuals / units$totals[units$index]
  sizes <- if (inherits(design, "svyrep.design")) {
    replicate_sizes(design, units, count)
  } else {
    linearised_sizes(design, units, direct$variance)
  }
  sizes$df <- pmin(sizes$df, sizes$most_df)
  sizes$most_df <- rep(sizes$most_df, count)
  sizes$units <- tabulate(units$index, count)
  sizes$plain_mean <- sum_by(units$y, units$index, count) / sum_by(units$base, units$index, count)
  answered <- sum_by(units$weights, units$index, count)
  with_certain_rows(sizes, units, (units$listed / answered)[units$index])
}

# Rows that were taken with certainty add nothing to a design's variance. But if one stands for more
# than itself, it was drawn at a stage that the design does not state. And where strata cut across
# areas, an area may have units in other strata, none of which was drawn.
with_certain_rows <- function(sizes, units, for_missing) {
  count <- length(sizes$n)
  over_areas <- function(values) sum_by(values * sizes$is_certain, units$index, count)
  unseen <- pmax(1 - 1 / pmax(units$weights * for_missing, 1), 0)
  unseen[unseen < 1e-6] <- 0
  drawn <- round(over_areas(if (sizes$is_nested) unseen > 0 else unseen))
  added <- sizes$is_certain * pmax(unseen - sizes$counted_share, 0)
  variance_of <- function(shares) {
    sum_by(shares * units$errors^2, units$index, count) * sizes$units / pmax(sizes$units - 1, 1)
  }
  is_alone <- sizes$n == 0 & sizes$units > 0
  per_psu <- max(1, sum(!sizes$is_certain) / sum(sizes$n), na.rm = TRUE)

  sizes$variance <- sizes$variance + variance_of(added)
  sizes$finite_part <- variance_of(1 - sizes$counted_share - added)
  sizes$together <- sizes$together + over_areas((units$weights * units$base)^2)
  sizes$df[is_alone] <- pmax(drawn[is_alone] - 1, 0)
  sizes$most_df[is_alone] <- Inf
  sizes$n <- pmax(sizes$n + round(drawn / per_psu), is_alone)
  sizes$is_stray <- is_alone & drawn <= 1 & !sizes$is_nested
  is_counted <- is_alone & drawn == 0 & sizes$is_nested
  sizes$n[is_counted] <- sizes$units[is_counted]
  sizes$df[is_counted] <- Inf
  sizes$variance[is_counted] <- 0
  sizes
}

# Of the rows that are not certain. `together` is the sum of the squares of the PSUs' weights, and
# `is_nested` says that no stratum that was sampled cuts across areas. `counted_share` is the share
# of each row's own variance that the design counts.
linearised_sizes <- function(design, units, variance) {
  count <- length(variance)
  stage <- variance_stage(design, units$rows)
  warn_of_unused_stages(design, units$rows[stage$is_certain])
  sampled <- which(!stage$is_certain)
  index <- units$index[sampled]
  stratum <- stage$stratum[sampled]
  unit <- index + count * (stage$unit[sampled] - 1)
  psu <- !duplicated(unit)
  n <- tabulate(index[psu], count)
  # A cell is a domain's part of a stratum.
  cell <- (index + count * (stratum - 1))[psu]
  first <- !duplicated(cell)
  own <- tabulate(match(cell, cell[first]), sum(first))
  whole <- stage$size[sampled][psu][first]
  domain <- index[psu][first]
  # survey centres a domain on its own mean, but corrects only for the strata's. For like PSUs of
  # unit variance this is what it then expects of n^2 times the variance, in place of n.
  centring <- ifelse(whole > 1, (1 - own / n[domain]) / whole, 0)
  expected <- own * (1 - 1 / n[domain] - centring) * ifelse(whole > 1, whole / (whole - 1), 1)
  is_removed <- whole == 1 & identical(getOption("survey.lonely.psu"), "remove")
  expected[is_removed] <- 0
  is_whole <- (own == whole & whole > 1) | is_removed
  df <- n - tabulate(domain[is_whole], count) - (tabulate(domain[!is_whole], count) > 0)
  totals <- sum_by((units$weights * units$base)[sampled], match(unit, unit[psu]), sum(psu))
  most_df <- if (all(stage$number == 1)) survey::degf(design) else 0
  list(
    n = n,
    df = pmax(df, 0),
    most_df = if (isTRUE(most_df > 0)) most_df else Inf,
    variance = variance * ifelse(df > 0, n / sum_by(expected, domain, count), 1),
    together = sum_by(totals^2, index[psu], count),
    is_certain = stage$is_certain,
    counted_share = (!stage$is_certain) * (1 - sampling_fractions(design, units$rows)),
    is_nested = !anyDuplicated(stratum[psu][first])
  )
}
