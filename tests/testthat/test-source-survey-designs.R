# Designs as agencies ship them, against the linearised design of the same sample.

skip_if_not_installed("survey")
psus <- rep(c(1, 2, 3, 6), 5)
units <- withr::with_seed(1, {
  units <- data.frame(area = rep(1:20, 8 * psus), psu = rep(1:60, each = 8))
  units <- transform(units, w = sample(80:120, 480, TRUE), g = sample(4, 480, TRUE))
  transform(units, y = rnorm(20)[area] + rnorm(60)[psu] + rnorm(480), stratum = (psu + 1) %/% 2)
})
design <- survey::svydesign(~psu, weights = ~w, data = units)
replicates <- function(type, ..., of = design) {
  withr::with_seed(1, survey::as.svrepdesign(of, type, ...))
}
variances <- function(design, ...) summary(pb_fit(y ~ 1, design, area = area, ...))$variances
in_order <- function(table) table[order(as.numeric(table$area)), ]

test_that("PSUs are found in replicate weights that were calibrated, rounded or are very many", {
  plain <- replicates("subbootstrap", replicates = 80)
  rounded <- round(weights(plain, "analysis"))
  kinds <- list(
    plain,
    survey::postStratify(plain, ~g, data.frame(g = 1:4, Freq = 12000)),
    survey::svrepdesign(data = units, weights = ~w, repweights = rounded, type = "bootstrap"),
    replicates("subbootstrap", replicates = 1500),
    replicates("JK1")
  )
  linearised <- in_order(variances(design))
  for (kind in kinds) {
    found <- in_order(expect_silent(variances(kind)))
    expect_equal(found$n, psus)
    expect_between(found$df, pmin(psus - 1, 1), psus - 1)
    expect_close(mean((found$raw / linearised$raw)[psus > 1]), 1, 0.15)
  }
})

test_that("replicate weights that hide their PSUs ask for n, and take it", {
  noisy <- weights(replicates("subbootstrap", replicates = 40), "analysis") *
    withr::with_seed(1, exp(rnorm(480 * 40, sd = 0.5)))
  hidden <- survey::svrepdesign(data = units, weights = ~w, repweights = noisy, type = "bootstrap")
  expect_one_warning(variances(hidden), "estimated\\(n = \\)")
  areas <- data.frame(area = 1:20, psus)
  expect_equal(expect_silent(variances(hidden, estimated(n = psus), covariates = areas))$n, psus)
})

test_that("no option of survey doubles a small domain's variance, and df never exceeds degf()", {
  paired <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = units)
  expected <- variances(paired)
  withr::local_options(survey.adjust.domain.lonely = TRUE, survey.lonely.psu = "adjust")
  expect_equal(variances(paired), expected)
  few <- replicates("subbootstrap", replicates = 4)
  expect_lte(max(quietly(variances(few))$df), survey::degf(few))
})

test_that("an area is exact only if it was counted in full", {
  people <- transform(units, certain = area <= 4, w = 300)
  people$M <- ifelse(people$certain, 1, 500)
  people$stratum <- ifelse(people$certain, people$psu, 0)
  stated <- function(people) {
    survey::svydesign(~psu, strata = ~stratum, fpc = ~M, weights = ~w, data = people)
  }
  widths <- function(design, ...) {
    half_width(in_order(pb_interval(y ~ 1, design, ..., area = area, B = 50)))
  }
  expect_gt(min(widths(stated(people))), 0.1)
  expect_gt(min(widths(replicates("JKn", of = stated(people)))), 0.1)
  people$w[people$certain] <- 1
  # Other units of these areas might lie in the stratum that was sampled, until `N` rules that out.
  expect_gt(min(widths(stated(people))), 0.1)
  areas <- data.frame(area = 1:20, N = 8 * psus * ifelse(1:20 <= 4, 1, 300))
  counted <- widths(stated(people), estimated(N = N), covariates = areas)
  # The sparse equations take no variance as exactly 0.
  expect_identical(counted < 0.01 * median(counted), 1:20 <= 4)
})

test_that("other designs are read, or refused by their class", {
  unequal <- survey::svydesign(~1, fpc = ~p, data = transform(units, p = 1 / w), pps = survey::HR())
  expect_equal(nrow(variances(unequal)), 20)
  expect_equal(variances(update(design, z = poly(w, 2))), variances(design))
  expect_refusal(variances(structure(list(), class = "multiframe")), "unsupported", "multiframe")
  named <- survey::svyby(~var1, ~area, update(design, var1 = y), survey::svymean)
  expect_equal(nobs(quietly(pb_fit(var1 ~ 1, named))), 20)
  expect_refusal(pb_fit(y + g ~ 1, design, area = area), "formula", "I\\(y \\+ g\\)")
})

test_that("a jackknife keeps its PSUs when it is post-stratified within areas", {
  uneven <- transform(units[units$area %% 4 == 0, ], w = w * ifelse(psu %% 6 == 0, 30, 1))
  jackknife <- replicates(
    "JKn",
    of = survey::svydesign(~psu, strata = ~area, weights = ~w, data = uneven)
  )
  totals <- data.frame(area = unique(uneven$area), Freq = 1e5)
  expect_equal(quietly(variances(survey::postStratify(jackknife, ~area, totals)))$n, rep(6, 5))
})
