cells <- function(sd, seed) {
  withr::with_seed(seed, {
    cells <- expand.grid(area = 1:40, sex = c("f", "m"), age = 1:3, pop = 20000)
    effects <- rnorm(40, 0, 0.15)[cells$area] + rnorm(80, 0, sd)[interaction(cells[1:2])]
    cells$k <- rpois(240, cells$pop * exp(-7 + 0.5 * cells$age + effects))
    transform(cells, y = effects + rnorm(240, sd = 0.12), v = 0.12^2)
  })
}
rates <- k ~ age + sex + offset(log(pop)) + (1 | area)
analyses <- list(
  function(data, ...) mspe_interval(rates, data, family = poisson, pop_size = pop, ...),
  function(data, ...) mspe_interval(y ~ sex + (1 | area), data, D = v, ...),
  function(data, ...) mspe_interval(y ~ sex + (1 | area), data, ...)
)

test_that("a split that no term allows for is named if the data vary there, and seldom otherwise", {
  for (analysis in analyses) {
    warns <- function(seed, sd, ...) length(warnings_of(analysis(cells(sd, seed), ...))) > 0
    expect_gte(sum(vapply(1:10, warns, TRUE, 0.15, by = c("area", "sex"))), 9)
    expect_lte(sum(vapply(1:30, warns, TRUE, 0, by = c("area", "sex"))), 1)
    expect_false(warns(1, 0.15, by = "area"))
  }
})

test_that("the term that the warning names ends it", {
  data <- cells(0.15, 1)
  difference <- c(1, rep(0, 39), -1, rep(0, 199))
  run <- function(formula) mspe_interval(formula, data, D = v, contrast = difference)
  expect_one_warning(short <- run(y ~ sex + (1 | area)), "Add `\\(1 \\| area:sex\\)`")
  expect_gt(expect_silent(run(y ~ sex + (1 | area) + (1 | area:sex)))$se, 2 * short$se)
  by_sex <- function(formula) {
    mspe_interval(formula, data, family = poisson, by = c(area, sex), pop_size = pop)
  }
  expect_one_warning(by_sex(rates), "`\\(1 \\| area:sex\\)`")
  expect_silent(by_sex(k ~ age + sex + offset(log(pop)) + (1 | area:sex)))
})
