units <- withr::with_seed(1, {
  units <- data.frame(g = factor(rep(1:20, each = 15)), x = runif(300), z = runif(300, 1, 9))
  units$sex <- factor(sample(c("f", "m"), 300, TRUE))
  signal <- sin(6 * units$x) *
    (1 + (units$sex == "m")) +
    log(units$z) +
    rnorm(20, sd = 0.5)[units$g]
  transform(units, y = rnorm(300, signal, 0.4), k = rpois(300, exp(signal / 2)))
})

test_that("with REML, smooths agree with mgcv", {
  smooths <- c(
    "s(x)",
    "s(x) + s(log(z), k = 5)",
    "s(x, z)",
    "z + s(x, bs = \"cr\", k = 6)",
    "s(x, bs = \"cc\")",
    "sex + s(x, by = sex)",
    "s(round(x^2, 1), by = sex, k = 5)",
    "s(x, by = z)"
  )
  new <- data.frame(g = factor(1:3), x = c(0.2, 0.5, 1.02), z = 2:4, sex = factor(c("f", "m", "m")))
  for (smooth in smooths) {
    fit <- pb_fit(reformulate(c(smooth, "(1 | g)"), "y"), units, method = "reml")
    formula <- reformulate(c(smooth, "s(g, bs = \"re\")"), "y")
    theirs <- mgcv::gam(formula, data = units, method = "REML")
    expect_close(fitted(fit), fitted(theirs), 1e-3, 1)
    found <- quietly(mspe_interval(fit, newdata = new, type = "cox"))
    expected <- predict(theirs, new, se.fit = TRUE)
    expect_close(found$estimate, c(expected$fit), 1e-3, 1)
    expect_close(found$se, c(expected$se.fit), 1e-3)
  }
})

test_that("a smooth of counts is near mgcv's", {
  fit <- pb_fit(k ~ s(x) + (1 | g), units, family = poisson)
  theirs <- mgcv::gam(k ~ s(x) + s(g, bs = "re"), poisson, units, method = "REML")
  expect_close(fitted(fit), fitted(theirs), 0.06)
})

test_that("a smooth's units, the rows' order and a linear term beside it change nothing", {
  interval <- function(formula, data) {
    limits(quietly(pb_interval(formula, data, by = g, B = 40, seed = 1))[order(unique(data$g)), ])
  }
  expected <- interval(y ~ s(x) + (1 | g), units)
  expect_close(interval(y ~ s(x) + (1 | g), transform(units, x = 50 * x + 3)), expected, 1e-5, 1)
  expect_close(interval(y ~ mgcv::s(x) + (1 | g), units[300:1, ]), expected, 1e-5, 1)
  expect_close(interval(y ~ x + s(x) + (1 | g), units), expected, 1e-5, 1)
})

test_that("with no other term, areas keep their own effects", {
  areas <- made_wide()
  own <- pb_fit(y ~ s(z2), areas, D = v)
  expect_named(pb_variances(own), c("A", "s(z2)"))
  expect_close(fitted(own), fitted(pb_fit(y ~ s(z2) + (1 | area), areas, D = v)), 1e-6, 1)
  expect_refusal(pb_fit(y ~ s(x), units), "unidentifiable", "no random part")
})

test_that("a value so wild that the basis is lost in rounding is named", {
  wild <- within(made_wide(), z1[3] <- 1e6)
  expect_refusal(pb_fit(y ~ s(z1), wild, D = v), "data", "wild value")
})

test_that("a user's own function s() keeps its meaning", {
  s <- function(x) x^2
  expect_named(coef(pb_fit(y ~ s(x) + (1 | g), units)), c("(Intercept)", "s(x)"))
})

test_that("what a smooth cannot be is refused", {
  refuses <- function(term, kind, pattern) {
    expect_refusal(pb_fit(reformulate(c(term, "(1 | g)"), "y"), units), kind, pattern)
  }
  refuses("s(x, sp = 1)", "unsupported", "`sp`")
  refuses("s(x, fx = TRUE)", "unsupported", "`fx`")
  refuses("s(sex, bs = \"re\")", "unsupported", "effects of groups")
  refuses("s(x, bs = \"ad\")", "unsupported", "one penalty")
  refuses("s(round(x))", "formula", "distinct values")
  refuses("s(sex)", "formula", "needs numbers")
  refuses("s(absent)", "formula", "absent")
  refuses("s(x, k = 1500, bs = \"ps\")", "too_large", "limit")
})
