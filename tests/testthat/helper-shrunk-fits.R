# Areas whose covariates act through a line, a curve and a factor. `r` has no effect.
shrunk_areas <- function(m = 40, seed = 1) {
  withr::with_seed(seed, {
    areas <- data.frame(g = factor(seq_len(m)), p = rnorm(m), q = 100 * rnorm(m), r = rnorm(m))
    areas$f <- sample(c("a", "b", "c"), m, replace = TRUE)
    areas$N <- round(exp(runif(m, 5, 9)))
    areas$D <- runif(m, 0.05, 0.3)
    areas$theta <- areas$p + (areas$q / 100)^2 / 2 + (areas$f == "a") / 2 + rnorm(m, sd = 0.4)
    areas$y <- areas$theta + rnorm(m, sd = sqrt(areas$D))
    areas$n <- 40
    areas$k <- rbinom(m, areas$n, plogis(areas$theta - 1))
    areas
  })
}

shrunk_units <- function(each = 8, seed = 2) {
  areas <- shrunk_areas()
  withr::with_seed(seed, {
    units <- areas[rep(seq_len(nrow(areas)), each = each), c("g", "p", "r", "f", "N", "theta")]
    units$x <- runif(nrow(units))
    units$y <- units$theta + sin(6 * units$x) + rnorm(nrow(units), sd = 0.5)
    units$count <- rpois(nrow(units), exp(1 + units$y / 3))
    units
  })
}

# By dense algebra, for rows with independent effects and errors of total variance `V`: the
# `columns` of the regression, its coefficients' `covariance`, and each one's `edf`.
dense_regression <- function(fit, V) {
  blocks <- lapply(fit$spec$shrunk, function(term) term$block[term$index, , drop = FALSE])
  names <- vapply(fit$spec$shrunk, `[[`, "", "name")
  block <- rep(c("", names), c(ncol(fit$spec$x), vapply(blocks, ncol, 0)))
  columns <- do.call(cbind, c(list(fit$spec$x), blocks))
  information <- crossprod(columns / sqrt(V))
  covariance <- solve(information + diag(ifelse(block == "", 0, 1 / pb_variances(fit)[block])))
  edf <- diag(covariance %*% information)
  list(columns = columns, block = block, covariance = covariance, edf = edf)
}
