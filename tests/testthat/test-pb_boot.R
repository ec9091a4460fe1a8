areas <- made_areas()
panel <- made_panel()
boots <- list(
  pb_boot(y ~ x, areas, D = v, area = id, B = 2000, seed = 1),
  pb_boot(y ~ x + (x | g), panel, newdata = data.frame(g = 1:12, x = 1), B = 2000, seed = 1)
)

test_that("a pb_boot gives what the direct call gives", {
  expect_identical(
    pb_interval(boots[[1]], level = 0.8),
    pb_interval(y ~ x, areas, D = v, area = id, B = 2000, seed = 1, level = 0.8)
  )
  new <- data.frame(g = 40, x = 0)
  expect_identical(
    pb_interval(boots[[2]], newdata = new),
    pb_interval(boots[[2]]$fit, newdata = new, B = 2000, seed = 1)
  )
  expect_refusal(pb_interval(boots[[1]], B = 10), "argument", "`B` cannot be given")
})

test_that("quantiles, draws and intervals describe one distribution", {
  for (boot in boots) {
    interval <- pb_interval(boot, level = 0.9)
    expect_equal(
      as.vector(quantile(boot, c(0.05, 0.5, 0.95))),
      c(interval$lower, interval$estimate, interval$upper)
    )
    cutoff <- half_width(interval) / mspe_interval(boot, type = "cox")$se
    expect_between(mean(t(abs(as.matrix(boot))) < cutoff), 0.89, 0.91)
    expect_close(colMeans(as.matrix(boot, what = "error")^2), tidy(boot)$mspe, 0.13)
    expect_equal(interval$se^2, tidy(boot)$mspe_corrected)
  }
})

test_that("the corrected MSPE's distance from the analytic one is of a higher order", {
  skip_on_cran()
  gaps <- sapply(c(60, 240), function(m) {
    boot <- pb_boot(y ~ x, made_areas(m), D = v, method = "ml", B = 100000, seed = 1)
    ratios <- tidy(boot)[c("mspe", "mspe_corrected")] / mspe_interval(boot)$se^2
    sapply(abs(ratios - 1), max)
  })
  # Four times the areas divide an error of order 1/m by 4, and one of order 1/m^2 by 16.
  expect_between(gaps["mspe", 1] / gaps["mspe", 2], 3, 6)
  expect_gt(gaps["mspe_corrected", 1] / gaps["mspe_corrected", 2], 8)
  expect_lt(gaps["mspe_corrected", 1], gaps["mspe", 1] / 5)
})

test_that("the bagged predictor averages the refits, and the corrected MSPE stays positive", {
  many <- made_areas(60)
  boot <- pb_boot(y ~ x, many, D = v, method = "ml", B = 800, seed = 1)
  table <- tidy(boot)
  A <- replicate_values(boot)[, 1]
  fixed <- drop(cbind(1, many$x) %*% coef(boot$fit))
  expect_equal(table$bagged, fixed + colMeans(A / outer(A, many$v, "+")) * (many$y - fixed))
  flat <- tidy(despite_survey(pb_boot(
    y ~ 1,
    transform(areas[1:5, ], y = 0.01 * x),
    D = v,
    seed = 1
  )))
  expect_true(all(flat$mspe_corrected > 0))
})

test_that("the general path bags as the dense formula does", {
  family <- dense_families(panel)$crossed
  boot <- pb_boot(fit_family(family, panel), B = 11, seed = 1)
  fixed <- drop(cbind(1, panel$x) %*% coef(boot$fit))
  each <- sapply(0:10, function(b) {
    psi <- stats::setNames(replicate_values(boot)[b + 1, ], names(pb_variances(boot)))
    family$signal(psi) %*% solve(family$signal(psi) + family$errors(psi), panel$y - fixed)
  })
  expect_equal(tidy(boot)$bagged, fixed + rowMeans(each))
})

test_that("a simultaneous region holds the stated share of draws, with equal margins", {
  for (boot in boots) {
    region <- pb_interval(boot, simultaneous = TRUE)
    cutoff <- half_width(region) / mspe_interval(boot, type = "cox")$se
    expect_between(mean(apply(t(abs(as.matrix(boot))) < cutoff, 2, all)), 0.947, 0.953)
    margins <- pb_test(boot, null = region$upper)$p.value
    expect_close(margins, rep(margins[1], nrow(region)), 1e-5)
  }
  one <- c(1, rep(0, 19))
  expect_equal(
    pb_interval(boots[[1]], contrast = one, simultaneous = TRUE),
    pb_interval(boots[[1]], contrast = one)
  )
  # Ten copies of one target are one target, which Bonferroni's bound would not notice.
  copies <- pb_interval(boots[[1]], contrast = matrix(one, 20, 10), simultaneous = TRUE)
  expect_close(half_width(copies)[1], half_width(pb_interval(boots[[1]]))[1], 0.08)
})

test_that("p-values agree with intervals and bounds", {
  for (boot in boots) {
    interval <- pb_interval(boot)
    p <- function(...) pb_test(boot, ...)$p.value
    expect_close(
      c(p(null = interval$lower), p(null = interval$upper)),
      rep(0.05, 2 * nrow(interval)),
      1e-5
    )
    bound <- quantile(boot, 0.1)[, 1]
    expect_close(p(null = bound, alternative = "greater"), rep(0.1, nrow(interval)), 1e-5)
    expect_close(p(null = rev(bound), alternative = "less"), rep(0.9, nrow(interval)), 1e-5)
    expect_equal(p(null = 10, adjust = "BH"), p.adjust(p(null = 10), "BH"))
    empirical <- pb_interval(boot, quantiles = "empirical")
    expect_close(
      p(null = empirical$upper, quantiles = "empirical"),
      rep(0.05, nrow(interval)),
      0.03
    )
  }
})

test_that("maxT rejects what the region excludes, and is the step-down share of the draws", {
  boot <- boots[[1]]
  region <- pb_interval(boot, simultaneous = TRUE)
  p <- function(null, adjust) pb_test(boot, null = null, adjust = adjust)$p.value
  expect_lte(p(replace(region$estimate, 3, region$upper[3] + 1e-4), "maxT")[3], 0.05)
  expect_gt(p(replace(region$estimate, 3, region$upper[3] - 1e-4), "maxT")[3], 0.05)
  # Running sums overlap so much that neither Holm's bound nor the marginal p-value is near.
  sums <- pb_boot(boot, contrast = outer(1:20, 15:20, "<="))
  interval <- pb_interval(sums)
  null <- interval$estimate + half_width(interval) * c(0.5, 1.1, 0.7, 0.9, 0.6, 0.8)
  marginal <- pb_test(sums, null = null)$p.value
  drawn <- apply(-abs(as.matrix(sums)), 2, rank) / 2000
  share <- function(t) {
    mean(apply(drawn[, marginal >= marginal[t], drop = FALSE], 1, min) <= marginal[t])
  }
  expect_close(pb_test(sums, null = null, adjust = "maxT")$p.value, sapply(1:6, share), 0.02, 1)
  expect_refusal(pb_test(boot, null = 1:3), "argument", "20 targets")
  expect_identical(
    pb_test(formula = y ~ x, data = areas, D = v, area = id, B = 2000, seed = 1),
    pb_test(boot)
  )
})

test_that("rank sets count the areas that are surely above and below", {
  ranks <- pb_rank(boots[[1]])
  pairs <- pb_interval(boots[[1]], contrast = "pairwise", simultaneous = TRUE)
  first <- substr(pairs$contrast, 1, 5)
  second <- substr(pairs$contrast, 9, 13)
  count <- function(ids) as.vector(table(factor(ids, areas$id)))
  expect_equal(ranks$rank_lower, 1 + count(c(first[pairs$lower > 0], second[pairs$upper < 0])))
  expect_equal(ranks$rank_upper, 20 - count(c(second[pairs$lower > 0], first[pairs$upper < 0])))
  expect_gt(max(ranks$rank_lower), 1)
  expect_equal(ranks$rank, rank(ranks$estimate))
  expect_equal(pb_rank(boots[[1]], decreasing = TRUE)$rank_lower, 21 - ranks$rank_upper)
})

test_that("the calibration grid agrees with a plain double bootstrap", {
  skip_on_cran()
  # Plain likelihoods on few groups, so that calibration has something to change.
  fits <- list(
    pb_fit(y ~ x, areas[1:10, ], D = v, method = "ml"),
    pb_fit(y ~ x + (1 | h), panel[1:20, ], method = "ml")
  )
  for (fit in fits) {
    boot <- quietly(pb_boot(fit, B = 16000, seed = 1))
    for (type in c("equal_tailed", "mspe")) {
      options <- interval_options(list(calibrate = 1))
      widths <- function(...) {
        engine <- new_engine(NULL)
        half_width(interval_tables(engine, boot, type, modifyList(options, list(...)))[[1]])
      }
      on_grid <- widths()
      expect_close(on_grid, widths(grid = FALSE), 0.006)
      expect_gt(max(abs(on_grid / widths(calibrate = 0) - 1)), 0.006)
    }
  }
})

test_that("the calibrated Cox and synthetic intervals are the bootstrap's own", {
  boot <- boots[[1]]
  calibrated <- function(type, rounds) {
    mspe_interval(boot$fit, type = type, calibrate = rounds, B = 2000, seed = 1)
  }
  expect_equal(limits(calibrated("cox", 1)), limits(pb_interval(boot)), tolerance = 1e-6)
  expect_equal(
    limits(calibrated("synthetic", 1)),
    limits(pb_interval(boot, type = "level2")),
    tolerance = 1e-6
  )
  expect_close(
    half_width(calibrated("cox", 2)),
    half_width(pb_interval(boot, calibrate = 1)),
    0.003
  )
})

test_that("a second round of calibration moves the bootstrap interval on", {
  skip_unless_long()
  # Two rounds of the Cox interval are one of the bootstrap's, and the grid is checked above. So
  # here the rounds must differ, and the second must gain coverage where the first falls short.
  covered <- sapply(1:2, function(rounds) {
    mean(
      pb_coverage(
        ~1,
        paper_design,
        D,
        truth = c(A = 0.25),
        intervals = "equal_tailed:reml",
        calibrate = rounds,
        runs = 400,
        B = 96,
        seed = 1
      )$coverage
    )
  })
  expect_gt(covered[2], covered[1])
  expect_lt(covered[2], 0.96)
})

test_that("calibration at a tiny floor is the plain double bootstrap's", {
  design <- withr::with_seed(5, transform(paper_design, y = rnorm(15, sd = sqrt(0.3 + D))))
  for (floor in c(1e-6, 1e-12, 0)) {
    boot <- quietly(pb_boot(y ~ 1, design, D, method = "reml", floor = floor, B = 2000, seed = 1))
    widths <- function(grid) {
      options <- modifyList(interval_options(list(calibrate = 1)), list(grid = grid))
      half_width(interval_tables(new_engine(NULL), boot, "mspe", options)[[1]])
    }
    expect_close(widths(TRUE), widths(FALSE), 0.01)
  }
})

test_that("general models calibrate once, as the one-way path does", {
  # Two half-weighted effects for each area are one effect, but take the general path.
  few <- areas[1:10, ]
  general <- pb_model(few$y, cbind(1, few$x), cbind(diag(10), diag(10)) / sqrt(2), R = few$v)
  widths <- function(model, rounds, seed) {
    boot <- quietly(pb_boot(model, method = "ml", floor = 0.3, B = 4000, seed = seed))
    options <- modifyList(interval_options(list(calibrate = rounds)), list(grid = FALSE))
    half_width(interval_tables(new_engine(NULL), boot, "equal_tailed", options)[[1]])
  }
  # One seed's gain has a standard error of an eighth of its size.
  gain <- function(model) {
    mean(sapply(1:4, function(seed) widths(model, 1, seed) / widths(model, 0, seed))) - 1
  }
  expected <- gain(pb_fit(y ~ x, few, D = v))
  expect_gt(expected, 0.02)
  expect_close(gain(general), expected, 0.25)

  boot <- pb_boot(y ~ x + (1 | g) + (1 | h), panel, newdata = panel[1:3, ], B = 200, seed = 1)
  cox <- mspe_interval(boot, type = "cox", calibrate = 1)
  expect_equal(limits(cox), limits(pb_interval(boot)), tolerance = 1e-6)
  expect_refusal(pb_interval(boot, calibrate = 2), "unsupported", "one variance parameter")
})

test_that("an area-level `pop_size` is kept for the calls that use it", {
  areas <- made_areas()
  run <- function(...) pb_boot(y ~ x, areas, D = v, area = id, B = 50, seed = 1, ...)
  plain <- run()
  sized <- run(pop_size = size)
  expect_identical(pb_interval(sized), pb_interval(plain))
  for (own in list(list(by = "region"), list(total = TRUE), list(benchmark = ~1))) {
    expected <- rlang::inject(pb_interval(plain, pop_size = size, !!!own))
    expect_identical(rlang::inject(pb_interval(sized, !!!own)), expected)
  }
  expect_silent(pb_interval(sized, newdata = areas[c("id", "x")]))
  fewer <- expect_silent(pb_boot(sized, newdata = areas[1:5, ]))
  expect_equal(pb_interval(fewer, total = TRUE)$direct, (areas$y * areas$size)[1:5])
  expect_refusal(pb_interval(plain, pop_size = size), "argument", "finite population")
})
