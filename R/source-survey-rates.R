# Effective sample sizes for the rates from a survey design.

rates_from_design <- function(units, estimate, sizes, response) {
  what <- paste("The response", backtick(response$name))
  places <- list(row = units$rows)
  if (is.null(response$base)) {
    refuse_rows(!units$y %in% 0:1, places, what, "is not 0 or 1")
  } else {
    problem <- "has a numerator that is no part of its denominator"
    refuse_rows(!is_part(units$y, units$base), places, what, problem)
  }
  # Calibration can give negative weights.
  rate <- replace(pmin(pmax(estimate, 0), 1), which(is_nearly_one(estimate)), 1)
  # A design's variance is about the area's own share. The binomial's is about its probability, and
  # `pop_size` takes the difference off again. Resampling may make that negative by chance.
  of_design <- pooled_over_areas(sizes$variance, sizes)
  if (pooled_over_areas(sizes$finite_part, sizes) > 0) {
    sizes$variance <- sizes$variance + sizes$finite_part
  }
  list(
    estimate = rate,
    n_eff = effective_sizes(units, rate, sizes),
    correction = of_design / pooled_over_areas(sizes$variance, sizes)
  )
}

pooled_over_areas <- function(values, sizes) {
  sum((sizes$df * values)[which(sizes$df > 0 & is.finite(sizes$df + sizes$variance))])
}

# A weighted mean of ones may miss 1 by rounding.
is_nearly_one <- function(shares) {
  abs(shares - 1) < 1e-12
}

# An area's rate has variance p (1 - p) / n_eff. Unequal weights give Kish's size, and clusters
# divide it by 1 + (b - 1) rho. A few units say little of rho, and none if their rate is 0, so one
# value serves all areas. One factor then takes in the rest of the design.
effective_sizes <- function(units, rate, sizes) {
  squares <- sum_by((units$weights * units$base)^2, units$index, length(rate))
  kish <- units$totals^2 / squares
  b <- sizes$together / squares

  pooled <- function(values) pooled_over_areas(values, sizes)
  # The expected value of rate (1 - rate) is p (1 - p), less the rate's variance.
  unit_variance <- rate * (1 - rate) + sizes$variance
  if (pooled(unit_variance) == 0) {
    stop_pbsae(
      "unidentifiable",
      "No area has both responses in two PSUs or more, so there is no design effect to estimate."
    )
  }
  excess <- pooled(sizes$variance * kish - unit_variance)
  rho <- min(1, max(0, excess / pooled(unit_variance * (b - 1)), na.rm = TRUE))
  effects <- 1 + (b - 1) * rho
  effects <- effects * pooled(sizes$variance * kish) / pooled(unit_variance * effects)
  most <- sizes$units * trials_per_row(units, rate)
  n_eff <- ifelse(sizes$df == Inf, most, pmin(most, kish / effects))
  # Units that were all certain to be taken say little of an area's others.
  ifelse(sizes$is_stray, 1, pmax(1, n_eff))
}

# A row whose share lies between 0 and 1, such as a household's, says as much as several trials:
# p (1 - p) over the variance of the rows' shares.
trials_per_row <- function(units, rate) {
  within <- sum(units$weights * units$y * (1 - units$y / units$base))
  if (within == 0) {
    return(1)
  }
  whole <- sum(units$totals * rate * (1 - rate), na.rm = TRUE)
  1 / max(1 - within / whole, 1e-6)
}
