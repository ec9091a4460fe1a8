# Effective sample sizes for the rates from a survey design.

# An area's rate has variance p (1 - p) / n_eff. Unequal weights give Kish's size, and clusters
# divide it by 1 + (b - 1) rho. A few units say little of rho, and none if their rate is 0, so one
# value serves all areas. One factor then takes in the rest of the design.
effective_sizes <- function(survey, rows, index, rate, sizes) {
  count <- length(rate)
  weights <- survey$weights[rows]
  psu <- index + count * (sizes$unit - 1)
  squares <- sum_by(weights^2, index, count)
  kish <- sum_by(weights, index, count)^2 / squares
  totals <- rowsum(weights, psu, reorder = FALSE)
  b <- sum_by(drop(totals)^2, index[!duplicated(psu)], count) / squares

  used <- which(sizes$df > 0 & is.finite(sizes$df + sizes$variance))
  pooled <- function(values) sum((sizes$df * values)[used])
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
  pmax(1, pmin(tabulate(index, count), kish / effects))
}
