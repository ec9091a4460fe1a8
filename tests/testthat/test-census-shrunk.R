made <- made_wide_census()
formula <- y ~ s(age) + many(z1:z8) + sized(1 | area, N)
with_areas <- function(units) cbind(units, made$areas[units$area, -1])
poverty <- function(data = made$survey, newdata = made$census, ..., verb = pb_interval) {
  arguments <- list(by = "area", indicator = c("mean", "headcount"), threshold = 15, seed = 1)
  arguments <- c(list(formula, data, newdata = newdata, transform = "log", B = 40), arguments)
  quietly(do.call(verb, c(arguments, list(...))))
}

test_that("covariates are joined by area to the sample and to the census alike", {
  expected <- poverty(with_areas(made$survey), with_areas(made$census))
  expect_close(limits(poverty(covariates = made$areas[40:1, ])), limits(expected), 1e-6, 1)
  shuffled <- poverty(
    made$survey[256:1, ],
    made$census[c(1:25, 2000:26), ],
    covariates = made$areas
  )
  expect_close(sort(limits(shuffled)), sort(limits(expected)), 1e-6, 1)

  means <- function(data, newdata, ...) {
    formula <- y ~ z1 + s(z2, k = 4) + many(age, z3:z8) + (1 | area)
    quietly(pb_interval(formula, data, newdata = newdata, by = region, B = 40, seed = 1, ...))
  }
  expect_close(
    limits(means(made$survey, made$census, covariates = made$areas)),
    limits(means(with_areas(made$survey), with_areas(made$census))),
    1e-6
  )
  expect_refusal(poverty(covariates = made$areas[-40, ]), "data", "no row for what `newdata`")
  expect_refusal(poverty(covariates = made$areas[-1]), "argument", "joined by")
  expect_refusal(poverty(covariates = within(made$areas, z1[40] <- NA)), "data", "`z1`.*missing")
})

test_that("a census's mean has the linear model's estimate and interval", {
  # With many units in each area, their errors average out.
  census <- made$census[rep(1:2000, 20), ]
  call <- function(...) {
    formula <- log(y) ~ s(age) + many(z1:z8) + sized(1 | area, N)
    arguments <- list(covariates = made$areas, by = "area", B = 400, seed = 1)
    quietly(do.call(pb_interval, c(list(formula, made$survey), arguments, list(...))))
  }
  linear <- call(newdata = made$census)
  drawn <- call(newdata = census, indicator = "mean", errors = "normal")
  expect_close(drawn$estimate, linear$estimate, 1e-5, 1)
  for (rows in list(1:32, 33:40)) {
    expect_close(mean(half_width(drawn)[rows]), mean(half_width(linear)[rows]), 0.1)
  }
})

test_that("a smooth of a continuous column is drawn as one of a few values is", {
  census <- made$census[rep(1:2000, 6), ]
  expected <- poverty(newdata = census, covariates = made$areas, errors = "normal")
  census$age <- census$age + 1e-9 * seq_along(census$age)
  found <- poverty(newdata = census, covariates = made$areas, errors = "normal")
  expect_close(found$estimate, expected$estimate, 1e-4)
})

test_that("a census is covered when its model is true, and its boot can be saved", {
  boot <- poverty(covariates = made$areas, verb = pb_boot)
  expect_close(
    limits(quietly(pb_interval(unserialize(serialize(boot, NULL))))),
    limits(poverty(covariates = made$areas)),
    1e-9,
    1
  )
  study <- quietly(pb_coverage(
    boot$fit,
    newdata = made$census,
    by = area,
    indicator = "headcount",
    threshold = 15,
    errors = "normal",
    intervals = "equal_tailed",
    runs = by_effort(10, 40, 200),
    B = 100,
    seed = 1
  ))
  expect_between(mean(study$coverage), 0.93, 0.98)
})

test_that("an area's population from covariates is not counted for each of its units in silence", {
  totals <- function(...) {
    formula <- y ~ z1 + (1 | area)
    arguments <- list(covariates = made$areas, newdata = made$census, by = "area", total = TRUE)
    warnings_of(do.call(mspe_interval, c(list(formula, made$survey), arguments, list(...))))
  }
  expect_match(totals(pop_size = "N"), "once for each of the area's rows", all = FALSE)
  expect_length(grep("once for each", totals(pop_size = 1)), 0)
})
