precision <- function(study) cbind(study$bias, study$rmse, study$cv)

test_that("bias, rmse and cv are those of a plain loop over pb_table()", {
  areas <- transform(made_counts(), size = N, level = 10 + x + y)
  cases <- list(
    list(formula = level ~ x, D = "v"),
    list(formula = level ~ x, D = "v", by = "region", pop_size = "N", total = TRUE),
    list(formula = level ~ x, D = "v", contrast = c(1, -1, rep(0, 22))),
    list(formula = k ~ x + offset(log(n)), family = "poisson")
  )
  for (case in cases) {
    call <- function(verb, data, ...) quietly(do.call(verb, c(case, list(data = data, ...))))
    boot <- call(pb_boot, areas, B = 40, seed = 1)
    intervals <- c("equal_tailed", "direct", "mspe")
    study <- call(pb_coverage, areas, intervals = intervals, runs = 8, B = 60, seed = 4)
    fit <- quietly(do.call(pb_fit, c(case[names(case) %in% names(formals(pb_fit))], list(areas))))
    surveys <- simulate_surveys(fit$spec, pb_variances(fit), coef(fit), 8, 4, boot$targets)
    sizes <- if (isTRUE(case$total)) c(rowsum(areas$N, areas$region)[unique(study$region), ]) else 1
    loop <- lapply(1:8, function(run) {
      data <- transform(areas, level = surveys$y[, run], k = surveys$y[, run])
      result <- call(pb_compare, data, intervals = intervals, B = 60, seed = surveys$seed[run])
      error <- result$estimate - surveys$truth[, run] * unname(sizes)
      cbind(error, error^2, pb_table(result)$cv, deparse.level = 0)
    })
    means <- Reduce(`+`, loop) / 8
    means[, 2] <- sqrt(means[, 2])
    expect_equal(precision(study), means, tolerance = 1e-6)
  }
})

test_that("a planned survey has the errors of the closed forms", {
  design <- data.frame(D = rep(c(0.25, 1, 4), 100), expected = c(50, 100), N = 10)
  plan <- function(formula, ...) {
    intervals <- c("cox:reml", "direct")
    pb_coverage(formula, design, D, truth = c(A = 1), intervals = intervals, seed = 1, ...)
  }
  study <- plan(~ offset(expected))
  expect_identical(tail(names(study), 4), c("length", "bias", "rmse", "cv"))
  error <- sqrt(c(design$D / (1 + design$D), design$D))
  expect_close(study$rmse, error, 0.1)
  expect_close(mean(study$rmse / error), 1, 0.01)
  expect_close(study$bias, rep(0, 600), 4.5, error / sqrt(1000))
  expect_close(study$cv, error / design$expected, 0.02)
  totals <- plan(~ offset(expected), pop_size = N, total = TRUE)
  expect_equal(precision(totals), precision(study) * rep(c(10, 10, 1), each = 600))
  # With no level there is no CV.
  expect_identical(plan(~1, runs = 2)$cv, rep(NA_real_, 600))
})

test_that("direct rates have the binomial's error", {
  design <- data.frame(n = rep(c(100, 400), 10))
  study <- pb_coverage(
    ~1,
    design,
    family = binomial,
    n_eff = n,
    truth = c(A = 0.01, rate = 0.3),
    intervals = "direct",
    runs = 2000,
    seed = 1
  )
  expect_close(study$rmse, sqrt(0.21 / design$n), 0.06)
  expect_close(study$cv, sqrt(0.21 / design$n) / 0.3, 0.04)
})

test_that("a truth with every variance keeps the level of the data", {
  areas <- made_areas()
  run <- function(...) pb_coverage(y ~ x, areas, v, method = "reml", runs = 20, seed = 1, ...)
  truth <- pb_variances(pb_fit(y ~ x, areas, v, method = "reml"))
  expect_equal(
    precision(run(intervals = "mspe", truth = truth)),
    precision(run(intervals = "mspe"))
  )
})

test_that("given its own value, a direct estimate is off by its shrinkage", {
  areas <- made_areas()
  fit <- pb_fit(y ~ x, areas, D = v, method = "reml")
  study <- pb_coverage(fit, intervals = "direct", conditional = TRUE, runs = 2000, seed = 1)
  shrinkage <- areas$v / (areas$v + pb_variances(fit)[["A"]])
  bias <- shrinkage * drop(areas$y - cbind(1, areas$x) %*% coef(fit))
  variance <- (1 - shrinkage) * areas$v
  expect_close(study$bias, bias, 4, sqrt(variance / 2000))
  expect_close(study$rmse, sqrt(bias^2 + variance), 0.06)
  expect_equal(study$cv, sqrt(areas$v) / areas$y)
})

test_that("errors under a transform, and of indicators, are on the scale of the results", {
  areas <- transform(made_areas(60), y = 1000 * exp(y / 10))
  areas$v <- areas$v * areas$y^2 / 100
  logged <- pb_coverage(y ~ x, areas, v, transform = "log", intervals = "direct", seed = 1)
  expect_close(mean(logged$rmse / sqrt(areas$v)), 1, 0.05)
  study <- quietly(on_census(
    made_census(),
    indicator = c("mean", "headcount"),
    intervals = "equal_tailed",
    runs = 100,
    verb = pb_coverage
  ))
  expect_close(c(tapply(study$length / study$rmse, study$indicator, mean)), rep(3.92, 2), 0.15)
  expect_between(abs(study$bias) / study$rmse, 0, 0.4)
})

test_that("an exact area has no simulated error", {
  areas <- within(made_areas(), v[1] <- 0)
  study <- quietly(pb_coverage(y ~ x, areas, v, intervals = "mspe", runs = 5, seed = 1))
  expect_identical(precision(study)[1, ], c(NA, NA, 0))
  expect_false(anyNA(precision(study)[-1, ]))
  flat <- quietly(pb_coverage(y ~ x, areas, v, truth = c(A = 0), runs = 5, B = 40, seed = 1))
  expect_between(flat$cv[flat$row > 1], 0, 0.5)
})
