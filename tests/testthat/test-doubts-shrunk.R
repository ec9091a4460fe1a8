areas <- shrunk_areas()
units <- shrunk_units()

test_that("a close fit by many() is no alarm, but a covariate from the survey is", {
  wide <- withr::with_seed(1, as.data.frame(matrix(rnorm(60 * 45), 60)))
  wide$y <- rowSums(wide) + withr::with_seed(2, rnorm(60))
  expect_no_warning(pb_fit(y ~ many(V1:V45), wide, D = rep(1, 60)))
  areas <- transform(shrunk_areas(100), leak = y + sin(seq_along(y)) / 20)
  expect_warning(pb_fit(y ~ many(p, leak), areas, D = D), "better than their sampling errors")
})

test_that("newdata in other units gets one warning, and the doubt", {
  for (formula in c(y ~ s(p), y ~ many(p, q))) {
    fit <- pb_fit(formula, areas, D = D, area = g)
    expect_equal(unique(mspe_interval(fit, newdata = areas)$doubt), "none")
    found <- warnings_of(result <- mspe_interval(fit, newdata = transform(areas, p = p + 6)))
    expect_length(grep("outside the sample|differs grossly", found), 1)
    expect_true(all(result$doubt != "none"))
  }
  fit <- pb_fit(y ~ many(p, f), areas, D = D, area = g)
  renamed <- transform(areas, f = toupper(f))
  expect_length(warnings_of(result <- mspe_interval(fit, newdata = renamed)), 1)
  expect_equal(unique(result$doubt), "newdata")
})

test_that("a census with other means gets the doubt", {
  census <- shrunk_units(30, seed = 3)
  doubt_of <- function(census) {
    result <- pb_interval(
      y ~ s(x) + p + (1 | g),
      units,
      newdata = census,
      by = g,
      indicator = "mean",
      B = 20,
      seed = 1
    )
    unique(result$doubt)
  }
  expect_equal(doubt_of(census), "none")
  found <- warnings_of(doubt <- doubt_of(transform(census, x = x / 2)))
  expect_length(grep("`x` differs grossly", found), 1)
  expect_true(doubt != "none")
})

test_that("areas' means do not serve a shrunk variable that varies within them", {
  means <- transform(areas, x = 0.5)
  of <- function(formula, ...) {
    found <- warnings_of(predict(pb_fit(formula, units, ...), means, pop_size = N))
    grep("within areas", found, value = TRUE)
  }
  expect_match(of(y ~ many(x, p) + (1 | g)), "^`x` varies")
  expect_length(of(y > 0 ~ s(x) + (1 | g), family = binomial), 1)
  expect_length(of(y ~ x + many(p, r) + (1 | g)), 0)
})

test_that("intervals after step() warn of the search", {
  chosen <- step(pb_fit(y ~ p + q + r, areas, D = D), trace = 0)
  is_search <- "pbsae_warning_search"
  expect_warning(boot <- pb_boot(chosen, B = 20, seed = 1), "many\\(\\)", class = is_search)
  expect_warning(pb_interval(unserialize(serialize(boot, NULL))), class = is_search)
  expect_warning(pb_test(chosen, B = 20, seed = 1), class = is_search)
  expect_warning(pb_coverage(chosen, intervals = "cox", runs = 2), class = is_search)
  for (fit in list(update(chosen, method = "ml"), update(chosen, ~ . + f), pb_fit(chosen))) {
    expect_warning(mspe_interval(fit), class = is_search)
  }
  expect_no_warning(mspe_interval(update(chosen, . ~ many(p:r))))
  expect_no_warning(mspe_interval(update(chosen, data = shrunk_areas(seed = 2))))
})

sized_areas <- function(C, seed = 1) {
  areas <- shrunk_areas(150, seed)
  withr::with_seed(seed + 1e4, {
    areas$theta <- areas$p + rnorm(150, sd = sqrt(0.05 + C / areas$N))
    transform(areas, y = theta + rnorm(150, sd = sqrt(D)), k = rbinom(150, n, plogis(theta)))
  })
}

test_that("small areas that stray further are told of sized()", {
  areas <- sized_areas(500)
  is_sized <- "pbsae_warning_sized"
  of <- function(formula, ...) suppressMessages(mspe_interval(formula, areas, area = g, ...))
  expect_warning(
    result <- of(y ~ p, D = D, pop_size = N, total = TRUE),
    "sized\\(1 \\| g, N",
    class = is_sized
  )
  expect_false(any(result$doubt %in% c("level", "precision", "terms")))
  expect_warning(of(cbind(k, n - k) ~ p, family = binomial, pop_size = N), class = is_sized)
  expect_warning(of(y ~ many(p, q), D = D, pop_size = N, total = TRUE), class = is_sized)
  units <- areas[rep(1:150, 4), ]
  units$y <- units$theta + withr::with_seed(1, rnorm(600, sd = 0.5))
  fit <- pb_fit(y ~ p + (1 | g), units)
  cells <- transform(areas[c(1:150, 1:150), ], N = N / 2)
  suppressMessages({
    expect_warning(mspe_interval(fit, newdata = areas, pop_size = N), class = is_sized)
    expect_warning(mspe_interval(fit, newdata = cells, by = g, pop_size = N), class = is_sized)
  })

  expect_no_warning(of(y ~ p + sized(1 | g, N), D = D, pop_size = N, total = TRUE))
  expect_no_warning(of(y ~ p, D = D))
  expect_no_warning(of(y ~ p, D = D, pop_size = N, by = f))
  expect_no_warning(of(y ~ p, D = D, pop_size = N, total = TRUE, method = "fh"))
})

test_that("the test of sizes holds its level, and ignores one outlier", {
  N <- exp(seq(4, 12, length.out = 100))
  precisions <- 1 / (1 + 100 / sqrt(N))
  p_values <- withr::with_seed(1, replicate(4000, score_tail(rnorm(100)^2, precisions, N, 0)))
  expect_lt(abs(mean(p_values < 0.05) - 0.05), 0.02)
  expect_lt(mean(p_values < size_level), 0.0075)
  areas <- sized_areas(0)
  areas$y[which.min(areas$N)] <- 10
  expect_no_warning(suppressMessages(mspe_interval(
    y ~ p,
    areas,
    D = D,
    pop_size = N,
    total = TRUE
  )))
})
