areas <- transform(made_areas(30), z = sin(1:30))
panel <- transform(made_panel(), z = cos(g * t))
small <- pb_fit(y ~ x, areas, D = v, area = id)
large <- pb_fit(y ~ x + z + region, areas, D = v, area = id)

test_that("anova(), AIC() and BIC() refit by ML, as metafor's are", {
  skip_if_not_installed("metafor")
  control <- list(threshold = 1e-10)
  theirs <- lapply(c(~x, ~ x + z + region), function(mods) {
    metafor::rma(y, v, mods = mods, data = areas, method = "ML", control = control)
  })
  table <- anova(large, small)
  expect_identical(rownames(table), c("small", "large"))
  expect_equal(table$logLik, vapply(theirs, logLik, 0))
  expect_equal(table[["Pr(>Chisq)"]], c(NA, anova(theirs[[1]], theirs[[2]])$pval), tolerance = 1e-6)
  expect_message(criteria <- BIC(small, large), class = "pbsae_message_refitted")
  expect_equal(criteria$BIC, vapply(theirs, BIC, 0))
  expect_equal(quietly(AIC(small, large, k = 3))$AIC, -2 * table$logLik + 3 * c(3, 6))
  expect_equal(deviance(small), table$deviance[1])
  expect_equal(anova(pb_boot(small, B = 20, seed = 1), theirs[[2]])$Chisq, table$Chisq)
  expect_equal(anova(large)$logLik[c(2, 4)], table$logLik)
  expect_identical(rownames(do.call(anova, list(small, large))), c("Model 1", "Model 2"))
})

test_that("mixed models are compared as lme4 compares them", {
  skip_if_not_installed("lme4")
  formulas <- c(y ~ x + (1 | g), y ~ x * z + h + (1 | g), y ~ x * z + h + (x | g))
  ours <- lapply(formulas, pb_fit, panel)
  theirs <- lapply(formulas, lme4::lmer, panel, REML = FALSE)
  same_table <- function(ours, theirs, tolerance = 1e-5) {
    expect_equal(unname(as.matrix(ours)), unname(as.matrix(theirs)), tolerance = tolerance)
  }
  same_table(do.call(anova, ours), anova(theirs[[1]], theirs[[2]], theirs[[3]]))
  reference <- lme4::lmer(y ~ x * z + h + (1 | g), panel, REML = FALSE)
  same_table(drop1(ours[[2]], test = "Chisq"), drop1(reference, test = "Chisq"))
  same_table(drop1(pb_fit(reference)), drop1(reference))
  expect_equal(add1(ours[[1]], ~ . + z)$AIC[2], AIC(update(reference, y ~ x + z + (1 | g))))

  counts <- transform(made_counts(), z = sin(1:24))
  glmm <- lme4::glmer(k ~ x + z + offset(log(n)) + (1 | id), counts, poisson, nAGQ = 15)
  rates <- pb_fit(k ~ x + z + offset(log(n)), counts, family = poisson)
  same_table(drop1(rates, test = "Chisq")[-2], drop1(glmm, test = "Chisq")[-2], 1e-4)
})

test_that("restricted likelihoods are kept for models with the same fixed effects", {
  fits <- lapply(c(y ~ x + (1 | g), y ~ x + (x | g)), pb_fit, panel, method = "reml")
  expect_equal(AIC(fits[[1]], fits[[2]])$AIC, vapply(fits, AIC, 0))
  expect_warning(AIC(fits[[1]], lm(y ~ x, panel)), class = "pbsae_warning_comparison")
  expect_one_warning(AIC(fits[[1]], lm(y ~ x, panel[-1, ])), "numbers of rows")
})

test_that("every kind of model gives one answer to drop1(), add1() and anova()", {
  fits <- fits_of_each_kind()
  expect_refusal(drop1(fits$matrices), "unsupported", "no formula")
  expect_refusal(step(fits$matrices), "unsupported", "no formula")
  for (fit in fits[names(fits) != "matrices"]) {
    smaller <- quietly(update(fit, . ~ . - z))
    table <- anova(smaller, fit)
    expect_equal(drop1(fit, "z", test = "LRT")$LRT, table$Chisq, tolerance = 1e-5)
    expect_equal(add1(smaller, "z")$AIC, table$AIC)
    expect_equal(table$Df, c(NA, 1))
  }
})

test_that("step() finds the best model, and keeps the estimator", {
  ml <- function(formula) BIC(pb_fit(formula, areas, D = v, method = "ml"))
  formulas <- c(y ~ 1, y ~ x, y ~ z, y ~ region, y ~ x + z, y ~ x + region, y ~ z + region)
  best <- pb_fit(formulas[[which.min(vapply(formulas, ml, 0))]], areas, D = v, area = id)
  backward <- step(large, k = log(30), trace = 0)
  forward <- step(update(small, . ~ 1), ~ x + z + region, k = log(30), trace = 0, test = "Chisq")
  no_call <- step(replace(large, "call", NULL), k = log(30), trace = 0)
  for (fit in list(backward, forward, no_call, step(best, trace = 0))) {
    expect_warning(result <- mspe_interval(fit), class = "pbsae_warning_search")
    expect_equal(result, mspe_interval(best), tolerance = 1e-6)
  }
  mixed <- step(pb_fit(y ~ (1 | g), panel), ~ . + x, trace = 0)
  expect_setequal(labels(terms(formula(mixed))), c("x", "1 | g"))
})

test_that("only nested models get a test", {
  p_value <- function(...) anova(...)[["Pr(>Chisq)"]][2]
  W <- line_neighbours(30)
  areas$g <- 1:30
  expect_false(is.na(p_value(small, pb_fit(y ~ x + sar(1 | g, W), areas, D = v))))
  expect_false(is.na(p_value(pb_fit(y ~ offset(x), areas, D = v), small)))
  expect_identical(p_value(small, pb_fit(y ~ z + region, areas, D = v)), NA_real_)
  expect_identical(p_value(small, update(large, D = 2 * v)), NA_real_)
  crossed <- lapply(c(y ~ x + (1 | h), y ~ x + (x | g)), pb_fit, panel)
  expect_identical(do.call(p_value, crossed), NA_real_)
  expect_equal(p_value(small, update(large, data = areas[30:1, ])), p_value(small, large))
})

test_that("models of different data are not compared", {
  without <- function(row) update(small, data = areas[-row, ])
  expect_refusal(anova(small, without(1)), "comparison", "numbers of rows")
  expect_one_warning(BIC(without(1), without(2)), "different areas")
  expect_refusal(anova(small, update(small, y + 1 ~ .)), "comparison", "responses")
  expect_refusal(anova(small, update(small, transform = "log")), "comparison", "transforms")
  areas$z[3] <- NA
  expect_refusal(add1(pb_fit(y ~ x, areas, D = v), "z"), "data", "`z` is missing in row 3")
  omitted <- quietly(pb_fit(y ~ x + z, areas, D = v, na.action = na.omit))
  expect_equal(drop1(omitted), drop1(pb_fit(y ~ x + z, areas[-3, ], D = v)))
})

test_that("bad scopes and arguments are refused", {
  expect_refusal(drop1(small, "z"), "argument", "not among the fixed terms")
  expect_refusal(add1(small), "argument", "terms to add")
  expect_refusal(add1(small, ~ . + (1 | region)), "unsupported", "only fixed effects")
  expect_refusal(add1(small, "absent"), "formula", "absent")
  expect_refusal(drop1(small, test = "F"), "argument", "test")
  expect_refusal(drop1(small, k = -1), "argument", "`k`")
  expect_refusal(anova(small, 3), "argument", "a fit")
  expect_refusal(step(pb_boot(small, B = 20, seed = 1)), "unsupported", "pb_fit\\(boot\\)")
})
