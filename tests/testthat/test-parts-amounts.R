skip_if_not_installed("survey")
made <- made_statuses()
on_areas <- function(formula = benefit ~ x, family = "two_part", ..., verb = pb_interval) {
  quietly(verb(formula, made$design, area = area, covariates = made$areas, family = family, ...))
}
on_units <- function(data = made$design, formula = benefit ~ (1 | area), ...) {
  quietly(pb_interval(formula, data, family = "two_part", B = 200, seed = 1, ...))
}

test_that("a mean is the share above zero times the mean of those amounts", {
  result <- on_areas(pop_size = N, seed = 1)
  share <- on_areas(benefit > 0 ~ x, "binomial", pop_size = N, seed = 1)
  plain <- on_areas(ratio(benefit, benefit > 0) ~ x, "gaussian", transform = "log", verb = pb_fit)
  # Fay-Herriot by hand, on the logs plus half their variances.
  D <- plain$spec$sampling$variances
  areas <- transform(made$areas, y = plain$spec$response$values * exp(D / 2))
  amount <- quietly(pb_interval(y ~ x, areas, D = D * y^2, transform = "log", seed = 1))
  expect_close(result$estimate, share$estimate * amount$estimate, 1e-6)
  direct <- unname(coef(survey::svyby(~benefit, ~area, made$design, survey::svymean)))
  expect_equal(result$direct, c(direct, NA))
  expect_equal(on_units(by = area)$direct, direct)

  of_units <- function(formula, ...) {
    quietly(pb_interval(formula, made$people, newdata = made$areas, B = 200, seed = 1, ...))
  }
  share <- of_units(benefit > 0 ~ (1 | area), family = binomial, pop_size = N)$estimate
  amount <- of_units(ifelse(benefit > 0, benefit, NA) ~ (1 | area), pop_size = N * share)$estimate
  expect_equal(on_units(made$people, newdata = made$areas, pop_size = N)$estimate, share * amount)
})

test_that("nothing is negative, and other units scale everything", {
  for (result in list(on_areas(seed = 1, simultaneous = TRUE), on_units(by = area))) {
    expect_gte(min(result$lower), 0)
  }
  expected <- on_areas(B = 200, seed = 1)
  expect_equal(
    limits(on_areas(I(1000 * benefit) ~ x, B = 200, seed = 1)),
    1000 * limits(expected),
    tolerance = 1e-6
  )
})

test_that("totals, groups and benchmarks agree with the areas", {
  boot <- on_areas(pop_size = N, B = 400, seed = 1, verb = pb_boot)
  again <- function(...) quietly(pb_interval(boot, ...))
  areas <- again()
  expect_equal(limits(again(total = TRUE)), 1500 * limits(areas))
  expect_equal(again(by = region)$estimate, c(rowsum(areas$estimate, made$areas$region)) / 8)
  expect_equal(mean(again(benchmark = 60)$estimate), 60)
  expect_equal(limits(again(benchmark = 60, by = 1)), c(60, 60))
  known <- again(benchmark = data.frame(value = 60, variance = 4), by = 1)
  expect_close(known$se, 2, 0.12)
  own <- survey::svytotal(~benefit, made$design)
  expect_equal(sum(again(benchmark = own, total = TRUE)$estimate), unname(coef(own)))
  expect_warning(pb_interval(boot, benchmark = 6000), class = "pbsae_warning_benchmark")
  units <- on_units(newdata = made$areas, by = region, pop_size = N, benchmark = 60)
  expect_equal(mean(units$estimate), 60)
})

test_that("means are covered when both parts' models are true", {
  skip_on_cran()
  covered <- vapply(
    seq_len(by_effort(usual = 40, long = 200)),
    function(seed) {
      withr::local_seed(seed)
      share <- plogis(rnorm(40, -0.5, 0.6))
      amount <- exp(rnorm(40, 3, 0.3))
      units <- data.frame(area = rep(1:40, each = 25), w = 1000)
      units$y <- rbinom(1000, 1, share[units$area]) * amount[units$area] * rgamma(1000, 2, 2)
      design <- survey::svydesign(~1, strata = ~area, weights = ~w, data = units)
      result <- quietly(pb_interval(y ~ 1, design, area = area, family = "two_part", B = 400))
      truth <- (share * amount)[result$area]
      mean(result$lower <= truth & truth <= result$upper)
    },
    0
  )
  expect_between(mean(covered), 0.935, 0.97)
})

test_that("amounts that have no two parts are refused, and a log of zeros points here", {
  expect_refusal(on_areas(I(benefit - 1) ~ x), "data", "negative")
  expect_refusal(on_areas(income ~ x), "unidentifiable", "never 0")
  expect_refusal(on_areas(status ~ x), "data", "amounts")
  expect_refusal(on_units(transform = "log"), "argument", "transform")
  expect_refusal(
    pb_fit(seeking ~ x, made$counts, D = N, family = "two_part"),
    "unsupported",
    "unit"
  )
  expect_refusal(pb_fit(I(0:15) ~ x, made$areas, D = N, transform = "log"), "data", "two_part")
})

test_that("an error in the amounts says which units they are of", {
  people <- transform(made$people, group = ifelse(benefit == 0 & sex == "f", "c", c("a", "a", "b")))
  expect_error(on_units(people, benefit ~ group + (1 | area), by = area), "only the units above 0")
})
