areas <- shrunk_areas()
units <- shrunk_units()
wide <- pb_fit(y ~ many(p:f), areas, D = D, area = g)
dense <- dense_regression(wide, pb_variances(wide)[["A"]] + areas$D)

test_that("a smooth has mgcv's degrees of freedom, curve and band", {
  fit <- pb_fit(y ~ s(x) + p + (1 | g), units, method = "reml")
  theirs <- mgcv::gam(y ~ s(x) + p + s(g, bs = "re"), data = units, method = "REML")
  expect_equal(summary(fit)$shrunk$edf, summary(theirs)$edf[1], tolerance = 1e-3)
  expect_output(print(summary(fit)), "s\\(x\\) with 9 columns.*Effective df")
  skip_if_not_installed("ggplot2")
  band <- layer_of(fit, "Ribbon")
  own <- predict(theirs, data.frame(x = band$x, p = 0, g = "1"), "terms", TRUE, "s(x)")
  expect_equal((band$ymin + band$ymax) / 2, c(own$fit), tolerance = 1e-3)
  expect_equal(band$ymax - band$ymin, 2 * qnorm(0.975) * c(own$se.fit), tolerance = 1e-3)
})

test_that("a count model's smooth has mgcv's at the same penalties", {
  fit <- pb_fit(count ~ s(x) + (1 | g), units, family = poisson, method = "ml")
  term <- fit$spec$shrunk[[1]]
  data <- list(count = units$count, X = fit$spec$x, U = term$block[term$index, ])
  data$Z <- model.matrix(~ 0 + g, units)
  penalty <- function(name, size) list(diag(size), sp = 1 / pb_variances(fit)[[name]])
  penalties <- list(U = penalty("s(x)", 8), Z = penalty("g", 40))
  theirs <- mgcv::gam(count ~ 0 + X + U + Z, poisson, data, paraPen = penalties)
  # Laplace's coefficients are not quite the joint mode that mgcv finds.
  expect_equal(summary(fit)$shrunk$edf, sum(theirs$edf[2:10]), tolerance = 0.01)
  expect_equal(tidy(fit)$std.error[3:10], unname(sqrt(diag(theirs$Vp)))[3:10], tolerance = 0.01)
})

test_that("summary() of many() agrees with dense formulas", {
  A <- pb_variances(wide)[["A"]]
  summary <- summary(wide)
  blocks <- summary$shrunk$term
  expect_equal(summary$shrunk$edf, unname(c(tapply(dense$edf, dense$block, sum)[blocks])))
  b <- dense$covariance %*% crossprod(dense$columns, areas$y / (A + areas$D))
  parts <- vapply(blocks, function(own) var(dense$columns %*% (b * (dense$block == own)))[1], 0)
  expect_equal(summary$shrunk$share, unname(parts / (sum(parts) + A)))
  expect_equal(augment(wide)$.shrinkage, areas$D / (A + areas$D))
  expect_null(summary(pb_fit(y ~ p, areas, D = D))$shrunk)
})

test_that("tidy() gives many()'s slopes in the covariates' units", {
  table <- tidy(wide, c("fixed", "ran_pars"), conf.int = TRUE)
  expect_equal(table$term[1:7], c("(Intercept)", "fa", "fb", "fc", "p", "q", "r"))
  expect_equal(tail(names(table), 2), c("block", "std.estimate"))
  expect_equal(table$effect, rep(c("fixed", "ran_pars"), c(7, 3)))
  # The linear block is exactly a regression on the user's columns.
  is_linear <- dense$block == "many_linear"
  slopes <- coef(lm(dense$columns[, is_linear] ~ p + q + r + f, areas))
  covariance <- slopes %*% dense$covariance[is_linear, is_linear] %*% t(slopes)
  expected <- drop(slopes %*% term_effects(wide, 2))
  expect_equal(table$estimate[5:7], unname(expected[2:4]))
  expect_equal(table$std.error[5:7], unname(sqrt(diag(covariance))[2:4]))
  expect_equal(table$estimate[3:4] - table$estimate[2], unname(expected[5:6]))
  expect_equal(table$std.estimate[6], expected[["q"]] * sd(areas$q) * sqrt(39 / 40))
})

test_that("plot() ranks many()'s covariates, and shows their curves", {
  skip_if_not_installed("ggplot2")
  curves <- shrunk_curves(wide)
  expect_equal(unique(curves$panel)[c(1, 4)], c("many(): p", "many(): r"))
  own <- curves[curves$panel == "many(): q", ]
  at <- function(value) {
    mean(predict(wide, transform(areas, q = value), target = "fixed"))
  }
  expect_equal(diff(own$estimate[c(1, 20)]), at(own$x[20]) - at(own$x[1]))
  expect_equal(nrow(layer_of(wide, "Pointrange")), 3)
  expect_equal(layer_of(wide, "Point")$x[41:80], unname(predict(wide, target = "fixed")))
  units$h <- factor(units$f)
  several <- pb_fit(y ~ s(x, p, k = 10) + s(r, by = h, k = 4) + (1 | g), units)
  expect_equal(nlevels(layer_of(several, "Ribbon")$PANEL), 6)
})

test_that("pb_diagnose() has the shrunk part in its regression and leverages", {
  layout <- c(area_layout(wide$spec, new_request()), list(shrunk = shrunk_layout(wide)))
  engine <- new_engine(1)
  found <- compare_areas(engine, wide, layout)
  expect_equal(found$synthetic, unname(predict(wide, target = "fixed")))
  V <- pb_variances(wide)[["A"]] + areas$D
  h <- rowSums(dense$columns %*% dense$covariance * dense$columns) / V
  residual <- unname((areas$y - found$synthetic) / sqrt(V * (1 - h)))
  expect_equal(found$residual, residual)
  checks <- pb_diagnose(wide, B = 19, seed = 1)
  cook <- residual^2 * h / (1 - h) / sum(dense$edf)
  expect_equal(checks$statistic[checks$check == "influence"], max(cook))
  expect_false(is.na(checks$p.value[checks$check == "linearity"]))
})

test_that("counts' residuals and refits allow for many() and sized()", {
  fit <- pb_fit(cbind(k, n - k) ~ many(p:f) + sized(1 | g, N), areas, family = binomial)
  prior <- pb_variances(fit)[["g"]] + pb_variances(fit)[["C"]] / areas$N
  signal <- fitted_signal(fit)[order(fit$spec$observed)]
  d <- 1 / (areas$n * dlogis(signal))
  own <- dense_regression(fit, prior + d)
  columns <- own$columns[, -1]
  # As in other count models, the fixed effects are taken as known.
  V <- diag(prior + d) + columns %*% (pb_variances(fit)[own$block[-1]] * t(columns))
  effect <- signal - fitted_line(fit, TRUE)
  rows <- augment(fit)
  expect_equal(rows$.std.resid, unname(effect / prior / sqrt(diag(solve(V)))), tolerance = 0.01)
  expect_equal(rows$.shrinkage, d / (prior + d), tolerance = 0.01)

  engine <- new_engine(1)
  layout <- area_layout(fit$spec, new_request())
  refit <- refit_count_surveys(engine, fit, cbind(areas$k + 0), layout)(1)
  expect_equal(refit$predicted$estimate, unname(fitted(fit)), tolerance = 0.01)
  expect_gt(cor(refit$shrunk_part, shrunk_part(fit)), 0.999)
})

test_that("simulate() keeps the fitted regression", {
  draws <- as.matrix(simulate(wide, 400, seed = 1))
  V <- pb_variances(wide)[["A"]] + areas$D
  expect_lt(max(abs(rowMeans(draws) - predict(wide, target = "fixed")) / sqrt(V / 400)), 4.5)
})

test_that("likelihoods integrate the shrunk coefficients, and know what is nested", {
  fit <- update(wide, method = "ml")
  columns <- dense$columns[, -1]
  psi <- pb_variances(fit)
  V <- diag(psi[["A"]] + areas$D) + columns %*% (psi[dense$block[-1]] * t(columns))
  r <- areas$y - coef(fit)
  deviance <- c(determinant(2 * pi * V)$modulus) + sum(r * solve(V, r))
  expect_equal(AIC(fit), deviance + 2 * 4)
  of <- function(formula) pb_fit(formula, areas, D = D)
  expect_equal(anova(of(y ~ q), of(y ~ s(q)))$Df[2], 1)
  expect_equal(anova(of(y ~ many(q, r)), of(y ~ p + many(r, q)))$Df[2], 1)
  expect_true(is.na(anova(of(y ~ many(q, r)), of(y ~ p + many(f, r)))$Df[2]))
  expect_equal(rownames(drop1(of(y ~ p + s(q)))), c("<none>", "p"))
  expect_equal(add1(of(y ~ many(p)), ~ . + p)$AIC[2], extractAIC(of(y ~ p + many(p)))[2])
  expect_refusal(add1(wide, ~ . + s(N)), "unsupported", "only fixed effects")
  expect_equal(code_text(formula(step(of(y ~ p + r + s(q)), k = 10, trace = 0))), "y ~ p + s(q)")
})

test_that("pb_coverage() takes the blocks' variances as truth", {
  truth <- c(A = 0.2, many_linear = 0.5, many_curved = 0.1)
  study <- pb_coverage(
    ~ many(p:f),
    areas,
    D,
    truth = truth,
    intervals = "direct",
    runs = 20,
    seed = 1
  )
  expect_equal(attr(study, "truth"), truth)
  expect_refusal(pb_coverage(wide, truth = c(many_curved = -1)), "argument", "valid covariance")
})
