# Which of a design's stages gives the clusters. test-rewritings.R says each design in other ways.

skip_if_not_installed("survey")

made <- made_clusters(m = 8)
survey <- transform(made$survey, age = 1:6, home = (seq_along(psu) + 1) %/% 2)
cells <- expand.grid(area = 1:8, age = 1:6, x = 0, N = 1e5)
on_cells <- function(formula, ..., by = "area") {
  quietly(pb_boot(formula, ..., newdata = cells, by = !!by, pop_size = N, B = 50, seed = 1))
}
# Whether a model's clusters are just these groups of the rows.
expect_clusters <- function(model, groups) {
  spec <- (model[["fit"]] %||% model)$spec
  index <- spec$random[[spec$sampling$weighting$clusters]]$index
  expect_identical(match(index, index), match(groups, groups))
}

test_that("a cluster is one effect, whichever terms cross it, and its variance is lme4's", {
  skip_if_not_installed("lme4")
  survey$school <- survey$psu %% 7 + 7 * (survey$age > 3)
  fit <- quietly(pb_fit(z ~ x + (1 | area) + (1 | area:age), as_design(survey), method = "reml"))
  expect_clusters(fit, survey$psu)
  peer <- suppressMessages(lme4::lmer(z ~ x + (1 | area) + (1 | area:age) + (1 | psu), survey))
  expect_close(pb_variances(fit)[["cluster"]], c(lme4::VarCorr(peer)$psu), 1e-3)
  expect_clusters(on_cells(z ~ (1 | area), as_design(survey, ~school)), survey$school)
})

test_that("the clusters are the first stage below the areas", {
  formula <- z ~ x + (1 | area)
  for (ids in c(~ psu + home, ~ area + psu, ~ region + psu, ~ region + area + psu + home)) {
    expect_clusters(pb_fit(formula, as_design(survey, ids)), survey$psu)
  }
  expect_clusters(on_cells(z ~ (1 | area) + (1 | home), as_design(survey)), survey$psu)
})

test_that("a fit takes its areas from the later call, and agrees with one call", {
  design <- as_design(survey, ~ psu + home)
  formula <- z ~ x + (1 | area / psu)
  fit <- pb_fit(formula, design)
  expect_clusters(fit, survey$home)
  expect_clusters(on_cells(fit), survey$psu)
  expect_equal(pb_interval(on_cells(fit)), pb_interval(on_cells(formula, design)))

  crossing <- as_design(transform(survey, psu = psu %% 30 + 30 * (area %% 4)))
  fit <- pb_fit(z ~ x + (1 | area), crossing)
  means <- function(...) {
    quietly(pb_interval(
      ...,
      newdata = made$census,
      by = area,
      indicator = "mean",
      B = 50,
      seed = 1
    ))
  }
  expect_equal(means(fit), means(z ~ x + (1 | area), crossing))
  predicted <- predict(fit, made$census, by = area, indicator = "mean")
  expect_equal(unname(predicted), means(fit)$estimate)
})

test_that("means are the best predictors where clusters cross the areas", {
  units <- expand.grid(unit = 1:4, area = 1:6, psu = 1:18, listed = 18, w = 3)
  units$y <- withr::with_seed(1, rnorm(6)[units$area] + rnorm(18)[units$psu] + rnorm(432))
  sampled <- units$psu <= 6
  fit <- pb_fit(y ~ (1 | area), as_design(units[sampled, ], fpc = ~listed))
  covariance <- Map(
    function(group, variance) variance * outer(group, group, "=="),
    list(units$area, units$psu, 1:432),
    pb_variances(fit)
  )
  covariance <- Reduce(`+`, covariance)
  for (by in list(units$area, rep(1, 432))) {
    shares <- proportions(outer(unique(by), by, "=="), 1)
    gain <- shares %*% covariance[, sampled] %*% solve(covariance[sampled, sampled])
    errors <- shares %*% covariance %*% t(shares) - gain %*% covariance[sampled, ] %*% t(shares)
    grouping <- if (max(by) > 1) "area" else 1
    result <- mspe_interval(fit, newdata = units, by = !!grouping, pop_size = 1, type = "cox")
    expect_close(result$estimate, drop(coef(fit) + gain %*% (units$y[sampled] - coef(fit))), 1e-6)
    expect_close(result$se, sqrt(diag(errors)), 1e-6)
  }
})

test_that("a pattern of replicate weights is one cluster only if its parts share an effect", {
  units <- expand.grid(unit = 1:8, area = 1:12, pattern = 1:10, w = 50)
  units$part <- units$area + 12 * (units$pattern - 1)
  units$age <- units$unit %% 4
  with_effects <- function(group) {
    units$z <- withr::with_seed(1, rnorm(12)[units$area] + rnorm(120)[group] + rnorm(960))
    survey::as.svrepdesign(as_design(units, ~pattern), "JK1")
  }
  expect_clusters(pb_fit(z ~ (1 | area), with_effects(units$pattern)), units$pattern)
  apart <- with_effects(units$part)
  expect_clusters(pb_fit(z ~ (1 | area), apart), units$part)
  crossed <- z ~ (1 | area) + (1 | age)
  expect_match(warnings_of(fit <- pb_fit(crossed, apart))[1], "Name the areas with `by`")
  expect_clusters(quietly(pb_boot(fit, by = area, B = 20)), units$part)
})

test_that("a row of counts is a cluster if the design draws it as one", {
  counts <- aggregate(cbind(k = poor, n = 1 + 0 * poor) ~ area + psu + w, survey, sum)
  fit <- function(data, ids, formula = cbind(k, n - k) ~ (1 | area)) {
    pb_variances(pb_fit(formula, as_design(data, ids), family = binomial))
  }
  expect_equal(fit(counts, ~psu), fit(survey, ~psu, poor ~ (1 | area)), tolerance = 1e-4)
  expect_named(fit(counts, ~1), "area")
})

area_variances <- function(design) {
  summary(pb_fit(z ~ 1, design, area = area))$variances[c("n", "df", "raw")]
}

test_that("an area's own variance comes from the stages below it", {
  expected <- area_variances(as_design(survey, strata = ~area))
  expect_equal(area_variances(as_design(survey, ~ area + psu)), expected)
  expect_equal(area_variances(as_design(survey, ~ region + area + psu)), expected)
})

test_that("a lonely PSU that survey removes is neither certain nor a degree of freedom", {
  survey$stratum <- ifelse(survey$area <= 2 & survey$psu %% 30 == 1, -survey$area, survey$area)
  survey <- survey[survey$area != 1 | survey$stratum < 0, ]
  withr::local_options(survey.lonely.psu = "remove")
  found <- area_variances(as_design(survey, strata = ~stratum))
  expect_equal(found$n[1:3], c(1, 3, 5))
  expect_equal(found$df[1:3], c(0, 1, 4))
})

test_that("survey.ultimate.cluster stops the variances at the first stage", {
  survey <- transform(survey, listed = ifelse(area == 2, 3, 30), homes = 5)
  design <- survey::svydesign(~ psu + home, strata = ~area, fpc = ~ listed + homes, data = survey)
  expect_equal(expect_silent(area_variances(design))$n[2], 9)
  withr::local_options(survey.ultimate.cluster = TRUE)
  expect_one_warning(found <- area_variances(design), "survey.ultimate.cluster")
  expect_equal(found$raw[-2], survey::svyby(~z, ~area, design, survey::svymean)$se[-2]^2)
  expect_gt(found$raw[2], 0)
  expect_clusters(
    pb_fit(z ~ (1 | area), design),
    ifelse(survey$area == 2, -survey$home, survey$psu)
  )
})
