# Effective sample sizes for the rates from a survey design.

rates_from_design <- function(units, estimate, sizes, what) {
  refuse_rows(!units$y %in% 0:1, list(row = units$rows), what, "is not 0 or 1")
  # Calibration can give negative weights.
  rate <- pmin(pmax(estimate, 0), 1)
  list(estimate = rate, n_eff = effective_sizes(units, rate, sizes))
}

# An area's rate has variance p (1 - p) / n_eff. Unequal weights give Kish's size, and clusters
# divide it by 1 + (b - 1) rho. A few units say little of rho, and none if their rate is 0, so one
# value serves all areas. One factor then takes in the rest of the design.
effective_sizes <- function(units, rate, sizes) {
  squares <- sum_by(units$weights^2, units$index, length(rate))
  kish <- sum_by(units$weights, units$index, length(rate))^2 / squares
  b <- sizes$together / squares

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
  n_eff <- ifelse(sizes$df == Inf, sizes$units, pmin(sizes$units, kish / effects))
  # Units that were all certain to be taken say little of an area's others.
  ifelse(sizes$is_stray, 1, pmax(1, n_eff))
}
