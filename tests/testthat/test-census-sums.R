made <- made_census(m = 8, n = c(12, 20, 0, 15))
indicators <- c("headcount", "mean", "gini")
boot <- on_census(made, verb = pb_boot, indicator = indicators, B = 999)
intervals <- pb_interval(boot)
draws <- sweep(as.matrix(boot, "error"), 2, intervals$estimate, "+")

test_that("a pb_boot gives the one call's result, and keeps no census", {
  expect_identical(intervals, on_census(made, indicator = indicators, B = 999))
  empirical <- pb_interval(boot, level = 0.8, quantiles = "empirical")
  expect_equal(empirical$upper, unname(apply(draws, 2, quantile, 0.9, type = 6)))
  expect_equal(tidy(boot)$bagged, unname(colMeans(draws)))
  expect_equal(unique(pb_compare(boot)$type), c("equal_tailed", "mspe", "cox", "direct"))
  expect_equal(pb_interval(boot, indicator = "gini")$upper, intervals$upper[17:24])

  size <- function(N, is_linked) {
    made <- made_census(m = 4, N = N, n = 10)
    data <- if (is_linked) made$linked else made$survey
    boot <- pb_boot(
      y ~ x + (1 | area),
      data,
      newdata = if (!is_linked) made$census,
      by = area,
      indicator = "gini",
      B = 8
    )
    expect_equal(nrow(pb_interval(unserialize(serialize(boot, NULL)))), 4)
    length(serialize(boot, NULL))
  }
  for (is_linked in c(FALSE, TRUE)) {
    expect_lt(size(2000, is_linked), 1.01 * size(50, is_linked))
  }
})

test_that("what needs the census asks for it, and then keeps the other arguments", {
  refused <- function(...) expect_refusal(pb_interval(boot, ...), "argument", "census again")
  refused(threshold = 10)
  refused(indicator = "gap")
  refused(by = region)
  refused(by = sex, indicator = "mean")
  expect_refusal(mspe_interval(boot, method = "reml"), "argument", "census again")
  expect_refusal(pb_coverage(boot), "argument", "census again")
  expect_identical(
    pb_interval(boot, newdata = made$census, by = sex),
    on_census(made, indicator = indicators, by = sex, B = 999)
  )
  plain <- pb_boot(
    y ~ x + (1 | area),
    made$survey,
    newdata = made$census,
    by = area,
    B = 100,
    seed = 1
  )
  expect_identical(
    pb_interval(plain, indicator = "gini"),
    on_census(made, indicator = "gini", transform = "none")
  )
})

test_that("larger groups and contrasts are sums of the same draws, within each indicator", {
  limit <- function(values) unname(quantile(values, 0.975, type = 6))
  # With empirical errors, a region's areas would have their misses drawn together.
  normal <- on_census(made, verb = pb_boot, indicator = "mean", errors = "normal")
  regions <- pb_interval(normal, by = region, quantiles = "empirical")
  expect_equal(regions$upper[2], limit(colMeans(model_draws(normal)[5:8, ])))
  differences <- pb_interval(boot, contrast = c(a02 = 1, a01 = -1), quantiles = "empirical")
  expect_identical(differences$indicator, indicators)
  expect_equal(
    differences$upper,
    apply(draws[, c(2, 10, 18)] - draws[, c(1, 9, 17)], 2, limit),
    ignore_attr = TRUE
  )
  expect_equal(nrow(pb_interval(boot, contrast = "pairwise")), 3 * choose(8, 2))
})

test_that("ranks are within each indicator, and tests invert the intervals", {
  made$survey$y <- made$survey$y * ifelse(made$survey$area == "a01", 3, 1)
  boot <- on_census(made, verb = pb_boot, indicator = indicators, B = 999)
  intervals <- pb_interval(boot)
  ranks <- pb_rank(boot)
  expect_equal(ranks$rank, ave(intervals$estimate, intervals$indicator, FUN = rank))
  pairs <- pb_interval(boot, contrast = "pairwise", simultaneous = TRUE)
  sure <- sum(pairs$lower > 0 | pairs$upper < 0)
  expect_gt(sure, 0)
  # An area's set leaves out the ranks of those that are surely below it, or surely above.
  sides <- do.call(rbind, strsplit(pairs$contrast, " - "))
  count <- function(first, second) {
    beyond <- c(
      paste(sides[, 1], pairs$indicator)[first],
      paste(sides[, 2], pairs$indicator)[second]
    )
    as.vector(table(factor(beyond, paste(ranks$area, ranks$indicator))))
  }
  expect_equal(ranks$rank_lower, 1 + count(pairs$lower > 0, pairs$upper < 0))
  expect_equal(ranks$rank_upper, 8 - count(pairs$upper < 0, pairs$lower > 0))
  expect_close(pb_test(boot, null = intervals$upper)$p.value[-1], rep(0.05, 23), 1e-6)
})

test_that("benchmarks are met by the indicators that add up", {
  expect_message(inside <- pb_interval(boot, benchmark = ~region), "\"gini\" does not add up")
  sampled <- inside[!is.na(inside$direct) & inside$indicator != "gini", ]
  group <- paste(sampled$indicator, sampled$area < "a05")
  expect_equal(rowsum(sampled$estimate, group), rowsum(sampled$direct, group))
  expect_equal(inside$upper[17:24], intervals$upper[17:24])

  figures <- data.frame(indicator = c("mean", "headcount"), value = c(24, 0.3))
  outside <- quietly(pb_interval(boot, benchmark = figures))
  expect_equal(colMeans(matrix(outside$estimate, 8))[1:2], c(0.3, 24))
  expect_between(limits(outside[1:8, ]), 0, 1)
  expect_lt(mean(half_width(outside)[9:16] / half_width(intervals)[9:16]), 1)
  one_call <- on_census(made, indicator = "headcount", benchmark = 0.3, B = 999)
  expect_equal(limits(one_call), limits(outside[1:8, ]))

  expect_refusal(pb_interval(boot, benchmark = 0.3), "benchmark", "column `indicator`")
  expect_refusal(pb_interval(boot, indicator = "gini", benchmark = ~1), "unsupported", "gini")
  expect_refusal(quietly(pb_interval(boot, benchmark = ~sex)), "benchmark", "same throughout")
})

test_that("a linked sample's direct errors are those of a finite population", {
  made <- made_census(m = 6, N = 40, n = c(40, 10, 20))
  run <- function(verb, ...) {
    quietly(verb(y ~ x + (1 | area), made$linked, pop_size = 1, B = 20, seed = 1, ...))
  }
  boot <- run(pb_boot, by = area, indicator = c("mean", "gini"))
  result <- pb_interval(boot)
  expect_equal(result$direct_se[1:6], run(pb_interval, by = area)$direct_se)
  expect_identical(result$direct_se == 0, rep(c(TRUE, FALSE, FALSE), 4))
  expect_equal(
    pb_interval(boot, indicator = "mean", by = region)$direct_se,
    run(pb_interval, by = region)$direct_se
  )
})
