areas <- made_wide()
plain <- function(formula = y ~ x + many(z1:z8), data = areas, ...) {
  quietly(pb_interval(formula, data, D = v, area = area, B = 40, seed = 1, ...))
}

test_that("the blocks are the standardised columns, and a kernel's leading components", {
  terms <- pb_fit(y ~ x + many(z1:z8), areas, D = v)$spec$shrunk
  sampled <- !is.na(areas$y)
  z <- as.matrix(areas[sampled, paste0("z", 1:8)])
  covariance <- function(term) tcrossprod(term$block[term$index[sampled], ])
  standard <- function(x) scale(x) * sqrt(48 / 47)
  expect_close(covariance(terms[[1]]), tcrossprod(standard(z)) / 8, 1e-6, 1)

  scores <- standard(qnorm((apply(z, 2, rank) - 0.5) / 48))
  centring <- diag(48) - 1 / 48
  found <- eigen(centring %*% exp(-as.matrix(dist(scores))^2 / 16) %*% centring)
  kernel <- found$vectors %*% (pmax(found$values - 1, 0) * t(found$vectors))
  expect_close(covariance(terms[[2]]), kernel / mean(diag(kernel)), 1e-6, 1)
})

test_that("a linear model's fit and predictions are those of the dense formulas", {
  W <- 1 * (abs(outer(1:60, 1:60, "-")) == 1)
  map <- list(W = W, parts = list(1:60))
  others <- list(
    `1` = function(psi) diag(psi[["A"]], 60),
    `sized(1 | area, N)` = function(psi) diag(psi[["area"]] + psi[["C"]] / areas$N),
    `(1 | region)` = function(psi) psi[["region"]] * same(areas$region),
    `bym2(1 | area, W)` = function(psi) dense_bym2(map, psi[["bym2_variance"]], psi[["bym2_phi"]])
  )
  for (term in names(others)) {
    formula <- reformulate(c("x", "many(z1:z8)", term), "y")
    fit <- quietly(pb_fit(formula, areas, D = v, method = "reml"))
    dense_at <- function(psi) {
      signal <- others[[term]](psi) + shrunk_covariance(fit, psi)
      dense_blup(areas$y, cbind(1, areas$x), signal, diag(areas$v))
    }
    psi <- pb_variances(fit)
    dense <- dense_at(psi)
    expect_close(c(logLik(fit)), dense$reml, 1e-6, 1)
    for (name in setdiff(names(psi), "bym2_phi")) {
      moved <- lapply(c(0.95, 1.05), function(by) replace(psi, name, by * psi[[name]] + 1e-9))
      expect_lte(max(vapply(moved, function(own) dense_at(own)$reml, 0)), dense$reml + 1e-6)
    }
    rows <- quietly(mspe_interval(fit, type = "cox"))
    expect_close(rows$estimate, dense$mean, 1e-6, 1)
    expect_close(rows$se^2, diag(dense$g1 + dense$g2), 1e-6)
    all <- quietly(mspe_interval(fit, type = "cox", by = 1))
    expect_close(all$se^2, mean(dense$g1 + dense$g2), 1e-6)
  }
})

test_that("the fixed part and the synthetic estimate include the shrunk terms", {
  fit <- pb_fit(y ~ x + many(z1:z8), areas, D = v)
  A <- pb_variances(fit)[["A"]]
  dense <- dense_blup(areas$y, cbind(1, areas$x), shrunk_covariance(fit), diag(A + areas$v))
  variances <- diag(dense$g1 + dense$g2)
  fixed <- quietly(mspe_interval(fit, type = "cox", target = "fixed"))
  expect_close(fixed$estimate, dense$mean, 1e-6, 1)
  expect_close(fixed$se^2, variances, 1e-6)
  synthetic <- quietly(mspe_interval(fit, type = "synthetic"))
  expect_close(synthetic$estimate, fixed$estimate, 1e-9, 1)
  expect_close(synthetic$se^2, variances + A, 1e-6)
})

test_that("counts have the likelihood, the maximum and the variances of a dense Laplace fit", {
  counted <- areas[!is.na(areas$k), ]
  others <- list(
    `sized(1 | area, N)` = function(psi) diag(psi[["area"]] + psi[["C"]] / counted$N),
    `(1 | region)` = function(psi) psi[["region"]] * same(counted$region)
  )
  for (term in names(others)) {
    formula <- reformulate(c("x", "many(z1:z8)", term), "cbind(k, n - k)")
    fit <- quietly(pb_fit(formula, counted, family = binomial, method = "ml"))
    fixed <- cbind(1, counted$x) %*% coef(fit)
    dense_at <- function(psi) {
      covariance <- others[[term]](psi) + shrunk_covariance(fit, psi)
      dense_laplace(counted$k, counted$n, fixed, covariance, binomial())
    }
    psi <- pb_variances(fit)
    dense <- dense_at(psi)
    expect_close(c(logLik(fit)), dense$log_lik, 1e-6, 1)
    for (name in names(psi)) {
      moved <- lapply(c(0.95, 1.05), function(by) replace(psi, name, by * psi[[name]] + 1e-9))
      expect_lte(max(vapply(moved, function(own) dense_at(own)$log_lik, 0)), dense$log_lik + 1e-6)
    }
    expect_close(predictions(fit, make_targets(fit$spec))$g1, diag(dense$variance), 1e-4)
  }
})

test_that("the columns' units, order, names and copies change nothing, nor does the rows' order", {
  expected <- limits(plain())
  agrees <- function(...) expect_close(limits(plain(...)), expected, 1e-6, 1)
  agrees(data = transform(areas, z1 = 1e9 * z1 + 5, z2 = -z2 / 1000))
  agrees(y ~ many(z8:z5, z1:z4) + x)
  agrees(y ~ x + many(a, z2:z8), transform(areas, a = z1))
  agrees(y ~ x + many(z1:z8, flat), transform(areas, flat = 7))
  # A copy has a coefficient, and so random numbers, of its own.
  copied <- plain(y ~ x + many(z1:z8, again), transform(areas, again = 2 * z3))
  expect_close(copied$estimate, plain()$estimate, 1e-6, 1)
  rows <- c(31:60, 30:1)
  expect_close(limits(plain(data = areas[rows, ])[order(rows), ]), expected, 1e-6, 1)
})

test_that("unsampled areas have the same estimates as rows of the data or of newdata", {
  expected <- plain()
  found <- plain(data = areas[1:48, ], newdata = areas[names(areas) != "y"])
  expect_close(found$estimate, expected$estimate, 1e-6, 1)
  expect_close(found$se, expected$se, 0.25)
})

test_that("a category of two values is a number, and a table of counts is its units", {
  coded <- transform(areas, coast = z1 > 0, side = ifelse(z1 > 0, "sea", "land"))
  fitted_by <- function(formula) fitted(pb_fit(formula, coded, D = v))
  expect_close(fitted_by(y ~ many(side, z2:z5)), fitted_by(y ~ many(coast, z2:z5)), 1e-5, 1)

  counted <- areas[1:48, ]
  units <- counted[rep(1:48, each = 30), ]
  units$hit <- as.numeric(rep(1:30, 48) <= units$k)
  variances <- function(formula, data) pb_variances(pb_fit(formula, data, family = binomial))
  expect_close(
    variances(hit ~ many(z1:z8) + (1 | area), units),
    variances(cbind(k, n - k) ~ many(z1:z8) + (1 | area), counted),
    1e-5
  )
})

test_that("more covariates than areas, rare categories and wild values work", {
  expected <- plain()
  wild <- transform(areas, z3 = replace(z3, c(2, 55), c(1e9, -1e12)))
  wild$kind <- c("rare", rep_len(c("a", "b"), 58), "unseen")
  found <- plain(y ~ x + many(z1:z8, kind), wild)
  expect_lt(max(abs(found$estimate - expected$estimate) / pmax(found$se, expected$se)), 1.5)
  expect_between((half_width(found) / half_width(expected))[-c(2, 55)], 0.6, 1.7)
  expect_between(found$se[55] / expected$se[55], 1, 5)

  few <- made_wide(25, 120)
  linear <- plain(y ~ many(z1:z120), few)
  counts <- quietly(pb_interval(cbind(k, n - k) ~ many(z1:z120), few, family = binomial, B = 40))
  expect_between(half_width(linear), 0.1, 3)
  expect_between(limits(counts), 1e-4, 1 - 1e-4)
  absorbed <- pb_fit(y ~ z1 + many(z1, flat), transform(few, flat = 1), D = v)
  expect_named(pb_variances(absorbed), c("A", "many_curved"))
})

test_that("the response, its variance and the areas' names are never covariates", {
  own <- areas[c("area", "y", "v", "z1", "z2", "z3")]
  own <- transform(own, se = sqrt(v), percent = 100 * y, name = paste("Area", area))
  expect_message(
    fit <- pb_fit(y ~ many(everything()), own, D = v, area = area),
    "leaves out `area`, `y`, `v`, `se`, `percent` and 1 more",
    class = "pbsae_message_covariates"
  )
  expect_equal(shrunk_variables(fit$spec), c("z1", "z2", "z3"))
  expect_refusal(pb_fit(y ~ many(y, v), own, D = v), "formula", "selects no covariate")

  counts <- transform(areas[c("area", "k", "n", "N", "z1")], rate = k / n)
  formula <- cbind(k, n - k) ~ many(everything()) + sized(1 | area, N)
  fit <- quietly(pb_fit(formula, counts, family = binomial))
  expect_equal(shrunk_variables(fit$spec), c("N", "z1"))

  formula <- k ~ many(everything()) + offset(log(N))
  fit <- quietly(pb_fit(
    formula,
    transform(counts, rate = k / N)[-3],
    family = poisson,
    area = area
  ))
  expect_equal(shrunk_variables(fit$spec), c("N", "z1"))

  skip_if_not_installed("survey")
  units <- transform(made_wide_census()$survey, psu = (seq_along(y) + 3) %/% 4)
  design <- survey::svydesign(~psu, weights = ~w, data = units)
  fit <- quietly(pb_fit(y ~ many(everything()) + (1 | area), design))
  expect_equal(shrunk_variables(fit$spec), "age")
})

test_that("bad selections and values are refused, with their cause", {
  refuses <- function(formula, kind, pattern, data = areas, ...) {
    expect_refusal(pb_interval(formula, data, D = v, area = area, ...), kind, pattern)
  }
  refuses(y ~ many(), "unsupported", "dplyr::select")
  refuses(y ~ many(z1, absent), "formula", "absent")
  refuses(y ~ many(log(N)), "formula", "not expressions")
  refuses(y ~ many(starts_with("q")), "formula", "selects no covariate")
  refuses(y ~ x:many(z1:z8), "unsupported", "on its own")
  refuses(y ~ many(z1:z8), "unsupported", "ols", beta = "ols")
  refuses(y ~ many(z1:z8), "data", "`z4` is missing in area \"3\"", within(areas, z4[3] <- NA))
  refuses(y ~ many(z1:z8), "data", "`z4` is not finite", within(areas, z4[3] <- Inf))
  refuses(y ~ many(z1:z8), "data", "lacks the column `z8`", newdata = areas[1:9])
  refuses(y ~ many(z1:z8), "data", "`z1`", newdata = transform(areas, z1 = letters[1:2]))
  refuses(y ~ many(z1:z1001), "too_large", "limit is 1,000", made_wide(p = 1001))
})

test_that("newdata far outside the sample is named", {
  fit <- pb_fit(y ~ many(z1:z8, kind), transform(areas, kind = c("a", "b")), D = v, area = area)
  warns <- function(newdata) warnings_of(mspe_interval(fit, newdata = newdata))
  expect_length(warns(fit$spec$table$columns), 0)
  expect_match(warns(transform(areas, kind = "a", z2 = 100 * z2)), "far outside.*`z2`", all = FALSE)
  expect_match(warns(transform(areas, kind = "c")), "`kind` has new categories", all = FALSE)
})

test_that("a saved model predicts without its table or its selection, on any number of threads", {
  fit <- local({
    chosen <- paste0("z", 1:8)
    pb_fit(cbind(k, n - k) ~ s(x) + many(all_of(chosen)), areas, family = binomial, area = area)
  })
  boot <- quietly(pb_boot(fit, B = 24, seed = 1, threads = 2))
  rm("chosen", envir = environment(fit$spec$formula))
  saved <- unserialize(serialize(fit, NULL))
  found <- quietly(pb_interval(saved, newdata = areas[1:10], B = 24, seed = 1, threads = 1))
  expect_close(limits(found), limits(quietly(pb_interval(boot))), 1e-9)
})

test_that("true models are covered, and covariates of pure noise cost little", {
  runs <- by_effort(20, 100, 400)
  scores <- withr::with_seed(1, {
    replicate(runs, {
      z <- matrix(rnorm(100 * 50), 100, dimnames = list(NULL, paste0("z", 1:50)))
      d <- data.frame(x = rnorm(100), z, v = c(4, 0.6, 0.5, 0.4, 0.2))
      noise <- d$x + rnorm(100)
      true <- noise + drop(z %*% rnorm(50, sd = 0.15))
      score <- function(formula, truth) {
        d$y <- replace(rnorm(100, truth, sqrt(d$v)), 1:20, NA)
        result <- withr::with_preserve_seed(quietly(pb_interval(formula, d, D = v, B = 40)))
        interval_scores(result, truth)
      }
      c(
        without = withr::with_preserve_seed(score(y ~ x, noise)),
        noise = score(y ~ x + many(z1:z50), noise),
        true = score(y ~ x + many(z1:z50), true)
      )
    })
  })
  means <- rowMeans(scores)
  slack <- by_effort(0.02, 0, 0)
  expect_between(means[c("noise.coverage", "true.coverage")], 0.935 - slack, 0.97 + slack)
  expect_lt(means[["noise.score"]] / means[["without.score"]], 1.15)
})
