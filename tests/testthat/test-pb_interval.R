areas <- made_areas()
panel <- made_panel()
columns <- c("direct", "estimate", "se", "lower", "upper", "level", "type", "method", "mc_se")
columns <- c(columns, "cv_factor", "direct_se", "doubt")

test_that("results are tibbles with the documented columns, in the rows' order", {
  shuffled <- areas[c(5:20, 1:4), ]
  result <- pb_interval(y ~ x, shuffled, D = v, area = id, seed = 1)
  expect_s3_class(result, "tbl_df")
  expect_named(result, c("id", columns))
  expect_identical(result$id, shuffled$id)
  expect_identical(result$direct, shuffled$y)
  expect_named(mspe_interval(y ~ x, areas, D = v), c("row", columns))
  expect_named(mspe_interval(y ~ x + (1 | g) + (1 | h), panel), c("g", "h", columns))
  expect_true(all(is.na(mspe_interval(y ~ x, areas, D = v)$mc_se)))
})

test_that("results survive dplyr and write.csv()", {
  skip_if_not_installed("dplyr")
  result <- pb_compare(y ~ x, areas, D = v, area = id, seed = 1)
  expect_equal(dplyr::count(dplyr::filter(result, type != "cox"), type)$n, rep(20, 3))
  file <- withr::local_tempfile()
  write.csv(result, file, row.names = FALSE)
  expect_equal(read.csv(file)$upper, result$upper)
})

test_that("smooth limits are those of the paper's algorithm written out in R", {
  few <- made_areas(10)
  X <- cbind(1, few$x)
  # Prasad and Rao's estimator has a closed form, so 100,000 replicates are a few matrix products.
  predict_all <- function(Y) {
    hat <- X %*% solve(crossprod(X), t(X))
    A <- pmax(0.3, (colSums((Y - hat %*% Y)^2) - sum(few$v * (1 - diag(hat)))) / 8)
    shrink <- few$v / outer(few$v, A, "+")
    list(
      A = A,
      fixed = hat %*% Y,
      mean = Y - shrink * (Y - hat %*% Y),
      sd = sqrt(few$v * (1 - shrink))
    )
  }
  observed <- predict_all(cbind(few$y))
  withr::local_seed(1)
  signal <- drop(observed$fixed) + matrix(rnorm(1e6, sd = sqrt(observed$A)), 10)
  refits <- predict_all(signal + rnorm(1e6, sd = sqrt(few$v)))
  boot <- pb_boot(y ~ x, few, D = v, method = "pr", beta = "ols", floor = 0.3, B = 50000, seed = 1)
  cutoff <- function(pivots) apply(abs(pivots), 1, quantile, 0.95)
  # The reference's own standard error is about 0.5%.
  expect_close(
    half_width(pb_interval(boot)),
    drop(observed$sd) * cutoff((signal - refits$mean) / refits$sd),
    0.02
  )
  level2 <- pb_interval(boot, type = "level2")
  expect_close(
    half_width(level2),
    sqrt(observed$A) * cutoff((signal - refits$fixed) / rep(sqrt(refits$A), each = 10)),
    0.02
  )
  expect_close(level2$estimate, drop(observed$fixed), 1e-10)
  expect_close(tidy(boot)$mspe, rowMeans((signal - refits$mean)^2), 0.02)
})

test_that("one seed gives one result on any number of threads, and in a forked child", {
  for (family in dense_families(panel)[c("fay_herriot", "nested", "block", "space_time")]) {
    fit <- fit_family(family, panel)
    run <- function(threads) {
      pb_interval(fit, B = 300, seed = 3, threads = threads, simultaneous = TRUE)
    }
    expect_identical(run(2), run(1))
    if (identical(Sys.getenv("NOT_CRAN"), "true") && .Platform$OS.type == "unix") {
      expect_identical(run(7), run(1))
      expect_identical(parallel::mclapply(1:2, run, mc.cores = 2), list(run(1), run(1)))
    }
  }
})

test_that("processors without vector instructions give the same bits", {
  skip_if_not_installed("callr")
  run <- function(panel) {
    list(
      pbsae::pb_interval(y ~ x, panel, D = "v", B = 200, seed = 1, simultaneous = TRUE),
      pbsae::pb_interval(y ~ x + (x | g) + (1 | h), panel, B = 200, seed = 1),
      pbsae:::machine_facts()$vectorised
    )
  }
  plain <- callr::r(run, list(panel), env = c(callr::rcmd_safe_env(), PBSAE_SIMD = "off"))
  expect_false(plain[[3]])
  expect_identical(plain[1:2], run(panel)[1:2])
})

test_that("set.seed() works, and a given seed leaves R's generator alone", {
  run <- function(...) pb_interval(y ~ x, areas, D = v, B = 50, ...)
  expect_identical(withr::with_seed(1, run()), withr::with_seed(1, run()))
  withr::local_seed(1)
  expect_false(identical(limits(run()), limits(run())))
  before <- .Random.seed
  run(seed = 5)
  mspe_interval(y ~ x, areas, D = v)
  expect_identical(.Random.seed, before)
})

test_that("units, origins and the rows' order change nothing", {
  for (method in c("adj_reml", "reml")) {
    for (formula in c(y ~ x, y ~ x + (1 | g), y ~ x + (x | g), y ~ x + (1 | h) + ar1(0 + t | g))) {
      for (known in c(TRUE, if (length(all.vars(formula)) > 2) FALSE)) {
        run <- function(data) {
          quietly(pb_interval(formula, data, D = if (known) v, method = method, B = 100, seed = 1))
        }
        plain <- run(panel)
        moved <- run(transform(panel, y = 1e6 * y + 3e9, v = 1e12 * v, x = 1e9 * x))
        expect_close((limits(moved) - 3e9) / 1e6, limits(plain), 1e-5, half_width(plain))
        small <- run(transform(panel, y = 1e-7 * y, v = 1e-14 * v, x = 1e-9 * x))
        expect_close(limits(small) * 1e7, limits(plain), 1e-5, half_width(plain))
        rows <- withr::with_seed(1, sample(nrow(panel)))
        expect_close(
          limits(run(panel[rows, ])),
          limits(plain[rows, ]),
          1e-7,
          half_width(plain[rows, ])
        )
      }
    }
  }
})

test_that("the shortest interval is the equal-tailed one unless quantiles are empirical", {
  boot <- pb_boot(y ~ x, areas, D = v, B = 999, seed = 1)
  expect_identical(limits(pb_interval(boot, type = "shortest")), limits(pb_interval(boot)))
  sorted <- unname(apply(as.matrix(boot), 2, sort))
  cox <- mspe_interval(boot, type = "cox")
  empirical <- function(type) pb_interval(boot, type = type, quantiles = "empirical")
  expect_equal(empirical("equal_tailed")$lower, cox$estimate + cox$se * sorted[25, ])
  expect_equal(empirical("equal_tailed")$upper, cox$estimate + cox$se * sorted[975, ])
  expect_equal(
    2 * half_width(empirical("shortest")),
    cox$se * apply(sorted[951:999, ] - sorted[1:49, ], 2, min)
  )
})

test_that("an area with D = 0 gets its direct estimate as a point", {
  areas$v[c(2, 5)] <- 0
  for (method in variance_methods) {
    result <- quietly(pb_compare(
      y ~ x,
      areas,
      D = v,
      method = method,
      intervals = c("equal_tailed", "mspe", "cox", "direct"),
      seed = 1
    ))
    exact <- result$row %in% c(2, 5)
    expect_equal(result$estimate[exact], result$direct[exact])
    expect_true(all(half_width(result)[exact] == 0) && all(half_width(result)[!exact] > 0))
  }
})

test_that("a zero variance is allowed and reported, and bounded in the bootstrap", {
  flat <- transform(areas, y = x + 0.1 * sin(1:20))
  expect_message(
    fit <- despite_survey(pb_fit(y ~ x, flat, D = v, method = "reml")),
    class = "pbsae_message_boundary"
  )
  expect_identical(pb_variances(fit), c(A = 0))
  expect_warning(
    boot <- despite_survey(pb_boot(fit, seed = 1)),
    "in the fit",
    class = "pbsae_warning_floor"
  )
  capped <- pmax(flat$v, sort(flat$v)[3])
  expect_equal(pb_variances(boot), c(A = sqrt(2 / sum(capped^-2))))
  expect_gt(pb_variances(despite_survey(pb_fit(y ~ x, flat, D = v))), 0)
  expect_silent(floored <- despite_survey(pb_boot(fit, floor = 0.25, seed = 1)))
  expect_equal(min(replicate_values(floored)), 0.25)
})

test_that("a floor on a unit-level variance is in the data's units", {
  for (formula in c(y ~ x + (1 | g), y ~ x + (1 | g) + (1 | h))) {
    boot <- pb_boot(formula, panel, floor = 30, method = "reml", B = 80, seed = 1)
    expect_equal(pb_variances(boot)[["g"]], 30)
    expect_gte(min(replicate_values(boot)[, 1]), 30 * (1 - 1e-12))
  }
})

test_that("too few areas get no adjustment, and a message", {
  expect_message(fit <- pb_fit(y ~ x, areas[5:8, ], D = v), class = "pbsae_message_adjustment")
  expect_equal(
    pb_variances(fit),
    pb_variances(quietly(pb_fit(y ~ x, areas[5:8, ], D = v, method = "reml")))
  )
  expect_silent(pb_fit(y ~ x, areas[5:9, ], D = v))
  panel$third <- panel$t %% 3
  expect_message(pb_fit(y ~ x + (1 | g) + (1 | third), panel), "third")
})

test_that("pb_compare() stacks what the other verbs return", {
  compared <- pb_compare(
    y ~ x,
    areas,
    D = v,
    intervals = c("mspe:ml", "equal_tailed", "direct", "level2", "cox"),
    seed = 1
  )
  expect_identical(
    unique(paste(compared$type, compared$method)),
    c("mspe ml", "equal_tailed adj_reml", "direct NA", "level2 adj_reml", "cox reml")
  )
  expect_identical(compared$upper[1:20], mspe_interval(y ~ x, areas, D = v, method = "ml")$upper)
  expect_identical(compared$upper[21:40], pb_interval(y ~ x, areas, D = v, seed = 1)$upper)
  expect_equal(compared$upper[41:60], areas$y + qnorm(0.975) * sqrt(areas$v))
})

test_that("a fit keeps its own estimator unless told otherwise", {
  fit <- pb_fit(y ~ x, areas, D = v, method = "fh", floor = 0.1)
  expect_identical(
    pb_interval(fit, seed = 1),
    pb_interval(y ~ x, areas, D = v, method = "fh", floor = 0.1, seed = 1)
  )
  expect_identical(unique(mspe_interval(fit, method = "ml")$method), "ml")
  expect_refusal(pb_interval(fit, areas), "argument", "`data` cannot be given")
})

test_that("B = \"auto\" reaches its tolerance reproducibly, or warns at its cap", {
  run <- function(...) pb_interval(y ~ x, areas, D = v, seed = 1, ...)
  result <- run(B = "auto", mc_tolerance = 0.002)
  expect_lte(max(result$mc_se / half_width(result)), 0.002)
  expect_gt(attr(result, "B"), 200)
  expect_identical(run(B = "auto", mc_tolerance = 0.002, threads = 1), result)
  expect_identical(run(B = attr(result, "B")), result)
  expect_warning(capped <- run(B = "auto", B_max = 300), class = "pbsae_warning_precision")
  expect_identical(attr(capped, "B"), 300)
})

test_that("failed replicates are counted: a message, then a warning, then an error", {
  expect_silent(report_failures(0, 1000, "replicates"))
  expect_message(
    report_failures(10, 1000, "replicates"),
    "10 of 1000",
    class = "pbsae_message_replicates"
  )
  expect_warning(report_failures(11, 1000, "replicates"), class = "pbsae_warning_replicates")
  boot <- pb_boot(y ~ x, areas, D = v, B = 80, seed = 1)
  boot$records$failed[1:16] <- TRUE
  expect_refusal(pb_interval(boot), "convergence", "16 of 80")
})
