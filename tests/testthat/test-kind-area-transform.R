rates <- transform(made_areas(), y = plogis(y - 12), n = 30 + size / 10)
rates$v <- rates$y * (1 - rates$y) / rates$n
by_hand <- list(
  log = transform(rates, y = log(y), v = v / y^2),
  logit = transform(rates, y = qlogis(y), v = 1 / (n * y * (1 - y))),
  arcsine = transform(rates, y = asin(sqrt(y)), v = 1 / (4 * n))
)
back <- list(log = exp, logit = plogis, arcsine = function(z) sin(pmax(z, 0))^2)

test_that("limits transform back exactly, and the estimate is the conditional mean", {
  for (name in names(by_hand)) {
    boot <- pb_boot(y ~ x, rates, D = v, transform = name, seed = 1)
    inner <- pb_boot(y ~ x, by_hand[[name]], D = v, seed = 1)
    result <- pb_interval(boot)
    expect_equal(limits(result), back[[name]](limits(pb_interval(inner))))
    expect_equal(result$direct, rates$y)
    cox <- mspe_interval(inner, type = "cox")
    mean_of <- function(mean, sd) {
      integrate(function(z) back[[name]](mean + sd * z) * dnorm(z), -9, 9, rel.tol = 1e-9)$value
    }
    expect_close(result$estimate, mapply(mean_of, cox$estimate, cox$se), 1e-4)
    expect_close(pb_test(boot, null = result$upper)$p.value, rep(0.05, 20), 1e-5)
    expect_identical(pb_rank(boot)$rank_upper, pb_rank(inner)$rank_upper)
  }
})

test_that("the shortest interval is shortest on the original scale, at the same level", {
  boot <- pb_boot(y ~ x, rates, D = v, transform = "log", seed = 1)
  shortest <- pb_interval(boot, type = "shortest")
  tails <- 0.05 * plogis(seq(-12, 3, by = 0.1))
  least <- apply(quantile(boot, tails + 0.95) - quantile(boot, tails), 1, min)
  expect_between(2 * half_width(shortest) / least, 0.995, 1 + 1e-6)
  missed <- pb_test(boot, null = shortest$lower, alternative = "greater")$p.value +
    pb_test(boot, null = shortest$upper, alternative = "less")$p.value
  expect_close(missed, rep(0.05, 20), 1e-5)
})

test_that("n_eff gives the arcsine's variance, and allows rates of 0 and 1", {
  with_n <- function(data) pb_interval(y ~ x, data, n_eff = n, transform = "arcsine", seed = 1)
  expect_equal(with_n(rates), pb_interval(y ~ x, rates, D = v, transform = "arcsine", seed = 1))
  rates$y[1:2] <- 0:1
  expect_between(limits(with_n(rates)), 0, 1)
  expect_refusal(
    pb_fit(y ~ x, rates, D = v, area = id, transform = "log"),
    "data",
    "zero .*\"01001\""
  )
  expect_refusal(pb_fit(y ~ x, rates, D = v, transform = "logit"), "data", "0 or 1 in rows 1, 2")
  expect_refusal(with_n(transform(rates, y = 100 * y)), "data", "proportions")
})

test_that("each level of model refuses the other's transforms", {
  expect_refusal(
    pb_fit(size ~ x + (1 | region), rates, transform = "logit"),
    "unsupported",
    "box_cox"
  )
  expect_refusal(
    pb_fit(y ~ x, made_areas(), D = v, transform = "box_cox"),
    "unsupported",
    "arcsine"
  )
})

test_that("coverage is that of a loop which transforms each survey anew", {
  skip_on_cran()
  areas <- made_areas(40)
  areas$y <- exp(1 + 0.3 * areas$x + 0.2 * sin(1:40))
  areas$v <- (0.35 * exp(1 + 0.3 * areas$x))^2
  run <- function(verb, ...) {
    quietly(verb(y ~ x, areas, v, transform = "log", method = "adj_reml", ...))
  }
  study <- run(pb_coverage, intervals = "mspe", truth = c(A = 0.03), runs = 2000, seed = 1)
  regression <- drop(cbind(1, areas$x) %*% coef(run(pb_fit)))
  withr::local_seed(1)
  surveys <- by_effort(usual = 150, long = 400)
  loop <- vapply(
    seq_len(surveys),
    function(survey) {
      truth <- exp(regression + rnorm(40, sd = sqrt(0.03)))
      areas$y <<- truth * exp(rnorm(40, sd = sqrt(areas$v) / truth))
      result <- run(mspe_interval)
      mean(result$lower < truth & truth < result$upper)
    },
    0
  )
  expect_lt(mean(loop), 0.92)
  expect_close(mean(study$coverage), mean(loop), 3.3, sd(loop) / sqrt(surveys))
})

test_that("with n_eff, coverage is that of the model's scale", {
  middling <- transform(rates, y = 0.4 + 0.3 * y)
  study <- function(...) pb_coverage(..., runs = 50, B = 40, level = 0.5, seed = 1)$coverage
  expect_equal(
    study(y ~ x, middling, n_eff = n, transform = "arcsine"),
    study(asin(sqrt(y)) ~ x, middling, D = 1 / (4 * n))
  )
})

test_that("a direct estimate keeps its own standard error", {
  for (name in names(by_hand)) {
    expect_equal(
      mspe_interval(y ~ x, rates, v, transform = name, type = "direct")$se,
      sqrt(rates$v)
    )
  }
})

test_that("variances that overflow on the model's scale are refused", {
  tiny <- transform(rates, y = y * 1e-300)
  expect_refusal(pb_fit(y ~ 1, tiny, D = v, transform = "log"), "data", "too large beside")
})
