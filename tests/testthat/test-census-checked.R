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
  # A survey cannot rule out small misses, which matter most to a Gini.
  true <- added(made_census(m = 30, N = 200, n = 30))
  expect_lt(true[["miss_headcount"]], 0.1)
  expect_lt(true[["miss_gini"]], added(wrong)[["miss_gini"]])
  expect_length(added(wrong, errors = "normal"), 0)
})

test_that("the engine follows the equations of the guide", {
  wrong <- made_clumps(40, m = 12, N = 200)
  # Some areas have no sample, and a low line puts headcounts at the end of their range.
  wrong$survey <- wrong$survey[wrong$survey$area > 2, ]
  indicator <- c("mean", "headcount", "gap", "median", "gini")
  for (made in list(wrong, made_census(n = c(0, 4, 8, 15)))) {
    boot <- on_census(made, verb = pb_boot, indicator = indicator, threshold = 11, B = 2000)
    plain <- plain_check(boot)
    found <- predictions(boot$fit, boot$targets)
    expect_close(found$estimate, plain$estimate, 1e-3, sqrt(plain$variance))
    expect_close(found$g1 - boot$targets$census$kept$variances, plain$variance, 0.01)
    # Each replicate has a draw of the miss. No mean is near the end of its range.
    result <- pb_interval(boot, indicator = "mean")
    is_mean <- seq_len(nrow(result))
    draws <- t(as.matrix(boot)[, is_mean]) * sqrt(found$g1[is_mean]) + result$estimate
    misses <- draws - model_draws(boot)[is_mean, ]
    scores <- (misses - plain$mean[is_mean]) / sqrt(plain$variance[is_mean])
    expect_between(rowMeans(scores) * sqrt(2000), -4, 4)
    expect_between((rowMeans(scores^2) - 1) / apply(scores^2, 1, sd) * sqrt(2000), -4, 4)
  }
})

test_that("a residual and its variances are those of the sampled units under the fit", {
  made <- made_census(m = 100, n = c(2, 3))
  made$survey$y <- log(made$survey$y)
  fit <- pb_fit(y ~ x + (1 | area), made$survey)
  boot <- pb_boot(fit, newdata = made$census, by = area, indicator = "mean", B = 40, seed = 1)
  evidence <- boot$targets$census$kept$evidence
  cells <- evidence$of_means$columns
  # For a mean with no transform, they have closed forms. Small samples keep W off its floor.
  variances <- pb_variances(fit)
  area <- factor(made$survey$area, unique(made$survey$area))
  n <- c(table(area))
  V <- variances[["residual"]] / n
  gamma <- variances[[1]] / (variances[[1]] + V)
  residuals <- tapply(made$survey$y - cbind(1, made$survey$x) %*% coef(fit), area, mean)
  expect_close(evidence$residuals[cells], c((1 - gamma) * residuals), 4, sqrt(2 * V / 256))
  expect_close(mean(evidence$spreads[cells]), variances[["residual"]], 0.05)
  expect_close(mean(evidence$noises[cells] / V), mean(pmax(1 - gamma, 0.3)), 0.1)
})

test_that("a region's se is the same from its areas as from the census", {
  made <- made_clumps(30, m = 60, N = 100)
  # Errors are skewed one way in a region, so its areas' misses are correlated.
  errors <- withr::with_seed(1, rexp(1800) - 1) * ifelse(made$survey$region == 1, 0.4, -0.4)
  made$survey$y <- exp(3 + 0.1 * made$survey$x + errors)
  arguments <- list(made, transform = "log", indicator = c("headcount", "gap"), threshold = 20)
  boot <- do.call(on_census, c(arguments, verb = pb_boot, B = 2000))
  regions <- do.call(on_census, c(arguments, verb = pb_boot, by = "region", B = 2000))
  # Two root mean squares of 2,000 draws differ by 2.2%.
  expect_close(pb_interval(boot, by = region)$se, pb_interval(regions)$se, 0.07)

  # The correlation by the method of moments, for the headcount's regions.
  plain <- plain_check(boot)[1:60, ]
  evidence <- boot$targets$census$kept$evidence
  at <- evidence$of_means$columns
  total <- function(values) c(tapply(values, factor(1:60 %% 4, c(1:3, 0)), sum))
  excess <- total(evidence$residuals[at] - plain$mean)^2 -
    total(pmax(evidence$noises[at] - plain$variance, 0))
  most <- total(sqrt(plain$variance))^2 - total(plain$variance)
  independent <- total(boot$targets$census$kept$variances[1:60] + plain$variance)
  expect_gt(max(pmin(excess, most) / independent), 0.5)
  expected <- sqrt(independent + pmax(pmin(excess, most), 0)) / 15
  expect_close(pb_compare(boot, by = region, intervals = "cox")$se[1:4], expected, 0.01)
})
