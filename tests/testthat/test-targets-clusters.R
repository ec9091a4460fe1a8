# The mean of a finite population has its own clusters' effects in it.

skip_if_not_installed("survey")

made <- made_clusters(m = 5)
units <- transform(made$units, half = psu %% 2)
sampled <- as.integer(rownames(made$survey))
survey <- transform(made$survey, half = psu %% 2, listed = 30, first = 5 / 3 / w, second = 0.6)
census <- units[c("area", "region", "half", "x")]
design <- as_design(survey, strata = ~area, fpc = ~listed)
fit <- pb_fit(z ~ x + (1 | area), design)
plug_in <- function(fit, ..., newdata = census) {
  quietly(mspe_interval(fit, newdata = newdata, type = "cox", ...))
}

# The best predictor of each `group`'s mean, and its error with beta known.
best_means <- function(group) {
  shares <- proportions(outer(unique(group), group, "=="), 1)
  covariance <- function(left, right) {
    levels <- list(units$area, units$psu, seq_along(group))
    part <- function(level, variance) {
      variance * crossprod(rowsum(t(left), level), rowsum(t(right), level))
    }
    Reduce(`+`, Map(part, levels, pb_variances(fit)))
  }
  picks <- outer(sampled, seq_along(group), "==") + 0
  gain <- covariance(shares, picks) %*% solve(covariance(picks, picks))
  fixed <- coef(fit)[1] + coef(fit)[2] * units$x
  list(
    estimate = unname(drop(shares %*% fixed + gain %*% (units$z - fixed)[sampled])),
    se = unname(sqrt(diag(covariance(shares, shares) - gain %*% covariance(picks, shares))))
  )
}
expect_best <- function(result, group) {
  expect_equal(as.list(result)[c("estimate", "se")], best_means(group), tolerance = 1e-6)
}

test_that("means are the best predictors that know every unit's cluster", {
  expect_best(plug_in(fit, by = area, pop_size = 1), units$area)
  expect_best(plug_in(fit, by = region, pop_size = 1), units$region)
  means <- aggregate(x ~ area, census, mean)
  expect_best(plug_in(fit, newdata = means, pop_size = 300), units$area)
  stages <- survey::svydesign(
    ~ psu + x,
    probs = ~ first + second,
    data = survey
  )
  expect_best(plug_in(pb_fit(z ~ x + (1 | area), stages), by = area, pop_size = 1), units$area)

  indicator <- plug_in(fit, by = area, indicator = "mean", errors = "normal")
  expect_close(indicator$estimate, best_means(units$area)$estimate, 1e-6)
})

test_that("a part of an area that divides no cluster has only its own clusters", {
  halves <- plug_in(fit, by = c(area, half), pop_size = 1)
  expect_best(halves, paste(units$area, units$half))
  odd <- plug_in(fit, newdata = census[census$half == 1, ], by = c(area, half), pop_size = 1)
  expect_equal(odd$se, halves$se[halves$half == 1])
})

test_that("cells that were sampled in full do not have their clusters' effects twice", {
  census$unit <- seq_len(nrow(census))
  numbered <- as_design(transform(survey, unit = sampled), strata = ~area, fpc = ~listed)
  boot <- pb_boot(
    z ~ x + (1 | area),
    numbered,
    newdata = census,
    by = c(area, unit),
    pop_size = 1,
    B = 2
  )
  weights <- proportions(outer(units$area, 1:5, "=="), 2)
  result <- quietly(mspe_interval(boot, contrast = weights, type = "cox"))
  expect_close(result$estimate, best_means(units$area)$estimate, 1e-6)
})

test_that("weights that differ between areas or strata do not make clusters large", {
  sizes <- function(...) {
    spec <- pb_fit(z ~ x + (1 | area), as_design(...))$spec
    tapply(cluster_sizes(spec, 2)$units, spec$random[[2]]$index[spec$observed], sum)
  }
  expect_true(all(sizes(survey) == 6))
  uneven <- transform(survey, w = 3 + 3 * half)
  expect_true(all(sizes(uneven, strata = ~half) == 6))
  expect_setequal(sizes(uneven), c(6, 12))
  # Weights that were scaled down keep their ratios, where the design states its rates.
  scaled <- transform(survey, w = w * (1 + half) / 100)
  expect_setequal(round(sizes(scaled, strata = ~area, fpc = ~listed), 9), c(6, 12))
})

test_that("shares have the same errors with their clusters written out on each row", {
  cells <- aggregate(N ~ area + half + x, transform(census, x = round(x / 2), N = 1), sum)
  W <- line_neighbours(5)
  formulas <- c(
    poor ~ x + (1 | area),
    poor ~ x + (x | area),
    poor ~ x + bym2(1 | area, W) + (1 | half)
  )
  for (formula in formulas) {
    fit <- quietly(pb_fit(formula, design, family = binomial))
    boot <- quietly(pb_boot(fit, newdata = cells, by = area, pop_size = N, B = 100, seed = 1))
    rows <- boot$targets$rows
    own <- row_product(rows$composites$of_rows, rows$composites$sums)
    expect_gt(length(own$values), nrow(cells))
    written <- boot
    sums <- rows$composites$sums
    written$targets$rows$composites$rests <- rows$composites$rests +
      sum_entries(sums, sums$values^2)
    written$targets$rows$composites$sums$values[] <- 0
    written$targets$rows$z <- sparse_rows(
      c(entry_rows(rows$z), entry_rows(own)),
      c(rows$z$columns, own$columns),
      c(rows$z$values, own$values),
      nrow(cells),
      own$width
    )
    run <- function(boot) {
      result <- quietly(pb_compare(boot, intervals = c("cox", "mspe")))
      as.list(result)[c("estimate", "se")]
    }
    expect_equal(run(boot), run(written), tolerance = 1e-6)
  }
})

test_that("a share leaves out of its clusters the sampled units, which it counts", {
  fit <- pb_fit(poor ~ x + (1 | area), design, family = binomial)
  shares <- function(size) {
    request <- new_request(newdata = census, by = rlang::quo(area), pop_size = rlang::quo(size))
    rows <- make_targets(fit$spec, request)$rows
    if (!is.null(rows$composites)) sum_entries(rows$composites$sums, rows$composites$sums$values)
  }
  taken <- c(2, 3, 5, 2, 3)
  expect_equal(shares(1), 4 * taken / (300 - 6 * taken))
  expect_null(shares(1 / 3))
})

test_that("an unsampled area that is one cluster has that cluster's variance only once", {
  rows <- data.frame(area = 99, x = 1)
  rates <- pb_fit(poor ~ x + (1 | area), design, family = binomial)
  eta <- sum(coef(rates)) + qnorm(ppoints(1e4)) * sqrt(sum(pb_variances(rates)))
  expect_close(plug_in(rates, newdata = rows, pop_size = 10)$estimate, mean(plogis(eta)), 1e-4)
  incomes <- pb_fit(y ~ x + (1 | area), design, transform = "log")
  variance <- sum(pb_variances(incomes))
  expected <- pnorm(log(14), sum(coef(incomes)), sqrt(variance))
  census <- rows[rep(1, 10), ]
  own <- plug_in(
    incomes,
    newdata = census,
    by = area,
    indicator = "headcount",
    threshold = 14,
    errors = "normal"
  )
  expect_close(own$estimate, expected, 1e-4)
})

test_that("areas are covered when most of their clusters are sampled, or their rates differ", {
  skip_unless_long()
  runs <- 100
  # Areas with so many clusters of 20 units, of which so many are `taken`, and 12 units in each.
  coverage <- function(listed, taken, ...) {
    stated <- list(...)
    units <- data.frame(area = rep(1:30, 20 * rep_len(listed, 30)))
    units$psu <- (seq_along(units$area) + 19) %/% 20
    units$listed <- rep_len(listed, 30)[units$area]
    taken <- rep_len(taken, 30)[units$area]
    units$w <- units$listed / taken * 20 / 12
    is_sampled <- sequence(tabulate(units$area)) <= 20 * taken & 1:20 <= 12
    rowMeans(replicate(runs, {
      units$x <- rnorm(nrow(units))
      effects <- rnorm(30, sd = 0.15)[units$area] + rnorm(max(units$psu), sd = 0.3)[units$psu]
      units$z <- 0.3 * units$x + effects + rnorm(nrow(units), sd = 0.5)
      units$poor <- as.numeric(units$z < 0)
      design <- do.call(as_design, c(list(units[is_sampled, ]), stated))
      covers <- function(y, truth = y, ...) {
        result <- pb_interval(
          reformulate(c("x", "(1 | area)"), y),
          design,
          newdata = units[c("area", "x")],
          by = area,
          B = 200,
          ...
        )
        interval_scores(result, c(tapply(units[[truth]], units$area, mean)))[["coverage"]]
      }
      quietly(c(
        covers("z", pop_size = 1),
        covers("poor", family = binomial, pop_size = 1),
        covers("z", indicator = "mean"),
        covers("z", "poor", indicator = "headcount", threshold = 0)
      ))
    }))
  }
  withr::local_seed(1)
  cases <- list(list(6, c(3, 5)), list(c(6, 40, 40), 3))
  tolerance <- 3 * sqrt(0.95 * 0.05 / (30 * runs))
  for (case in cases) {
    stated <- do.call(coverage, c(case, strata = ~area, fpc = ~listed))
    expect_close(stated[1], 0.95, tolerance, scale = 1)
    # Shares of few units are coarse, and a census draws its sampled units again.
    expect_between(stated, 0.95 - tolerance, 0.98)
    # Weights alone leave the clusters' sizes in doubt, so intervals may be too long.
    expect_gt(min(do.call(coverage, case)), 0.95 - tolerance)
  }
})
