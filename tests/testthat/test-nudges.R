# No result may jump where an input crosses one of the package's thresholds.

# The results at a `value`, a little below it and a little above, differ by a share of the length.
expect_smooth <- function(run, values, share = 0.02) {
  results <- lapply(values, function(value) quietly(run(value)))
  for (at in seq_along(results)[-1]) {
    scale <- rep(half_width(results[[at]]), 2)
    expect_close(limits(results[[at]]), limits(results[[at - 1]]), share, scale)
  }
}

areas <- made_estimates(14, n = c(5, 8, 12))
on_areas <- function(data, ...) pb_interval(y ~ x, data, ..., B = 200, seed = 1)

test_that("the term for small populations fades in", {
  with_ratio <- function(ratio) {
    on_areas(transform(areas, N = 1000 * seq(1, ratio, length.out = 14)), estimated(v, n, N))
  }
  for (ratio in c(population_ratios, 1.4)) {
    expect_smooth(with_ratio, ratio + c(-0.001, 0.001))
  }
})

test_that("a variance near zero is treated as one of zero, at any degrees of freedom", {
  with_variance <- function(variance, df) {
    on_areas(within(areas, v[1] <- variance), estimated(v, n, df = c(df, n[-1] - 1)))
  }
  for (df in c(2, 4, 6)) {
    expect_smooth(function(variance) with_variance(variance, df), c(0, 1e-30, 1e-12))
  }
  expect_smooth(function(df) with_variance(0, df), 4 + c(-0.01, 0, 0.01))
})

test_that("an area whose variance says almost nothing counts for almost nothing in the link", {
  for (known in 4:9) {
    with_df <- function(df) {
      on_areas(areas, estimated(v, n, df = c(areas$n[seq_len(known)] - 1, df, numeric(13 - known))))
    }
    expect_smooth(with_df, c(0, 1e-6), 0.05)
  }
})

made <- made_census(m = 10, N = 220, n = 20)

test_that("an income that nears zero moves the shift smoothly", {
  for (transform in c("log", "log_shift", "box_cox")) {
    with_income <- function(income) {
      survey <- within(made$survey, y[1] <- income)
      on_census(made, data = survey, transform = transform, indicator = "headcount", B = 400)
    }
    expect_smooth(with_income, c(1e-6, 0, -1e-6), 0.05)
  }
})

test_that("one more unit in each area of a census changes little", {
  with_rows <- function(rows) {
    census <- made$census[rep(1:220, 10) <= rows, ]
    mean(half_width(on_census(made, newdata = census, indicator = "gini", B = 400)))
  }
  expect_close(with_rows(201), with_rows(200), 0.05)
})

test_that("every kind of model follows a nudge to its data", {
  counts <- made_counts()
  panel <- made_panel()
  for (seed in 1:5) {
    noise <- withr::with_seed(seed, rnorm(100))
    nudged <- function(values, size) values * (1 + size * noise[seq_along(values)])
    run <- function(...) pb_interval(..., B = 100, seed = seed)
    runs <- list(
      function(size) run(y ~ x, transform(areas, y = nudged(y, size)), estimated(v, n, N)),
      function(size) run(y ~ x, transform(areas, v = nudged(v, size)), v, transform = "log"),
      function(size) run(y ~ x + (x | g), transform(panel, y = nudged(y, size)), by = g),
      function(size) {
        run(cbind(k, n - k) ~ x, transform(counts, x = nudged(x, size)), family = binomial)
      }
    )
    lapply(runs, expect_smooth, c(0, 1e-5))
  }
})
