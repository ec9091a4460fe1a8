areas <- made_counts(n = c(20, 50, 90))
numbers <- c("direct", "estimate", "se", "lower", "upper", "mc_se", "direct_se")
boot_of <- function(...) pb_boot(..., area = id, B = 200, seed = 1)
boots <- list(
  linear = boot_of(y ~ x, areas, D = v),
  log = boot_of(y ~ x, areas, D = v, transform = "log"),
  binomial = boot_of(count_formulas$binomial, areas, family = binomial, pop_size = N),
  poisson = boot_of(count_formulas$poisson, areas, family = poisson)
)
expect_scaled <- function(totals, means, sizes) {
  expect_equal(as.list(totals[numbers]), lapply(means[numbers], `*`, sizes), ignore_attr = TRUE)
}

test_that("a total is its mean times its population, for areas and for groups", {
  sizes <- as.vector(rowsum(areas$N, areas$region, reorder = FALSE))
  for (boot in boots) {
    expect_scaled(pb_interval(boot, pop_size = N, total = TRUE), pb_interval(boot), areas$N)
    regions <- function(...) pb_interval(boot, by = region, pop_size = N, ...)
    expect_scaled(regions(total = TRUE), regions(), sizes)
  }
})

test_that("every verb speaks of totals", {
  for (boot in boots) {
    kept <- pb_boot(boot, pop_size = N, total = TRUE)
    totals <- pb_interval(kept)
    expect_identical(expect_silent(pb_interval(kept, total = FALSE)), pb_interval(boot))
    expect_equal(quantile(kept), quantile(boot) * areas$N)
    expect_equal(sqrt(tidy(kept)$mspe), sqrt(tidy(boot)$mspe) * areas$N)
    expect_equal(pb_test(kept, null = 0.2 * areas$N)$p.value, pb_test(boot, null = 0.2)$p.value)
    expect_equal(pb_test(kept, null = 1)$estimate, totals$estimate)
    expect_equal(pb_table(totals)$flag, pb_table(boot)$flag)
    ranks <- pb_rank(kept)
    expect_equal(ranks$rank, rank(totals$estimate))
    expect_gt(ranks$rank_lower[which.max(totals$lower)], 12)
    pair <- pb_interval(kept, contrast = c("001" = 1, "002" = -1))
    expect_equal(pair$estimate, totals$estimate[1] - totals$estimate[2])
  }
  study <- function(...) pb_coverage(boots$linear, runs = 5, B = 20, seed = 1, ...)
  expect_equal(study(pop_size = N, total = TRUE)$length, study()$length * areas$N)
})

test_that("outside figures are totals too, and a pb_boot remembers which it was given", {
  figures <- aggregate(cbind(value = N * truth) ~ region, areas, sum)
  figures$variance <- 100
  sizes <- as.vector(rowsum(areas$N, areas$region))
  means <- transform(figures, value = value / sizes, variance = variance / sizes^2)
  for (boot in boots) {
    of_totals <- pb_boot(boot, pop_size = N, total = TRUE, benchmark = figures)
    of_means <- pb_boot(boot, pop_size = N, benchmark = means)
    totals <- pb_interval(of_totals)
    expect_equal(as.vector(rowsum(totals$estimate, areas$region)), figures$value)
    expect_scaled(totals, pb_interval(of_means), areas$N)
    expect_equal(pb_interval(of_means, total = TRUE), totals)
    expect_equal(pb_interval(of_totals, total = FALSE), pb_interval(of_means))
  }
})

test_that("a census counts its people", {
  made <- made_census(m = 8)
  indicator <- c("headcount", "mean", "gini")
  boot <- on_census(made, verb = pb_boot, indicator = indicator, pop_weights = people)
  for (by in c("area", "region")) {
    run <- function(...) pb_interval(boot, indicator = indicator[1:2], by = !!by, ...)
    people <- as.vector(rowsum(made$census$people, made$census[[by]]))
    expect_scaled(run(total = TRUE), run(), people)
  }
  expect_refusal(pb_interval(boot, total = TRUE), "unsupported", "\"gini\" has no total")
  poor <- pb_interval(boot, indicator = "headcount", total = TRUE, benchmark = 400)
  expect_equal(sum(poor$estimate), 400)
})

test_that("a total needs a population", {
  expect_refusal(pb_interval(boots$linear, total = TRUE), "argument", "Give `pop_size`")
  expect_refusal(pb_interval(boots$linear, total = NA), "argument", "`total`")
  expect_refusal(pb_interval(boots$binomial, benchmark = 900), "benchmark", "total = TRUE")
})
