test_that("milk's variances, estimates and MSPEs are sae's", {
  milk <- reference("data/milk")
  for (method in c("reml", "ml", "fh")) {
    expected <- reference("reference/milk_sae")
    expected <- expected[expected$method == method, ]
    fit <- pb_fit(milk_formula, milk, D = SD^2, method = method)
    result <- mspe_interval(fit)
    expect_close(pb_variances(fit), reference_variances("milk", method), 1e-6)
    expect_close(result$estimate, expected$estimate, 1e-6)
    expect_close(result$se^2, expected$mse, 1e-6)
  }
})

test_that("the counties' results are sae's, and the unsampled county is predicted", {
  counties <- reference("data/counties", colClasses = c(fips = "character"))
  expected <- reference("reference/counties_sae", colClasses = c(fips = "character"))
  formula <- poverty ~ no_diploma + over_65 + single_parent + no_vehicle + mobile_homes
  fit <- pb_fit(formula, counties, D = (poverty_moe / 1.645)^2, area = fips, method = "reml")
  result <- mspe_interval(fit)
  at <- match(expected$fips, result$fips)
  expect_close(pb_variances(fit), reference_variances("counties"), 1e-6)
  expect_close(result$estimate[at], expected$estimate, 1e-6)
  expect_close(result$se[at]^2, expected$mse, 1e-6)
  expect_identical(result$fips[is.na(result$direct)], "35039")
  # With so many areas the bootstrap has little to correct.
  expect_close(half_width(pb_interval(fit, seed = 1)), half_width(result), 0.005)
})

test_that("milk's limits are those of a dense bootstrap", {
  milk <- reference("data/milk")
  for (expected in split(reference("reference/milk_bootstrap"), ~method)) {
    boot <- pb_boot(
      milk_formula,
      milk,
      D = SD^2,
      method = expected$method[1],
      floor = expected$floor[1],
      B = 20000,
      seed = 1
    )
    expect_close(pb_variances(boot), expected$A[1], 1e-6)
    expect_close(limits(pb_interval(boot)), limits(expected), 0.01, half_width(expected))
    empirical <- pb_interval(boot, quantiles = "empirical")
    z <- (limits(empirical) - limits(expected)) / empirical$mc_se
    expect_lt(max(abs(z)), 4)
    expect_between(sd(z), 0.75, 1.25)
  }
})

test_that("smooth quantiles vary 50 times less than empirical ones, as mc_se says", {
  fit <- pb_fit(milk_formula, reference("data/milk"), D = SD^2)
  across_seeds <- function(quantiles) {
    runs <- lapply(1:150, function(seed) pb_interval(fit, seed = seed, quantiles = quantiles))
    variance <- mean(apply(sapply(runs, `[[`, "upper"), 1, var))
    expect_between(sqrt(mean(sapply(runs, `[[`, "mc_se")^2) / variance), 0.85, 1.15)
    variance
  }
  expect_gt(across_seeds("empirical") / across_seeds("smooth"), 50)
})

test_that("corn's population means are sae's", {
  fit <- pb_fit(corn_formula, reference("data/corn"), method = "reml")
  result <- mspe_interval(fit, newdata = reference("data/corn_counties"), pop_size = N)
  expect_close(pb_variances(fit), reference_variances("corn"), 1e-4)
  expect_close(result$estimate, reference("reference/corn_sae")$estimate, 1e-4)
})

test_that("grapes' spatial estimates and MSPEs are sae's", {
  W <- reference_neighbours("grapes")
  for (expected in split(reference("reference/grapes_sae"), ~method)) {
    method <- expected$method[1]
    fit <- pb_fit(
      grapehect ~ area + workdays - 1 + sar(1 | id, W),
      reference("data/grapes"),
      D = var,
      method = method
    )
    result <- mspe_interval(fit)
    expect_close(pb_variances(fit), reference_variances("grapes", method), 1e-4)
    expect_close(result$estimate, expected$estimate, 1e-4)
    expect_close(result$se^2, expected$mse, 0.02)
  }
})

test_that("the spatio-temporal estimates are sae's", {
  W <- reference_neighbours("spacetime")
  fit <- pb_fit(
    Y ~ X1 + X2 + sar(1 | Area, W) + ar1(0 + Time | Area),
    reference("data/spacetime"),
    D = Var,
    method = "reml"
  )
  result <- mspe_interval(fit)
  expected <- reference("reference/spacetime_sae")
  expect_identical(as.list(result[1:2]), as.list(expected[1:2]))
  expect_close(result$estimate, expected$estimate, 1e-4)
  expect_close(pb_variances(fit), reference_variances("spacetime"), 1e-4)
})

test_that("sleepstudy's limits are those of a bootstrap with lme4's refits", {
  skip_if_not_installed("lme4")
  expected <- reference("reference/sleepstudy_bootstrap")
  result <- pb_interval(
    Reaction ~ Days + (Days | Subject),
    lme4::sleepstudy,
    method = "reml",
    floor = 0,
    B = 6000,
    seed = 1
  )
  expect_close(limits(result[expected$row, ]), limits(expected), 0.03, half_width(expected))
})
