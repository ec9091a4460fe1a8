series <- withr::with_seed(1, {
  d <- expand.grid(t = 1:8, id = 1:30)
  d$y <- c(replicate(30, arima.sim(list(ar = 0.8), 8))) + rnorm(240, sd = 0.7)
  d
})
fit_at <- function(times, ...) {
  pb_fit(y ~ ar1(0 + when | id), transform(series, when = times[t]), D = 0.49, ...)
}
from <- function(first, by) seq(as.Date(first), by = by, length.out = 9)

test_that("dates a year, quarter, month or day apart are calendar steps", {
  expected <- fit_at(1:8)
  forecast <- function(fit, when) unname(predict(fit, data.frame(id = 3, when = when)))
  calendars <- list(
    "1 year" = from("2011-07-01", "year"),
    "1 quarter" = from("2019-01-01", "quarter") - 1,
    "1 month" = from("2019-12-01", "month") - 1,
    "1 month" = as.character(from("2019-11-15", "month")),
    "2 years" = as.POSIXct(paste(from("2011-07-01", "2 years"), "12:00"), "Europe/Paris"),
    "1 day" = as.POSIXct(paste(from("2021-03-25", "day"), "09:00"), "Europe/Paris"),
    "6 hours" = as.POSIXct("2021-01-01", "UTC") + 21600 * 0:8
  )
  for (at in seq_along(calendars)) {
    fit <- fit_at(calendars[[at]])
    expect_equal(pb_variances(fit), pb_variances(expected), tolerance = 1e-6)
    expect_equal(forecast(fit, calendars[[at]][9]), forecast(expected, 9), tolerance = 1e-6)
    expect_output(print(fit), paste0("Time: when, in steps of ", names(calendars)[at], ": 20"))
  }
  yearly <- fit_at(calendars[[1]])
  expect_refusal(forecast(yearly, as.Date("2019-07-15")), "data", "steps of 1 year")
  expect_refusal(forecast(yearly, 2019), "data", "dates in both")
})

test_that("irregular dates are fitted at their usual gap", {
  # A year apart, give or take three days, so the step is one day.
  days <- from("2011-07-01", "year") + c(0, 2, -1, 3, 0, 1, -2, 1, 0)
  for (method in c("reml", "adj_reml")) {
    fit <- fit_at(days, method = method)
    expected <- fit_at(1:8, method = method)
    expect_close(pb_variances(fit)[[2]]^365, pb_variances(expected)[[2]], 0.01)
    expect_close(mspe_interval(fit)$se, mspe_interval(expected)$se, 0.02)
    boot <- pb_boot(fit, B = 200, seed = 1)
    expect_equal(boot$failed, 0)
    expect_close(limits(pb_interval(boot)), limits(pb_interval(expected, seed = 1)), 0.03, 1)
  }
  serial <- function(times) {
    data <- transform(series, when = times[t])
    pb_fit(y ~ 1, data, residual = ar1(0 + when | id), method = "reml")
  }
  expect_close(pb_variances(serial(days))[[2]]^365, pb_variances(serial(1:8))[[2]], 0.01)
  expect_output(print(serial(days)), "steps of 1 day")
})

test_that("periods that are out of order, or are codes, get a warning", {
  doubtful <- list(
    paste0("wave", 5:12),
    month.abb[1:8],
    paste0("Q", 1:4, " ", rep(2019:2020, each = 4))
  )
  for (labels in doubtful) {
    expect_one_warning(fit_at(factor(labels)), "alphabetical order")
    expect_silent(fit <- fit_at(factor(labels, labels)))
    expect_output(print(fit), paste0(toString(labels[1:3]), ", ..., ", labels[8]), fixed = TRUE)
  }
  expect_one_warning(fit_at(c(201909:201912, 202001:202004)), "201912 and 202001 are 89 steps")
  expect_one_warning(fit_at(c(20191:20194, 20201:20204)), "date codes")
  clean <- list(
    factor(paste0("wave", 1:8)),
    factor(paste0(rep(2019:2020, each = 4), "-Q", 1:4)),
    factor(letters[1:8]),
    c(1990, 2000, 2001:2006),
    201901:201908
  )
  for (times in clean) {
    expect_silent(fit_at(times))
  }
})
