# A calibrated design's variances are those of the residuals z - L c, which no row lacks. L has a
# column for each control total, so for the design's bilinear form V they are
# V(z, z) - 2 c' V(L, z) + c' V(L, L) c, and a domain still needs only its own rows.

# Each step takes `fitted` times crossprod(`weights`, z) from z. The steps of one adjustment are
# taken in turn, `rounds` times. NULL if there is an adjustment that is left to survey.
calibration_steps <- function(adjustments) {
  steps <- lapply(adjustments, function(own) {
    if (inherits(own, "greg_calibration")) {
      if (own$stage == 0 && is.qr(own$qr)) list(rounds = 1, steps = list(regression_step(own)))
    } else if (inherits(own, "raking")) {
      list(rounds = raking_rounds, steps = lapply(own, group_step, 1))
    } else if (is.atomic(own) && !is.null(attr(own, "weights"))) {
      list(rounds = 1, steps = list(group_step(own, attr(own, "oldweights") %||% 1)))
    }
  })
  is_usable <- function(own) {
    !is.null(own) && all(vapply(own$steps, function(step) is.finite(sum(step$weights)), TRUE))
  }
  if (all(vapply(steps, is_usable, TRUE))) steps
}

# As many as survey takes.
raking_rounds <- 10

regression_step <- function(adjustment) {
  basis <- qr.Q(adjustment$qr)[, seq_len(adjustment$qr$rank), drop = FALSE]
  list(fitted = basis * as.vector(adjustment$w), weights = basis / as.vector(adjustment$w))
}

# The mean of z / w in each group, weighted by `before`.
group_step <- function(groups, before) {
  after <- as.vector(attr(groups, "weights"))
  before <- rep_len(before, length(after))
  after[after == 0 & before == 0] <- 1
  group <- distinct_values(as.vector(groups))$index
  columns <- function(values) Matrix::sparseMatrix(seq_along(group), group, x = values)
  sizes <- sum_by(before, group, max(group))
  list(fitted = columns(after), weights = columns(before / after / sizes[group]))
}

# A sum of terms this many times larger has too few digits left.
most_cancellation <- 1e5

# From the variances of `z` itself, which are `plain`: the residuals' `variance`, and the domains
# that are `left` to survey.
calibrated_variances <- function(plain, adjustments, stages, z, rows, domain) {
  steps <- unlist(lapply(adjustments, `[[`, "steps"), recursive = FALSE)
  fitted <- do.call(cbind, lapply(steps, `[[`, "fitted"))
  z <- Matrix::sparseMatrix(
    rep(rows, ncol(z)),
    domain + nrow(plain) * (c(col(z)) - 1),
    x = c(z),
    dims = c(nrow(fitted), length(plain))
  )
  coefficients <- calibration_coefficients(adjustments, steps, z)
  variance <- largest <- plain
  for (stage in stages) {
    # V is the units' sum of products, less the strata's.
    sums <- list(
      list(group = stage$unit, scale = stage$scale, sign = 1),
      list(group = stage$stratum, scale = stage$scale * stage$is_centred / stage$drawn, sign = -1)
    )
    for (own in sums) {
      add_up <- Matrix::sparseMatrix(own$group, seq_along(own$group), x = sqrt(own$scale))
      totals <- add_up %*% fitted
      square <- Matrix::colSums(coefficients * (Matrix::crossprod(totals) %*% coefficients))
      product <- Matrix::colSums(coefficients * Matrix::crossprod(totals, add_up %*% z))
      variance <- variance + own$sign * (square - 2 * product)
      largest <- pmax(largest, square)
    }
  }
  list(variance = variance, left = which(rowSums(variance * most_cancellation < largest) > 0))
}

# c, for each column of `z`.
calibration_coefficients <- function(adjustments, steps, z) {
  own <- lapply(steps, function(step) Matrix::crossprod(step$weights, z))
  sizes <- vapply(adjustments, function(adjustment) length(adjustment$steps), 0)
  places <- split(seq_along(steps), rep(seq_along(sizes), sizes))
  turns <- unlist(Map(rep, places, lapply(adjustments, `[[`, "rounds")))
  if (length(turns) == 1) {
    return(own[[1]])
  }
  overlaps <- lapply(steps, function(step) {
    lapply(steps, function(other) Matrix::crossprod(step$weights, other$fitted))
  })
  found <- lapply(own, `*`, 0)
  for (at in turns) {
    found[[at]] <- found[[at]] + own[[at]] - Reduce(`+`, Map(`%*%`, overlaps[[at]], found))
  }
  do.call(rbind, found)
}
