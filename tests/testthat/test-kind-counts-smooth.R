# The Monte Carlo error of counts with several terms.

W <- made_map()$W
rows <- made_years()
years <- pb_fit(cbind(k, n - k) ~ x + bym2(1 | area, W) + (1 | area:year), rows, family = binomial)
poll <- cbind(k, n - k) ~ male + (1 | state) + (1 | age) + (1 | educ)

# Over seeds: the limits' spread over their stated error, and that error over the half-width.
over_seeds <- function(intervals, count = 20) {
  results <- lapply(seq_len(count), intervals)
  each <- function(name) sapply(results, `[[`, name)
  spread <- pmax(apply(each("lower"), 1, sd), apply(each("upper"), 1, sd))
  stated <- rowMeans(each("mc_se"))
  c(ratio = mean(spread / stated), share = median(stated / half_width(results[[1]])))
}

test_that("mc_se is the limits' spread over seeds, and small", {
  skip_on_cran()
  states <- pb_fit(poll, made_poll(), family = binomial)
  found <- rbind(
    over_seeds(function(seed) pb_interval(years, B = 200, seed = seed)),
    over_seeds(function(seed) pb_interval(years, pop_size = N, B = 200, seed = seed)),
    over_seeds(function(seed) {
      pb_interval(years, contrast = reference ~ year, B = 200, seed = seed)
    }),
    over_seeds(function(seed) pb_interval(states, by = state, pop_size = N, seed = seed))
  )
  expect_between(found[, "ratio"], 0.75, 1.25)
  expect_between(found[, "share"], 0, c(0.015, 0.015, 0.015, 0.025))
})

test_that("a row's smooth law is that of its draws, alone and as a sum of one", {
  boot <- pb_boot(years, B = 4000, seed = 1)
  smooth <- pb_interval(boot)
  drawn <- pb_interval(boot, quantiles = "empirical")
  expect_close(limits(drawn), limits(smooth), 4, rep(drawn$mc_se, 2))
  expect_gt(min(drawn$mc_se / smooth$mc_se), 3)
  summed <- pb_interval(boot, pop_size = 1e12)
  expect_close(limits(summed), limits(smooth), 0.05, rep(half_width(smooth), 2))
  expect_close(summed$se, smooth$se, 0.03)
})

test_that("a finite population's count has the limits of quadrature's mixture", {
  areas <- transform(made_years(n = 15), id = 1:68, one = 1, N = 75)
  fit <- function(formula) {
    pb_interval(
      formula,
      areas,
      family = binomial,
      pop_size = N,
      method = "ml",
      floor = 0.01,
      seed = 1
    )
  }
  exact <- fit(cbind(k, n - k) ~ x + (1 | id))
  laplace <- fit(cbind(k, n - k) ~ x + (0 + one | id))
  # One unit is 1 / 75.
  expect_close(limits(laplace), limits(exact), 1.5, 1 / 75)
  expect_close(laplace$se, exact$se, 0.1)
})

test_that("a category with few events has about the limits of its own count", {
  cells <- transform(made_poll(), rare = age == 1 & educ == 1)
  for (events in c(0, 1, 4)) {
    cells$k[cells$rare] <- 0
    cells$k[which(cells$rare & cells$n > 0)[seq_len(events)]] <- 1
    formula <- cbind(k, n - k) ~ rare + (1 | state) + (1 | educ)
    fit <- quietly(pb_fit(formula, cells, family = binomial))
    found <- quietly(pb_interval(fit, by = rare, pop_size = n / sum(n), seed = 1))
    trials <- sum(cells$n[cells$rare])
    jeffreys <- qbeta(c(0.025, 0.975), events + 0.5, trials - events + 0.5)
    expect_close(limits(found[found$rare, ]), jeffreys, 0.1, diff(jeffreys))
  }
})

test_that("joint statements hold their level when the model is true", {
  skip_on_cran()
  covered <- vapply(
    seq_len(by_effort(usual = 100, long = 600)),
    function(seed) {
      rows <- made_years(seed, n = 10)
      boot <- quietly(pb_boot(formula(years), rows, family = binomial, B = 104, seed = seed))
      region <- quietly(pb_interval(boot, simultaneous = TRUE))
      all(region$lower <= rows$rate & rows$rate <= region$upper)
    },
    TRUE
  )
  expect_close(mean(covered), 0.95, 3, sqrt(0.95 * 0.05 / length(covered)))
})

test_that("a table and a design of equal weights differ only by their estimators", {
  skip_if_not_installed("survey")
  areas <- rows[1:17, ]
  people <- areas[rep(1:17, areas$n), ]
  people$yes <- sequence(areas$n) <= people$k
  design <- survey::svydesign(~1, weights = ~N, data = people)
  fits <- function(...) {
    lapply(list(people, design), pb_fit, formula = yes ~ x + (1 | area), family = binomial, ...)
  }
  # With no adjustment, only Laplace's approximation is left.
  plain <- lapply(fits(method = "ml"), pb_variances)
  expect_close(plain[[2]], plain[[1]], 0.03)
  found <- lapply(fits(), pb_interval, by = area, seed = 1)
  expect_close(found[[2]]$estimate, found[[1]]$estimate, 0.1, found[[1]]$se)
  expect_close(mean(half_width(found[[2]])), mean(half_width(found[[1]])), 0.04)
})
