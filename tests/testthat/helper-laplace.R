# BYM2 and Laplace's approximation with dense matrices, written apart from the package.

# A ring of 9 areas with a chord, a line of 4, a pair, and two islands.
made_map <- function() {
  pairs <- rbind(cbind(1:9, c(2:9, 1)), c(1, 5), cbind(10:12, 11:13), c(14, 15))
  W <- matrix(0, 17, 17, dimnames = list(1:17, 1:17))
  W[rbind(pairs, pairs[, 2:1])] <- 1
  list(W = W, pairs = rbind(pairs, c(16, 16), c(17, 17)), parts = list(1:9, 10:13, 14:15))
}

dense_bym2 <- function(map, variance, share) {
  spatial <- diag(nrow(map$W))
  for (part in map$parts) {
    W <- map$W[part, part]
    inverse <- solve(diag(rowSums(W)) - W + 1 / length(part)) - 1 / length(part)
    spatial[part, part] <- inverse / exp(mean(log(diag(inverse))))
  }
  variance * ((1 - share) * diag(nrow(spatial)) + share * spatial)
}

# For rows whose random parts have this `covariance`: the log-likelihood, and eta's mode and
# variance.
dense_laplace <- function(k, n, fixed, covariance, family) {
  spectrum <- eigen(covariance, symmetric = TRUE)
  root <- t(t(spectrum$vectors) * sqrt(pmax(spectrum$values, 0)))
  u <- numeric(length(k))
  for (step in 1:30) {
    rate <- family$linkinv(drop(fixed + root %*% u))
    C <- crossprod(root * sqrt(n * family$variance(rate))) + diag(length(k))
    u <- u + drop(solve(C, crossprod(root, k - n * rate) - u))
  }
  density <- if (family$family == "poisson") dpois(k, n * rate, TRUE) else dbinom(k, n, rate, TRUE)
  list(
    log_lik = sum(density) - sum(u^2) / 2 - determinant(C)$modulus[1] / 2,
    mode = family$linkfun(rate),
    variance = root %*% solve(C, t(root))
  )
}

# The map over four years.
made_years <- function(seed = 1, n = 40, level = -1.5) {
  withr::with_seed(seed, {
    rows <- expand.grid(area = 1:17, year = 1:4, n = n, N = 10 * n)
    rows$x <- rnorm(68)
    effects <- drop(rnorm(17) %*% chol(dense_bym2(made_map(), 0.5, 0.6)))
    rows$rate <- plogis(level + 0.3 * rows$x + effects + rnorm(68, sd = 0.3))
    rows$k <- rbinom(68, n, rows$rate)
    rows
  })
}

# Cells of a population of `N`, of which a poll has `n`.
made_poll <- function(seed = 1, size = 800) {
  withr::with_seed(seed, {
    cells <- expand.grid(male = 0:1, age = 1:4, educ = 1:3, state = 1:15)
    cells$N <- round(exp(rnorm(360, 6)))
    effect <- function(level) rnorm(15, sd = 0.4)[level]
    eta <- 0.3 * cells$male + effect(cells$age) + effect(cells$educ) + effect(cells$state)
    cells$n <- drop(rmultinom(1, size, cells$N))
    transform(cells, k = rbinom(360, n, plogis(eta)))
  })
}

# The exact mean rates of one area's Poisson counts `k` and of a year that it has no count for, by
# a fine grid over its own effect and each year's. `sds` are those two effects'.
exact_years <- function(k, intercept, sds) {
  z <- seq(-8, 8, by = 0.05)
  rate <- exp(intercept + outer(sds[1] * z, sds[2] * z, "+"))
  given_area <- function(power) {
    vapply(k, function(count) drop((rate^power * dpois(count, rate)) %*% dnorm(z)), z) + 1e-300
  }
  likelihood <- given_area(0)
  weight <- proportions(dnorm(z) * exp(rowSums(log(likelihood))))
  unseen <- exp(intercept + sds[1] * z + sds[2]^2 / 2)
  colSums(weight * cbind(given_area(1) / likelihood, unseen, deparse.level = 0))
}

# Poisson counts of 30 areas in four years, most of them zero.
made_rare <- function(seed = 1, level = -3, sds = c(2, 1)) {
  withr::with_seed(seed, {
    rows <- expand.grid(year = 1:4, area = 1:30)
    rows$rate <- exp(level + rnorm(30, sd = sds[1])[rows$area] + rnorm(120, sd = sds[2]))
    transform(rows, k = rpois(120, rate))
  })
}
