areas <- made_wide()

test_that("sized() is an intercept beside a slope in 1 / sqrt(N), in each family", {
  written <- "(1 | area) + (0 + I(1 / sqrt(N)) | area)"
  calls <- list(
    list(response = "y", D = "v"),
    list(response = "cbind(k, n - k)", family = "binomial"),
    list(response = "k", family = "poisson")
  )
  for (call in calls) {
    interval <- function(term) {
      arguments <- c(list(reformulate(c("x", term), call$response), areas), call[-1])
      quietly(do.call(pb_interval, c(arguments, B = 40, seed = 1)))
    }
    expect_close(limits(interval("sized(1 | area, N)")), limits(interval(written)), 1e-6, 1)
  }
})

test_that("sized() and estimated(N =) are one model, and do not add up", {
  estimates <- transform(made_estimates(40), area = 1:40)
  variances <- function(formula, D) {
    unname(pb_variances(quietly(pb_fit(formula, estimates, D = !!rlang::enquo(D)))))
  }
  expected <- variances(y ~ x, estimated(v, n, N))
  expect_close(variances(y ~ x + sized(1 | area, N), estimated(v, n, N)), expected, 1e-6)
})

test_that("beside independent effects for the same areas, it adds only C / N", {
  W <- line_neighbours(60)
  names_of <- function(formula) names(pb_variances(quietly(pb_fit(formula, areas, D = v))))
  expect_equal(names_of(y ~ sized(1 | area, N) + (1 | area)), c("area", "C"))
  expect_equal(
    names_of(y ~ sized(1 | area, N) + bym2(1 | area, W)),
    c("bym2_variance", "bym2_phi", "C")
  )
  expect_equal(names_of(y ~ sized(1 | area, N) + (1 | region)), c("area", "region", "C"))
  expect_equal(names_of(y ~ sized(1 | area, 0 * N + 100)), "area")
})

test_that("new areas need their N, and a tiny one has a wide interval", {
  fit <- pb_fit(cbind(k, n - k) ~ sized(1 | area, N), areas[1:48, ], family = binomial)
  new <- data.frame(area = c(1, 101:103), N = c(NA, 20, 500, 1e6))
  found <- quietly(pb_interval(fit, newdata = new, B = 200, seed = 1))
  expect_between(limits(found), 0, 1)
  expect_true(all(diff(mspe_interval(fit, newdata = new, type = "cox")$se[2:4]) < 0))
  expect_refusal(mspe_interval(fit, newdata = new["area"]), "data", "the column `N`")
})

test_that("an area far smaller than any that was sampled is named, and has a bounded rate", {
  least <- min(areas$N[1:48]) / 10
  rates <- function(N) {
    areas$N[60] <- N
    mspe_interval(k ~ sized(1 | area, N), areas, family = poisson, method = "adj_ml")
  }
  expect_match(warnings_of(found <- rates(0.01)), "row 60 is far below", all = FALSE)
  expect_close(found$estimate, quietly(rates(least))$estimate, 1e-9)
})

test_that("N is one positive number for each area", {
  refuses <- function(formula, kind, pattern, data = areas) {
    expect_refusal(pb_fit(formula, data, D = v), kind, pattern)
  }
  refuses(y ~ sized(1 | region, N), "data", "whole area's population")
  refuses(y ~ sized(1 | area, N), "data", "missing or not positive", within(areas, N[3] <- 0))
  refuses(y ~ sized(x | area, N), "unsupported", "Write sized")
  refuses(y ~ sized(1 | area), "unsupported", "Write sized")
})
