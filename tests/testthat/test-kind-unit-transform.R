made <- made_census(m = 16, n = c(10, 20, 30))
survey <- made$survey[order(made$survey$area, made$survey$x), ]

test_that("the transform's parameter maximises lme4's restricted likelihood", {
  skip_if_not_installed("lme4")
  scaled <- list(
    box_cox = function(y, at) (y^at - 1) / at / exp((at - 1) * mean(log(y))),
    log_shift = function(y, at) log(y + at) * exp(mean(log(y + at)))
  )
  agrees <- function(formula, name, y, range) {
    deviance <- function(at) {
      lme4::REMLcrit(quietly(lme4::lmer(formula, cbind(survey, z = scaled[[name]](y, at)))))
    }
    best <- optimize(deviance, range, tol = 1e-5)
    ours <- scale_parameter(quietly(pb_fit(formula, cbind(survey, z = y), transform = name))$spec)
    expect_close(ours$estimate, best$minimum, 1e-3, scale = 1)
    expect_close(sqrt(vapply(ours$limits, deviance, 0) - best$objective), c(1.96, 1.96), 0.03)
  }
  for (formula in c(z ~ x + (1 | area), z ~ 0 + x + (1 | area), z ~ x + (1 | region / area))) {
    agrees(formula, "box_cox", survey$y, c(-1, 2))
  }
  agrees(z ~ x + (1 | area), "log_shift", survey$y - 15, c(15.3, 65) - min(survey$y))
})

test_that("the fit is the linear model of the transformed response, and prints its parameter", {
  fit <- pb_fit(y ~ x + (1 | area), survey, transform = "box_cox")
  lambda <- scale_parameter(fit$spec)$estimate
  plain <- pb_fit((y^lambda - 1) / lambda ~ x + (1 | area), survey)
  expect_equal(
    c(coef(fit), pb_variances(fit)),
    c(coef(plain), pb_variances(plain)),
    tolerance = 1e-6
  )
  expect_equal(residuals(fit, "standardised"), residuals(plain, "standardised"), tolerance = 1e-6)
  expect_output(print(summary(fit)), paste0("box_cox, lambda = ", signif(lambda, 4), " .*limits"))
  expect_equal(
    simulate(fit, seed = 1)[[1]],
    (1 + lambda * simulate(plain, seed = 1)[[1]])^(1 / lambda)
  )
})

test_that("a row's target is its expected response", {
  fit <- pb_fit(y ~ x + (1 | area), survey, transform = "log")
  plain <- mspe_interval(log(y) ~ x + (1 | area), survey, type = "cox", method = "adj_reml")
  expected <- exp(plain$estimate + (plain$se^2 + pb_variances(fit)[["residual"]]) / 2)
  expect_close(predict(fit, errors = "normal"), expected, 1e-6)
  # These errors are normal, so their empirical law gives nearly the same.
  expect_lt(sqrt(mean((fitted(fit) / expected - 1)^2)), 0.02)
  expect_close(
    predict(fit, by = area, errors = "normal"),
    tapply(expected, survey$area, mean),
    1e-6
  )
  expect_equal(pb_interval(fit, B = 50, seed = 1)$direct, survey$y)
})

test_that("zero and negative incomes are shifted, in their own units", {
  for (transform in c("log", "log_shift", "box_cox")) {
    made$survey$y <- pmax(survey$y - 8, -2)
    run <- function(made, ...) on_census(made, transform = transform, indicator = "median", ...)
    expect_message(result <- run(made), "shifted by", class = "pbsae_message_shift")
    expect_between(mean(result$estimate) - median(made$units$y - 8), -1.5, 2.5)
    made$survey$y <- 1000 * made$survey$y
    expect_close(limits(quietly(run(made))), 1000 * limits(result), 1e-3)
  }
  made$survey$y <- pmax(survey$y - 12, 0)
  expect_gte(min(quietly(on_census(made, indicator = "q1"))$lower), 0)
})

test_that("the parameter's uncertainty is in the interval", {
  boot <- function(fit) {
    arguments <- list(newdata = made$census, by = 1, indicator = "q99", errors = "normal", seed = 1)
    do.call(pb_interval, c(list(fit), arguments))
  }
  fit <- known <- pb_fit(y ~ x + (1 | area), made_census(n = 5)$survey, transform = "box_cox")
  known$spec$response$scale[c("scores", "values")] <- list(numeric())
  expect_gt(half_width(quietly(boot(fit))) / half_width(quietly(boot(known))), 1.15)
})

test_that("other structures are refused by name", {
  survey$t <- ave(survey$x, survey$area, FUN = seq_along)
  refused <- function(pattern, formula, ...) {
    expect_refusal(pb_fit(formula, survey, transform = "box_cox", ...), "unsupported", pattern)
    expect_refusal(
      quietly(pb_interval(formula, survey, by = area, indicator = "gini", ...)),
      "unsupported",
      pattern
    )
  }
  refused("\\(x \\| area\\)", y ~ (x | area))
  refused("1 \\| people", y ~ (1 | area) + (1 | people))
  # A third term may be one of clusters, but not if the census has it.
  expect_refusal(
    quietly(on_census(made, formula = y ~ (1 | region / area / sex))),
    "unsupported",
    "sex:area:region"
  )
  refused("`weights`", y ~ (1 | area), weights = people)
  refused("`residual`", y ~ (1 | area), residual = ar1(0 + t | area))
  refused("area-level", y ~ (1 | area), D = people)
  expect_refusal(on_census(made, beta = "ols"), "unsupported", "ols")
  expect_refusal(on_census(made, formula = y ~ offset(x) + (1 | area)), "unsupported", "offset")
  model <- pb_model(survey$y, survey$x, model.matrix(~ 0 + area, survey))
  expect_refusal(pb_fit(model, transform = "log"), "unsupported", "pb_model")
})

test_that("likelihoods are of the original response, so transforms and their terms compare", {
  fit <- function(formula, ...) pb_fit(formula, survey, method = "ml", ...)
  logged <- fit(y ~ x + (1 | area), transform = "log")
  expect_equal(c(logLik(logged)), c(logLik(fit(log(y) ~ x + (1 | area)))) - sum(log(survey$y)))
  power <- fit(y ~ x + sex + (1 | area), transform = "box_cox")
  criteria <- AIC(logged, power, fit(y ~ x + (1 | area)))
  expect_equal(criteria$df, c(4, 6, 4))
  expect_gt(criteria$AIC[3], criteria$AIC[1] + 50)
  expect_equal(drop1(power)["sex", "AIC"], AIC(fit(y ~ x + (1 | area), transform = "box_cox")))
  expect_equal(c(confint(power, "lambda")), scale_parameter(power$spec)$limits)
  checks <- function(fit) pb_diagnose(fit, B = 19, seed = 1)$statistic
  expect_equal(checks(logged), checks(fit(log(y) ~ x + (1 | area))))
})
