areas <- made_areas()
areas$y[20] <- NA
fit <- pb_fit(y ~ x, areas, D = v, area = id)
A <- pb_variances(fit)[["A"]]

test_that("the likelihood is the normal density's, and AIC counts every parameter", {
  ml <- pb_fit(formula(fit), areas, D = v, method = "ml")
  height <- sum(
    dnorm(areas$y, cbind(1, areas$x) %*% coef(ml), sqrt(pb_variances(ml) + areas$v), log = TRUE),
    na.rm = TRUE
  )
  expect_equal(as.numeric(logLik(ml)), height)
  expect_equal(
    glance(ml)[c("nobs", "AIC", "BIC")],
    tibble::tibble(nobs = 19L, AIC = 6 - 2 * height, BIC = 3 * log(19) - 2 * height)
  )
})

test_that("tidy() and augment() are weighted least squares' at the fitted A", {
  wls <- lm(y ~ x, areas, weights = 1 / (A + v))
  table <- tidy(fit, conf.int = TRUE)
  expect_named(
    table,
    c("term", "estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high")
  )
  expect_equal(table$estimate, unname(coef(wls)))
  expect_equal(table$std.error, unname(sqrt(diag(vcov(wls)))) / sigma(wls))
  expect_identical(
    tidy(fit, effects = c("fixed", "ran_pars"))$effect,
    c("fixed", "fixed", "ran_pars")
  )
  augmented <- augment(fit)
  expect_equal(augmented$.std.resid, c(unname(rstandard(wls, sd = 1)), NA))
  expect_equal(augmented$.shrinkage, c(areas$v[-20] / (A + areas$v[-20]), 1))
  expect_equal(augmented$.resid, unname(residuals(fit)))
  expect_equal(augment(fit, areas[2:3, ])$.fitted, augmented$.fitted[2:3])
})

test_that("the summary gives the gain and finds an outlying area", {
  expect_equal(summary(fit)$gain[["median"]], median((areas$v / mspe_interval(fit)$se^2)[-20]))
  expect_equal(nrow(summary(fit)$outliers), 0)
  areas$y[4] <- 40
  doubtful <- summary(pb_fit(y ~ x, areas, D = v, area = id))
  expect_identical(doubtful$outliers$area, "01004")
  expect_lt(doubtful$normality$p.value, 0.001)
  panel <- transform(made_panel(20), y = y + 40 * (g == 7))
  expect_identical(summary(pb_fit(y ~ x + (1 | g), panel))$outliers$area, "7")
})

test_that("printouts read well", {
  expect_snapshot({
    summary(fit)
    summary(pb_fit(y ~ x + (x | g), made_panel()))
    pb_boot(fit, B = 100, seed = 1)
    pb_model(areas$y, cbind(1, areas$x), R = areas$v)
  })
})
