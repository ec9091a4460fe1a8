# What a value means is stated by its name or its column, and never guessed from its place.

made <- made_census()

test_that("a vector is matched to a design's areas by name or through `covariates`, or refused", {
  skip_if_not_installed("survey")
  areas <- data.frame(area = 1:12, z = sin(1:12), N = 100 * 1:12)
  units <- transform(made$survey, area = as.integer(factor(area)))
  design <- survey::svydesign(~1, weights = ~people, data = units)
  run <- function(formula, ...) coef(pb_fit(formula, design, area = area, ...))
  expected <- run(y ~ z, covariates = areas)
  outside <- areas$z
  expect_refusal(run(y ~ outside), "argument", "by position")
  expect_equal(run(y ~ outside, covariates = areas), expected, ignore_attr = TRUE)
  outside <- rev(stats::setNames(areas$z, areas$area))
  expect_equal(run(y ~ outside), expected, ignore_attr = TRUE)
  z <- rev(areas$z)
  expect_equal(run(y ~ z, covariates = areas), expected)
  sizes <- areas$N
  expect_equal(
    run(y ~ z, estimated(N = sizes), covariates = areas),
    run(y ~ z, estimated(N = N), covariates = areas)
  )
})

test_that("as_factor() matches two tables by their labels, and codes that differ are named", {
  skip_if_not_installed("haven")
  coded <- function(table, labels) {
    tibble::tibble(table, place = haven::labelled(unname(labels[table$sex]), labels))
  }
  run <- function(formula) {
    survey <- coded(made$survey, c(f = 1, m = 2))
    census <- coded(made$census, c(m = 1, f = 2))
    mspe_interval(formula, survey, newdata = census, by = area, pop_size = 1)$estimate
  }
  expect_equal(run(y ~ haven::as_factor(place) + (1 | area)), run(y ~ sex + (1 | area)))
  expect_one_warning(run(y ~ factor(place) + (1 | area)), "as_factor\\(place\\)")
})

test_that("an indicator's function takes its arguments by name", {
  own <- list(
    emdi = function(y, pop_weights, threshold) weighted.mean(y < threshold, pop_weights),
    swapped = function(threshold, weights, y) weighted.mean(y < threshold, weights),
    released = function(income, wt) weighted.mean(income < 14, wt)
  )
  result <- on_census(made, indicator = c("headcount", own), pop_weights = people)
  direct <- matrix(result$direct, 12)
  expect_equal(direct[, 2:4], direct[, c(1, 1, 1)])
  estimates <- matrix(result$estimate, 12)
  expect_equal(estimates[, 3:4], estimates[, c(2, 2)])
  # Only the built-in one is known to lie in [0, 1], where its misses are censored.
  expect_close(estimates[, 2], estimates[, 1], 0.01, result$se[1:12])
  lines <- within(made$census, line <- 10 + people)
  below <- list("headcount", below = function(y, threshold) mean(y < threshold))
  result <- on_census(made, newdata = lines, indicator = below, threshold = line)
  expect_equal(result$estimate[13:24], result$estimate[1:12])
  expect_one_warning(on_census(made, indicator = list(a = function(y, z) mean(y < z))), "`z`")
  plain <- list(a = function(y) mean(y))
  expect_one_warning(on_census(made, indicator = plain, pop_weights = people), "no effect")
  expect_refusal(on_census(made, indicator = below[2], threshold = NULL), "argument", "line")
})

test_that("update() finds the table that the fit was made of", {
  model <- y ~ x + size
  areas <- made_areas()
  other <- made_areas(seed = 2)
  within_function <- function(areas) update(pb_fit(model, areas, D = v), . ~ . - size)
  expect_equal(coef(within_function(other)), coef(pb_fit(y ~ x, other, D = v)))
  passed_in <- function(fit, areas = other) update(fit, . ~ . - size)
  expect_equal(coef(passed_in(pb_fit(model, areas, D = v))), coef(pb_fit(y ~ x, areas, D = v)))
})

test_that("a larger group's direct estimate pools its sampled units", {
  made <- made_census(n = c(0, 10, 20))
  boot <- on_census(made, verb = pb_boot, indicator = c("headcount", "gap"), pop_weights = people)
  regions <- pb_table(pb_interval(boot, by = region))
  at_once <- on_census(made, by = region, indicator = c("headcount", "gap"), pop_weights = people)
  expect_equal(regions[c("direct", "direct_se")], pb_table(at_once)[c("direct", "direct_se")])
  north <- made$survey[made$survey$region == "A", ]
  expect_equal(regions$direct[1], weighted.mean(north$y < 14, north$people))
  difference <- pb_interval(boot, by = region, contrast = c(A = 1, B = -1))
  expect_equal(difference$direct[1], regions$direct[1] - regions$direct[2])
})

test_that("a census's size does not change the estimates of its equal groups", {
  villages <- data.frame(area = "a01", village = rep(1:50, each = 25), x = qnorm(ppoints(25)))
  census <- rbind(villages, data.frame(area = "a02", village = 0, x = qnorm(ppoints(2e5))))
  fit <- pb_fit(y ~ x + (1 | area), made$survey, transform = "log")
  estimates <- predict(fit, census, by = village, indicator = "headcount", threshold = 14)
  expect_lt(diff(range(estimates[1:50])), 0.01)
})
