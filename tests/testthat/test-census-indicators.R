made <- made_census()

test_that("each indicator is its plain R version, on weighted data with ties", {
  for (seed in 1:3) {
    units <- made_census(N = c(5, 20, 43)[seed], seed = seed)$units
    units$y <- ceiling(units$y / 4) * 4 - 2
    units$line <- ifelse(units$sex == "f", 14, 20)
    for (weights in list(units$people, 1, units$people * sqrt(seq_len(nrow(units))))) {
      units$w <- weights
      result <- quietly(on_census(
        made,
        data = units,
        newdata = NULL,
        indicator = all_indicators,
        threshold = line,
        pop_weights = w,
        B = 10
      ))
      expected <- by_indicator(units, units$area, function(d) plain_indicators(d$y, d$w, d$line))
      # The census is all observed, so every column is the same number.
      for (column in c("direct", "estimate", "lower", "upper")) {
        expect_close(result[[column]], expected, 1e-12, scale = 1 + expected)
      }
    }
  }
})

test_that("a group too large to sort is counted into bins with little loss", {
  units <- made_census(m = 4, N = 2200)$units
  result <- quietly(on_census(
    made,
    data = units,
    newdata = NULL,
    by = 1,
    indicator = all_indicators,
    pop_weights = people,
    B = 2
  ))
  expect_close(result$estimate, result$direct, 2e-3)
})

# In each column, the least value with half of the weight at or below it.
column_medians <- function(y, weights) {
  sorted <- order(col(y), y)
  below <- apply(matrix(weights[row(y)[sorted]], nrow(y)), 2, cumsum) < 0.5
  matrix(y[sorted], nrow(y))[cbind(colSums(below) + 1, seq_len(ncol(y)))]
}

test_that("estimates are the mean of censuses that plain R simulates", {
  made <- made_census(m = 8, N = 25, n = c(0, 6, 12, 12))
  made$census$line <- 10 + 2 * made$census$people
  for (transform in c("none", "log", "log_shift", "box_cox")) {
    nested <- transform == "log_shift"
    formula <- if (nested) y ~ x + sex + (1 | region / area) else y ~ x + sex + (1 | area)
    fit <- pb_fit(formula, made$survey, transform = transform)
    run <- function(indicator) {
      predict(
        fit,
        made$census,
        by = area,
        indicator = indicator,
        threshold = line,
        pop_weights = people,
        errors = "normal"
      )
    }
    # The census's law given the survey, from the dense covariance of both.
    both <- rbind(made$survey[names(made$census)[1:5]], made$census[1:5])
    psi <- pb_variances(fit)
    V <- diag(psi[["residual"]], nrow(both))
    for (name in setdiff(names(psi), "residual")) {
      group <- both[[sub(":.*", "", name)]]
      V <- V + psi[[name]] * outer(group, group, "==")
    }
    s <- seq_len(nrow(made$survey))
    signal <- drop(model.matrix(~ x + sex, both) %*% coef(fit))
    gain <- V[-s, s] %*% solve(V[s, s])
    centre <- drop(signal[-s] + gain %*% (fit$spec$response$y - signal[s]))
    noise <- withr::with_seed(1, matrix(rnorm(200 * 20000), 200))
    y <- back_transform(
      fit$spec$response,
      centre + crossprod(chol(V[-s, -s] - gain %*% V[s, -s]), noise)
    )
    w <- made$census$people / ave(made$census$people, made$census$area, FUN = sum)
    gap <- pmax(1 - y / made$census$line, 0)
    draws <- do.call(
      rbind,
      lapply(list(y, gap > 0, gap, gap^2), function(x) rowsum(w * x, made$census$area))
    )
    expect_close(run(all_indicators[1:4]), rowMeans(draws), 4 / sqrt(20000), apply(draws, 1, sd))
    medians <- t(sapply(split(seq_along(w), made$census$area), function(i) {
      column_medians(y[i, 1:2000], w[i])
    }))
    expect_close(
      run("median"),
      rowMeans(medians),
      4 * sqrt(1 / 2000 + 1 / 1024),
      apply(medians, 1, sd)
    )
  }
})

test_that("estimates and lambda are emdi's", {
  skip_if_not_installed("survey")
  expected <- reference("reference/austria_emdi", encoding = "UTF-8")
  folder <- file.path(Sys.getenv("PBSAE_REFERENCE_DIR"), "data")
  read <- function(name) {
    read.csv(file.path(folder, paste0("austria_", name, ".csv.gz")), encoding = "UTF-8")
  }
  austria <- list(survey = read("survey"), census = read("census"))
  formula <- reformulate(c(names(austria$survey)[2:15], "(1 | district)"), "eqIncome")
  design <- survey::svydesign(~1, weights = ~weight, data = austria$survey)
  run <- function(...) {
    quietly(on_census(
      austria,
      formula = formula,
      by = district,
      indicator = unique(expected$indicator),
      threshold = 10885.33,
      errors = "normal",
      method = "reml",
      B = 8,
      ...
    ))
  }
  results <- rbind(
    cbind(case = "box_cox", run()),
    cbind(case = "log_weighted", run(data = design, transform = "log", pop_weights = eqsize))
  )
  # emdi has no quintile share for an area whose top fifth is empty.
  both <- merge(results, na.omit(expected), by = c("case", "district", "indicator"))
  expect_equal(nrow(both), nrow(expected) - 1)
  squares <- tapply((both$estimate.x / both$estimate.y - 1)^2, both[c("case", "indicator")], mean)
  expect_lt(max(sqrt(squares)), 0.02)
  fit <- pb_fit(formula, austria$survey, transform = "box_cox")
  expect_close(scale_parameter(fit$spec)$estimate, 0.60469, 1e-4, scale = 1)
})

test_that("a mean on the model's scale has the linear model's interval", {
  made <- made_census(N = 400, n = c(0, 3, 10, 25))
  for (formula in c(y ~ x + (1 | area), y ~ x + (1 | region / area))) {
    run <- function(...) {
      quietly(pb_interval(
        formula,
        transform(made$linked, y = log(y)),
        by = area,
        B = 8000,
        seed = 1,
        ...
      ))
    }
    linear <- run(pop_size = 1)
    drawn <- run(indicator = "mean", errors = "normal")
    expect_close(drawn$estimate, linear$estimate, 1e-6)
    expect_close(limits(drawn), limits(linear), 0.1, scale = half_width(linear))
    expect_close(mean(half_width(drawn) / half_width(linear)), 1, 0.025)
  }
})

test_that("intervals cover when the model is true, with either errors", {
  skip_on_cran()
  made <- made_census(m = 30, N = 100, n = c(5, 10, 20))
  for (errors in c("normal", "empirical")) {
    indicators <- c("headcount", "gap", "mean", by_effort(usual = NULL, long = "gini"))
    study <- on_census(
      made,
      verb = pb_coverage,
      indicator = indicators,
      errors = errors,
      intervals = "equal_tailed",
      runs = by_effort(usual = 100, long = 200),
      B = 200
    )
    # The survey's check cannot rule out a small miss, so it may cover a true model more often.
    bounds <- if (errors == "normal") c(0.935, 0.965) else c(0.94, 0.98)
    expect_between(tapply(study$coverage, study$indicator, mean), bounds[1], bounds[2])
  }
})

test_that("empirical errors cover skewed populations that normal errors miss", {
  skip_on_cran()
  scores <- rowMeans(sapply(1:12, function(seed) {
    units <- made_census(m = 30, N = 300, n = 30, seed = seed)$units
    units$y <- withr::with_seed(seed, {
      area <- as.integer(factor(units$area))
      spread <- exp(rnorm(30, sd = 0.3))[area]
      20 +
        rnorm(30)[area] +
        rnorm(30, 2, 0.7)[area] * units$x +
        3 * spread * rexp(9000) -
        3 * spread
    })
    made <- list(survey = units[rep(1:300 <= 25, 30), ], census = units[1:5])
    truth <- by_indicator(units, units$area, function(d) plain_indicators(d$y, line = 17)[c(2, 5)])
    sapply(c("empirical", "normal"), function(errors) {
      result <- on_census(
        made,
        transform = "none",
        indicator = c("headcount", "gini"),
        threshold = 17,
        errors = errors,
        B = 200
      )
      interval_scores(result, truth)
    })
  }))
  names(scores) <- c("empirical", "empirical_score", "normal", "normal_score")
  # They cover about 99% here, so the score guards against needless length.
  expect_gt(scores[["empirical"]], 0.93)
  expect_lt(scores[["empirical_score"]], 0.6 * scores[["normal_score"]])
  expect_lt(scores[["normal"]], 0.8)
})

test_that("survey weights give the weighted direct indicator, and correct an informative sample", {
  skip_if_not_installed("survey")
  made <- made_census(m = 8, N = 1500)
  units <- transform(made$units, weight = ifelse(y < 14, 4, 16))
  survey <- units[withr::with_seed(1, runif(12000)) < 1 / units$weight, ]
  design <- survey::svydesign(~1, weights = ~weight, data = survey)
  run <- function(data) {
    on_census(
      made,
      data = data,
      transform = "log",
      indicator = all_indicators,
      pop_weights = people,
      B = 20
    )
  }
  weighted <- run(design)
  expect_equal(
    weighted$direct,
    by_indicator(survey, survey$area, function(d) plain_indicators(d$y, d$weight * d$people))
  )
  truth <- mean(units$y < 14)
  expect_close(mean(weighted$estimate[9:16]), truth, 0.025, scale = 1)
  expect_gt(mean(run(survey)$estimate[9:16]), truth + 0.1)
})

test_that("an R function is given the engine's own censuses", {
  indicator <- list("gini", own = function(y, weights) plain_indicators(y, weights)[5])
  made <- made_census(m = 4, N = 12, n = 8)
  weighted <- function(...) {
    on_census(made, indicator = indicator, pop_weights = people, B = 21, ...)
  }
  draws <- model_draws(weighted(verb = pb_boot))
  expect_equal(draws[5:8, ], draws[1:4, ])
  # A function has no range to cut its misses off at. Without a transform, neither has the Gini.
  result <- weighted(transform = "none")
  columns <- c("direct", "estimate", "se", "lower", "upper")
  expect_equal(
    result[result$indicator == "own", columns],
    result[result$indicator == "gini", columns]
  )
  run <- function(indicator) on_census(made, indicator = indicator)
  expect_refusal(
    run(list(bad = function(y, weights) stop("no"))),
    "indicator",
    "\"bad\" failed in \"a01\""
  )
  expect_refusal(run(list(bad = function(y, weights) range(y))), "indicator", "one finite number")
  expect_refusal(run(list(sd = sd)), "argument", "function\\(y, weights\\)")
  expect_refusal(run(list(function(y, weights) 1)), "argument", "needs a name")
})

test_that("a seed's result ignores threads, row order and units", {
  run <- function(made, ...) {
    result <- on_census(made, indicator = all_indicators[-6], pop_weights = people, B = 50, ...)
    result[order(result$indicator, result[[1]]), ]
  }
  shuffled <- lapply(made, function(rows) rows[withr::with_seed(1, sample(nrow(rows))), ])
  expected <- run(made, threads = 1)
  expect_identical(run(made, threads = 3), expected)
  expect_identical(run(shuffled), expected)
  expect_identical(run(shuffled, by = sex), run(made, by = sex))
  linked <- function(made) run(made, data = made$linked, newdata = NULL)
  expect_identical(linked(shuffled), linked(made))
  rescaled <- lapply(made, transform, x = 1e6 + 1024 * x, people = people / 7)
  expect_equal(run(rescaled), expected, tolerance = 1e-5)
  expect_identical(run(made, seed = 2)$estimate, expected$estimate)
})

test_that("the other intervals are what they say", {
  compared <- on_census(
    made,
    verb = pb_compare,
    indicator = c("mean", "median"),
    method = "adj_reml",
    intervals = c("equal_tailed", "mspe", "cox", "direct"),
    B = 2000
  )
  of <- function(type) compared[compared$type == type, ]
  expect_equal(half_width(of("mspe")), qnorm(0.975) * of("equal_tailed")$se)
  expect_between(mean(of("cox")$se / of("mspe")$se), 0.8, 1)
  errors <- tapply(made$survey$y, made$survey$area, function(y) sd(y) / sqrt(length(y)))
  expect_equal(of("direct")$se[1:12], as.vector(errors))
  expect_equal(nrow(quietly(on_census(made_census(n = c(0, 1, 9)), verb = pb_compare))), 48)
  expect_refusal(on_census(made, calibrate = 1), "unsupported", "calibrate")
  expect_refusal(on_census(made, type = "level2"), "unsupported", "level2")
})

test_that("direct standard errors are the spread of the direct estimates", {
  units <- data.frame(area = rep(1:400, each = 50), y = withr::with_seed(1, rlnorm(20000, 3, 0.5)))
  direct <- despite_survey(mspe_interval(
    y ~ (1 | area),
    units,
    newdata = units[!duplicated(units$area), ],
    by = area,
    indicator = c("gap", "gini", "median"),
    threshold = 14,
    type = "direct",
    errors = "normal",
    floor = 1
  ))
  ratios <- tapply(direct$se^2, direct$indicator, mean) /
    tapply(direct$direct, direct$indicator, var)
  expect_between(sqrt(ratios), 0.85, 1.15)
})

test_that("a limit at no poverty is 0, not a rounding error", {
  result <- on_census(made_census(), indicator = c("headcount", "gap"), threshold = 6, B = 400)
  expect_true(any(result$lower == 0))
  expect_true(all(result$lower == 0 | result$lower > 1e-12))
})
