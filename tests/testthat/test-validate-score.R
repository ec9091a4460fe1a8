# What pb_validate() estimates, against formulas and known truths.

test_that("a linear estimator of a table gets Stein's exact error, and Satterthwaite's limits", {
  areas <- transform(made_areas(), area = id)
  fit <- pb_fit(y ~ x, areas, D = v, area = area)
  directs <- function(d) stats::setNames(d$y, d$area)
  models <- list(fit = fit, part = shrinker(directs, prior = 10), all = shrinker(directs, 1))
  found <- validate(models)
  each <- (0.6 * (areas$y - 10))^2 - 0.2 * areas$v
  expect_equal(found$model, c("fit", "part", "all", "direct"))
  expect_equal(found$rmse[2:4]^2, c(mean(each), mean(areas$v), mean(areas$v)))
  df <- 2 * 20 * mean(areas$v)^2 / stats::var(areas$v)
  limits <- mean(areas$v) * df / stats::qchisq(c(0.975, 0.025), df)
  expect_equal(c(found$rmse_lower[4], found$rmse_upper[4])^2, limits)
  expect_equal(found$claimed[2:4], c(NA, NA, sqrt(mean(areas$v))))

  poor <- pb_fit(y ~ 0 + x, areas, D = v, area = area)
  pair <- validate(list(poor = poor, part = shrinker(directs, 0.8, 10)))
  weights <- 1 / (areas$v + mean(areas$v))^2
  each <- (0.2 * (areas$y - 10))^2 + 0.6 * areas$v
  expect_equal(pair$weighted_rmse[2]^2, stats::weighted.mean(each, weights))
  skip_if_not_installed("survey")
  gaps <- survey::svydesign(~1, weights = weights, data = data.frame(gap = areas$v - each))
  gap <- survey::svymean(~gap, gaps)
  size <- sum(weights)^2 / sum(weights^2)
  t <- unname(coef(gap)) / (c(survey::SE(gap)) * sqrt(19 / 20 * size / (size - 1)))
  expect_equal(pair$p_worse[2:3], c(NA, stats::pt(t, size - 1, lower.tail = FALSE)))
})

test_that("counts get it with the unbiased variance of their family", {
  areas <- transform(made_counts(), area = id)
  rate <- with(areas, k / n)
  part <- shrinker(function(d) stats::setNames(d$k / d$n, d$area), prior = 0.5)
  error <- function(fit, ...) validate(list(fit = fit, part = part), ...)$rmse[2]^2
  shares <- pb_fit(cbind(k, n - k) ~ x, areas, family = binomial, area = area)
  variance <- rate * (1 - rate) / (areas$n - 1)
  expect_equal(error(shares), stein_error(rate, variance, prior = 0.5))
  finite <- variance * (1 - areas$n / areas$N)
  expect_equal(error(shares, pop_size = N), stein_error(rate, finite, prior = 0.5))
  events <- pb_fit(k ~ x + offset(log(n)), areas, family = poisson, area = area)
  expect_equal(error(events), stein_error(rate, rate / areas$n, prior = 0.5))

  areas <- transform(areas, n = n / 1.37, p = rate, k = NULL)
  part <- shrinker(function(d) stats::setNames(d$p, d$area), prior = 0.5)
  effective <- stein_error(rate, rate * (1 - rate) / (areas$n - 1), prior = 0.5)
  expect_equal(error(pb_fit(p ~ x, areas, n_eff = n, family = binomial, area = area)), effective)
  expect_equal(
    error(pb_fit(p ~ x, areas, n_eff = n, transform = "arcsine", area = area)),
    effective
  )
})

test_that("units and designs get it with the variance of their clusters' means", {
  skip_if_not_installed("survey")
  survey <- made_clusters()$survey
  means <- stats::aggregate(z ~ area + psu, survey, mean)
  direct <- c(tapply(means$z, means$area, mean))
  variance <- function(rows) c(tapply(rows$z, rows$area, function(z) stats::var(z) / length(z)))
  error <- function(fit, directs = weighted_means) {
    validate(list(fit = fit, part = shrinker(directs)), by = area)$rmse[2]^2
  }
  plain <- function(d) tapply(d$z, d$area, mean)
  expect_equal(error(pb_fit(z ~ (1 | area), survey), plain), stein_error(direct, variance(survey)))
  clustered <- stein_error(direct, variance(means))
  expect_equal(error(pb_fit(z ~ (1 | area / psu), survey), plain), clustered)
  design <- as_design(survey, strata = ~area)
  jackknife <- survey::as.svrepdesign(design, "JKn")
  for (own in list(design, as_design(survey), as_design(survey, ~ area + psu), jackknife)) {
    expect_equal(error(quietly(pb_fit(z ~ (1 | area), own))), clustered)
    expect_equal(error(quietly(pb_fit(z ~ 1, own, area = area))), clustered)
  }
})

test_that("clusters of unequal weight get a variance with no bias", {
  skip_if_not_installed("survey")
  withr::local_seed(1)
  units <- data.frame(area = rep(1:1500, each = 2), psu = 1:3000, w = c(10, 90), y = rnorm(3000))
  design <- as_design(units, strata = ~area)
  found <- validate(quietly(pb_fit(y ~ 1, design, area = area)))
  # The usual variance is a twelfth of this.
  expect_close(found$rmse[2]^2, 0.1^2 + 0.9^2, 3 * sqrt(2 / 1500))
})

test_that("in repeated samples, rmse is the true error of the whole sample's estimates", {
  draws <- list(
    table = function() {
      d <- data.frame(x = rnorm(60), v = c(0.5, 1, 2))
      d$truth <- d$x + 2 * (rexp(60) - 1) * 0.5
      list(pb_fit(y ~ x, transform(d, y = rnorm(60, truth, sqrt(v))), D = v), d$truth)
    },
    rare = function() {
      d <- data.frame(n = c(20, 40, 80), truth = stats::rbeta(60, 0.6, 15))
      d$k <- rbinom(60, d$n, d$truth)
      list(pb_fit(cbind(k, n - k) ~ 1, d, family = binomial), d$truth)
    },
    units = function() {
      truth <- rnorm(60)
      d <- data.frame(area = rep(1:60, rep(c(3, 6, 12), 20)))
      list(pb_fit(y ~ (1 | area), transform(d, y = truth[area] + 2 * rexp(nrow(d)) - 2)), truth)
    }
  )
  withr::local_seed(1)
  for (draw in draws) {
    runs <- replicate(by_effort(cran = 10, usual = 30, long = 300), {
      case <- quietly(draw())
      by <- if (has_units(case[[1]]$spec)) "area"
      result <- quietly(mspe_interval(
        case[[1]],
        by = !!by,
        type = "cox",
        method = case[[1]]$method
      ))
      c(quietly(pb_validate(case[[1]]))$rmse[1]^2, mean((result$estimate - case[[2]])^2))
    })
    gaps <- (runs[1, ] - runs[2, ]) / mean(runs[2, ])
    margin <- 3 * stats::sd(gaps) / sqrt(length(gaps))
    # A tenth less sample adds up to a ninth.
    expect_between(mean(gaps), -margin, 1 / 9 + margin)
  }
})

test_that("a model that trusts noisy variances is not flattered", {
  # A fixed prior makes the estimator's true error an integral over its variance's chi-square.
  trusting <- function(d) data.frame(area = d$area, estimate = d$y / (1 + d$v))
  error <- function(v) (1 + v^2) / (1 + v)^2 * 3 * stats::dchisq(3 * v, 3)
  withr::local_seed(1)
  d <- data.frame(area = 1:20000, y = rnorm(20000, sd = sqrt(2)), v = stats::rchisq(20000, 3) / 3)
  stated <- quietly(pb_fit(y ~ 1, d, D = estimated(v, df = 3, trend = ~1), area = area))
  found <- validate(list(stated = stated, trusting = trusting))
  expect_between(
    stats::integrate(error, 0, Inf)$value,
    found$rmse_lower[2]^2,
    found$rmse_upper[2]^2
  )
  expect_lt(found$p_worse[2], 0.001)
})

test_that("a plain D takes another fit's degrees of freedom, or is said to be taken as known", {
  areas <- transform(made_areas(), area = id)
  plain <- pb_fit(y ~ x, areas, D = v, area = area)
  stated <- quietly(pb_fit(y ~ x, areas, D = estimated(v, df = 3, trend = ~1), area = area))
  one <- validate(list(plain = plain, stated = stated))
  other <- validate(list(stated = stated, plain = plain))
  expect_equal(one$weighted_rmse, other$weighted_rmse[c(2, 1, 3)])
  says_known <- function(found) any(grepl("taken as known", validation_verdict(found)))
  expect_false(says_known(one))
  expect_true(says_known(validate(plain)))

  published <- transform(areas[20:1, ], se = round(sqrt(v), 3))
  rounded <- validate(list(old = pb_fit(y ~ x, published, D = se^2, area = area), new = stated))
  expect_close(rounded$rmse[1], one$rmse[1], 0.01)
  expect_false(says_known(rounded))
  smoothed <- pb_fit(y ~ x, areas, D = mean(v), area = area)
  expect_true(says_known(validate(list(stated = stated, smoothed = smoothed))))
})

test_that("a plain D takes no degrees of freedom from other areas in the same positions", {
  areas <- transform(made_areas(), v = 1, df = c(2, 50), code = paste0("a", id))
  stated <- function(...) quietly(pb_fit(y ~ x, areas, D = estimated(v, df = df, trend = ~1), ...))
  plain <- function(...) pb_fit(y ~ x, areas[20:1, ], D = v, ...)
  expect_refusal(validate(list(plain = plain(), stated = stated())), "validation", "differ")
  expect_refusal(
    validate(list(plain = plain(area = id), stated = stated(area = code))),
    "validation",
    "cannot be matched"
  )
})

test_that("a region with an area of one unit is counted as such", {
  areas <- transform(made_areas(), area = id, region = rep(1:5, 4), n = c(1, rep(5, 19)))
  fit <- quietly(pb_fit(y ~ x, areas, D = estimated(v, n), area = area))
  found <- validate(fit, by = region, pop_size = 100)
  expect_match(toString(validation_verdict(found)), "1 that include an area with only one unit")
})

test_that("an area that one model lacks changes no comparison", {
  skip_if_not_installed("survey")
  units <- made_labour()$people
  design <- survey::svydesign(~psu, weights = ~w, data = units)
  whole <- shrinker(function(d) weighted_means(d, "rent")^1.1)
  models <- list(
    fit = quietly(pb_fit(rent ~ 1, design, area = area)),
    whole = whole,
    part = function(d) whole(d)[-(1:5), ]
  )
  found <- validate(models)
  expect_equal(error_columns(found, "part"), error_columns(found, "whole"))
})

test_that("a search that overfits is charged for it", {
  withr::local_seed(1)
  d <- data.frame(area = 1:60, matrix(rnorm(60 * 40), 60), v = 1)
  d$y <- rnorm(60, sd = sqrt(1.2))
  search <- function(d) {
    strength <- abs(stats::cor(d[paste0("X", 1:40)], d$y))
    chosen <- stats::reformulate(rownames(strength)[order(-strength)[1:10]], "y")
    mspe_interval(chosen, d, D = v, area = area)
  }
  found <- validate(list(none = pb_fit(y ~ 1, d, D = v, area = area), search = search), splits = 30)
  expect_lt(found$p_worse[2], 0.05)
  expect_gt(found$rmse[2], found$claimed[2])
})

test_that("totals, averages and contrasts have their own direct variances", {
  areas <- transform(made_areas(24), area = rep(1:12, 2), year = rep(1:2, each = 12))
  fit <- pb_fit(y ~ x, areas, D = v, area = c(area, year))
  direct <- function(...) validate(fit, ...)$rmse[2]^2
  expect_equal(direct(pop_size = size, total = TRUE), mean(areas$size^2 * areas$v))
  shares <- areas$size / stats::ave(areas$size, areas$area, FUN = sum)
  expect_equal(direct(by = area, pop_size = size), sum(shares^2 * areas$v) / 12)
  expect_equal(direct(contrast = sequential ~ year), sum(areas$v) / 12)
  expect_equal(direct(benchmark = ~1, pop_size = size), mean(areas$v))
  expect_refusal(validate(fit, contrast = "pairwise"), "unsupported", "contrasts")

  V <- sqrt(outer(areas$v, areas$v)) * (0.3 * diag(24) + 0.7 * outer(areas$area, areas$area, "=="))
  fit <- pb_fit(y ~ x, areas, D = V, area = c(area, year))
  change <- cbind(-diag(12), diag(12))
  expect_equal(direct(contrast = sequential ~ year), mean(diag(change %*% V %*% t(change))))
  # Last year's estimate follows this year's error by their covariance.
  lagged <- function(d) transform(d[c("area", "year")], estimate = d$y[c(13:24, 1:12)])
  found <- validate(list(fit = fit, lagged = lagged), splits = 200)
  exact <- mean(diff(areas$y, 12)^2) - mean(areas$v) + 2 * mean(diag(V[1:12, 13:24]))
  expect_close(found$rmse[2]^2, exact, 0.05)
})

test_that("indicators that are means are scored against their weighted sample means", {
  made <- made_census()
  fit <- pb_fit(y ~ x + (1 | area), made$survey, transform = "log")
  on_indicators <- function(indicator, ...) {
    validate(fit, newdata = made$census, by = area, indicator = indicator, threshold = 14, ...)
  }
  found <- on_indicators(c("mean", "headcount", "gap", "severity"))
  values <- with(made$survey, list(y, y < 14, pmax(1 - y / 14, 0), pmax(1 - y / 14, 0)^2))
  variance <- function(x) stats::var(x) * (1 / length(x) - 1 / 60)
  expected <- sapply(values, function(x) mean(tapply(x, made$survey$area, variance)))
  expect_equal(found$indicator, rep(c("mean", "headcount", "gap", "severity"), each = 2))
  expect_equal(found$rmse[found$model == "direct"]^2, expected)
  expect_equal(on_indicators("gap")$rmse, found$rmse[5:6])
  expect_refusal(on_indicators(c("mean", "gini")), "unsupported", "gini")

  arguments <- list(newdata = made$census, by = "area", indicator = "gap", threshold = 14)
  arguments$pop_weights <- "people"
  request <- lapply(arguments, function(x) {
    if (identical(x, "gap") || is.list(x)) x else rlang::quo(!!x)
  })
  expect_equal(
    c(quietly(sample_of(fit, request, NULL))$direct),
    quietly(do.call(mspe_interval, c(list(fit, type = "cox"), arguments)))$direct
  )
})
