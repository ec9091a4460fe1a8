# A large `overall` contrast keeps its means apart. Here it does so at any size.
with_means_apart <- function(code) {
  usual <- most_written_weights
  withr::defer(utils::assignInNamespace("most_written_weights", usual, "pbsae"))
  utils::assignInNamespace("most_written_weights", c(0, 0), "pbsae")
  quietly(code)
}
areas <- made_counts(24, n = c(40, 90))
areas <- transform(areas, half = rep(1:2, 12), region = rep(1:6, each = 4), y = y + 10)
made <- made_census(m = 8, N = 60, n = 12)
numbers <- c("direct", "estimate", "se", "lower", "upper", "direct_se", "cv_factor")

test_that("means kept apart give the results of weights that are written out", {
  on_areas <- function(formula, ..., verb = pb_interval) {
    verb(formula, areas, ..., pop_size = N, seed = 1)
  }
  rates <- function(formula = cbind(k, n - k) ~ x, ...) on_areas(formula, family = binomial, ...)
  each <- overall ~ id
  calls <- rlang::exprs(
    on_areas(y ~ x, D = v, area = id, transform = "log", contrast = each, B = 50),
    on_areas(y ~ x, D = v, area = id, benchmark = 20, contrast = each, B = 50),
    on_areas(y ~ x, D = v, area = id, benchmark = 20, contrast = each, verb = mspe_interval),
    on_areas(y ~ x, D = v, by = region, benchmark = ~half, contrast = overall ~ region, B = 50),
    on_areas(y ~ x, D = v, area = id, contrast = each, verb = mspe_interval),
    on_areas(y ~ x, D = v, area = id, contrast = each, verb = mspe_interval, type = "direct"),
    on_areas(y ~ x, D = diag(v) + 0.1, area = id, contrast = each, verb = mspe_interval),
    rates(area = id, contrast = each, total = TRUE, B = 50),
    rates(area = c(region, id), contrast = each, B = 50),
    rates(cbind(k, n - k) ~ (1 | id) + (1 | region), area = id, contrast = each, B = 50),
    on_census(made, indicator = c("mean", "gini"), contrast = overall ~ area),
    mspe_interval(y ~ x + (1 | area), made$survey, by = area, contrast = overall ~ area)
  )
  for (call in calls) {
    expect_equal(with_means_apart(eval(call))[numbers], quietly(eval(call))[numbers], info = call)
  }
})

test_that("joint draws give a linear model's limits, and every verb takes them", {
  boot <- pb_boot(y ~ x, areas, D = v, area = id, pop_size = N, B = 4000, seed = 1)
  run <- function(verb, ...) verb(boot, contrast = overall ~ id, ...)
  drawn <- with_means_apart(run(pb_interval))
  smooth <- run(pb_interval)
  expect_gt(min(drawn$mc_se / smooth$mc_se), 2)
  expect_equal(drawn[c("estimate", "direct_se")], smooth[c("estimate", "direct_se")])
  expect_close(limits(drawn), limits(smooth), 4, rep(drawn$mc_se, 2))
  expect_equal(with_means_apart(run(pb_rank))$rank, run(pb_rank)$rank)
  expect_equal(with_means_apart(run(tidy))$bagged, run(tidy)$bagged)
  study <- with_means_apart(run(pb_coverage, intervals = "direct", runs = 400, seed = 1))
  expect_equal(study, run(pb_coverage, intervals = "direct", runs = 400, seed = 1))
  expect_identical(
    with_means_apart(run(pb_interval, type = "level2")),
    run(pb_interval, type = "level2")
  )
})

test_that("thousands of areas are set against their mean in little memory", {
  withr::local_options(pbsae.max_memory = 1e8)
  many <- made_areas(5000)
  boot <- pb_boot(y ~ x, many, D = v, area = id, pop_size = size, seed = 1)
  gaps <- pb_interval(boot, contrast = overall ~ id)
  levels <- pb_interval(boot)
  expect_equal(gaps$estimate, levels$estimate - weighted.mean(levels$estimate, many$size))
  shares <- many$size / sum(many$size)
  expect_equal(gaps$direct_se^2, (1 - 2 * shares) * many$v + sum(shares^2 * many$v))
  expect_close(mean(half_width(gaps)), mean(half_width(levels)), 0.03)
})
