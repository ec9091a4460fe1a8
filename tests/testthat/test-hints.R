# Each test meets a hint, follows it, and gets what it was after.

made <- made_census()
counts <- made_counts()

test_that("a table is a census or a survey as the user says", {
  run <- function(data, ...) on_census(made, data = data, newdata = NULL, transform = "log", ...)
  expect_message(assumed <- run(made$linked), "taken as a census", class = "pbsae_message_census")
  expect_equal(expect_silent(run(made$linked, pop_size = 1)), assumed)

  refusals <- within(made$survey, y[c(2, 6, 7)] <- NA)
  expect_message(survey <- run(refusals), "did not respond", class = "pbsae_message_census")
  expect_gt(min(half_width(survey)), 1)
  expect_equal(half_width(run(refusals, pop_size = 1))[3:12], numeric(10))
  expect_one_warning(run(refusals, indicator = "mean"), "whole census.*`pop_size = 1`")
  expect_silent(run(refusals, indicator = "mean", pop_size = 1))
})

test_that("na.omit reaches newdata, with a formula, a fit or a pb_boot", {
  census <- within(made$census, x[5] <- NA)
  expect_refusal(on_census(made, newdata = census), "data", "na.action = na.omit")
  expected <- on_census(made, newdata = census[-5, ])
  expect_message(omitted <- on_census(made, newdata = census, na.action = na.omit), "row 5 of `new")
  expect_equal(omitted, expected)
  fit <- pb_fit(y ~ x + (1 | area), made$survey)
  run <- function(verb, ...) quietly(verb(fit, ..., by = area, pop_size = people))
  boot <- run(pb_boot, newdata = census, na.action = na.omit, B = 40, seed = 1)
  expected <- run(predict, census[-5, ])
  expect_equal(run(predict, census, na.action = na.omit), expected)
  expect_equal(pb_interval(boot)$estimate, unname(expected))
  expect_equal(nrow(quietly(pb_interval(boot, by = region))), 3)
})

test_that("Poisson rates are combined by their exposures", {
  run <- function(...) {
    mspe_interval(count_formulas$poisson, counts, family = poisson, by = region, ...)
  }
  expect_one_warning(equal <- run(), "exposure as `pop_size`")
  expect_equal(expect_silent(run(pop_size = 1)), equal)
  pooled <- with(counts, rowsum(k, region, reorder = FALSE) / rowsum(n, region, reorder = FALSE))
  expect_equal(expect_silent(run(pop_size = n))$direct, c(pooled))
})

test_that("an exposure needs its log, however offset() is written", {
  run <- function(formula) coef(pb_fit(formula, counts, family = poisson))
  expect_one_warning(run(k ~ x + offset(n / 10)), "log\\(exposure\\)")
  expect_equal(expect_silent(run(k ~ x + stats::offset(log(n)))), run(count_formulas$poisson))
  counts[1, c("k", "n")] <- 0
  expect_equal(nobs(pb_fit(count_formulas$poisson, counts, family = poisson)), 23)
})

test_that("an effective size may not exceed its population", {
  run <- function(...) mspe_interval(k / n ~ x, counts, family = binomial, pop_size = N, ...)
  expect_refusal(run(n_eff = replace(n, 1, 2 * N[1])), "data", "without a finite-population")
  expect_gt(min(half_width(run(n_eff = n))), 0)
})

test_that("separation names its category, and merging that ends it", {
  counts$k[counts$region == "west"] <- 0
  run <- function(formula) pb_fit(formula, counts, family = binomial)
  expect_refusal(run(cbind(k, n - k) ~ region), "unidentifiable", "`region` = \"west\".*Merge")
  expect_length(coef(run(cbind(k, n - k) ~ I(region == "north"))), 2)
})

test_that("a yes/no response is read as glm() reads it, or refused by its categories", {
  answers <- factor(ifelse(made$survey$y < 20, "Yes", "No"), c("No", "Yes", "Refused"))
  run <- function(formula) coef(pb_fit(formula, made$survey, family = binomial))
  expected <- run(y < 20 ~ (1 | area))
  expect_equal(run(answers ~ (1 | area)), expected)
  words <- as.character(answers)
  expect_refusal(run(words ~ (1 | area)), "data", "words == \"Yes\"")
  expect_equal(run(words == "Yes" ~ (1 | area)), expected)
})

test_that("only a large figure is asked whether it is a total", {
  run <- function(figure) mspe_interval(y / 100 ~ x, made_areas(), D = v / 1e4, benchmark = figure)
  expect_one_warning(run(230), "a total")
  expect_one_warning(run(0.023), "same population")
})

test_that("rates of 0 from a design are sent to a call that a design takes", {
  skip_if_not_installed("survey")
  design <- survey::svydesign(~1, weights = ~people, data = made$survey)
  run <- function(...) pb_fit(as.numeric(y < 14) ~ 1, design, area = area, ...)
  error <- expect_error(run(transform = "logit"), "family = binomial")
  expect_false(grepl("n_eff", conditionMessage(error)))
  expect_equal(nobs(run(family = binomial)), 12)
})

test_that("an area is named once", {
  expect_refusal(
    mspe_interval(
      y ~ x + (1 | area),
      made$survey,
      newdata = made$census[1:2, ],
      by = area,
      pop_size = 1
    ),
    "data",
    "in area \"a01\"\\."
  )
})

test_that("too few replicates for a joint statement are named, with a number that is enough", {
  run <- function(B) {
    pb_interval(y ~ x, made_areas(), D = v, benchmark = ~1, simultaneous = TRUE, B = B, seed = 1)
  }
  expect_one_warning(few <- run(20), "`B` = 100 at least")
  expect_gt(mean(half_width(few) / half_width(expect_silent(run(100)))), 0.95)
})

test_that("an error's text is the same in its fields as when it is shown", {
  error <- rlang::catch_cnd(pb_fit(y ~ x, made_areas()[1:2, ], D = v), "error")
  expect_match(error_text(error), "There are 2, for 2 coefficients")
  expect_match(gsub("\\s+", " ", conditionMessage(error)), "There are 2, for 2 coefficients")
})

test_that("a suppressed count is not called a missing value", {
  counts <- made_counts(20)
  for (mark in c("<5", "\u2264 10", "1-4", "Suppressed")) {
    hidden <- transform(counts, k = replace(k, 3, mark))
    expect_refusal(pb_fit(k ~ x, hidden, family = poisson), "data", "row 3.*not missing")
    expect_refusal(pb_fit(cbind(k, n - k) ~ x, hidden, family = binomial), "data", "not missing")
  }
  starred <- transform(counts, k = replace(k, 3, "*"))
  expect_refusal(pb_fit(k ~ x, starred, family = poisson), "data", "withheld")
})

test_that("a Poisson rate is sent to an offset", {
  run <- function(...) pb_fit(k / n ~ x, made_counts(20), family = poisson, ...)
  expect_refusal(run(weights = n), "argument", "offset\\(log")
  expect_refusal(run(n_eff = n), "argument", "offset\\(log")
  expect_match(warnings_of(run()), "offset\\(log", all = FALSE)
})
