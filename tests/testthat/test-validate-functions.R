# The data that a function is given in each split.

counts <- transform(made_counts(), area = id, p = k / n, deff = 1 + x^2, s2 = 0.1 + x^2 / 20)

test_that("a size or a variance that is an expression is reduced for a function too", {
  cases <- list(
    function(d) pb_fit(p ~ x, d, family = binomial, n_eff = n / deff, area = area),
    function(d) pb_fit(p ~ x, d, transform = "arcsine", n_eff = n / 1.2, area = area),
    function(d) pb_fit(y ~ x, d, D = s2 / n, area = area),
    function(d) pb_fit(y ~ x, d, D = 0.1 / n, area = area),
    function(d) pb_fit(y ~ x, d, D = estimated(s2 / n, n, trend = ~1), area = area),
    function(d) pb_fit(y ~ x, d, D = s2^2 * deff / 10, area = area),
    function(d) pb_fit(k ~ x + offset(log(n * deff)), d, family = poisson, area = area)
  )
  for (fit_to in cases) {
    own <- quietly(fit_to(counts))
    found <- validate(list(fit = own, twin = function(d) mspe_interval(fit_to(d))))
    expect_equal(error_columns(found, "twin"), error_columns(found, "fit"), tolerance = 1e-6)
  }
})

test_that("a size that cannot be reduced is named", {
  own <- pb_fit(y ~ x, counts, D = 0.01 + s2 / n, area = area)
  models <- list(fit = own, half = function(d) data.frame(area = d$area, estimate = d$y / 2))
  expect_warning(pb_validate(models, seed = 1), "as precise as the whole sample")
})

test_that("a function may call survey where a split leaves a stratum with one PSU", {
  skip_if_not_installed("survey")
  withr::local_options(survey.lonely.psu = "fail")
  design <- as_design(transform(made_labour()$people, pair = (psu + 1) %/% 2), strata = ~pair)
  means <- function(d) {
    table <- survey::svyby(~income, ~area, d, survey::svymean)
    data.frame(area = table$area, estimate = table$income)
  }
  found <- validate(list(fit = pb_fit(income ~ 1, design, area = area), means = means))
  expect_equal(found$rmse[2], found$rmse[3], tolerance = 0.01)
  expect_identical(getOption("survey.lonely.psu"), "fail")
})
