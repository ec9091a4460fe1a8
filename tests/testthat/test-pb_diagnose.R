areas <- transform(made_areas(30), g = 1:30)
fit <- pb_fit(y ~ x, areas, D = v, area = id)

column_of <- function(checks, name) {
  stats::setNames(checks[[name]], checks$check)
}

test_that("the statistics are their textbook formulas", {
  W <- line_neighbours(30)
  fit <- pb_fit(y ~ x, areas, D = v, area = g)
  checks <- pb_diagnose(fit, by = region, pop_size = size, W = W[30:1, 30:1], B = 19, seed = 1)
  expect_named(checks, c("check", "statistic", "p.value", "verdict", "effect"))
  A <- pb_variances(fit)[["A"]]
  blup <- dense_blup(areas$y, cbind(1, areas$x), diag(A, 30), diag(areas$v))
  mspe <- diag(blup$g1 + blup$g2)
  wls <- lm(y ~ x, areas, weights = 1 / (A + v))
  r <- unname(rstandard(wls, sd = 1))
  z <- r - mean(r)
  totals <- rowsum(areas$size * cbind(blup$mean, areas$y), areas$region)
  spreads <- sqrt(rowsum(areas$size^2 * (areas$v - mspe), areas$region))
  expected <- c(
    goodness_of_fit = sum((areas$y - blup$mean)^2 / (areas$v + mspe)),
    regression = coef(lm(areas$y ~ blup$mean))[[2]],
    calibration = (totals[, 1] / totals[, 2] - 1)[[which.max(abs(totals %*% c(1, -1)) / spreads)]],
    normality = cor(sort(r), qnorm((1:30 - 3 / 8) / 30.25))^2,
    outliers = max(abs(r)),
    variance_by_size = cor(abs(r), rank(areas$size)),
    influence = max(cooks.distance(wls, sd = 1)),
    moran = 30 / sum(W) * drop(z %*% W %*% z) / sum(z^2)
  )
  expect_close(column_of(checks, "statistic")[names(expected)], expected, 1e-8)
})

test_that("the overlap is that of Brown's narrowed intervals", {
  areas[1:2, c("y", "v")] <- cbind(c(30, -10), 20)
  fit <- pb_fit(y ~ x, areas, D = v, area = id)
  blup <- dense_blup(areas$y, cbind(1, areas$x), diag(pb_variances(fit), 30), diag(areas$v))
  ratio <- sqrt(diag(blup$g1 + blup$g2) / areas$v)
  z <- qnorm(0.975) * sqrt(1 + ratio^2) / (1 + ratio)
  overlaps <- abs(areas$y - blup$mean) <= z * sqrt(areas$v) * (1 + ratio)
  checks <- pb_diagnose(fit, B = 99, seed = 1)
  expect_equal(column_of(checks, "statistic")[["overlap"]], mean(overlaps))
  expect_match(column_of(checks, "verdict")[c("overlap", "outliers")], "^Doubtful.*01001")
})

test_that("units' residuals are lme4's, and an imported fit is read", {
  skip_if_not_installed("lme4")
  theirs <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
  statistics <- column_of(pb_diagnose(theirs, B = 19, seed = 1), "statistic")
  r <- residuals(theirs)
  expected <- c(max(abs(r)) / sqrt(mean(r^2)), cor(abs(r), fitted(theirs)))
  expect_close(statistics[c("unit_outliers", "unit_variance")], expected, 1e-3)
})

test_that("calibration is on the data's scale", {
  fits <- fits_of_each_kind()
  for (fit in fits[c("log", "arcsine", "poisson")]) {
    rows <- stats::na.omit(data.frame(mspe_interval(fit)[c("direct", "estimate")]))
    statistics <- column_of(pb_diagnose(fit, B = 19, seed = 1), "statistic")
    expect_equal(statistics[["calibration"]], sum(rows$estimate) / sum(rows$direct) - 1)
  }
})

test_that("every kind of model gets every check", {
  for (fit in fits_of_each_kind()) {
    W <- unname(line_neighbours(24))
    checks <- quietly(pb_diagnose(fit, by = region, pop_size = size, W = W, B = 24, seed = 1))
    expect_equal(nrow(checks), if (has_units(fit$spec)) 13 else 10)
    expect_between(checks$p.value, 1 / 25, 1)
    expect_match(checks$verdict, "^(Passed|Doubtful): .*\\.$")
  }
})

test_that("a survey design's weights enter the direct estimates", {
  skip_if_not_installed("survey")
  weights <- ca_schools$weight * (1 + ca_schools$ell / 50)
  design <- survey::svydesign(~1, weights = weights, data = ca_schools)
  fit <- pb_fit(api ~ meals + (1 | county), design)
  slope <- coef(lm(direct ~ estimate, mspe_interval(fit, by = county)))[[2]]
  expect_equal(column_of(pb_diagnose(fit, B = 19, seed = 1), "statistic")[["regression"]], slope)
})

test_that("surveys with separated counts are left out, and counted", {
  counts <- transform(made_counts(), rare = seq_len(24) <= 2)
  counts$k[1:2] <- 0:1
  fit <- pb_fit(cbind(k, n - k) ~ rare, counts, family = binomial)
  expect_warning(checks <- pb_diagnose(fit, B = 60, seed = 1), class = "pbsae_warning_replicates")
  expect_between(attr(checks, "B"), 20, 55)
})

test_that("a check with no meaning says so", {
  unusable <- function(...) {
    checks <- pb_diagnose(quietly(pb_fit(...)), B = 19, seed = 1)
    expect_identical(is.na(checks$p.value), startsWith(checks$verdict, "Does not apply"))
    checks$check[is.na(checks$p.value)]
  }
  fixed <- c("goodness_of_fit", "regression", "calibration", "variance_by_size", "moran")
  expect_setequal(unusable(y ~ x, areas, D = 1), fixed)
  expect_setequal(unusable(y ~ region, areas, D = v), c("linearity", "moran"))
  expect_setequal(unusable(y ~ 0, areas, D = v), c("linearity", "influence", "moran"))
  expect_setequal(
    unusable(y ~ 1, areas, D = 99 * v, method = "ml"),
    c("regression", "linearity", "moran")
  )
  expect_setequal(unusable(y ~ x, areas, D = v * (g > 2)), "moran")
  expect_length(unusable(y ~ 1, areas[1:3, ], D = v), 10)
})

test_that("a seed repeats the checks, and leaves R's generator alone", {
  withr::local_seed(1)
  before <- .Random.seed
  checks <- pb_diagnose(fit, B = 19, seed = 5)
  expect_identical(pb_diagnose(pb_boot(fit, B = 20, seed = 5), B = 19), checks)
  expect_identical(.Random.seed, before)
  shuffled <- pb_diagnose(update(fit, data = areas[30:1, ]), B = 19, seed = 5)
  expect_equal(shuffled, checks, tolerance = 1e-6)
  expect_identical(
    withr::with_seed(2, pb_diagnose(fit, B = 19)),
    withr::with_seed(2, pb_diagnose(fit, B = 19))
  )
})

test_that("bad arguments are refused", {
  expect_refusal(pb_diagnose(y ~ x), "argument", "a fit from pb_fit")
  expect_refusal(pb_diagnose(fit, B = 10), "argument", "from 19")
  expect_refusal(pb_diagnose(fit, w = 1), "argument", "Did you mean `W`")
  expect_refusal(pb_diagnose(fit, W = 1), "argument", "square")
  expect_refusal(pb_diagnose(fit, W = line_neighbours(30)), "codes", "not among the names")
  expect_refusal(pb_diagnose(fit, by = absent), "argument", "`by`")
  expect_refusal(pb_diagnose(pb_fit(y ~ (1 | g), made_panel()), by = h), "data", "whole areas")
})

# A survey of 40 areas with unequal variances `v`, of which `fault` may change the parts.
survey_with <- function(fault) {
  parts <- data.frame(
    x = rnorm(40),
    v = rep_len(c(4, 2, 1, 0.3, 0.1), 40),
    region = rep(1:2, each = 20)
  )
  parts <- transform(parts, effect = rnorm(40), error = rnorm(40, sd = sqrt(v)))
  parts <- eval(bquote(within(parts, .(fault))))
  pb_fit(x + effect + error ~ x, parts, D = v)
}

doubtful_shares <- function(make_fit, runs) {
  W <- line_neighbours(40)
  p_values <- withr::with_seed(1, {
    replicate(runs, column_of(pb_diagnose(make_fit(), by = region, W = W, B = 19), "p.value"))
  })
  rowMeans(p_values <= 0.05)
}

test_that("each check holds its size", {
  skip_on_cran()
  runs <- by_effort(usual = 40, long = 120)
  shares <- doubtful_shares(function() survey_with(NULL), runs)
  expect_between(shares, 0, qbinom(0.999, runs, 0.05) / runs)
  expect_between(mean(shares), 0.025, 0.075)
})

test_that("each check finds its fault", {
  skip_on_cran()
  faults <- alist(
    goodness_of_fit = error <- 3 * error,
    regression = effect <- effect + 4 * x * (v > 1),
    overlap = error <- error * ifelse(v == 4, 4, 1),
    calibration = effect <- effect + 4 * region,
    linearity = effect <- effect + 1.5 * x^2,
    normality = effect <- 3 * effect^2,
    outliers = effect[3] <- 10,
    variance_by_size = effect <- effect * (1 + 2 * v),
    influence = effect[3] <- -(x[3] <- 10),
    moran = effect <- 2 * cumsum(effect)
  )
  for (name in names(faults)) {
    share <- doubtful_shares(function() survey_with(faults[[name]]), 8)[[name]]
    expect_gte(share, 0.5, label = name)
  }
})

test_that("the checks of units hold their size and find their faults", {
  skip_on_cran()
  shares_with <- function(errors, runs) {
    make_fit <- function() {
      units <- data.frame(g = rep(1:40, rep_len(2:6, 40)), x = rnorm(160))
      units$y <- units$x + rnorm(40)[units$g] + errors(units$x)
      pb_fit(y ~ x + (1 | g), transform(units, region = g > 20))
    }
    doubtful_shares(make_fit, runs)
  }
  expect_between(shares_with(function(x) rnorm(160), 50), 0, qbinom(0.999, 50, 0.05) / 50)
  faulty <- shares_with(function(x) rnorm(160, sd = exp(0.7 * x)), 8)
  expect_between(faulty[c("unit_normality", "unit_outliers", "unit_variance")], 0.5, 1)
})

test_that("the printout has whole verdicts", {
  areas$y[4] <- 25
  checks <- pb_diagnose(pb_fit(y ~ x, areas, D = v, area = id), by = region, B = 99, seed = 1)
  expect_snapshot(checks)
  expect_output(print(checks[1:3]), "A tibble")
})

test_that("verdicts are printed by their effect, and end in advice", {
  areas <- made_areas(60)
  sound <- pb_diagnose(pb_fit(y ~ x, areas, D = v), B = 99, seed = 1)
  areas$y <- areas$y + 2 * areas$x^2
  curved <- pb_diagnose(pb_fit(y ~ x, areas, D = v), B = 199, seed = 1)
  expect_identical(curved$check, sound$check)
  expect_identical(curved$effect == "none", !startsWith(curved$verdict, "Doubtful"))
  lines <- capture.output(print(curved))
  expect_lt(grep("^linearity", lines), grep("^No sign of trouble", lines))
  expect_match(lines[grep("^Advice", lines)], "mend the model for .*linearity")
  expect_output(print(sound[sound$effect == "none", ]), "no check speaks against")
})

test_that("what empirical errors allow for is not doubted", {
  made <- made_census(n = 40)
  effect <- function(errors) {
    boot <- on_census(made, verb = pb_boot, transform = "none", indicator = "gini", errors = errors)
    checks <- pb_diagnose(boot, B = 39)
    as.list(checks[checks$check == "unit_normality", ])
  }
  expect_match(effect("normal")$verdict, "^Doubtful")
  expect_match(effect("empirical")$verdict, "^Allowed for: the units' residuals have skewness")
  expect_identical(effect("empirical")$p.value, effect("normal")$p.value)
})

test_that("counts' surveys are refitted in eights as pb_fit() fits each", {
  units <- transform(made_census(n = 30)$survey, poor = as.numeric(y < 18))
  for (formula in c(poor ~ x + (1 | area), poor ~ x + (1 | area) + (1 | people))) {
    fit <- pb_fit(formula, units, family = binomial)
    drawn <- as.matrix(simulate(fit, 9, seed = 1))
    layout <- area_layout(fit$spec, new_request())
    refit <- refit_count_surveys(new_engine(1), fit, drawn, layout)
    for (run in c(2, 9)) {
      own <- pb_fit(formula, transform(units, poor = drawn[, run]), family = binomial)
      expected <- predictions(own, make_targets(own$spec))
      expect_close(refit(run)$predicted$estimate, expected$estimate, 0.01, scale = 1)
      expect_close(refit(run)$predicted$prior, expected$prior, 0.1)
      expect_close(refit(run)$coefficients, unname(coef(own)), 0.1, sqrt(diag(vcov(own))))
    }
  }
})
