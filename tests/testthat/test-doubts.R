areas <- made_areas(40)
on_areas <- function(data, formula = y ~ x, ...) {
  pb_compare(formula, data, D = v, area = id, B = 40, seed = 1, ...)
}
on_schools <- function(formula = api ~ meals + (1 | county), newdata = ca_counties, ...) {
  mspe_interval(formula, ca_schools, newdata = newdata, pop_size = schools, ...)
}

test_that("a variance of zero, or of rounding, is named once", {
  expect_one_warning(on_areas(within(areas, v[2:3] <- c(0, 1e-28))), "\"01002\", \"01003\".*exact")
  expect_silent(on_areas(within(areas, v[2] <- 1e-12)))
  fit <- quietly(pb_fit(y ~ x, within(areas, v[2] <- 0), D = v))
  expect_silent(pb_interval(fit, B = 40))
})

test_that("a missing-value code is noticed in the response and in covariates", {
  for (code in c(-999, -99, 9999, -666666666, 999.9)) {
    expect_one_warning(on_areas(within(areas, y[4] <- code), method = "adj_reml"), "01004.*`NA`")
    expect_one_warning(pb_fit(y ~ x, within(areas, x[4] <- code), D = v), "`x` is")
  }
  expect_silent(pb_fit(y ~ size, within(areas, size[4] <- 999), D = v))
  expect_silent(pb_fit(y ~ size, within(areas, size[4] <- 20481), D = v))
})

test_that("areas with no effect of their own are pointed out", {
  areas$zone <- rep_len(1:8, 40)
  expect_one_warning(
    despite_survey(pb_fit(y ~ x + (1 | zone), areas, D = v, area = id)),
    "Add `\\(1 \\| id\\)`"
  )
  expect_silent(pb_fit(y ~ x + (1 | zone / id), areas, D = v, area = id))
  expect_silent(despite_survey(pb_fit(y ~ x + (1 | g), made_panel(), D = v, area = g)))
})

test_that("a transformed response with its raw variance is pointed to `transform`", {
  on_counties <- function(formula, ...) despite_survey(pb_fit(formula, ca_counties, ...))
  expect_one_warning(on_counties(log(api) ~ meals, D = variance), "variance of `api`.*`transform`")
  expect_one_warning(on_counties(I(api / 1000) ~ meals, D = variance), "variance of `api`")
  expect_one_warning(on_counties(sqrt(api) ~ meals, D = variance), "variance of `api`")
  expect_silent(on_counties(log(api) ~ meals, D = variance / api^2))
  expect_silent(on_counties(api ~ meals, D = variance, transform = "log"))
})

test_that("a smoothed D under the log is told from a raw one", {
  told <- withr::with_seed(1, {
    replicate(60, {
      truth <- exp(1 + 0.3 * areas$x + rnorm(40, sd = 0.175))
      smoothed <- (0.35 * exp(1 + 0.3 * areas$x))^2
      areas$y <- rgamma(40, truth^2 / smoothed, truth / smoothed)
      raw <- (0.35 * areas$y)^2 * rchisq(40, 10) / 10
      count <- function(D) length(warnings_of(pb_fit(y ~ x, areas, D = !!D, transform = "log")))
      c(count(smoothed), count(raw))
    })
  })
  expect_gt(mean(told[1, ]), 0.9)
  expect_lt(mean(told[2, ]), 0.05)
})

test_that("an area that newdata spells differently is named", {
  renamed <- function(to) transform(ca_counties, county = sub("Los Angeles", to, county))
  for (name in c("Los Angeles County", "Los Angelos", "Los-Angeles")) {
    expect_one_warning(on_schools(newdata = renamed(name)), paste0("\"Los Angeles\".*", name))
  }
  coded <- transform(ca_counties, county = sprintf("06%03d", 1:57))
  expect_one_warning(on_schools(newdata = coded), "Alameda.*06001")
  for (rows in list(1:5, -1, which(is.na(ca_counties$api)))) {
    expect_silent(on_schools(newdata = ca_counties[rows, ]))
  }
  zones <- transform(areas, id = paste("Zone", c(LETTERS, 1:14)))
  expect_silent(pb_interval(y ~ x, zones[1:30, ], D = v, area = id, newdata = zones[10:40, ]))
})

test_that("a curved covariate needs its own means", {
  for (term in c("log(meals + 1)", "poly(meals, 2)", "meals:ell", "I(meals > 50)")) {
    formula <- reformulate(c(term, "(1 | county)"), "api")
    expect_one_warning(on_schools(formula), "not its mean")
  }
  expect_silent(on_schools(api ~ scale(meals) + I(ell / 100) + (1 | county)))
  constant <- transform(ca_counties, county_schools = schools)
  expect_silent(on_schools(api ~ meals * log(county_schools) + (1 | county), constant))
  census <- transform(ca_schools, schools = 2)
  expect_silent(on_schools(api ~ log(meals + 1) + (1 | county), census, by = county))
})

test_that("weights that are far from an unsampled unit's are questioned", {
  expect_one_warning(on_schools(weights = weight), "not survey weights")
  expect_silent(on_schools(weights = weight / median(weight)))
})

test_that("a floor too low to help is not taken as a choice", {
  flat <- transform(areas, y = x + sqrt(v + 0.1) * qnorm(ppoints(40))[order(sin(1:40))])
  run <- function(floor) pb_interval(y ~ x, flat, D = v, method = "reml", floor = floor, seed = 1)
  expect_one_warning(run(1e-6), "tiny floor.*raise it to about")
  expect_silent(run(0.1))
  panel <- within(made_panel(), h <- seq_along(y) %% 5)
  general <- function() {
    pb_boot(y ~ x + (1 | g) + (1 | h), panel, method = "ml", floor = 1e-6, seed = 1)
  }
  expect_one_warning(general(), "tiny floor")
})

test_that("hints name the real cause", {
  expect_refusal(on_areas(within(areas, v[2] <- NA)), "data", "exact.*give 0")
  zero <- expect_error(on_areas(within(areas, y[2] <- 0), transform = "log"), "no log")
  expect_no_match(conditionMessage(zero), "arcsine")
  expect_refusal(on_areas(within(areas, v <- as.character(v))), "data", "stored as text")
  commas <- within(areas, v <- replace(sub(".", ",", v, fixed = TRUE), 3, "1.534,4"))
  expect_refusal(on_areas(commas), "data", "row 3 holds \"1.534,4\"")
  expect_refusal(
    mspe_interval(
      api ~ poor + (1 | county),
      transform(ca_schools, poor = meals > 50),
      newdata = transform(ca_counties, poor = meals / 100)
    ),
    "data",
    "logical in `data`.*as.numeric"
  )
})

test_that("a term with an effect for each outcome counts as the rows' own", {
  withr::local_seed(1)
  stacked <- data.frame(id = rep(1:30, each = 2), outcome = c("a", "b"), y = rnorm(60, sd = 2))
  fit <- function(formula) pb_fit(formula, stacked, D = 1, area = c(id, outcome))
  expect_length(warnings_of(fit(y ~ outcome + (0 + outcome | id))), 0)
  expect_one_warning(fit(y ~ outcome + (1 | id)), "No random term gives each area")
})

test_that("missing-value codes are named in pairs, at both ends, in a design and in newdata", {
  coded <- function(codes) within(ca_schools, api[seq(5, 600, 60)] <- codes)
  run <- function(data, ...) mspe_interval(api ~ meals + (1 | county), data, by = county, ...)
  expect_one_warning(run(coded(c(9999998, 9999999))), "9999998 or 9999999")
  expect_one_warning(run(coded(c(-999, 99999))), "-999 or 99999")
  census <- within(ca_schools, meals[1:2] <- -999)
  expect_one_warning(run(ca_schools, newdata = census), "`meals` of `newdata` is -999 in rows 1, 2")
  skip_if_not_installed("survey")
  design <- survey::svydesign(~1, weights = ~weight, data = coded(9999999))
  expect_match(warnings_of(pb_fit(api ~ 1, design, area = county))[1], "9999999")
})

test_that("names are matched whatever their accents, and stray spellings are named", {
  spellings <- c("Mo\u0308dling", "Moedling", "Modling", "Bezirk M\u00f6dling", "Mauer")
  expect_identical(similar_names("M\u00f6dling", spellings)[[2]], spellings[1:4])
  expect_identical(name_words(c("\u0141\u00f3d\u017a", "Gie\u00dfen")), c(" lodz ", " giesen "))
  schools <- within(ca_schools, type <- replace(as.character(type), 3, toupper(type[3])))
  expect_one_warning(pb_fit(api ~ type + (1 | county), schools), "`type`.*case or spaces")
  schools$county[1] <- "Alameda "
  expect_one_warning(pb_fit(api ~ (1 | county), schools), "\"Alameda \"")
})
