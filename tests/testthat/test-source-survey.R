skip_if_not_installed("survey")
utils::data("api", package = "survey", envir = environment())
counties <- aggregate(cbind(meals, truth = api00) ~ cname, apipop, mean)
counties$N <- as.vector(table(apipop$cname)[counties$cname])
stratified <- survey::svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat)
clustered <- survey::svydesign(~ dnum + snum, fpc = ~ fpc1 + fpc2, data = apiclus2)
by_county <- function(verb, design, ..., formula = api00 ~ meals) {
  verb(formula, design, area = cname, covariates = counties, ...)
}
variances_of <- function(design, ...) summary(by_county(pb_fit, design, ...))$variances

test_that("one call covers every county from apistrat", {
  expect_silent(result <- by_county(pb_interval, stratified, seed = 1))
  expect_identical(result$cname, counties$cname)
  expect_gt(min(half_width(result)), 20)
  expect_gt(mean(result$lower < counties$truth & counties$truth < result$upper), 0.9)
  expect_named(pb_variances(by_county(pb_fit, stratified, D = estimated(N = N))), c("A", "C"))
})

test_that("the direct estimates are svyby()'s for every kind of design", {
  totals <- c(nrow(apipop), sum(apipop$api99))
  calibrated <- survey::calibrate(stratified, ~api99, totals)
  designs <- list(
    stratified,
    clustered,
    calibrated,
    subset(stratified, stype != "H"),
    subset(calibrated, ell > 5),
    survey::as.svrepdesign(stratified),
    subset(withr::with_seed(1, survey::as.svrepdesign(stratified, "bootstrap")), ell > 5),
    structure(stratified, class = c("tbl_svy", class(stratified)))
  )
  for (design in designs) {
    expected <- suppressWarnings(survey::svyby(~api00, ~cname, design, survey::svymean))
    result <- by_county(mspe_interval, design)
    expect_equal(result$direct, expected$api00[match(counties$cname, expected$cname)])
    plain <- quietly(by_county(mspe_interval, design, D = se^2, type = "direct"))
    expect_equal(plain$se, expected$se[match(counties$cname, expected$cname)])
  }
})

test_that("n counts PSUs, and a variance is corrected only where survey's is biased", {
  se_of <- function(design, by = ~cname) survey::svyby(~api00, by, design, survey::svymean)$se
  one_stage <- survey::svydesign(~dnum, weights = ~pw, data = apiclus2)
  table <- variances_of(one_stage)
  districts <- as.vector(tapply(apiclus2$dnum, apiclus2$cname, function(x) length(unique(x))))
  expect_equal(table$n, districts)
  expect_equal(table$df, districts - 1)
  several <- districts > 1
  expect_close(
    table$raw[several],
    (se_of(one_stage)^2 * districts / (districts - 1))[several],
    0.03
  )
  expect_equal(variances_of(survey::as.svrepdesign(one_stage))$n, districts)

  own_strata <- survey::svydesign(~1, strata = ~county, fpc = ~county_schools, data = ca_schools)
  table <- summary(pb_fit(api ~ 1, own_strata, area = county))$variances
  expect_equal(table$raw, survey::svyby(~api, ~county, own_strata, survey::svymean)$se^2)
  expect_equal(table$df, table$n - 1)
})

test_that("corrected variances are unbiased, whether strata cross the areas or lie in them", {
  withr::local_seed(1)
  units <- expand.grid(unit = 1:2, half = 1:2, area = 1:150)
  units$y <- rnorm(600)
  for (strata in c(~half, ~ interaction(half, area), ~area)) {
    design <- survey::svydesign(~1, strata = strata, weights = ~w, data = cbind(units, w = 1))
    table <- summary(pb_fit(y ~ 1, design, area = area))$variances
    expect_close(mean(table$raw), 0.25, 3, 0.25 * sqrt(2 / sum(table$df)))
    expect_equal(unique(table$df), 3 - (length(all.vars(strata)) == 2))
  }
})

test_that("missing responses, lonely PSUs and full counts are handled and mentioned", {
  holed <- update(stratified, api00 = ifelse(cname == "Butte" | snum %% 9 == 0, NA, api00))
  expect_message(result <- by_county(mspe_interval, holed), "missing for 2. units")
  answered <- subset(holed, !is.na(api00))
  expect_equal(result, by_county(mspe_interval, answered))
  expect_true(is.na(result$direct[result$cname == "Butte"]))

  lonely <- survey::svydesign(~1, strata = ~cname, weights = ~pw, data = apistrat)
  expect_message(result <- by_county(pb_interval, lonely), "single PSU")
  expect_gt(min(half_width(result)), 20)
  expect_identical(getOption("survey.lonely.psu"), "fail")

  schools <- within(ca_schools, county_schools[county == "Butte"] <- sum(county == "Butte"))
  counted <- survey::svydesign(~1, strata = ~county, fpc = ~county_schools, data = schools)
  result <- pb_interval(api ~ 1, counted, area = county)
  expect_identical(result$county[half_width(result) == 0], "Butte")

  unnamed <- update(stratified, cname = replace(cname, 3, NA))
  expect_refusal(by_county(pb_fit, unnamed), "data", "missing in row 3")
  expect_message(by_county(pb_fit, unnamed, na.action = na.omit), "row 3")
})

test_that("a design's own area-level columns can be used, and its units' cannot", {
  design <- update(stratified, long = nchar(cname) > 8)
  expect_named(coef(pb_fit(api00 ~ long, design, area = cname)), c("(Intercept)", "longTRUE"))
  expect_equal(nrow(mspe_interval(api00 > 600 ~ 1, design, area = cname, by = long)), 2)
  expect_named(mspe_interval(api00 ~ 1, design, area = c(cname, stype))[1:2], c("cname", "stype"))
  expect_refusal(by_county(pb_fit, design, formula = api00 ~ ell), "data", "`ell` varies")
})

test_that("what cannot be read or has no meaning is refused", {
  phases <- survey::twophase(list(~1, ~1), subset = ~ I(ell > 5), data = apisrs)
  expect_refusal(by_county(pb_fit, phases), "unsupported", "twophase2")
  expect_refusal(by_county(pb_fit, stratified, weights = pw), "argument", "`weights`")
  on_units <- function(formula = api00 ~ (1 | cname), ...) pb_fit(formula, stratified, ...)
  expect_refusal(on_units(D = 1), "argument", "give `D` and `area`")
  expect_refusal(on_units(beta = "ols"), "unsupported", "ignore the rows' weights")
  expect_refusal(on_units(api00 ~ (0 + meals | cname)), "unsupported", "no intercept")
  expect_silent(pb_fit(api00 ~ (1 | dnum), clustered))
})

test_that("a svyby() result gives estimated() its variances", {
  direct <- survey::svyby(~api00, ~cname, stratified, survey::svymean)
  expect_one_warning(pb_fit(api00 ~ 1, direct), "estimated\\(se\\^2, n\\)")
  direct$n <- as.vector(table(apistrat$cname))
  expect_equal(
    fitted(pb_fit(api00 ~ 1, direct, estimated(n = n))),
    fitted(pb_fit(api00 ~ 1, direct, estimated(se^2, n)))
  )
})
