areas <- made_areas(30)
fit <- pb_fit(y ~ x, areas, D = v)

test_that("coefficients get normal-theory limits", {
  expect_equal(confint(fit, level = 0.9), confint.default(fit, level = 0.9))
  expect_equal(confint(pb_boot(fit, B = 20, seed = 1), 2), confint.default(fit, "x"))
  expect_refusal(confint(fit, "B"), "argument", "among `\\(Intercept\\)`, `x`, `A`")
  expect_refusal(confint(fit, 3), "argument", "parm")
  expect_refusal(confint(fit, level = 95), "argument", "level")
})

test_that("a variance's limits are those of metafor's restricted profile", {
  skip_if_not_installed("metafor")
  for (scale in c(1, 8)) {
    areas$v <- scale * areas$v
    theirs <- metafor::rma.mv(y, v, mods = ~x, random = ~ 1 | id, data = areas)
    expected <- confint(theirs, sigma2 = 1, control = list(tol = 1e-9))$random[1, 2:3]
    ours <- confint(despite_survey(pb_fit(y ~ x, areas, D = v)), "A")
    expect_equal(c(ours), unname(expected), tolerance = 1e-5)
  }
  expect_identical(ours[1], 0)
})

test_that("other parameters are profiled out as in lme4", {
  skip_if_not_installed("lme4")
  theirs <- lme4::lmer(Yield ~ (1 | Batch), lme4::Dyestuff, REML = FALSE)
  expected <- confint(theirs, 1:2, quiet = TRUE)^2
  expect_close(c(confint(pb_fit(theirs), c("Batch", "residual"))), c(expected), 1e-3)
  counts <- made_counts(n = c(80, 200))
  theirs <- lme4::glmer(cbind(k, n - k) ~ (1 | id), counts, binomial, nAGQ = 15)
  expect_close(c(confint(pb_fit(theirs), "id")), c(confint(theirs, 1, quiet = TRUE)^2), 1e-3)
})

test_that("a correlation's limits are where the dense likelihood has fallen enough", {
  panel <- made_panel()
  fit <- pb_fit(y ~ x + ar1(0 + t | g), panel, D = v, method = "reml")
  height <- function(rho) {
    pattern <- same(panel$g) * rho^abs(outer(panel$t, panel$t, "-"))
    at <- function(variance) {
      dense_blup(panel$y, cbind(1, panel$x), variance * pattern, diag(panel$v))
    }
    optimize(function(variance) at(variance)$reml, c(0.1, 50), maximum = TRUE)$objective
  }
  falls <- as.numeric(logLik(fit)) - vapply(confint(fit, "ar1_rho"), height, 0)
  expect_equal(falls, rep(qchisq(0.95, 1) / 2, 2), tolerance = 1e-4)
})

test_that("tidy() gives standard deviations and correlations as lme4 does", {
  skip_if_not_installed("lme4")
  theirs <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
  expected <- as.data.frame(lme4::VarCorr(theirs), order = "lower.tri")
  fit <- pb_fit(theirs)
  for (scale in c("sdcor", "vcov")) {
    expect_close(tidy(fit, "ran_pars", scales = scale)$estimate, expected[[scale]], 1e-3)
  }
  table <- tidy(fit, c("fixed", "ran_pars"), scales = c(NA, "sdcor"))
  expect_identical(table$term[2:4], c("Days", "sd(Subject)", "cor(Subject, Subject.Days)"))
  expect_identical(tidy(fit, "ran_pars", scales = "vcov"), tidy(fit, "ran_pars"))
  expect_refusal(tidy(fit, "ran_pars", scales = "sd"), "argument", "scales")
  expect_one_warning(tidy(fit, scales = "sdcor"), "no effect")
  expect_refusal(confint(fit, "cov(Subject, Subject.Days)"), "argument", "parm")
})
