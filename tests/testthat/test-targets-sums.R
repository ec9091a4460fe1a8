areas <- made_counts()
models <- list(
  log = list(y ~ x, D = "v", transform = "log"),
  logit = list(y ~ x, D = quote(estimated(v, n)), transform = "logit"),
  arcsine = list(k / n ~ x, n_eff = "n", transform = "arcsine"),
  binomial = list(count_formulas$binomial, family = "binomial"),
  poisson = list(count_formulas$poisson, family = "poisson")
)
boots <- lapply(models, function(model) {
  quietly(do.call(pb_boot, c(model, list(data = areas, area = "id", B = 400, seed = 1))))
})

test_that("means and contrasts are those of the estimates on the original scale", {
  for (boot in boots) {
    own <- pb_interval(boot, by = id, pop_size = N)
    means <- pb_compare(
      boot,
      by = region,
      pop_size = N,
      intervals = c("equal_tailed", "mspe", "direct")
    )
    mean_of <- function(x) {
      c(tapply(x * areas$N, areas$region, sum) / tapply(areas$N, areas$region, sum))
    }
    expect_equal(
      means$estimate,
      unname(c(mean_of(own$estimate), mean_of(own$estimate), mean_of(own$direct)))
    )
    expect_close(means$se[1:3], means$se[4:6], 0.25)
    pairs <- pb_interval(
      boot,
      by = region,
      pop_size = N,
      contrast = "pairwise",
      simultaneous = TRUE
    )
    expect_equal(pairs$estimate, -c(combn(means$estimate[1:3], 2, diff)))
    tests <- pb_test(
      boot,
      by = region,
      pop_size = N,
      contrast = "pairwise",
      null = pairs$upper,
      adjust = "maxT"
    )
    expect_between(min(tests$p.value), 0.03, 0.07)
    ranks <- pb_rank(boot, by = region, pop_size = N)
    expect_equal(ranks$rank, rank(means$estimate[1:3]))
    expect_equal(sum(ranks$rank_lower - 1), sum(pairs$lower > 0 | pairs$upper < 0))
  }
})

test_that("a sum of one area has that area's own law", {
  for (model in models) {
    boot <- quietly(do.call(pb_boot, c(model, list(data = areas, B = 20000, seed = 1))))
    own <- pb_interval(boot)
    summed <- pb_interval(boot, by = id)
    expect_close(limits(summed), limits(own), 0.06, half_width(own))
    expect_close(summed$se, own$se, 1e-9)
  }
})

test_that("a census of units has the interval of its areas' populations", {
  skip_on_cran()
  areas$N <- areas$n + 40
  fit <- pb_fit(cbind(k, n - k) ~ x + (1 | id), areas, family = binomial)
  census <- transform(areas[rep(1:24, areas$N), c("id", "x")], one = 1)
  whole <- pb_interval(fit, pop_size = N, B = 4000, seed = 1)
  summed <- pb_interval(fit, newdata = census, by = id, pop_size = one, B = 4000, seed = 1)
  expect_equal(summed$estimate, whole$estimate)
  expect_close(mean(summed$se / whole$se), 1, 0.03)
})

test_that("near-linear transforms give the linear model's sums", {
  shifted <- transform(areas, y = y + 1000)
  run <- function(...) {
    pb_compare(y ~ x, shifted, v, ..., by = region, pop_size = N, B = 20000, seed = 1)
  }
  linear <- run()
  logged <- run(transform = "log")
  expect_close(half_width(logged)[-(1:3)], half_width(linear)[-(1:3)], 1e-3)
  expect_close(half_width(logged)[1:3], half_width(linear)[1:3], 0.04)
})

test_that("sums keep their bits on any threads, and refuse what they lack", {
  for (boot in boots[c("log", "binomial")]) {
    run <- function(...) pb_interval(boot, by = region, pop_size = N, benchmark = ~1, ...)
    expect_identical(run(threads = 2), run(threads = 1))
    expect_refusal(run(type = "level2"), "unsupported", "level2")
    expect_refusal(run(calibrate = 1), "unsupported", "calibrate")
  }
  withr::local_options(pbsae.max_memory = 1e5)
  expect_refusal(pb_interval(boots$log, contrast = "pairwise"), "too_large", "memory")
})

test_that("regional means and differences of rates cover", {
  skip_on_cran()
  contrast <- cbind(
    prop.table(areas$N * (areas$region == "west")),
    diag(24)[, 1:4] - diag(24)[, 5:8]
  )
  # The surveys of these two follow their models exactly, with no delta method between.
  for (boot in boots[c("arcsine", "binomial")]) {
    study <- pb_coverage(
      boot$fit,
      contrast = contrast,
      intervals = "equal_tailed",
      runs = 1500,
      B = 200,
      seed = 1
    )
    expect_between(mean(study$coverage), 0.94, 0.965)
    expect_between(study$coverage, 0.925, 0.975)
  }
})
