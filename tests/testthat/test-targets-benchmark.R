areas <- made_counts()
areas$k[24] <- areas$y[24] <- NA
figures <- data.frame(region = c("west", "north", "south"), value = c(0.22, 0.2, 0.33))
means_of <- function(values, rows = TRUE, table = areas) {
  c(
    rowsum((values * table$N)[rows], table$region[rows]) / rowsum(table$N[rows], table$region[rows])
  )
}
linear <- function(..., data = areas, verb = pb_interval) {
  verb(y ~ x, data, D = v, area = id, pop_size = N, ...)
}

test_that("every model and scale meets its figures", {
  skip_if_not_installed("survey")
  units <- transform(areas[rep(1:23, each = 6), c("id", "x")], w = 1:6)
  units$y <- withr::with_seed(1, rep(areas$truth[1:23], each = 6) + rnorm(138, sd = 0.1))
  W <- line_neighbours(24)
  fits <- suppressWarnings(list(
    pb_fit(y ~ x, areas, v),
    pb_fit(y ~ x, areas, estimated(v, n, N)),
    pb_fit(y ~ x + sar(1 | g, W), transform(areas, g = 1:24), v),
    pb_fit(y ~ x, areas, v, transform = "log"),
    pb_fit(y ~ x, areas, v, transform = "logit"),
    pb_fit(k / n ~ x, areas, n_eff = n, transform = "arcsine"),
    pb_fit(count_formulas$binomial, areas, family = binomial),
    pb_fit(count_formulas$poisson, areas, family = poisson),
    pb_fit(y ~ x + (1 | id), units),
    pb_fit(y ~ x + (1 | id), survey::svydesign(~1, weights = ~w, data = units))
  ))
  for (fit in fits) {
    new <- if (nobs(fit) > 24) areas
    boot <- quietly(pb_boot(
      fit,
      newdata = new,
      pop_size = N,
      benchmark = ~region,
      B = 200,
      seed = 1
    ))
    inside <- pb_interval(boot)
    expect_close(means_of(inside$estimate, -24), means_of(inside$direct, -24), 1e-12)
    both <- quietly(pb_compare(boot, benchmark = figures, intervals = c("equal_tailed", "mspe")))
    expect_close(means_of(both$estimate[1:24]), c(0.2, 0.33, 0.22), 1e-12)
    expect_equal(both$estimate[1:24], both$estimate[25:48])
    expect_between(both$estimate, both$lower, both$upper)
    expect_close(mean(both$se[1:24] / both$se[25:48]), 1, 0.2)
    regions <- quietly(pb_interval(boot, benchmark = figures, by = region))
    expect_close(c(limits(regions), regions$se), c(rep(c(0.2, 0.33, 0.22), 2), 0, 0, 0), 1e-12, 1)
    one <- quietly(predict(fit, new, pop_size = N, benchmark = 0.26))
    expect_close(weighted.mean(one, areas$N), 0.26, 1e-12)
  }
})

test_that("gaps are shared by weight times variance, and direct ones among the sampled", {
  fit <- pb_fit(y ~ x, areas, v, area = id)
  cox <- mspe_interval(fit, type = "cox")
  shares <- (predict(fit, pop_size = N, benchmark = 0.26) - cox$estimate) / (areas$N * cox$se^2)
  expect_close(unname(shares), rep(shares[[1]], 24), 1e-8)
  expect_identical(predict(fit, pop_size = N, benchmark = ~1)[24], predict(fit)[24])
})

test_that("the intervals are those of a plain R bootstrap that benchmarks each replicate", {
  skip_on_cran()
  data <- made_counts(60, n = c(10, 20, 40))
  data$region <- rep(1:12, each = 5)
  data$v <- 0.16 / data$n
  boot <- pb_boot(y ~ x, data, v, method = "pr", beta = "ols", floor = 0.002, B = 20000, seed = 1)
  withr::local_seed(1)
  X <- cbind(1, data$x)
  hat <- X %*% solve(crossprod(X), t(X))
  truth <- matrix(rnorm(60 * 2e4, sd = sqrt(pb_variances(boot))), 60)
  Y <- truth + rnorm(60 * 2e4, sd = sqrt(data$v))
  A <- pmax(0.002, (colSums((Y - hat %*% Y)^2) - sum(data$v * (1 - diag(hat)))) / 58)
  shrink <- data$v / outer(data$v, A, "+")
  estimate <- Y - shrink * (Y - hat %*% Y)
  w <- data$N / ave(data$N, data$region, FUN = sum)
  by_area <- function(x) rowsum(w * x, data$region)[data$region, ]
  g1 <- data$v * (1 - shrink)
  outside <- data.frame(region = 1:12, value = c(rowsum(w * data$truth, data$region)))
  cases <- list(
    list(~region, by_area(Y)),
    list(outside, by_area(truth)),
    list(
      cbind(outside, variance = 4e-4),
      by_area(truth) + matrix(rnorm(24e4, sd = 0.02), 12)[data$region, ]
    )
  )
  sd <- mspe_interval(boot, type = "cox")$se
  for (case in cases) {
    moved <- estimate + w * g1 / by_area(w * g1) * (case[[2]] - by_area(estimate))
    expected <- sd * apply(abs(truth - moved) / sqrt(g1), 1, quantile, 0.95)
    ratios <- half_width(quietly(pb_interval(boot, pop_size = N, benchmark = case[[1]]))) / expected
    expect_close(mean(ratios), 1, 0.015)
    expect_between(ratios, 0.92, 1.08)
  }
})

test_that("benchmarked intervals cover, and exact figures shorten them", {
  skip_on_cran()
  data <- made_counts(30, n = c(20, 40, 80), sd = 0.7)
  runs <- by_effort(usual = 200, long = 400)
  for (fit in list(
    pb_fit(y ~ x, data, v),
    pb_fit(count_formulas$poisson, data, family = poisson)
  )) {
    run <- function(...) {
      summary(pb_coverage(fit, ..., intervals = "equal_tailed", runs = runs, B = 200, seed = 1))
    }
    studies <- rbind(run(pop_size = N, benchmark = ~region), run(pop_size = N, benchmark = figures))
    expect_between(studies$coverage, 0.94, 0.96)
    expect_lt(studies$length[2], 0.97 * run()$length)
  }
})

test_that("a pb_boot keeps its benchmark, and the rows' order changes nothing", {
  boot <- linear(benchmark = figures, B = 200, seed = 1, verb = pb_boot)
  expected <- linear(benchmark = figures, B = 200, seed = 1)
  expect_identical(pb_interval(unserialize(serialize(boot, NULL))), expected)
  expect_equal(tidy(boot)$estimate, expected$estimate)
  expect_close(means_of(tidy(boot)$bagged), c(0.2, 0.33, 0.22), 1e-12)
  expect_equal(pb_interval(boot, contrast = c("001" = 1))$upper, expected$upper[1])
  for (benchmark in list(figures, ~region)) {
    run <- function(data) linear(data = data, benchmark = benchmark, B = 200, seed = 1)
    expect_equal(run(areas[24:1, ]), run(areas)[24:1, ], tolerance = 1e-6)
  }
})

test_that("figures that cannot be used are refused, and a total is questioned", {
  refused <- function(benchmark, pattern, data = areas, kind = "benchmark") {
    expect_refusal(quietly(linear(data = data, benchmark = benchmark, B = 20)), kind, pattern)
  }
  refused(figures[-1, ], "missing the figure for \"west\"")
  refused(figures[c(1:3, 1), ], "more than one figure")
  refused(rbind(figures, list("east", 0.2)), "nothing to adjust.*\"east\"")
  refused(within(figures, value[1] <- NA), "missing or infinite")
  refused(cbind(figures, variance = -1), "`variance`")
  refused(within(figures, region[1] <- "West"), "case", kind = "codes")
  refused(figures["region"], "`value`", kind = "argument")
  refused(~state, "`state`.*lacks", kind = "argument")
  refused(c(1, 2), "one number", kind = "argument")
  refused(
    ~region,
    "nothing to adjust: no sampled.*\"west\"",
    within(areas, y[region == "west"] <- NA)
  )
  refused(
    figures,
    "nothing to adjust: the data fix.*\"north\"",
    within(areas, v[region == "north"] <- 0)
  )
  rates <- function(data, ...) pb_interval(count_formulas$binomial, data, family = binomial, ...)
  expect_refusal(rates(areas, benchmark = 21), "benchmark", "outside the estimates' range")
  zeros <- within(areas, k[region == "north"] <- 0)
  expect_refusal(rates(zeros, benchmark = ~region), "benchmark", "cannot be met.*\"north\"")
  expect_one_warning(linear(benchmark = 0.2 * sum(areas$N), B = 20), "far outside.*total")
  expect_silent(linear(benchmark = figures, B = 200, seed = 1))
})
