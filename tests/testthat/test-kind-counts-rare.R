# Counts that are mostly zero, in models with terms other than one intercept.

years <- k ~ (1 | area) + (1 | area:year)
on_counts <- function(verb, ...) quietly(verb(..., family = poisson, B = 1000, seed = 1))
# The expected events, in a population so large that counting it adds nothing.
total_of <- function(boot, size = 1) {
  total <- quietly(pb_interval(boot, by = 1, pop_size = !!(1e8 * size), total = TRUE))
  total[c("estimate", "se", "lower", "upper")] / 1e8
}
outbreak <- data.frame(area = 1:100, one = 1, n = 500, k = 0)
outbreak$k[seq(3, 93, 10)] <- c(120, 45, 20, 8, 5, 3, 2, 1, 1, 1)
line <- data.frame(1:99, 2:100)

test_that("rates of years that share an area's effect are those of dense quadrature", {
  for (seed in 1:5) {
    rows <- made_rare(seed)
    fit <- pb_fit(years, rows, family = poisson)
    sds <- sqrt(pb_variances(fit))
    exact <- sapply(split(rows$k, rows$area), exact_years, coef(fit)[[1]], sds)
    expect_close(unname(fitted(fit)), c(exact[1:4, ]), 0.05)
    # A new year's own effect is taken as cut off too, so its mean errs low.
    expect_between(predict(fit, data.frame(year = 5, area = 1:30)) / exact[5, ], 0.5, 1.05)
  }
})

test_that("an outbreak's total is its count, with the limits of one count", {
  formulas <- list(
    poisson = k ~ offset(log(n)) + bym2(1 | area, line),
    binomial = cbind(k, n - k) ~ bym2(1 | area, line)
  )
  for (family in names(formulas)) {
    boot <- quietly(pb_boot(formulas[[family]], outbreak, family = family, B = 1000, seed = 1))
    total <- total_of(boot, 500)
    expect_close(total$estimate, 206, 0.01)
    se <- sqrt(sum(500 * get(family)()$variance(outbreak$k / 500)))
    limits <- 206 + (qgamma(c(0.025, 0.975), 206.5) - 206) * se / sqrt(206)
    expect_close(limits(total), limits, 0.3, se)
    expect_close(total$se, se, 0.1)
  }
})

test_that("an outbreak's zeros get the rates and limits of the exact scheme", {
  exact <- on_counts(pb_interval, k ~ (1 | area), outbreak)
  laplace <- on_counts(pb_interval, k ~ (0 + one | area), outbreak)
  expect_close(laplace$estimate, exact$estimate, 0.25)
  is_zero <- outbreak$k == 0
  for (column in c("se", "upper")) {
    expect_close(median(laplace[[column]][is_zero]), median(exact[[column]][is_zero]), 0.25)
  }
})

test_that("a row of newdata has the result of the row that it copies", {
  rows <- made_rare()
  boot <- on_counts(pb_boot, years, rows)
  some <- c(1, which.max(rows$k), 77)
  expect_equal(
    limits(quietly(pb_interval(boot, newdata = rows[some, 1:2]))),
    limits(quietly(pb_interval(boot))[some, ])
  )
})

test_that("a model with no intercept is not held to its total", {
  rows <- transform(made_rare(level = 1, sds = c(0.1, 0.1)), x = c(-1, 1))
  fit <- quietly(pb_fit(k ~ 0 + x + (1 | area) + (1 | area:year), rows, family = poisson))
  expect_lt(sum(fitted(fit)), sum(rows$k) - 10)
})

test_that("totals and rows are covered when the model is true", {
  skip_on_cran()
  runs <- by_effort(usual = 100, long = 400)
  for (case in list(list(-4, c(1.2, 0.9)), list(-3, c(2.7, 1.3)))) {
    covered <- vapply(
      seq_len(runs),
      function(seed) {
        rows <- made_rare(seed, case[[1]], case[[2]])
        if (sum(rows$k) == 0) {
          return(c(NA_real_, NA))
        }
        boot <- quietly(pb_boot(years, rows, family = poisson, B = 100, seed = seed))
        covers <- function(result, truth) mean(result$lower <= truth & truth <= result$upper)
        c(covers(total_of(boot), sum(rows$rate)), covers(quietly(pb_interval(boot)), rows$rate))
      },
      numeric(2)
    )
    shares <- rowMeans(covered, na.rm = TRUE)
    expect_gt(shares[1], 0.95 - 2.5 * sqrt(0.95 * 0.05 / runs))
    expect_between(shares[2], 0.93, 0.99)
  }
})

test_that("an unsampled area far above all the sample is doubted, with sums that hold it", {
  rows <- outbreak
  rows$k[100] <- NA
  fit <- quietly(pb_fit(k ~ (0 + one | area), rows, family = poisson))
  expect_gt(predict(fit)[100], 10 * 120)
  doubted <- function(...) {
    expect_warning(mspe_interval(fit, ...), "far too high", class = "pbsae_warning_survey")
    despite_survey(mspe_interval(fit, ...))$doubt == "level"
  }
  expect_identical(which(doubted(type = "cox")), 100L)
  expect_true(doubted(by = 1, seed = 1))
})

test_that("so is one whose covariate is far outside the sample's, on a log scale", {
  rows <- transform(made_counts(), k = replace(k, 1, NA), x = replace(x, 1, 30))
  run <- function() mspe_interval(count_formulas$poisson, rows, family = poisson, type = "cox")
  expect_warning(run(), "far above", class = "pbsae_warning_survey")
  expect_identical(which(despite_survey(run())$doubt == "level"), 1L)
})
