# Areas with `p` correlated covariates `z1`, `z2`, ..., of which the first few matter. Each has an
# estimate `y` and a count `k`, but for the last fifth.
made_wide <- function(m = 60, p = 8, seed = 1) {
  withr::with_seed(seed, {
    z <- matrix(rnorm(m * p), m, dimnames = list(NULL, paste0("z", seq_len(p)))) + rnorm(m)
    areas <- data.frame(area = seq_len(m), x = rnorm(m), z, v = exp(rnorm(m, -2, 0.5)), n = 30)
    areas$N <- round(exp(runif(m, 4.5, 9)))
    areas$region <- rep_len(1:5, m)
    areas$theta <- 0.3 * areas$x + 0.3 * z[, 1] - 0.4 * sin(z[, 2]) + rnorm(m, sd = 0.3)
    areas$y <- rnorm(m, areas$theta, sqrt(areas$v))
    areas$k <- rbinom(m, areas$n, plogis(areas$theta))
    areas[-seq_len(0.8 * m), c("y", "k")] <- NA
    areas[names(areas) != "theta"]
  })
}

# Units of those areas, of which the first `n` in each of the sampled areas are the survey.
made_wide_census <- function(m = 40, N = 50, n = 8, seed = 1) {
  areas <- made_wide(m, seed = seed)[c("area", "N", "region", paste0("z", 1:8))]
  withr::with_seed(seed, {
    units <- data.frame(area = rep(1:m, each = N), age = sample(18:80, m * N, TRUE), w = 2:6)
    effects <- 0.2 * areas$z1 + rnorm(m, sd = 0.15)
    units$y <- exp(3 + sin(units$age / 15) / 2 + effects[units$area] + rnorm(m * N, sd = 0.4))
    is_sampled <- rep(1:N, m) <= n & units$area <= 0.8 * m
    list(areas = areas, units = units, survey = units[is_sampled, ], census = units[1:2])
  })
}

# The covariance that a fit's shrunk terms give its rows.
shrunk_covariance <- function(fit, variances = pb_variances(fit)) {
  of_term <- function(term) variances[[term$name]] * tcrossprod(term$block[term$index, ])
  Reduce(`+`, lapply(fit$spec$shrunk, of_term))
}
