W <- made_map()$W
rows <- made_years()
years <- cbind(k, n - k) ~ x + bym2(1 | area, W) + (1 | area:year)
on_years <- function(data = rows, ..., formula = years, verb = pb_interval, B = 200) {
  verb(formula, data, family = binomial, B = B, seed = 1, ...)
}
cells <- made_poll()
poll <- cbind(k, n - k) ~ male + (1 | state) + (1 | age) + (1 | educ)

test_that("maximum likelihood is glmer()'s", {
  skip_if_not_installed("lme4")
  ticks <- TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)
  answers <- lme4::VerbAgg[as.integer(lme4::VerbAgg$id) <= by_effort(usual = 60, long = 316), ]
  cases <- list(
    list(ticks, lme4::grouseticks, poisson),
    list(r2 ~ Gender + btype + (1 | id) + (1 | item), answers, binomial),
    list(cbind(k, n - k) ~ x + (x | area), rows, binomial)
  )
  for (case in cases) {
    theirs <- do.call(lme4::glmer, c(case, control = list(lme4::glmerControl("bobyqa"))))
    ours <- quietly(pb_fit(theirs))
    expect_close(coef(ours), lme4::fixef(theirs), 5e-3, 1)
    expect_close(sort(pb_variances(ours)), sort(as.data.frame(lme4::VarCorr(theirs))$vcov), 5e-3, 1)
    expect_between(as.numeric(logLik(ours) - logLik(theirs)), -1e-6, 0.01)
  }
})

test_that("sar() and ar1() have the dense Laplace likelihood", {
  S <- W / pmax(1, rowSums(W))
  formula <- cbind(k, n - k) ~ x + sar(1 | area, S) + ar1(0 + year | area)
  fit <- quietly(pb_fit(formula, rows, family = binomial, method = "ml"))
  log_lik <- function(all) {
    serial <- all[6]^abs(outer(rows$year, rows$year, "-")) * all[5] / (1 - all[6]^2)
    spatial <- all[3] * solve(crossprod(diag(17) - all[4] * S))[rows$area, rows$area]
    covariance <- spatial + same(rows$area) * serial
    dense_laplace(rows$k, rows$n, all[1] + all[2] * rows$x, covariance, binomial())$log_lik
  }
  found <- unname(c(coef(fit), pb_variances(fit)))
  expect_close(as.numeric(logLik(fit)), log_lik(found), 1e-6, 1)
  moved <- outer(1:6, c(-0.002, 0.002), Vectorize(function(j, by) log_lik(found + by * (1:6 == j))))
  expect_lt(max(moved), log_lik(found))
})

test_that("a model that quadrature can fit too gets the same estimates and limits", {
  areas <- transform(made_years(n = 15), id = 1:68, one = 1)
  fit <- function(formula) on_years(areas, formula = formula, method = "ml", floor = 0.01, B = 4000)
  exact <- fit(cbind(k, n - k) ~ x + (1 | id))
  laplace <- fit(cbind(k, n - k) ~ x + (0 + one | id))
  expect_close(laplace$estimate, exact$estimate, 0.05, exact$se)
  expect_close(limits(laplace), limits(exact), 0.15, half_width(exact))
  expect_close(laplace$se, exact$se, 0.12)
})

test_that("the order of rows, their merging, units and threads change nothing", {
  expected <- on_years(pop_size = N, threads = 1)
  shuffled <- withr::with_seed(1, sample(68))
  expect_equal(limits(on_years(rows[shuffled, ], pop_size = N)), limits(expected[shuffled, ]))
  expect_identical(on_years(pop_size = N, threads = 2), expected)
  expect_close(limits(on_years(transform(rows, x = 1e6 * x + 5))), limits(on_years()), 1e-4)

  people <- cells[rep(1:360, cells$n), ]
  people$yes <- sequence(cells$n) <= people$k
  states <- function(formula, data) {
    on_years(data, formula = formula, newdata = cells, by = state, pop_size = N)
  }
  expect_equal(states(update(poll, yes ~ .), people), states(poll, cells), tolerance = 1e-6)
})

test_that("poststratification takes counts, fractions and shares", {
  boot <- on_years(cells, formula = poll, verb = pb_boot)
  states <- function(size) pb_interval(boot, by = state, pop_size = !!size)
  counted <- expect_silent(states(cells$N))
  sums <- rowsum(cbind(cells$k, cells$n, cells$N * predict(boot$fit), cells$N), cells$state)
  expect_equal(counted$direct, unname(sums[, 1] / sums[, 2]))
  shares <- expect_silent(states(proportions(cells$N)))
  expect_equal(shares$estimate, unname(sums[, 3] / sums[, 4]))
  expect_equal(states(100 * cells$N / sums[cells$state, 4]), shares)
  expect_close(limits(counted), limits(shares), 0.15, half_width(shares))
  expect_message(thousands <- states(cells$N / 1000), "taken as weights")
  expect_equal(thousands, shares)
  fractions <- expect_silent(states(replace(cells$N + 0.3, which.max(cells$n), 0.5)))
  expect_close(fractions$estimate, counted$estimate, 0.1, 1)
})

test_that("unseen levels get the prior, and the fixed part its own error", {
  boot <- on_years(
    verb = pb_boot,
    formula = cbind(k, n - k) ~ (1 | area) + (1 | area:year),
    B = 2000
  )
  fit <- boot$fit
  unseen <- pb_interval(boot, newdata = data.frame(area = 99, year = 1))
  sd <- sqrt(sum(pb_variances(fit)))
  mean <- integrate(function(z) plogis(coef(fit) + sd * z) * dnorm(z), -9, 9)$value
  expect_close(unseen$estimate, mean, 1e-6)
  expect_between(diff(qlogis(limits(unseen))) / (2 * 1.96 * sd), 0.95, 1.15)
  line <- pb_interval(boot, target = "fixed")[1, ]
  expect_equal(line$estimate, plogis(coef(fit)[[1]]))
  expect_between(diff(qlogis(limits(line))) / (2 * 1.96 * sqrt(vcov(fit)[1])), 0.9, 1.15)
})

test_that("hard data give intervals, and few replicates fail", {
  rows$sex <- rows$area %% 2
  by_sex <- cbind(k, n - k) ~ (1 | sex) + (1 | area)
  by_year <- update(years, . ~ . + factor(year))
  zero_year <- within(rows, k[year == 1] <- 0)
  cases <- list(
    list(within(rows, k[sex == 1] <- 0), by_sex),
    list(within(rows, k[area < 4] <- c(0, 0, 40)), years),
    list(rows, by_sex),
    list(zero_year, by_year),
    list(zero_year, cbind(k, n - k) ~ (1 | year) + bym2(1 | area, W)),
    list(transform(rows, k = 8), years),
    list(made_years(n = 1e7), years)
  )
  for (case in cases) {
    result <- on_years(case[[1]], formula = case[[2]], B = 500)
    expect_lt(attr(result, "failed"), 5)
    expect_true(all(result$lower < result$upper))
    expect_between(half_width(result) / result$se, 0.5, 2.6)
  }
  expect_between(pb_variances(pb_fit(by_sex, rows, family = binomial)), 0.01, 2)
  # No events in 680 trials are unlikely only above a rate of 3.7 in 680.
  expect_between(680 * on_years(zero_year, formula = by_year, by = year, B = 1000)$upper[1], 2, 8)
  expect_refusal(on_years(zero_year, formula = by_year, method = "ml"), "unidentifiable", "year")
  units <- data.frame(id = 1:40, area = 1:8, y = rep_len(c(0, 1, 1), 40))
  formula <- y ~ (1 | area) + (1 | id)
  expect_refusal(pb_fit(formula, units, family = binomial), "unidentifiable", "single trial")
})

test_that("levels and changes are covered when the model is true", {
  skip_on_cran()
  change <- outer(rows$area, 1:17, "==") * ((rows$year == 4) - (rows$year == 1))
  misses <- vapply(
    seq_len(by_effort(usual = 75, long = 150)),
    function(seed) {
      rows <- made_years(seed)
      boot <- pb_boot(years, rows, family = binomial, B = 100, seed = seed)
      levels <- pb_interval(boot)
      changes <- quietly(pb_interval(boot, contrast = change))
      truth <- drop(rows$rate %*% change)
      c(
        mean(rows$rate < levels$lower),
        mean(rows$rate > levels$upper),
        mean(truth < changes$lower),
        mean(truth > changes$upper)
      )
    },
    numeric(4)
  )
  expect_between(rowMeans(misses), 0.012, 0.04)
})

test_that("the other verbs take these models", {
  boot <- on_years(verb = pb_boot, pop_size = N)
  rates <- pb_interval(boot, benchmark = ~year)
  expect_equal(rowsum(rates$estimate, rows$year), rowsum(rows$k / 40, rows$year))
  region <- pb_interval(boot, simultaneous = TRUE)
  expect_true(all(half_width(region) > half_width(pb_interval(boot))))
  expect_setequal(pb_rank(boot, by = area)$rank, 1:17)
  plain <- on_years(B = 2000)
  expect_close(mean(mspe_interval(years, rows, family = binomial)$se / plain$se), 1, 0.1)
  expect_close(tidy(boot)$bagged, tidy(boot)$estimate, 0.2, plain$se)
  study <- pb_coverage(boot$fit, runs = 60, B = 100, intervals = "equal_tailed", seed = 1)
  expect_between(mean(study$coverage), 0.93, 0.97)
  expect_gt(median(pb_diagnose(boot, W = W, B = 39)$p.value, na.rm = TRUE), 0.05)
  expect_between(summary(boot$fit)$gain, 0.9, 2)
  smaller <- pb_fit(cbind(k, n - k) ~ x + (1 | area), rows, family = binomial)
  expect_identical(anova(smaller, boot)$Df, c(NA, 2))
  path <- withr::local_tempfile()
  saveRDS(boot, path)
  expect_identical(pb_interval(readRDS(path)), pb_interval(boot))
})

test_that("a design's areas and years take these terms", {
  skip_if_not_installed("survey")
  people <- rows[rep(1:68, rows$n), ]
  people$yes <- as.numeric(sequence(rows$n) <= people$k)
  design <- survey::svydesign(~1, weights = ~N, data = people)
  found <- on_years(design, formula = update(years, yes ~ .), area = c(area, year))
  expected <- on_years()
  at <- match(paste(rows$area, rows$year), paste(found$area, found$year))
  expect_close(found$estimate[at], expected$estimate, 0.05, expected$se)
})

test_that("weights whose noise inflates the areas' variance are doubted", {
  skip_if_not_installed("survey")
  withr::local_seed(1)
  people <- data.frame(area = rep(1:100, each = 15), noise = rnorm(1500))
  people$yes <- rbinom(1500, 1, plogis(-2 + rnorm(100, sd = 0.3))[people$area])
  rates <- function(spread) {
    design <- survey::svydesign(~1, weights = ~ exp(spread * noise), data = people)
    mspe_interval(yes ~ (1 | area), design, family = binomial, by = area, method = "adj_ml")
  }
  expect_warning(noisy <- rates(1), "their noise")
  expect_identical(unique(noisy$doubt), "precision")
  expect_no_warning(rates(0.2))
})
