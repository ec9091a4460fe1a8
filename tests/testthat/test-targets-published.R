# A benchmark to the figures that the same survey has published.

skip_if_not_installed("survey")
made <- made_census(m = 12, N = 200, n = c(10, 25, 0))
units <- transform(made$survey, poor = y < 18, w = withr::with_seed(1, runif(140, 5, 30)))
design <- survey::svydesign(~1, weights = ~w, data = units)
areas <- aggregate(cbind(x, N = 1) ~ area + region, made$units, sum)
areas$x <- areas$x / areas$N
published <- function(variable) {
  survey::svyby(variable, ~region, design, survey::svymean)
}
boot_of <- function(formula, ...) quietly(pb_boot(formula, design, ..., B = 400, seed = 1))
boots <- list(
  areas = boot_of(y ~ x, area = area, covariates = areas),
  units = boot_of(y ~ x + (1 | area), newdata = areas, pop_size = N),
  rates = boot_of(poor ~ x, family = binomial, area = area, covariates = areas),
  binary = boot_of(poor ~ (1 | area), family = binomial, newdata = areas, pop_size = N)
)

test_that("a svyby() table is met by all the areas, in every model", {
  for (name in names(boots)) {
    figures <- published(if (name %in% c("areas", "units")) ~ x + y else ~poor)
    run <- function(...) pb_interval(boots[[name]], pop_size = N, benchmark = figures, ...)
    expect_equal(run(by = region)$estimate, figures[[3]])
    expect_equal(run(by = region, total = TRUE)$estimate, 800 * figures[[3]])
  }
  whole <- survey::svytotal(~y, design)
  totals <- pb_interval(boots$units, benchmark = whole, total = TRUE)
  expect_equal(sum(totals$estimate), coef(whole)[[1]])
})

test_that("its errors are the areas' own, which an independent figure's are not", {
  areas <- transform(made_areas(12), region = rep(1:3, each = 4))
  boot <- pb_boot(y ~ x, areas, D = v, B = 4000, seed = 1)
  table <- data.frame(region = 1:3, y = c(rowsum(areas$y, areas$region)) / 4)
  table$se <- sqrt(c(rowsum(areas$v, areas$region))) / 4
  own <- structure(table, class = c("svyby", "data.frame"))
  inside <- pb_interval(boot, benchmark = ~region)
  expect_close(half_width(pb_interval(boot, benchmark = own)), half_width(inside), 0.02)
  own$se <- 3 * own$se
  regions <- pb_interval(boot, benchmark = own, by = region)
  expect_close(half_width(regions), qnorm(0.975) * own$se, 0.06)
  study <- pb_coverage(
    boot,
    benchmark = own,
    intervals = "equal_tailed",
    runs = 500,
    B = 200,
    seed = 1
  )
  expect_between(mean(study$coverage), 0.935, 0.965)
})

test_that("indicators take the statistics that are named after them", {
  design <- update(design, headcount = y < 14)
  figures <- survey::svyby(~ y + headcount, ~region, design, survey::svymean)
  indicator <- c("mean", "headcount")
  boot <- on_census(made, verb = pb_boot, data = design, indicator = indicator, benchmark = figures)
  expect_equal(pb_interval(boot, by = region)$estimate, c(figures$y, figures$headcountTRUE))
  expect_refusal(pb_interval(boot, benchmark = published(~ x + people)), "benchmark", "not clear")
})

test_that("a formula says when its figures are not the survey's own", {
  own <- paste(signif(published(~y)$y, 4), collapse = "|")
  for (boot in boots[c("areas", "units")]) {
    expect_message(pb_interval(boot, pop_size = N, benchmark = ~region), own)
  }
  expect_message(pb_interval(boots$rates, benchmark = ~region), "svyby")
  expect_message(on_census(made, data = design, benchmark = ~region), own)
  # These weights add up to each area's size.
  units$w <- 200 / ave(units$w, units$area, FUN = length)
  design <- survey::svydesign(~1, strata = ~area, weights = ~w, data = units)
  expect_silent(mspe_interval(
    y ~ x + (1 | area),
    design,
    newdata = areas,
    pop_size = N,
    benchmark = ~region
  ))
})

test_that("a table that has lost its description is questioned if it is of the other kind", {
  run <- function(verb, ...) {
    table <- subset(survey::svyby(~y, ~region, design, verb), TRUE)
    pb_interval(boots$units, benchmark = table, ...)
  }
  expect_one_warning(run(survey::svytotal), "means or totals.*add `total = TRUE`")
  expect_one_warning(run(survey::svymean, total = TRUE), "means or totals.*leave out")
  expect_equal(expect_silent(run(survey::svymean, by = region))$estimate, published(~y)$y)
  expect_silent(run(survey::svytotal, total = TRUE))
})

test_that("a statistic with another name must have the response's figures", {
  design <- update(design, taxed = 0.97 * y, copy = y, one = 1)
  means <- function(variable) survey::svyby(variable, ~region, design, survey::svymean)
  for (boot in boots[c("areas", "units")]) {
    run <- function(figures) pb_interval(boot, pop_size = N, benchmark = figures)
    expect_one_warning(run(means(~taxed)), "`taxed`.*`y` do not match")
    expect_one_warning(run(survey::svyratio(~taxed, ~one, design)), "`taxed/one`")
    expect_equal(expect_silent(run(means(~copy))), run(means(~y)))
  }
  expect_silent(pb_interval(boots$binary, benchmark = means(~ I(y < 18))))
  expect_one_warning(pb_interval(boots$binary, benchmark = means(~ I(y < 19))), "y < 19")
})

test_that("each of survey's estimates of a mean is the survey's own figure", {
  design <- update(design, poor = as.numeric(poor), one = 1)
  run <- function(figure) pb_interval(boots$binary, benchmark = figure, by = 1)
  for (own in list(design, survey::as.svrepdesign(design, "JK1"))) {
    mean <- survey::svymean(~poor, own)
    figures <- list(
      survey::svyciprop(~poor, own),
      survey::svyratio(~poor, ~one, own),
      survey::svycontrast(mean, 1)
    )
    for (figure in figures) {
      expect_equal(expect_silent(run(figure)), run(mean), tolerance = 1e-6)
    }
    expect_refusal(run(survey::svyquantile(~y, own, 0.5)), "benchmark", "quantiles")
    expect_refusal(run(survey::svyvar(~y, own)), "benchmark", "variances")
  }
  medians <- survey::svyby(~y, ~region, design, survey::svyquantile, quantiles = 0.5)
  expect_refusal(pb_interval(boots$units, benchmark = medians), "benchmark", "quantiles")
})

test_that("srvyr's columns, and a svyby() table as a data frame, are the survey's own", {
  table <- published(~y)
  run <- function(figures) pb_interval(boots$units, benchmark = figures)
  expect_equal(run(as.data.frame(table)), run(table))
  tidy <- tibble::tibble(region = table$region, y = table$y, y_se = table$se, y_cv = 0.1)
  expect_message(result <- run(tidy), "same survey's own")
  expect_equal(result, run(table))
})
