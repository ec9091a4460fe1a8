test_that("each kind of model has its own equation and words", {
  texts <- lapply(fits_of_each_kind(), function(fit) method_of(pb_interval(fit, B = 20, seed = 1)))
  expect_identical(unname(lengths(gregexpr("$$", unlist(texts), fixed = TRUE))), rep(2L, 15))
  expect_says(texts$known, c("Fay-Herriot", "N(0, D_i)", "as known", "'x' and 'z'"), "smoothed")
  expect_says(texts$estimated, c("smoothed", "C / N", "u_{1i} + u_{2i}"), "as known")
  expect_says(texts$log, c("\\log(y_i) = \\log(\\theta_{i})", "delta method"))
  expect_says(texts$arcsine, c("\\arcsin", "1 / (4 n_i)"), "delta method")
  expect_says(texts$covariance, "N(0, R)", c("D_i", "Fay-Herriot"))
  expect_says(texts$spatial, "simultaneous autoregression", "Fay-Herriot")
  expect_says(texts$temporal, "autoregression in 't', within each value of 'g'")
  expect_says(texts$binomial, c("Binomial", "logit", "quadrature"), c("e_i", "REML", "squares"))
  expect_says(texts$terms, c("BYM2", "Laplace", "each value of 'region'"))
  expect_says(texts$poisson, c("Poisson", "exposure"), "o_i")
  expect_says(texts$nested, c("unit-level", "\\sigma_e^2)"), c("D_i", "survey weights"))
  expect_says(texts$slopes, c("z_{i}^{T} u_{i}", "random slope of 'x'", "may be correlated"))
  expect_says(texts$serial, c("N(0, R)", "autoregression in 't'"))
  expect_says(texts$matrices, "whose design was given", "formula")
})

test_that("terms, targets and intervals are stated only if the call had them", {
  areas <- transform(made_areas(40), a = sin(1:40), b = cos(1:40), c = sqrt(1:40))
  run <- function(..., formula = y ~ x) {
    method_of(pb_interval(formula, areas, D = v, area = id, B = 50, seed = 1, ...))
  }
  expect_says(run(), c("95%", "50 times", "Chatterjee"), c("benchmark", "total", "averaged"))
  expect_says(
    run(formula = y ~ 0 + x + many(a, b) + s(c, k = 5) + offset(x)),
    c("o_i + f_{1}(c_i) + f_{2}(c_i)", "effects of 'a' and 'b'", "function of 'c'", "no intercept")
  )
  expect_says(
    run(by = region, pop_size = size, total = TRUE),
    c("their populations", "a total"),
    "finite"
  )
  expect_says(run(benchmark = ~region), c("in each 'region'", "mean of the direct"), "Chatterjee")
  expect_says(run(benchmark = 10), "taken as exact")
  expect_says(run(benchmark = data.frame(value = 10, variance = 1)), "error of its own")
  expect_says(run(contrast = reference ~ id), "each value of 'id' less the first")
  expect_says(run(target = "fixed", level = 0.9), c("effects left out", "90%"))
  expect_says(run(simultaneous = TRUE, beta = "ols"), c("simultaneous", "ordinary least"))
  expect_says(run(type = "level2"), "regression alone", "best predictor")
  expect_says(method_of(mspe_interval(y ~ 1, areas, D = v, method = "fh")), "moments", "bootstrap")
})

test_that("designs, censuses and parts are described", {
  skip_if_not_installed("survey")
  made <- made_census()
  expect_says(
    method_of(on_census(made, indicator = c("headcount", "q10"), pop_weights = people)),
    c("{\\lambda}", "threshold is 14", "percentile 10", "own residuals", "number of people"),
    "Chatterjee"
  )
  expect_says(
    method_of(on_census(made, errors = "normal", transform = "log")),
    "\\log(y_i)",
    "residuals"
  )
  labour <- made_statuses()
  run <- function(formula, ...) {
    quietly(pb_interval(formula, labour$design, covariates = labour$areas, B = 30, seed = 1, ...))
  }
  expect_says(
    method_of(run(income ~ x + (1 | area), newdata = labour$areas, pop_size = N)),
    c("each cluster", "survey weights", "finite population")
  )
  expect_says(method_of(run(poor ~ (1 | area), by = area, family = binomial)), "pseudo-likelihood")
  expect_says(
    method_of(run(benefit ~ x, area = area, family = "two_part")),
    c("p_i \\, \\mu_i", "+ D_i / 2", "\\gamma")
  )
  several <- run(c(income, rent, poor, status) ~ x, area = area)
  expect_says(
    method_of(several),
    c("### income, rent\n", "### poor\n", "'seeking', 'inactive' and 'working'", "design's weights")
  )
  expect_says(method_of(several[several$response == "poor", ]), "Binomial", "Fay-Herriot")
  sample <- sample_section(shown_origins(several), several)
  expect_says(sample, c("450 sampled units", "90 primary sampling units", "15 areas", "no strata"))
  replicates <- survey::as.svrepdesign(labour$design)
  expect_identical(design_facts(replicates)$replicates, 90L)
})

test_that("the rows of pb_compare() are described by their own estimators", {
  compared <- pb_compare(y ~ x, made_areas(), D = v, B = 50, seed = 1)
  expect_says(method_of(compared), c("'equal_tailed' (adjusted REML)", "'cox' (REML)"))
  expect_says(method_of(compared[compared$type == "cox", ]), "by restricted", "adjusted")
  overview <- function(x) overview_section(summary(x), x, shown_origins(x), "all", NULL, 0, NULL)
  expect_says(overview(compared), paste(nrow(compared), "intervals of several kinds"))
  expect_says(overview(compared[compared$type == "cox", ]), "20 estimates")
})
