cells <- expand.grid(age = c("young", "middle", "old"), area = 1:12)
cells <- transform(cells, percent = c(33, 33, 33), n = c(6, 12, 20))
cells$k <- withr::with_seed(1, rbinom(36, cells$n, plogis(rnorm(12)[cells$area] + c(-1, 0, 1))))
formulas <- list(cbind(k, n - k) ~ age + (1 | area), cbind(k, n - k) ~ (1 | age) + (1 | area))
boots <- lapply(formulas, function(formula) {
  quietly(pb_boot(formula, cells, family = binomial, B = 100, seed = 1))
})

test_that("whole percentages are shares, unless they are said to be units", {
  for (boot in boots) {
    run <- function(...) pb_interval(boot, by = area, ...)
    expect_message(whole <- run(pop_size = percent), "I\\(percent\\)", class = "pbsae_message")
    expect_equal(whole, run(pop_size = percent / 99))
    units <- expect_silent(run(pop_size = I(percent)))
    expect_lt(mean(units$se), mean(whole$se))
    expect_equal(expect_silent(run(pop_size = percent, total = TRUE))$upper, 99 * units$upper)
    expect_silent(run(pop_size = percent + 2))
    overall <- function(...) quietly(pb_interval(boot, by = 1, ...))
    expect_equal(overall(pop_size = percent), overall(pop_size = percent / sum(percent)))
  }
})

test_that("the fixed part of a rate needs no grouping column", {
  run <- function(...) {
    rows <- data.frame(N = c(50, 70), ...)
    estimates <- function(...) pb_interval(boots[[2]], newdata = rows, target = "fixed", ...)
    rbind(estimates()[c("estimate", "se")], estimates(by = 1, pop_size = N)[c("estimate", "se")])
  }
  named <- run(area = 1:2, age = "old")
  expect_close(named$estimate, rep(plogis(coef(boots[[2]]$fit)), 3), 0.01)
  expect_equal(run(), named)
  expect_equal(run(area = 1:2), named)
})
