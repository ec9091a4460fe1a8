areas <- transform(made_areas(30), area = id, z = y + x, region = gl(5, 6))
fit <- pb_fit(y ~ x, areas, D = v, area = area)

test_that("a validation is of a report only if it has the same estimates", {
  validation <- validate(list(old = update(fit, . ~ 1), new = fit))
  result <- pb_interval(fit, B = 20, seed = 1)
  expect_identical(fits_of(result, validation), "new")
  expect_identical(fits_of(result[c(9, 3, 20), ], validation), "new")
  expect_identical(fits_of(result, validation[-2, ]), NA_character_)
  others <- list(
    covariates = list(pb_fit(y ~ x, transform(areas, x = rev(x)), D = v, area = area)),
    variances = list(pb_fit(y ~ x, areas, D = 4 * v, area = area)),
    regions = list(fit, by = "region"),
    regression = list(fit, type = "synthetic"),
    benchmark = list(fit, benchmark = mean(areas$y) + 1),
    totals = list(fit, pop_size = "size", total = TRUE)
  )
  for (name in names(others)) {
    other <- quietly(do.call(mspe_interval, others[[name]]))
    expect_identical(fits_of(other, validation[-1, ]), NA_character_, label = name)
  }
  regions <- quietly(mspe_interval(fit, by = region))
  expect_identical(fits_of(regions, validate(fit, by = region)), "model")
})

test_that("each response and kind of interval is matched on its own", {
  fits <- quietly(pb_fit(c(y, z) ~ x, areas, D = v, area = area))
  expect_identical(fits_of(mspe_interval(fits$z), validate(fits)), "model")
  found <- validated_fits(validate(fit), flagged_table(mspe_interval(fits), NULL))
  expect_identical(found, c(y = "model", z = NA))
  expect_match(
    reported_fits(found),
    "for .*y.* agree with those of .*model.*for .*z.* were not validated"
  )
  compared <- pb_compare(fit, intervals = c("equal_tailed", "direct"), B = 20, seed = 1)
  expect_identical(fits_of(compared, validate(fit)), c("model", NA))
})

test_that("the summary names the best fit and the published one, for the reported responses", {
  fits <- quietly(pb_fit(c(y, z) ~ x, areas, D = v, area = area))
  validation <- validate(list(new = fits))
  validation$p_worse <- c(NA, 0.01, 0.01, NA)
  validation$claimed[3] <- -1
  overview <- function(result) {
    table <- flagged_table(result, NULL)
    own <- of_reported_parts(validation, table)
    gsub("&[lr]dquo;", "", toString(validation_overview(own, published_fits(own, table))))
  }
  result <- quietly(mspe_interval(fits))
  expect_says(overview(result), c("2 comparisons", "direct in 1", "those of new", "small for z"))
  expect_says(overview(result[result$response == "y", ]), "new has the lowest", "too small")
  expect_says(overview(quietly(mspe_interval(fits$y))), "new has the lowest", "too small")
  expect_identical(fits_of(result, validation[validation$response == "y", ]), c("new", NA))
})

test_that("a report does not deny that a function was validated", {
  other <- function(d) mspe_interval(y ~ 1, d, D = v, area = area)
  validation <- validate(list(fit = fit, other = other))
  expect_silent(published <- published_fits(validation, flagged_table(quietly(other(areas)), NULL)))
  expect_silent(text <- validation_section(validation, published, withr::local_tempdir()))
  expect_match(toString(text), "not recorded whether &ldquo;other")
  expect_match(validation_overview(validation, published), "not recorded whether &ldquo;other")
})

test_that("the summary judges each response's published fit, against the best and the direct", {
  fits <- quietly(pb_fit(c(y, z) ~ x, areas, D = v, area = area))
  plain <- quietly(pb_fit(c(y, z) ~ 1, areas, D = v, area = area))
  validation <- validate(list(new = fits, old = plain))
  at <- function(model, response) validation$model == model & validation$response == response
  validation$p_worse <- ifelse(validation$model == "new", NA, 0.01)
  validation$weighted_rmse <- 1 + (validation$model == "direct") + 2 * at("old", "z")
  overview <- function(result) {
    table <- flagged_table(result, NULL)
    own <- of_reported_parts(validation, table)
    gsub("&[lr]dquo;", "", toString(validation_overview(own, published_fits(own, table))))
  }
  new <- quietly(mspe_interval(fits))
  old <- quietly(mspe_interval(plain))
  mixed <- rbind(new[new$response == "y", ], old[old$response == "z", ])
  expect_says(overview(new), "in 2 of 2 cases", "above the best")
  expect_says(overview(mixed), c("in 1 of 2 cases", "old is above the best for z."))
  validation <- validation[!at("new", "z"), ]
  expect_says(overview(old), "above the best", "lowest")
  expect_match(overview(old[old$response == "z", ]), "error of 3, and the direct estimates have 2")
})

test_that("categories, amounts and cells are matched", {
  skip_if_not_installed("survey")
  made <- made_statuses()
  design <- as_design(made$people)
  shares <- quietly(pb_fit(status ~ 1, design, area = area, family = "multinomial"))
  result <- quietly(pb_interval(shares, B = 50, seed = 2))
  expect_identical(fits_of(result, validate(shares, splits = 5)), rep("model", 3))
  amounts <- quietly(pb_fit(benefit ~ 1, design, area = area, family = "two_part"))
  validation <- validate(amounts, splits = 5)
  result <- quietly(pb_interval(amounts, B = 50, seed = 2))
  expect_equal(origin_of(validation)$estimates$model$estimate, result$estimate)
  expect_match(reported_fits(validated_fits(without_origin(validation), result)), "not recorded")
  cells <- quietly(pb_fit(y ~ x + (1 | region), areas, D = v))
  expect_identical(fits_of(quietly(mspe_interval(cells)), validate(cells)), "model")
})

test_that("another model's checks and validation are named as such", {
  skip_without_pandoc()
  result <- mspe_interval(fit)
  for (other in list(update(fit, . ~ 1), pb_fit(y ~ x, made_areas(seed = 2), D = v, area = id))) {
    expect_refusal(report_text(result, checks = pb_diagnose(other, B = 19)), "argument", "another")
  }
  twin <- pb_fit(y ~ x, transform(areas, x = rev(x)), D = v, area = area)
  text <- report_text(result, validation = validate(twin), checks = pb_diagnose(twin, B = 19))
  warned <- c("so they were not validated", "No fit in `validation`", "other parameter estimates")
  expect_says(text, warned, "has the lowest weighted error")
  text <- report_text(result, validation = validate(fit), checks = pb_diagnose(fit, B = 19))
  expect_says(text, "has the lowest weighted error", warned)
})

test_that("a report has the validation's own warnings", {
  skip_without_pandoc()
  leak <- function(d) data.frame(area = areas$area, estimate = areas$y)
  text <- report_text(mspe_interval(fit), validation = validate(list(fit = fit, leak = leak)))
  expect_says(text, c("The validation gave a warning", "clearly below 0"))
  fits <- quietly(pb_fit(c(y, z) ~ x, areas, D = v, area = area))
  both <- function(d) merge(leak(d), data.frame(response = c("y", "z")))
  several <- validate(list(fits = fits, leak = both))
  expect_match(toString(origin_of(several)$warnings), "clearly below 0")
})
