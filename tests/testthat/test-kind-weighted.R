skip_if_not_installed("survey")
units <- transform(made_panel(12, 8), w = exp(3 * v))
as_design <- function(data) survey::svydesign(~1, weights = ~w, data = data)
means <- data.frame(g = 1:13, x = seq(-1, 1, length.out = 13), N = 30)
formula <- y ~ x + (1 | g)

# You and Rao's predictor of each of `means`, as a matrix that multiplies y.
dense_pseudo <- function(psi, finite) {
  X <- cbind(1, units$x)
  member <- outer(means$g, units$g, "==")
  shares <- t(t(member) * units$w) / pmax(drop(member %*% units$w), 1e-300)
  gain <- psi[1] / (psi[1] + psi[2] * rowSums(shares^2)) * shares
  instruments <- units$w * (X - t(member) %*% gain %*% X)
  to_beta <- solve(crossprod(instruments, X), t(instruments))
  sampled <- if (finite) rowSums(member) / means$N else 0
  to_residual <- (1 - sampled) * gain + sampled * shares
  list(
    to_beta = to_beta,
    to_residual = to_residual,
    predictor = cbind(1, means$x) %*% to_beta + to_residual %*% (diag(nrow(X)) - X %*% to_beta),
    member = member,
    shares = shares
  )
}

test_that("estimates, coefficients and direct means are You and Rao's", {
  fit <- pb_fit(formula, as_design(units))
  psi <- pb_variances(fit)
  expect_equal(psi, pb_variances(pb_fit(formula, units)))
  dense <- dense_pseudo(psi, FALSE)
  expect_close(unname(coef(fit)), drop(dense$to_beta %*% units$y), 1e-9)
  covariance <- psi[1] * same(units$g) + psi[2] * diag(nrow(units))
  expect_close(c(vcov(fit)), c(dense$to_beta %*% covariance %*% t(dense$to_beta)), 1e-8)
  expect_close(unname(predict(fit, means)), drop(dense$predictor %*% units$y), 1e-9)
  finite <- mspe_interval(fit, newdata = means, pop_size = N)
  expect_close(finite$estimate, drop(dense_pseudo(psi, TRUE)$predictor %*% units$y), 1e-9)
  expect_close(finite$direct[1:12], drop(dense$shares %*% units$y)[1:12], 1e-9)
})

test_that("the mspe is the dense g1 + g2, plus a multiple of g3's shape", {
  fit <- pb_fit(formula, as_design(units), method = "reml")
  psi <- unname(pb_variances(fit))
  dense <- dense_pseudo(psi, TRUE)
  unseen <- 1 - rowSums(dense$member) / means$N
  g1 <- psi[1] *
    rowSums((dense$to_residual %*% t(dense$member) - diag(13))^2) +
    psi[2] * (rowSums((dense$to_residual - dense$member / means$N)^2) + unseen / means$N)
  loadings <- cbind(1, means$x) - dense$to_residual %*% cbind(1, units$x)
  variance <- g1 + rowSums(loadings %*% vcov(fit) * loadings)
  excess <- mspe_interval(fit, newdata = means, pop_size = N)$se^2 - variance
  expect_close(excess[13], 0, 1e-9, variance[13])
  d <- psi[2] * rowSums(dense$shares^2)
  multiple <- (excess / ((unseen * d)^2 / (psi[1] + d)^3))[1:12]
  expect_gt(multiple[1], 0)
  expect_close(multiple, rep(multiple[1], 12), 1e-7)
})

test_that("the bootstrap's errors are those of plain R refits", {
  skip_on_cran()
  boot <- pb_boot(formula, as_design(units), newdata = means, pop_size = N, B = 20000, seed = 1)
  psi <- pb_variances(boot)
  surveys <- simulate_surveys(boot$fit$spec, psi, c(0, 0), 1500, 1, boot$targets)
  errors <- sapply(1:1500, function(run) {
    refit <- pb_fit(formula, transform(units, y = surveys$y[, run]))
    surveys$truth[, run] - dense_pseudo(pb_variances(refit), TRUE)$predictor %*% surveys$y[, run]
  })
  mspe <- tidy(boot)$mspe
  expect_close(rowMeans(errors^2), mspe, 4 * sqrt(2 / 1500))
  expect_close(mean(rowMeans(errors^2) / mspe), 1, 0.035)
  expect_close(colMeans(as.matrix(boot, "error")^2), mspe, 0.04)
  drawn <- pb_interval(boot, type = "level2", quantiles = "empirical")
  expect_close(half_width(drawn), half_width(pb_interval(boot, type = "level2")), 0.03)
})

test_that("rescaling the weights, the rows' order and threads change nothing", {
  run <- function(data, ...) {
    pb_interval(formula, as_design(data), newdata = means, pop_size = N, B = 100, seed = 1, ...)
  }
  plain <- run(units, threads = 1)
  expect_identical(run(units, threads = 2), plain)
  expect_equal(run(transform(units, w = w * 1e9)), plain)
  expect_equal(run(units[rev(seq_len(nrow(units))), ]), plain)
})

test_that("equal weights give the unweighted model", {
  run <- function(verb, data, ...) verb(formula, data, newdata = means, pop_size = N, ...)
  equal <- as_design(transform(units, w = 7))
  # The direct estimate's error is the design's.
  expect_equal(
    head(as.list(run(mspe_interval, equal)), -2),
    head(as.list(run(mspe_interval, units)), -2)
  )
  widths <- lapply(list(equal, units), function(data) {
    half_width(run(pb_interval, data, B = 20000, seed = 1))
  })
  expect_close(widths[[1]], widths[[2]], 0.01)
})

test_that("under an informative design it covers where the unweighted model does not", {
  skip_on_cran()
  withr::local_seed(1)
  coverage <- rowMeans(replicate(by_effort(usual = 25, long = 60), {
    all <- data.frame(g = rep(1:30, each = 300), x = rnorm(9000), error = rnorm(9000))
    all$y <- all$x + rnorm(30, sd = 0.5)[all$g] + all$error
    all$w <- 1 / (0.04 + 0.08 * (all$error > 0))
    drawn <- all[runif(9000) * all$w < 1, ]
    truth <- aggregate(cbind(x, y) ~ g, all, mean)
    sapply(list(as_design(drawn), drawn), function(data) {
      result <- pb_interval(formula, data, newdata = truth[1:2], pop_size = 300, B = 96)
      mean(result$lower < truth$y & truth$y < result$upper)
    })
  }))
  # The variances are the unweighted fit's, and this selection hides 16% of the errors'.
  expect_between(coverage[1], 0.9, 0.97)
  expect_lt(coverage[2], 0.6)
})
