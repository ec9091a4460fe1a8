# Areas with `k` events in `n` trials, out of populations of `N`.
made_counts <- function(m = 24, seed = 1, n = c(5, 12, 30, 80), rate = 0.2, sd = 0.5) {
  withr::with_seed(seed, {
    areas <- data.frame(id = sprintf("%03d", seq_len(m)), x = rnorm(m), n = rep_len(n, m))
    areas$region <- rep_len(c("north", "south", "west"), m)
    areas$N <- round(areas$n * 10^runif(m, 0.3, 2))
    areas$truth <- plogis(qlogis(rate) + 0.4 * areas$x + rnorm(m, sd = sd))
    areas$k <- rbinom(m, areas$n, areas$truth)
    areas$y <- (areas$k + 0.5) / (areas$n + 1)
    areas$v <- areas$y * (1 - areas$y) / areas$n
    areas
  })
}

count_formulas <- list(binomial = cbind(k, n - k) ~ x, poisson = k ~ x + offset(log(n)))

# One group's likelihood, and its effect's posterior `weight` at each of `effect`, by brute force.
brute_posterior <- function(k, n, eta, variance, family, points = 4001) {
  effect <- sqrt(variance) * seq(-9, 9, length.out = points)
  linear <- outer(eta, effect, "+")
  logs <- if (family == "binomial") {
    dbinom(k, n, plogis(linear), log = TRUE)
  } else {
    dpois(k, n * exp(linear), log = TRUE)
  }
  weight <- exp(colSums(matrix(logs, length(k)))) * dnorm(effect, sd = sqrt(variance))
  list(
    effect = effect,
    weight = weight / sum(weight),
    likelihood = sum(weight) * diff(effect[1:2])
  )
}
