# The survey's check of indicators, from the equations of `vignette("algorithm-surveys")`, with
# dense matrices and plain sums in place of the engine's closed forms.

# The posterior `mean` and `variance` of each area's miss, given its residual `r`, or NA.
# It is cut off where `level` plus the miss leaves `range`.
plain_misses <- function(r, W, u, level, range) {
  is_sampled <- is.finite(r)
  u[!is_sampled] <- mean(u[is_sampled])
  r <- r[is_sampled]
  taus <- 2^seq(-12, 4, length.out = 100)
  scores <- seq(-8, 8, by = 0.01)
  chances <- proportions(dnorm(scores))
  given <- lapply(taus, function(tau) {
    prior <- tau^2 * (diag(u, length(u)) + 0.5^2 * sqrt(outer(u, u)))
    marginal <- prior[is_sampled, is_sampled] + diag(W[is_sampled], length(r))
    gain <- prior[, is_sampled] %*% solve(marginal)
    sd <- sqrt(diag(prior - gain %*% prior[is_sampled, ]))
    b <- pmin(pmax(level + c(gain %*% r) + outer(sd, scores), range[1]), range[2]) - level
    log_prior <- log(tau * dcauchy(tau, 0, 0.25))
    deviance <- c(determinant(marginal)$modulus) + sum(r * solve(marginal, r))
    list(log = log_prior - deviance / 2, b = b %*% chances, b2 = b^2 %*% chances)
  })
  logs <- sapply(given, `[[`, "log")
  expected <- function(name) c(sapply(given, `[[`, name) %*% proportions(exp(logs - max(logs))))
  list(mean = expected("b"), variance = expected("b2") - expected("b")^2)
}

# The same for each indicator of a `pb_boot` by area, of positive incomes: the `estimate`, and the
# `mean` and `variance` of what is added to the model's.
plain_check <- function(boot) {
  census <- boot$targets$census
  evidence <- census$kept$evidence
  count <- length(evidence$places)
  each <- function(k, kind) {
    loadings <- if (kind %in% additive_indicators) evidence$of_means else evidence$of_others
    stopifnot(length(loadings$columns) == count)
    at <- (k - 1) * loadings$width + loadings$columns
    level <- census$kept$estimates[(k - 1) * count + seq_len(count)]
    range <- c(if (kind == "function") -Inf else 0, Inf)
    range[2] <- if (kind %in% c(poverty_indicators, "gini")) 1 else Inf
    miss <- with(evidence, plain_misses(residuals[at], noises[at], spreads[at], level, range))
    # A linked census misses only in its unsampled share.
    mean <- loadings$values * miss$mean
    data.frame(estimate = level + mean, mean, variance = loadings$values^2 * miss$variance)
  }
  kinds <- indicator_kinds(census$indicators)
  do.call(rbind, Map(each, seq_along(kinds), kinds))
}

# The model's own indicators in each replicate, in columns.
model_draws <- function(boot) {
  matrix(boot$records$indicators, ncol = boot$B)
}
