areas <- made_estimates()
smoothed <- function(fit) augment(fit)$.smoothed_variance

test_that("known variances give the plain result", {
  expected <- pb_interval(y ~ x, areas, D = v, seed = 1)
  expect_identical(pb_interval(y ~ x, areas, D = estimated(v, n, df = Inf), seed = 1), expected)
  expect_identical(pb_interval(y ~ x, areas, D = estimated(v, df = Inf), seed = 1), expected)
  mixed <- pb_fit(y ~ x, areas, D = estimated("v", "n", df = ifelse(x > 0, Inf, n - 1)))
  expect_identical(smoothed(mixed) == areas$v, areas$x > 0)
})

test_that("the trend is a gamma regression, and keeps the mean of skewed variances", {
  many <- made_estimates(4000, n = 6)
  many$v <- many$v * exp(0.7 * many$x)
  trend <- summary(pb_fit(y ~ x, many, D = estimated(v, n, trend = ~x)))$variances$trend
  model <- glm(v ~ x, Gamma("log"), many, control = list(epsilon = 1e-12))
  expect_close(trend, unname(fitted(model)), 1e-3)
  many$v <- withr::with_seed(1, rlnorm(4000, sdlog = 1.5))
  expect_close(mean(smoothed(pb_fit(y ~ x, many, D = estimated(v, n)))), mean(many$v), 0.03)
})

test_that("smoothing is nearer the true variances than the raw ones or their trend", {
  many <- made_estimates(2000)
  table <- summary(pb_fit(y ~ x, many, D = estimated(v, n)))$variances
  loss <- sapply(table[c("raw", "trend", "smoothed")], function(v) mean((v / many$true_v - 1)^2))
  expect_lt(loss[["smoothed"]], 0.8 * min(loss[1:2]))
  expect_identical(table$raw, many$v)
})

test_that("one unit, a zero or a missing variance gets the trend, and a full count a point", {
  areas$n[1] <- 1
  areas$v[1:4] <- c(NA, 0, NA, 1e-30)
  areas$N[5] <- areas$n[5]
  expect_silent(fit <- pb_fit(y ~ x, areas, D = estimated(v, n, N), area = id))
  table <- summary(fit)$variances
  expect_close(table$smoothed[1:4], table$trend[1:4], 0.1)
  result <- pb_interval(fit, seed = 1)
  expect_true(all(half_width(result)[1:4] > 0.5))
  expect_lt(half_width(result)[5], 0.01)
})

test_that("what a variance owes to a skewed sample's mean is taken out", {
  skewed <- withr::with_seed(1, {
    units <- matrix(rlnorm(8 * 500), 8)
    data.frame(y = colMeans(units), v = apply(units, 2, var) / 8, n = 8)
  })
  expect_gt(cor(skewed$y, skewed$v, method = "spearman"), 0.8)
  fit <- pb_fit(y ~ 1, skewed, D = estimated(v, n))
  expect_lt(abs(cor(skewed$y, smoothed(fit), method = "spearman")), 0.25)
  expect_close(unname(coef(fit)), exp(0.5), 0.05)
  expect_lt(coef(despite_survey(pb_fit(y ~ 1, skewed, D = v))), 0.8 * exp(0.5))
})

test_that("well-measured outlying variances stand, and the others have no link to lose", {
  # The first `count` areas have the variance `v`, and are `off` the regression.
  outlying <- function(seed, m = 70, n = 12, v = 25, off = 6, count = 1) {
    withr::local_seed(seed)
    rest <- m - count
    data <- data.frame(x = rnorm(m), n)
    data$y <- 10 + data$x + c(rep(off, count), rnorm(rest))
    data$v <- c(rep(v, count), rchisq(rest, n - 1) / (n - 1) * exp(rnorm(rest, 0, 0.3)))
    fit <- quietly(pb_fit(y ~ x, data, D = estimated(v, n)))
    kept <- smoothed(fit) / data$v
    # The next largest residuals would be the first to follow an outlier's link.
    beside <- count + order(-sign(off) * (data$y - data$x)[-seq_len(count)])[1:3]
    sqrt(c(kept[1], mean(kept[beside])))
  }
  cases <- list(
    list(),
    list(off = -6),
    list(off = 0),
    list(m = 400),
    list(m = 20, n = 25),
    list(v = 400, off = 20),
    list(count = 3),
    list(v = 1 / 25, n = 40)
  )
  for (case in cases) {
    ratios <- vapply(1:15, function(seed) do.call(outlying, c(seed, case)), numeric(2))
    expect_between(apply(ratios, 1, median), 0.85, 1.3)
    expect_gte(mean(ratios[1, ] > 0.65), 0.9)
  }
})

test_that("with 200 degrees of freedom, real differences in variance survive", {
  for (seed in 1:4) {
    many <- made_estimates(50, seed, n = 201)
    noise <- (many$y - many$truth) / sqrt(many$true_v)
    for (true_v in list(10^seq(-1, 1, length.out = 50), exp(many$truth - 10))) {
      data <- data.frame(many[c("x", "n")], D = true_v, v = true_v * many$v / many$true_v)
      data$y <- many$truth + noise * sqrt(true_v)
      width <- function(...) half_width(pb_interval(y ~ x, data, ..., seed = 1))
      expect_lt(mean(abs(width(estimated(v, n)) / width(D) - 1)), 0.06)
    }
  }
})

test_that("units, the rows' order and threads change nothing", {
  rows <- withr::with_seed(1, sample(40))
  for (D in alist(estimated(v, n), estimated(v, n, N))) {
    run <- function(data, ...) pb_interval(y ~ x, data, D = !!D, B = 100, seed = 1, ...)
    plain <- run(areas, threads = 1)
    expect_identical(run(areas, threads = 2), plain)
    moved <- run(transform(areas, y = 1e6 * y - 3e9, v = 1e12 * v, x = x / 1e6))
    expect_close((limits(moved) + 3e9) / 1e6, limits(plain), 1e-5, half_width(plain))
    expect_close(limits(run(areas[rows, ])), limits(plain[rows, ]), 1e-6, half_width(plain[rows, ]))
  }
})

test_that("with N the model is the dense one, and its quick refits are the general path's", {
  areas$y[3] <- NA
  fit <- pb_fit(y ~ x, areas, D = estimated(v, n, N), area = id)
  psi <- pb_variances(fit)
  expect_named(psi, c("A", "C"))
  dense <- dense_blup(
    areas$y,
    cbind(1, areas$x),
    diag(psi[1] + psi[2] / areas$N),
    diag(smoothed(fit))
  )
  expect_close(unname(fitted(fit)), dense$mean, 1e-6)

  sampled <- transform(areas[-3, ], u = 1 / sqrt(N))
  for (method in c("adj_reml", "ml")) {
    boot <- function(...) quietly(pb_boot(..., method = method, B = 4000, seed = 1))
    quick <- boot(y ~ x, sampled, D = estimated(true_v, n, N, df = Inf))
    general <- boot(y ~ x + (1 | id) + (0 + u | id), sampled, D = true_v)
    expect_close(unname(pb_variances(quick)), unname(pb_variances(general)), 1e-5)
    spread <- apply(replicate_values(general), 2, sd)
    expect_close(
      colMeans(replicate_values(quick)),
      colMeans(replicate_values(general)),
      4,
      spread * sqrt(2 / 4000)
    )
    expect_close(half_width(pb_interval(quick)), half_width(pb_interval(general)), 0.03)
  }
})

test_that("the bootstrap is that of plain R, drawing each replicate's true variances", {
  few <- made_estimates(12, n = 3)
  fit <- pb_fit(y ~ x, few, D = estimated(v, n), method = "pr", beta = "ols", floor = 0.3)
  D <- smoothed(fit)
  uncertainty <- fit$spec$sampling$estimated$uncertainty
  X <- cbind(1, few$x)
  hat <- X %*% solve(crossprod(X), t(X))
  withr::local_seed(1)
  draws <- function(rows) matrix(rnorm(rows * 1e5), rows)
  log_factor <- with(uncertainty, {
    own * draws(12) + shared %*% draws(ncol(shared)) + (rowSums(shared^2) - own^2) / 2
  })
  signal <- sqrt(pb_variances(fit)) * draws(12)
  Y <- signal + sqrt(D * exp(log_factor)) * draws(12)
  A <- pmax(0.3, (colSums((Y - hat %*% Y)^2) - sum(D * (1 - diag(hat)))) / 10)
  shrink <- D / outer(D, A, "+")
  error <- signal - Y + shrink * (Y - hat %*% Y)
  cutoff <- apply(abs(error) / sqrt(D * (1 - shrink)), 1, quantile, 0.95)
  boot <- pb_boot(fit, B = 50000, seed = 1)
  drawn <- half_width(pb_interval(boot, quantiles = "empirical"))
  expect_close(drawn, cutoff * mspe_interval(boot, type = "cox")$se, 0.02)
  expect_close(colMeans(as.matrix(boot, "error")^2), rowMeans(error^2), 0.03)
  # The smooth law takes g2 at the smoothed variances. This is the cost that the manual states.
  expect_between(mean(half_width(pb_interval(boot)) / drawn), 0.98, 1)
})

test_that("smooth and drawn laws agree for areas, new areas and contrasts", {
  new <- rbind(areas[1:3, ], transform(areas[1, ], id = "new", N = 9))
  for (D in alist(estimated(v, n), estimated(v, n, N))) {
    contrast <- cbind(diag(4), c(1, -1, 0, 0), 1)
    boot <- pb_boot(
      y ~ x,
      areas,
      !!D,
      area = id,
      newdata = new,
      contrast = contrast,
      B = 40000,
      seed = 1
    )
    expect_close(colMeans(as.matrix(boot, "error")^2), tidy(boot)$mspe, 0.035)
    for (type in c("equal_tailed", "level2")) {
      drawn <- pb_interval(boot, type = type, quantiles = "empirical")
      expect_close(half_width(drawn), half_width(pb_interval(boot, type = type)), 0.02)
    }
  }
})

test_that("N can come from the covariates, and new areas need theirs", {
  holed <- within(areas, y[38:40] <- NA)
  expected <- mspe_interval(y ~ x, holed, D = estimated(v, n, N), area = id)
  run <- function(data, ...) mspe_interval(y ~ x, data, D = estimated(v, n, N), area = id, ...)
  joined <- run(areas[1:37, c("id", "y", "v", "n")], covariates = areas[c("id", "x", "N")])
  expect_equal(joined, expected)
  expect_equal(run(areas[1:37, ], newdata = areas), expected, tolerance = 1e-6)
  expect_equal(run(holed, newdata = areas[c("id", "x")]), expected)
  expect_refusal(run(areas[1:37, ], newdata = areas[c("id", "x")]), "data", "`N`.*\"038\"")
})

test_that("every area-level model and transform takes estimated variances", {
  panel <- transform(made_panel(), n = 3 + t, N = 20 * g, y = plogis(y / 5 - 1), v = v / 400)
  panel$v[2] <- NA
  W <- line_neighbours(10)
  formulas <- c(y ~ x + sar(1 | g, W), y ~ ar1(0 + t | g), y ~ x + (1 | g) + (1 | h))
  for (formula in formulas) {
    fit <- quietly(pb_fit(formula, panel, D = estimated(v, n)))
    plain <- quietly(pb_fit(formula, panel, D = smoothed(fit)))
    intervals <- function(fit) despite_survey(pb_interval(fit, B = 40, seed = 1))
    expect_equal(intervals(fit), intervals(plain))
    sized <- quietly(pb_fit(formula, panel, D = estimated(v, n, N)))
    expect_named(pb_variances(sized), c(names(pb_variances(fit)), "C"))
    study <- quietly(pb_coverage(sized, runs = 60, B = 40, intervals = "equal_tailed", seed = 1))
    expect_between(mean(study$coverage), 0.92, 0.98)
    own <- pb_interval(sized, B = 200, seed = 1)
    expect_close(mean(study$length), mean(own$upper - own$lower), 0.2)
  }
  for (name in c("log", "logit", "arcsine")) {
    by_hand <- transform(
      panel,
      y = transforms[[name]]$forward(y),
      v = v * transforms[[name]]$slope(y)^2
    )
    run <- function(...) limits(pb_interval(y ~ x, ..., D = estimated(v, n, N), B = 40, seed = 1))
    expect_equal(run(panel, transform = name), transforms[[name]]$back(run(by_hand)))
  }
  panel[1, c("y", "v")] <- 0
  fit <- pb_fit(y ~ x, panel, estimated(v, n), transform = "arcsine")
  table <- summary(fit)$variances
  expect_close(table$smoothed[1], table$trend[1], 0.1)
  expect_gt(pb_interval(fit, seed = 1)$upper[1], 0)
})

test_that("bad sizes and too few variances are refused", {
  fit <- function(data, D = estimated(v, n, N)) pb_fit(y ~ x, data, D = {{ D }}, area = id)
  expect_refusal(fit(within(areas, N[2] <- 1)), "data", "above `N` in area \"002\"")
  expect_refusal(fit(within(areas, N[2] <- NA)), "data", "`N` is missing")
  for (bad in c(2.5, -3, Inf)) {
    expect_refusal(fit(within(areas, n[3] <- bad)), "data", "not a whole number.*\"003\"")
  }
  expect_refusal(fit(within(areas, n[3] <- 0)), "data", "0 or missing")
  expect_refusal(fit(within(areas, v[3] <- -1)), "data", "negative")
  expect_refusal(fit(areas, estimated(v, n, df = -1)), "data", "`df` is negative")
  expect_refusal(fit(within(areas, v[-(1:3)] <- NA)), "unidentifiable", "3 have.*needs 4")
  expect_refusal(fit(within(areas, v <- 0)), "unidentifiable", "Too few")
  expect_refusal(fit(within(areas, n <- 1)), "unidentifiable", "Too few")
  expect_refusal(fit(areas, estimated(v)), "argument", "`n` or `df`")
  expect_refusal(fit(areas, estimated(v, n, size = N)), "argument", "takes")
  expect_refusal(fit(areas, estimated(v, n, trend = x)), "argument", "trend")
  expect_refusal(pb_coverage(fit(areas), conditional = TRUE), "unsupported", "estimated")
})

test_that("unsafe plain variances are pointed to estimated()", {
  areas$se <- replace(sqrt(areas$v), 2, 0)
  expect_one_warning(pb_fit(y ~ x, areas, D = se^2), "D = estimated\\(se\\^2, n\\)")
  expect_refusal(pb_fit(y ~ x, within(areas, v[2] <- NA), D = v), "data", "estimated\\(v, n\\)")
})

test_that("the plot has the raw and the smoothed variances against n", {
  skip_if_not_installed("ggplot2")
  fit <- pb_fit(y ~ x, areas, D = estimated(v, n))
  drawn <- ggplot2::layer_data(ggplot2::autoplot(fit), 3)
  expect_equal(drawn[c("x", "y")], data.frame(x = areas$n, y = c(areas$v, smoothed(fit))))
  expect_output(print(summary(fit)), "Raw .*Smoothed ")
})

skip_on_cran()

test_that("pb_coverage() draws and smooths the variances as a loop over the verb does", {
  few <- made_estimates(15, n = 3)
  run <- function(verb, data, ...) quietly(verb(y ~ x, data, D = estimated(v, n), ...))
  study <- run(
    pb_coverage,
    few,
    true_D = true_v,
    truth = c(A = 2),
    intervals = "cox",
    runs = 8000,
    seed = 1
  )
  withr::local_seed(1)
  surveys <- by_effort(usual = 250, long = 500)
  loop <- replicate(surveys, {
    means <- rnorm(15, sd = sqrt(2))
    data <- transform(few, y = means + rnorm(15, sd = sqrt(true_v)), v = true_v * rchisq(15, 2) / 2)
    result <- run(mspe_interval, data, type = "cox")
    c(mean(abs(means - result$estimate) < half_width(result)), 2 * mean(half_width(result)))
  })
  expect_close(
    c(mean(study$coverage), mean(study$length)),
    rowMeans(loop),
    3.3,
    apply(loop, 1, sd) / sqrt(surveys)
  )
})

test_that("15 and 50 areas are covered when their variances are chi-squares", {
  for (m in c(15, 50)) {
    for (n in list(3, c(3, 5, 8, 13, 21))) {
      coverage <- sapply(1:8, function(seed) {
        mean(
          pb_coverage(
            ~x,
            made_estimates(m, seed, n),
            D = estimated(true_v, n),
            truth = c(A = 1),
            intervals = "equal_tailed",
            runs = 7500 / m,
            B = 96,
            seed = seed
          )$coverage
        )
      })
      expect_between(mean(coverage), 0.94, 0.965)
    }
  }
})

test_that("real populations are covered", {
  skip_if_not_installed("survey")
  harness <- test_path("../../data-raw", c("populations.R", "samples.R"))
  skip_if(!all(file.exists(harness)), "data-raw is only in the repository")
  for (file in harness) {
    source(file, local = TRUE)
  }
  populations <- c("schools", if (nzchar(Sys.getenv("PBSAE_REFERENCE_DIR"))) "earnings")
  withr::local_preserve_seed()
  for (make in mean_populations[populations]) {
    samples <- area_samples(make(), small)
    scores <- study(samples, function(d) pb_interval(y ~ x, d, estimated(v, n, N), B = 200), 60)
    raw <- study(samples, function(d) pb_interval(y ~ x, d, v, B = 200), 60)
    expect_between(scores[["coverage"]], 0.93, 0.97)
    expect_lt(scores[["score"]], 0.7 * raw[["score"]])
  }
})
