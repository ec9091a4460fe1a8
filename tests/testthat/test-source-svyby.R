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

test_that("after subset(), the statistic and the domains are still told apart", {
  kept <- subset(direct, se > 5)
  kept$other <- seq_len(nrow(kept))
  result <- mspe_interval(api ~ 1, kept, type = "direct")
  expect_named(result[1:2], c("county", "row"))
  expect_equal(result$se, kept$se)
  expect_refusal(pb_fit(other ~ 1, kept), "argument", "no standard error")
  expect_named(coef(pb_fit(api ~ ., kept)), c("(Intercept)", "other"))
  both <- subset(survey::svyby(~ meals + api, ~county, design, survey::svymean), se.api > 5)
  expect_equal(mspe_interval(api ~ 1, both, type = "direct")$se, kept$se)
})

test_that("proportions, ratios, replicate weights and two domains find their errors", {
  design <- update(design, high = 0 + (api > 650), zone = nchar(county) %% 4)
  replicated <- survey::as.svrepdesign(design)
  results <- list(
    high = survey::svyby(~high, ~zone, design, survey::svyciprop, method = "mean"),
    "api/meals" = survey::svyby(~api, ~zone, design, survey::svyratio, denominator = ~meals),
    api = survey::svyby(~api, ~ zone + type, design, survey::svymean, vartype = c("ci", "se")),
    api = survey::svyby(~api, ~zone, replicated, survey::svymean)
  )
  for (at in seq_along(results)) {
    formula <- reformulate("1", as.name(names(results)[at]))
    result <- quietly(mspe_interval(formula, results[[at]], type = "direct"))
    expect_equal(result$se, as.vector(unlist(survey::SE(results[[at]]))))
    expect_identical(result$zone, results[[at]]$zone)
  }
})

test_that("covariances between domains are mentioned, if there are any", {
  clustered <- survey::svydesign(~county, weights = ~weight, data = ca_schools)
  by_meals <- function(design, by) survey::svyby(~api, by, design, survey::svymean, covmat = TRUE)
  correlated <- by_meals(clustered, ~ I(meals %/% 15))
  expect_one_warning(pb_fit(api ~ 1, correlated), "D = vcov")
  expect_silent(pb_fit(api ~ 1, correlated, D = vcov(correlated)))
  expect_silent(pb_fit(api ~ 1, by_meals(design, ~county)))
})

test_that("a covariate that is itself an estimate gets a warning", {
  both <- survey::svyby(~ api + meals, ~county, design, survey::svymean)
  pattern <- "covariate `meals` has a sampling error"
  expect_one_warning(pb_fit(api ~ log(meals + 1), both), pattern)
  expect_one_warning(pb_fit(api ~ meals, subset(both, TRUE)), pattern)
  plain <- data.frame(y = both$api, v = both$se.api^2, meals = both$meals, meals_se = both$se.meals)
  expect_one_warning(pb_fit(y ~ meals, plain, D = v), pattern)
  expect_silent(pb_fit(y ~ meals, transform(plain, meals_se = 0), D = v))
  joined <- survey::svyby(~meals, ~county, design, survey::svymean)
  plain <- data.frame(county = both$county, plain[1:2])
  expect_one_warning(pb_fit(y ~ meals, plain, D = v, area = county, covariates = joined), pattern)
})
