# Unit-level models from clustered designs.

skip_if_not_installed("survey")
skip_if_not_installed("lme4")

made <- made_clusters()
design <- as_design(made$survey)
on_areas <- function(formula, data, ..., census = made$census) {
  pb_interval(formula, data, newdata = census, by = area, B = 200, seed = 1, ...)
}

test_that("a design's clusters are a term, whose variance is lme4's", {
  fit <- pb_fit(z ~ x + (1 | area), design, method = "reml")
  peer <- as.data.frame(lme4::VarCorr(lme4::lmer(z ~ x + (1 | area / psu), made$survey)))
  expect_close(unname(pb_variances(fit)), peer$vcov[c(2, 1, 3)], 1e-3)
  expect_output(print(fit), "cluster")
  written <- pb_fit(z ~ x + (1 | area / psu), design, method = "reml")
  expect_equal(unname(pb_variances(written)), unname(pb_variances(fit)), tolerance = 1e-5)

  even <- as_design(transform(made$survey, w = 5))
  fit <- pb_fit(poor ~ x + (1 | area), even, family = binomial, method = "ml")
  peer <- lme4::glmer(poor ~ x + (1 | area / psu), made$survey, binomial)
  expect_close(unname(pb_variances(fit)), rev(as.data.frame(lme4::VarCorr(peer))$vcov), 0.01)
  expect_close(unname(coef(fit)), unname(lme4::fixef(peer)), 5e-3)
})

test_that("replicate weights show the same clusters", {
  replicated <- survey::as.svrepdesign(design, type = "JK1")
  run <- function(data) on_areas(z ~ x + (1 | area), data, pop_size = 1)
  expect_equal(run(replicated)[c("estimate", "upper")], run(design)[c("estimate", "upper")])
})

test_that("a term that newdata lacks is averaged over, on the original scale", {
  rows <- data.frame(area = 99, x = c(-1, 1), N = 1e9)
  fit <- pb_fit(poor ~ x + (1 | area / psu), made$survey, family = binomial)
  result <- mspe_interval(fit, newdata = rows, pop_size = N, type = "cox")
  noise <- qnorm(ppoints(2000)) * sqrt(sum(pb_variances(fit)))
  expected <- sapply(coef(fit)[1] + coef(fit)[2] * rows$x, function(eta) mean(plogis(eta + noise)))
  expect_close(result$estimate, expected, 0.02)
  expect_refusal(pb_interval(fit, newdata = rows), "data", "psu")
})

test_that("direct estimates and their errors are survey's", {
  design <- as_design(made$survey, strata = ~region)
  direct <- survey::svyby(~ y + poor, ~area, design, survey::svymean)
  expect_direct <- function(result, values, errors) {
    expect_equal(result$direct, values)
    expect_equal(result$direct_se, errors)
  }
  expect_direct(on_areas(y ~ x + (1 | area), design, pop_size = 1), direct$y, direct$se.y)
  rates <- on_areas(poor ~ x + (1 | area), design, family = binomial, pop_size = 1)
  expect_direct(rates, direct$poor, direct$se.poor)
  both <- on_census(made, data = design, indicator = c("mean", "headcount"))
  expect_direct(both, c(direct$y, direct$poor), c(direct$se.y, direct$se.poor))
})

test_that("areas are predicted when none of them was sampled", {
  unsampled <- transform(made$census, area = area + 100)[1:600, ]
  expect_as_among_others <- function(formula, ...) {
    run <- function(census) quietly(on_areas(formula, design, ..., census = census))
    alone <- run(unsampled)
    expect_true(all(is.na(alone$direct_se)))
    expect_close(alone$estimate, tail(run(rbind(made$census, unsampled))$estimate, 2), 0.02)
  }
  expect_as_among_others(z ~ x + (1 | area))
  expect_as_among_others(poor ~ x + (1 | area), family = binomial)
  expect_as_among_others(y ~ x + (1 | area), transform = "log", indicator = "mean")
})

test_that("true means, shares and indicators are covered, and not when clusters are ignored", {
  skip_on_cran()
  runs <- by_effort(usual = 14, long = 100)
  covered <- rowMeans(sapply(seq_len(runs), function(seed) {
    made <- made_clusters(m = 30, seed = seed)
    truth <- lapply(made$units[c("z", "poor")], function(y) c(tapply(y, made$units$area, mean)))
    covers <- function(truth, formula, data = as_design(made$survey), ...) {
      interval_scores(on_areas(formula, data, ..., census = made$census), truth)[["coverage"]]
    }
    c(
      covers(truth$z, z ~ x + (1 | area), pop_size = 1),
      covers(truth$poor, poor ~ x + (1 | area), family = binomial, pop_size = 1),
      covers(
        truth$poor,
        y ~ x + (1 | area),
        transform = "log",
        indicator = "headcount",
        threshold = 14
      ),
      covers(truth$z, z ~ x + (1 | area), made$survey, pop_size = 1)
    )
  }))
  # Three standard errors of a share of 95%.
  expect_close(covered[1:3], rep(0.95, 3), 3 * sqrt(0.95 * 0.05 / (30 * runs)), scale = 1)
  expect_lt(covered[4], 0.88)
})

test_that("one cluster in an area, clusters of one unit and clusters across areas all work", {
  width <- function(data) {
    mean(half_width(on_census(made, data = data, indicator = "headcount", errors = "normal")))
  }
  lone <- as_design(made_clusters(taken = 1)$survey)
  expect_one_warning(pb_fit(z ~ x + (1 | area), lone), "cannot be told")
  expect_gt(quietly(width(lone)), width(design))
  singles <- transform(made$survey, psu = seq_along(psu))
  expect_identical(width(as_design(singles)), width(as_design(singles, ~1)))
  # A cluster that lies in two areas is a cluster in each.
  crossing <- transform(made$survey, psu = paste(region, psu %% 30))
  expect_close(width(as_design(crossing)), width(design), 1e-6)
})

test_that("weights work with nested terms, and clusters' names and the rows' order do not matter", {
  other <- transform(made$survey, psu = paste0("c", 1000 - psu), w = 7 * w)
  other <- as_design(other[rev(seq_len(nrow(other))), ])
  for (family in c("gaussian", "binomial")) {
    run <- function(data, ...) {
      on_areas(poor ~ x + (1 | region / area), data, family = family, pop_size = 1, ...)
    }
    expect_equal(run(other, threads = 2), run(design, threads = 1), tolerance = 1e-6)
  }
  run <- function(data) {
    on_census(made, formula = y ~ x + (1 | region / area), data = data, indicator = "gini")
  }
  expect_equal(run(other), run(design), tolerance = 1e-6)
})

test_that("a new observation from a clustered design has a new cluster and a new error", {
  survey <- made_clusters()$survey
  fit <- quietly(pb_fit(y ~ x + (1 | area), as_design(survey)))
  cox <- function(target) {
    quietly(mspe_interval(fit, newdata = survey[1:3, ], type = "cox", target = target))
  }
  variances <- pb_variances(fit)[c("cluster", "residual")]
  expect_close(cox("observation")$se^2 - cox("signal")$se^2, rep(sum(variances), 3), 1e-6)
})
