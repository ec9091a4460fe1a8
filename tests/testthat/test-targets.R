areas <- made_areas()
units <- made_panel(10, 6)[c("g", "h", "x", "y")]
population <- data.frame(g = 1:11, x = seq(-0.5, 0.5, 0.1), N = 20)

test_that("unsampled areas get the same intervals by a missing response or by newdata", {
  holed <- areas
  holed[19:20, c("y", "v")] <- NA
  by_response <- pb_interval(y ~ x, holed, D = v, area = id, seed = 1)
  by_newdata <- pb_interval(
    y ~ x,
    areas[1:18, ],
    D = v,
    area = id,
    newdata = areas[c("id", "x")],
    seed = 1
  )
  expect_equal(by_newdata, by_response)
  fit <- pb_fit(y ~ x, holed, D = v)
  expect_equal(by_response$estimate[19:20], drop(cbind(1, areas$x[19:20]) %*% coef(fit)))
  expect_true(all(is.na(mspe_interval(fit, newdata = areas)$direct)))
})

test_that("a target's interval does not depend on which others are asked for", {
  for (formula in c(y ~ x + (1 | g), y ~ x + (1 | g) + (1 | h))) {
    alone <- pb_interval(formula, units, newdata = units[3, ], B = 4000, seed = 1)
    mixed <- pb_interval(
      formula,
      units,
      newdata = rbind(transform(units[1:2, ], g = 99:100), units[3, ]),
      B = 4000,
      seed = 1
    )
    expect_equal(mixed$estimate[3], alone$estimate)
    expect_lt(abs(mixed$upper[3] - alone$upper), 5 * alone$mc_se)
    expect_true(all(half_width(mixed)[1:2] > half_width(alone)))
  }
})

test_that("forecasts are the predictions of rows with a missing response", {
  panel <- made_panel()
  future <- data.frame(t = c(7, 9, 2), g = c(1, 1, 50), h = "a", x = 0, v = NA, y = NA)
  formula <- y ~ x + (1 | g) + ar1(0 + t | g)
  forecast <- mspe_interval(formula, panel, D = v, newdata = future)
  expect_equal(
    limits(forecast),
    limits(tail(mspe_interval(formula, rbind(panel, future), D = v), 3)),
    tolerance = 1e-5
  )
  expect_refusal(
    mspe_interval(formula, panel, D = v, newdata = transform(future, t = 7.5)),
    "data",
    "whole number of steps"
  )
})

test_that("a finite population's mean mixes observed and predicted units", {
  fit <- pb_fit(y ~ x + (1 | g), units)
  psi <- pb_variances(fit)
  n <- tabulate(units$g, 11)
  sums <- function(values) c(rowsum(values, units$g), 0)
  shrink <- psi[[1]] / (psi[[1]] + psi[[2]] / n)
  effect <- shrink * sums(units$y - cbind(1, units$x) %*% coef(fit)) / pmax(n, 1)
  rest <- cbind(20 - n, 20 * population$x - sums(units$x)) %*% coef(fit) + (20 - n) * effect
  result <- mspe_interval(fit, newdata = population, pop_size = N, type = "cox")
  expect_equal(result$estimate, drop(sums(units$y) + rest) / 20)
  expect_equal(result$se^2, (1 - n / 20)^2 * psi[[1]] * (1 - shrink) + (20 - n) * psi[[2]] / 400)
  expect_equal(result$direct, ifelse(n > 0, sums(units$y) / n, NA))
  expect_equal(
    mspe_interval(fit, newdata = population[3:4, ], pop_size = N, type = "cox"),
    result[3:4, ]
  )
})

test_that("means from a census, from cell counts and from a table of means agree", {
  census <- withr::with_seed(1, data.frame(g = rep(1:11, each = 30), x = sample(-1:1, 330, TRUE)))
  cells <- aggregate(list(N = rep(1, 330)), census, sum)
  means <- data.frame(aggregate(x ~ g, census, mean), N = 30)
  for (formula in c(y ~ x + (1 | g), y ~ x + (x | g))) {
    fit <- pb_fit(formula, units)
    expected <- pb_interval(fit, newdata = means, pop_size = N, seed = 1)
    expect_equal(pb_interval(fit, newdata = census, by = g, pop_size = 1, seed = 1), expected)
    expect_equal(
      pb_interval(fit, newdata = cells[order(cells$g), ], by = "g", pop_size = "N", seed = 1),
      expected
    )
    expect_equal(
      limits(pb_interval(fit, newdata = census, by = g, seed = 1)),
      limits(pb_interval(fit, newdata = means, seed = 1))
    )
  }
})

test_that("a fully sampled area gets its mean as a point, and a smaller one is an error", {
  n <- tabulate(units$g)
  for (formula in c(y ~ x + (1 | g), y ~ x + (x | g))) {
    population$N[2] <- n[2]
    result <- pb_interval(formula, units, newdata = population, pop_size = N, seed = 1)
    expect_equal(limits(result[2, ]), rep(mean(units$y[units$g == 2]), 2))
    population$N[2] <- n[2] - 1
    expect_refusal(
      pb_interval(formula, units, newdata = population, pop_size = N),
      "data",
      "smaller than the sample in area \"2\""
    )
  }
  expect_refusal(pb_interval(y ~ x + (1 | g), units, pop_size = 20), "argument", "one target")
})

test_that("a unit contrast is its area, and `by` is its contrast", {
  boot <- pb_boot(y ~ x, areas, D = v, area = id, seed = 1)
  values <- c("direct", "estimate", "se", "lower", "upper")
  expect_equal(pb_interval(boot, contrast = diag(20)[, 4])[values], pb_interval(boot)[4, values])
  weights <- sapply(unique(areas$region), function(region) areas$size * (areas$region == region))
  weights <- proportions(weights, 2)
  regions <- pb_interval(boot, by = region, pop_size = size)
  expect_identical(regions$region, colnames(weights))
  expect_equal(pb_interval(boot, contrast = weights)[values], regions[values])
  expect_equal(
    pb_interval(boot, contrast = Matrix::Matrix(weights, sparse = TRUE))$contrast,
    regions$region
  )
  expect_equal(
    pb_interval(boot, by = 1, pop_size = size)$direct,
    weighted.mean(areas$y, areas$size)
  )
  expect_named(pb_interval(boot, by = c(region, id))[1:2], c("region", "id"))
})

test_that("regions of a finite population are contrasts of its areas", {
  population$region <- rep_len(c("a", "b"), 11)
  boot <- pb_boot(y ~ x + (1 | g), units, newdata = population, pop_size = N, seed = 1)
  weights <- proportions(cbind(population$region == "a", population$region == "b"), 2)
  expect_equal(
    limits(pb_interval(boot, by = region, pop_size = N)),
    limits(pb_interval(boot, contrast = weights))
  )
})

test_that("pairwise contrasts are named differences", {
  boot <- pb_boot(y ~ x, areas, D = v, area = id, seed = 1)
  pairs <- pb_interval(boot, contrast = "pairwise")
  expect_equal(nrow(pairs), 190)
  one <- pb_interval(boot, contrast = c("01005" = -1, "01002" = 1))
  expect_equal(limits(pairs[pairs$contrast == "01002 - 01005", ]), limits(one))
})

test_that("a target with no random part is studentised by its fixed part", {
  # In a balanced design the slope's pivot is all but Student's t on the within degrees of freedom.
  balanced <- withr::with_seed(
    1,
    data.frame(g = rep(1:8, each = 2), x = 0:1, y = rep(rnorm(8, sd = 9), each = 2) + rnorm(16))
  )
  for (beta in c("gls", "ols")) {
    fit <- pb_fit(y ~ x + (1 | g), balanced, method = "reml", beta = beta)
    result <- pb_interval(fit, contrast = c(-1, 1, rep(0, 14)), B = 20000, seed = 1)
    expect_close(half_width(result), qt(0.975, 7) * sqrt(vcov(fit)[2, 2]), 0.01)
  }
})

test_that("bad contrasts and targets are refused", {
  fit <- pb_fit(y ~ x + region, areas, D = v, area = id)
  expect_refusal(pb_interval(fit, contrast = 1:3), "contrast", "3 weights for 20 targets")
  expect_refusal(pb_interval(fit, contrast = c(1, NA, rep(0, 18))), "contrast", "NA .* \"01002\"")
  expect_refusal(
    pb_interval(fit, contrast = c(nowhere = 1)),
    "contrast",
    "unknown areas: \"nowhere\""
  )
  expect_refusal(pb_interval(fit, contrast = "pairs"), "contrast", "pairwise")
  expect_refusal(pb_interval(fit, pop_size = size), "argument", "`by`")
  expect_refusal(pb_interval(fit, by = region, pop_size = -size), "data", "pop_size")
  expect_refusal(
    pb_interval(fit, newdata = areas[c("id", "region")]),
    "data",
    "lacks the column `x`"
  )
  expect_refusal(pb_interval(fit, newdata = transform(areas, region = "west")), "data", "west")
  expect_refusal(
    pb_interval(fit, newdata = transform(areas, x = NA)),
    "data",
    "`x` of `newdata` is missing"
  )
  areas$x <- cbind(areas$x, 1)
  expect_refusal(pb_interval(fit, newdata = areas), "data", "`x` must have 1 column")
})

test_that("a pb_boot keeps each target argument that a later call does not give", {
  fit <- pb_fit(api ~ meals + (1 | county), ca_schools)
  north <- head(ca_counties$county, 20)
  run <- function(verb, ...) verb(fit, ..., B = 40, seed = 1)
  boot <- run(pb_boot, newdata = ca_counties, by = county %in% north, pop_size = schools)
  fewer <- ca_counties[11:30, ]
  expected <- run(pb_interval, newdata = fewer, by = county %in% north, pop_size = schools)
  rm(north)
  expect_identical(pb_interval(boot, newdata = fewer), expected)
  overall <- run(pb_interval, newdata = ca_counties, by = 1, pop_size = schools)
  expect_identical(pb_interval(boot, by = 1), overall)
  expect_identical(tidy(boot, by = 1)$estimate, overall$estimate)
  expect_equal(nrow(pb_interval(boot, pop_size = 2 * schools)), 2)
  expect_identical(pb_compare(boot, intervals = "equal_tailed"), pb_interval(boot))

  pairs <- pb_boot(boot, contrast = "pairwise")
  expect_equal(nrow(pb_interval(pairs, newdata = fewer[1:4, ], by = county)), 6)
  difference <- pb_boot(boot, contrast = c(1, -1))
  expect_one_warning(pb_interval(difference, by = 1), "`contrast`.*give it again")
  unsized <- ca_counties[c("county", "meals")]
  expect_one_warning(pb_interval(boot, newdata = unsized), "`pop_size`.*give it again")
})

test_that("a variable that looks outside its row is refused with newdata", {
  d <- made_areas()
  new <- transform(d, x = x + 1)
  for (formula in c(y ~ d$x, y ~ d[["x"]], y ~ I(x - mean(x)), y ~ rank(x))) {
    expect_refusal(predict(pb_fit(formula, d, D = v), new), "formula", "outside each row")
  }
  expected <- predict(pb_fit(y ~ x, d, D = v), new)
  centre <- 3
  for (formula in c(y ~ scale(x), y ~ I(x - centre), y ~ poly(x, 1))) {
    expect_equal(predict(pb_fit(formula, d, D = v), new), expected)
  }
  centred <- pb_fit(y ~ I(x - mean(x)), d, D = v, area = id)
  expect_equal(predict(centred, d), fitted(centred))
})

test_that("unsampled units are not counted where their errors' law is unknown", {
  panel <- made_panel()
  serial <- pb_fit(y ~ (1 | g), panel, residual = ar1(0 + t | g))
  expect_refusal(predict(serial, by = g, pop_size = 2), "unsupported", "correlated")
  whole <- predict(serial, by = g, pop_size = 1)
  expect_equal(unname(whole), as.vector(tapply(panel$y, panel$g, mean)))
  R <- list(a = diag(0 + (panel$t <= 3)), b = diag(0 + (panel$t > 3)))
  model <- pb_model(panel$y, rep(1, nrow(panel)), model.matrix(~ 0 + factor(g), panel), R = R)
  expect_refusal(mspe_interval(model, panel, by = g, pop_size = 2), "unsupported", "several")
})
