# The (adjusted) likelihood of a Fay-Herriot model by QR, with its rows sorted by weight, which
# keeps each row's own precision however widely the weights differ.
qr_fit <- function(A, y, X, D, method) {
  rows <- order(D)
  root <- 1 / sqrt(A + D[rows])
  decomposition <- qr(X[rows, ] * root, LAPACK = TRUE)
  rotated <- qr.qty(decomposition, y[rows] * root)
  value <- sum(log(root)) - sum(rotated[-seq_len(ncol(X))]^2) / 2
  if (endsWith(method, "reml")) {
    value <- value - sum(log(abs(diag(qr.R(decomposition)))))
  }
  value <- value + if (startsWith(method, "adj_")) log(A) else 0
  list(value = value, beta = qr.coef(decomposition, y[rows] * root))
}

qr_maximum <- function(y, X, D, method, within = log(range(D)) + c(-10, 15), tol = 1e-9) {
  value <- function(log_A) qr_fit(exp(log_A), y, X, D, method)$value
  grid <- seq(within[1], within[2], by = 0.5)
  best <- grid[which.max(sapply(grid, value))]
  exp(optimize(value, best + c(-0.5, 0.5), maximum = TRUE, tol = tol)$maximum)
}

# Totals, whose covariate grows with their error; scattered variances; and one suppressed cell.
wide_areas <- function(seed) {
  withr::with_seed(seed, {
    m <- 60
    orders <- sample(c(8, 18, 30), 1)
    kind <- c("totals", "scattered", "suppressed")[seed %% 3 + 1]
    D <- 10^runif(1, -15, 15) *
      if (kind == "suppressed") c(10^orders, runif(m - 1, 1, 4)) else 10^runif(m, 0, orders)
    A <- 3 *
      quantile(D, if (kind == "suppressed") 0.5 else runif(1, 0.3, 0.9), names = FALSE, type = 1)
    x <- if (kind == "totals") 10 * sqrt(D) else sqrt(min(D)) * rnorm(m)
    areas <- data.frame(id = seq_len(m), D, x, g = rep_len(0:1, m))
    areas$y <- x + sqrt(A) * (areas$g + rnorm(m)) + rnorm(m, sd = sqrt(D))
    areas
  })
}

# With a second, unsampled column of effects this is the same model, on the general path.
general_model <- function(areas) {
  Z <- cbind(diag(nrow(areas)), diag(nrow(areas))) / sqrt(2)
  pb_model(areas$y, model.matrix(~ x + g, areas), Z, R = areas$D)
}

test_that("the fit is the QR oracle's over 30 orders of magnitude, on both paths", {
  for (seed in seq_len(by_effort(cran = 12, usual = 36, long = 90))) {
    areas <- wide_areas(seed)
    X <- model.matrix(~ x + g, areas)
    method <- c("adj_reml", "reml", "ml", "adj_ml")[seed %% 4 + 1]
    A <- qr_maximum(areas$y, X, areas$D, method)
    synthetic <- drop(X %*% qr_fit(A, areas$y, X, areas$D, method)$beta)
    expected <- synthetic + A / (A + areas$D) * (areas$y - synthetic)
    fits <- list(
      quietly(pb_fit(y ~ x + g, areas, D = D, method = method)),
      quietly(pb_fit(general_model(areas), method = method))
    )
    for (fit in fits) {
      expect_close(unname(pb_variances(fit)), A, 1e-3)
      result <- mspe_interval(fit)
      # The general path raises variances that are under a millionth of A.
      expect_close(result$estimate, expected, 2e-3, pmax(result$se, 0.01 * sqrt(A)))
    }
  }
})

test_that("replicates are refitted to the oracle's maximum too", {
  skip_on_cran()
  # Three seeds in a row give each kind of table.
  for (seed in by_effort(usual = 3:5, long = c(3:6, 10:11))) {
    areas <- wide_areas(seed)
    X <- model.matrix(~ x + g, areas)
    fit <- quietly(pb_fit(y ~ x + g, areas, D = D))
    A <- pb_variances(fit)
    refit <- function(y) qr_maximum(y, X, areas$D, "adj_reml", log(A) + c(-4, 4), tol = 1e-4)
    expected <- withr::with_seed(1, log(replicate(300, refit(rnorm(60, sd = sqrt(A + areas$D))))))
    boots <- quietly(lapply(list(fit, general_model(areas)), pb_boot, B = 1000, seed = 1))
    for (boot in boots) {
      refitted <- log(replicate_values(boot)[, 1])
      expect_equal(boot$failed, 0)
      expect_gt(ks.test(refitted, expected)$p.value, 0.001)
    }
    widths <- lapply(boots, function(boot) half_width(pb_interval(boot)))
    comparable <- areas$D > 1e-3 * A
    expect_close(widths[[2]][comparable], widths[[1]][comparable], 0.06)
  }
})

test_that("a row that carries no information changes no replicate", {
  areas <- made_areas(30)
  noisy <- rbind(areas, transform(areas[1, ], id = "99999", y = -6.7e8, v = 1.8e16, x = -6.7e8))
  noisy$x2 <- ifelse(noisy$v > 1e9, -6.7e8, noisy$size / 100)
  noisy$v[31] <- 1e30
  for (method in c("adj_reml", "reml", "ml")) {
    boot <- function(rows) {
      quietly(pb_boot(y ~ x + x2, noisy[rows, ], D = v, method = method, floor = 0.1, seed = 1))
    }
    expect_close(replicate_values(boot(1:31)), replicate_values(boot(1:30)), 1e-3)
    expect_close(pb_interval(boot(1:31))$upper[1:30], pb_interval(boot(1:30))$upper, 1e-4)
  }
})

test_that("every structure ignores a row with a huge variance or a tiny weight", {
  panel <- made_panel()
  W <- line_neighbours(10)
  holed <- within(panel, y[5] <- NA)
  noisy <- within(panel, {
    y[5] <- 1e12
    v[5] <- 1e30
  })
  formulas <- c(y ~ x + (1 | g), y ~ x + (x | g), y ~ x + sar(1 | g, W) + ar1(0 + t | g))
  for (formula in formulas) {
    fit <- function(data) quietly(pb_fit(formula, data, D = v))
    expect_close(fitted(fit(noisy)), fitted(fit(holed)), 1e-4, 1)
  }
  for (formula in formulas[1:2]) {
    # With an estimated scale the row keeps its degree of freedom, as one that fits well does.
    weighted <- function(data) fitted(quietly(pb_fit(formula, data, weights = 1 / v)))
    expect_close(weighted(noisy), weighted(within(panel, v[5] <- 1e5)), 1e-3, 1)
  }
})

test_that("ordinary least squares and Prasad and Rao's estimator stay unweighted", {
  areas <- within(made_areas(), v[3] <- 1e8)
  areas$y <- 1e4 * areas$y
  ols <- lm(y ~ x, areas)
  fit <- pb_fit(y ~ x, areas, D = v, method = "pr", beta = "ols")
  A <- (sum(residuals(ols)^2) - sum(areas$v * (1 - hatvalues(ols)))) / 18
  expect_close(c(pb_variances(fit), coef(fit)), c(A, coef(ols)), 1e-8)
  small <- transform(areas, y = y / 1e4)
  to_beta <- solve(crossprod(cbind(1, small$x)), t(cbind(1, small$x)))
  for (formula in c(y ~ x, y ~ x + (1 | region))) {
    fit <- quietly(pb_fit(formula, small, D = v, beta = "ols"))
    expect_close(coef(fit), coef(ols) / 1e4, 1e-8)
    signal <- pb_variances(fit) * if (length(formula[[3]]) == 1) diag(20) else same(small$region)
    expect_close(c(vcov(fit)), c(to_beta %*% (signal + diag(small$v)) %*% t(to_beta)), 1e-6)
  }
})

test_that("a target that is nearly all regression gets the regression's interval", {
  totals <- data.frame(size = 10^seq(2, 12, length.out = 200))
  totals$D <- (0.1 * totals$size)^2
  totals$y <- withr::with_seed(1, totals$size + rnorm(200, 0, 200) + rnorm(200, 0, sqrt(totals$D)))
  result <- pb_interval(y ~ size, totals, D = D, seed = 1)
  expect_between(half_width(result) / result$se, 1.8, 2.8)
})
