skip_if_not_installed("survey")
design <- survey::svydesign(~1, strata = ~county, fpc = ~county_schools, data = ca_schools)
direct <- survey::svyby(~api, ~county, design, survey::svymean)
covariates <- ca_counties[c("county", "ell")]

test_that("a svyby() result brings its domains and variances, and joins its covariates", {
  merged <- merge(data.frame(direct), covariates, all = TRUE)
  result <- pb_interval(api ~ ell, direct, covariates = covariates, seed = 1)
  expected <- pb_interval(api ~ ell, merged, D = se^2, area = county, seed = 1)
  expect_equal(result[match(expected$county, result$county), ], expected)
  expect_equal(sum(is.na(result$direct)), 4)
  expect_equal(
    pb_interval(api ~ ell, direct, newdata = covariates, seed = 1)$estimate,
    result$estimate[match(covariates$county, result$county)]
  )
})

test_that("the response's own standard error is picked out", {
  expected <- pb_variances(pb_fit(api ~ 1, direct))
  expect_equal(
    pb_variances(pb_fit(api ~ 1, survey::svyby(~ meals + api, ~county, design, survey::svymean))),
    expected
  )
  expect_equal(
    pb_variances(pb_fit(
      api ~ 1,
      survey::svyby(~api, ~county, design, survey::svymean, vartype = "var")
    )),
    expected
  )
  expect_refusal(pb_fit(log(api) ~ 1, direct), "argument", "no standard error")
  direct$se[2] <- 0
  expect_warning(pb_fit(api ~ 1, direct), "taken as exact", class = "pbsae_warning_data")
})

test_that("a join that would lose or confuse an area is refused", {
  join <- function(covariates) pb_fit(api ~ ell, direct, covariates = covariates)
  expect_refusal(join(covariates[-1, ]), "data", "Alameda")
  expect_refusal(join(covariates[c(1, 1:57), ]), "data", "duplicated")
  expect_refusal(join(transform(covariates, county = toupper(county))), "codes", "case")
  expect_refusal(join(transform(covariates, api = 0)), "data", "more than one column named `api`")
})
