skip_if_not_installed("lme4")

expect_like_lmer <- function(formula, data, methods = c("reml", "ml")) {
  for (method in methods) {
    control <- lme4::lmerControl(
      calc.derivs = FALSE,
      optCtrl = list(ftol_abs = 1e-10, xtol_abs = 1e-10)
    )
    theirs <- suppressMessages(lme4::lmer(
      formula,
      data,
      REML = method == "reml",
      control = control
    ))
    ours <- suppressMessages(pb_fit(formula, data, method = method))
    testthat::expect_gte(as.numeric(logLik(ours) - logLik(theirs)), -1e-5)
    testthat::expect_equal(AIC(ours), AIC(theirs), tolerance = 1e-6)
    testthat::expect_lt(
      max(abs(fitted(ours) - fitted(theirs))),
      1e-4 * sd(lme4::getME(theirs, "y"))
    )
    testthat::expect_equal(vcov(ours), as.matrix(vcov(theirs)), tolerance = 1e-3)
  }
}

test_that("fits are lme4's on its own examples", {
  expect_like_lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
  expect_like_lmer(Reaction ~ Days + (Days || Subject), lme4::sleepstudy)
  expect_like_lmer(diameter ~ (1 | plate) + (1 | sample), lme4::Penicillin)
  expect_like_lmer(strength ~ (1 | batch / cask), lme4::Pastes)
  expect_like_lmer(Yield ~ (1 | Batch), lme4::Dyestuff)
  expect_like_lmer(Yield ~ (1 | Batch), lme4::Dyestuff2)
  expect_like_lmer(angle ~ recipe * temperature + (1 | recipe:replicate), lme4::cake)
  expect_like_lmer(Reaction ~ poly(Days, 2) + (poly(Days, 2) | Subject), lme4::sleepstudy)
})

test_that("the fit is lme4's on many crossed ratings", {
  skip_on_cran()
  # Either is enough for the equations to end in a dense block.
  ratings <- droplevels(lme4::InstEval[seq_len(by_effort(usual = 15000, long = 73421)), ])
  expect_like_lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), ratings)
})

test_that("an lmerMod keeps its estimator, weights, offsets, contrasts and dropped rows", {
  panel <- made_panel()
  panel$x[4] <- panel$y[7] <- NA
  panel$region <- panel$g %% 2
  theirs <- lme4::lmer(
    y ~ x + h + poly(t, 2) + offset(v) + (1 | g),
    panel,
    weights = 1 / v,
    offset = t / 3,
    REML = FALSE,
    subset = g < 10,
    contrasts = list(h = "contr.sum")
  )
  ours <- pb_fit(theirs)
  expect_identical(ours$method, "ml")
  expect_equal(nobs(ours), nobs(theirs))
  expect_equal(coef(ours), lme4::fixef(theirs), tolerance = 1e-4)
  expect_equal(as.numeric(logLik(ours)), as.numeric(logLik(theirs)), tolerance = 1e-7)
  expect_close(pb_interval(theirs, seed = 1)$estimate, fitted(theirs), 1e-4, 1)
  expect_close(predict(ours, panel[1:3, ]), fitted(theirs)[1:3], 1e-4, 1)
  expect_named(mspe_interval(theirs, by = region)[1], "region")
})

test_that("what cannot be represented is refused by name", {
  expect_refusal(pb_interval(lm(y ~ x, made_areas())), "unsupported", "<lm>")
  expect_refusal(
    pb_fit(Reaction ~ cs(Days | Subject), lme4::sleepstudy),
    "unsupported",
    "cs\\(Days"
  )
})

test_that("singular fits give finite intervals of a sensible length", {
  for (arguments in list(list(), list(method = "reml"), list(method = "reml", floor = 0))) {
    result <- quietly(do.call(
      pb_interval,
      c(list(Yield ~ (1 | Batch), lme4::Dyestuff2, seed = 1), arguments)
    ))
    # From the grand mean's standard error to the SD of a single yield, each doubled.
    expect_between(half_width(result), 2 * 3.7 / sqrt(30), 2 * 3.7)
  }
})

test_that("AR(1) errors are nlme's, with gaps in time", {
  skip_if_not_installed("nlme")
  panel <- made_panel(15, 8)
  for (method in c("REML", "ML")) {
    control <- nlme::lmeControl(msTol = 1e-12, tolerance = 1e-10)
    theirs <- nlme::lme(
      y ~ x,
      panel,
      ~ 1 | g,
      nlme::corAR1(0.1, ~ t | g),
      method = method,
      control = control
    )
    ours <- pb_fit(y ~ x + (1 | g), panel, residual = ar1(0 + t | g), method = tolower(method))
    expect_between(as.numeric(logLik(ours) - logLik(theirs)), -1e-5, 1e-4)
    expect_close(fitted(ours), as.vector(fitted(theirs)), 1e-4, sd(panel$y))
  }
})

test_that("dots and repeated offsets mean what they mean in lme4", {
  sleep <- transform(lme4::sleepstudy, o = 5 * Days^2)
  fits <- list(
    lme4::lmer(Reaction ~ . - Subject + (1 | Subject), sleep),
    lme4::lmer(Reaction ~ 0 + . - Subject - o + (1 | Subject), sleep),
    lme4::lmer(Reaction ~ offset(o) + (1 | Subject), sleep, offset = o)
  )
  for (theirs in fits) {
    expect_close(predict(pb_fit(theirs), sleep), fitted(theirs), 1e-4, sd(fitted(theirs)))
  }
})

test_that("diag() gives each column a variance of its own", {
  panel <- transform(made_panel(15), k = factor(t %% 3))
  panel[c("k1", "k2")] <- model.matrix(~k, panel)[, -1]
  run <- function(formula) {
    mspe_interval(formula, panel, newdata = transform(panel, g = g + 1))$upper
  }
  expect_equal(quietly(run(y ~ diag(x + k | g))), quietly(run(y ~ (x + k1 + k2 || g))))
})

test_that("a fit whose formula means another model here is refused", {
  theirs <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
  # As when a later lme4 reads the same term differently.
  reading <- function(formula) {
    attr(theirs@frame, "formula") <- formula
    pb_fit(theirs)
  }
  expect_refusal(reading(Reaction ~ Days + (Days || Subject)), "unsupported", "6 parameters.* 5")
  expect_refusal(reading(Reaction ~ I(Days^2) + (Days | Subject)), "unsupported", "log-likelihood")
  unconverged <- suppressWarnings(lme4::lmer(
    Reaction ~ Days + (Days | Subject),
    lme4::sleepstudy,
    control = lme4::lmerControl(optCtrl = list(maxeval = 8))
  ))
  expect_equal(logLik(pb_fit(unconverged)), logLik(pb_fit(theirs)))
})

test_that("a table that was sorted after the fit labels nothing", {
  panel <- tibble::as_tibble(transform(made_panel(), id = seq_along(y)))
  theirs <- lme4::lmer(exp(y / 10) ~ 1 + (1 | g), panel)
  expect_identical(mspe_interval(theirs, area = id)$id, panel$id)
  panel <- panel[order(panel$g, -panel$t), ]
  expect_refusal(mspe_interval(theirs, area = id), "argument", "`area`")
})

test_that("a glmer() fit that would become another model is refused", {
  counts <- transform(made_counts(60), g = rep(1:20, each = 3), f = gl(3, 1, 60))
  counts[c("a", "b", "c")] <- model.matrix(~ 0 + f, counts)
  rewritten <- function(fitted, written) {
    fit <- suppressMessages(lme4::glmer(fitted, counts, poisson, nAGQ = 0))
    attr(fit@frame, "formula") <- fit@call$formula <- written
    fit
  }
  diagonal <- rewritten(k ~ f + (0 + a | g) + (0 + b | g) + (0 + c | g), k ~ f + (0 + f | g))
  expect_refusal(pb_fit(diagonal), "unsupported", "6 parameters.* has 9")
  slope <- rewritten(k ~ x + (0 + x | g), k ~ x + (1 | g))
  expect_refusal(pb_fit(slope), "unsupported", "no term that is pbsae's")
  same <- k ~ x + (x || g) + (1 | g:f)
  expect_equal(
    coef(quietly(pb_fit(rewritten(same, same)))),
    coef(quietly(pb_fit(same, counts, family = poisson, method = "ml")))
  )
})
