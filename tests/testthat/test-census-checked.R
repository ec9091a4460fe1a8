# The survey's check of a census's model.

# Each area's incomes fall into two clumps of its own, which no shared law of errors describes.
made_clumps <- function(n, m = 20, N = 1200, seed = 1) {
  units <- withr::with_seed(seed, {
    area <- rep(seq_len(m), each = N)
    share <- runif(m, 0.15, 0.85)[area]
    clump <- ((runif(m * N) < share) - share) / sqrt(share * (1 - share))
    x <- rnorm(m * N)
    z <- 3 + 0.1 * x + rnorm(m, sd = 0.15)[area] + 0.4 * clump + rnorm(m * N, sd = 0.1)
    data.frame(area, region = area %% 4, x, y = exp(z))
  })
  list(units = units, survey = units[rep(seq_len(N), m) <= n, ], census = units[1:3])
}
run <- function(made, ...) {
  on_census(made, transform = "log", threshold = 20, B = 200, ...)
}

test_that("what the model misses moves the estimates and lengthens the intervals", {
  scores <- rowMeans(sapply(1:by_effort(2, 5), function(seed) {
    made <- made_clumps(60, seed = seed)
    truth <- by_indicator(made$units, made$units$area, function(d) c(mean(d$y < 20), median(d$y)))
    sapply(c("empirical", "normal"), function(errors) {
      interval_scores(run(made, indicator = c("headcount", "median"), errors = errors), truth)
    })
  }))
  expect_gt(scores[1], 0.9)
  expect_lt(scores[3], 0.6)
  expect_lt(scores[2], 0.6 * scores[4])
})

test_that("as the samples grow, the estimates tend to the direct ones, for functions too", {
  indicator <- list("headcount", own = function(y) mean(y < 20))
  gaps <- sapply(c(30, 600), function(n) {
    made <- made_clumps(n, m = 12)
    gap <- function(...) {
      with(run(made, indicator = indicator, ...), tapply(abs(estimate - direct), indicator, mean))
    }
    gap() / gap(errors = "normal")
  })
  expect_lt(max(gaps[, 2]), 0.05)
  expect_gt(min(gaps[, 1] / gaps[, 2]), 3)
})

test_that("a region's estimate is the mean of its areas', by either route", {
  made <- made_clumps(40, N = 300)
  indicator <- c("mean", "headcount", "gap")
  boot <- run(made, verb = pb_boot, indicator = indicator)
  areas <- pb_interval(boot)
  means <- tapply(areas$estimate, list(areas$area %% 4, areas$indicator), mean)
  expected <- c(means[c("1", "2", "3", "0"), indicator])
  expect_equal(pb_interval(boot, by = region)$estimate, expected)
  expect_equal(run(made, by = region, indicator = indicator)$estimate, expected)
})

test_that("pb_diagnose() says how much was added to each indicator", {
  added <- function(made, ...) {
    boot <- run(made, verb = pb_boot, indicator = c("headcount", "gini"), ...)
    checks <- pb_diagnose(boot, B = 19)
    with(checks, setNames(statistic, check)[startsWith(check, "miss_")])
  }
  wrong <- made_clumps(100, m = 12)
  expect_named(added(wrong), c("miss_headcount", "miss_gini"))
  expect_gt(added(wrong)[["miss_headcount"]], 0.3)
  expect_lt(max(added(made_census(m = 30, N = 200, n = 30))), 0.05)
  expect_length(added(wrong, errors = "normal"), 0)
})
