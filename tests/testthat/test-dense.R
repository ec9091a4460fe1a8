test_that("every structure's predictions, variances and likelihood are the dense ones", {
  for (seed in 1:4) {
    panel <- made_panel(7 + seed, 3 + seed, seed)
    panel$y[panel$g == 3 | seq_len(nrow(panel)) == 2] <- NA
    X <- cbind(1, panel$x)
    contrast <- withr::with_seed(seed, matrix(rnorm(2 * nrow(panel)), ncol = 2))
    for (family in dense_families(panel)) {
      ols <- seed == 4
      fit <- fit_family(family, panel, beta = if (ols) "ols" else "gls")
      psi <- pb_variances(fit)
      dense <- dense_blup(panel$y, X, family$signal(psi), family$errors(psi), ols)
      rows <- quietly(mspe_interval(fit, type = "cox"))
      expect_close(rows$estimate, dense$mean, 1e-7, 1)
      expect_close(rows$se^2, diag(dense$g1), 1e-7)
      expect_close(vcov(fit), dense$vcov, 1e-7, max(dense$vcov))
      expect_close(
        quietly(mspe_interval(fit, type = "synthetic"))$se^2,
        diag(family$signal(psi)),
        1e-7
      )
      combined <- quietly(mspe_interval(fit, type = "cox", contrast = contrast))
      expect_close(combined$estimate, drop(dense$mean %*% contrast), 1e-6, 1)
      expect_close(combined$se^2, diag(t(contrast) %*% dense$g1 %*% contrast), 1e-7)
      if (!ols) {
        expect_close(as.numeric(logLik(fit)), dense$reml, 1e-7, 1)
      }
    }
  }
})

test_that("REML estimates maximise the dense likelihood", {
  panel <- made_panel(12, 7, seed = 5)
  for (family in dense_families(panel)) {
    psi <- pb_variances(fit_family(family, panel, method = "reml"))
    height <- function(psi) {
      dense_blup(panel$y, cbind(1, panel$x), family$signal(psi), family$errors(psi))$reml
    }
    for (factor in c(0.998, 1.002)) {
      nearby <- vapply(seq_along(psi), function(i) height(replace(psi, i, psi[i] * factor)), 0)
      expect_lte(max(nearby), height(psi))
    }
  }
})

test_that("adjusted estimates maximise the dense likelihood times their factor", {
  panel <- made_panel(12, 7, seed = 5)
  families <- dense_families(panel)
  factors <- list(
    fay_herriot = function(psi) psi[1],
    nested = function(psi) psi[1] / psi[2],
    crossed = function(psi) psi[1] * psi[2] / psi[3]^2,
    block = function(psi) (psi[1] * psi[3] - psi[2]^2) / psi[4]^2,
    spatial = function(psi) psi[1] / psi[3]
  )
  for (name in names(factors)) {
    family <- families[[name]]
    psi <- pb_variances(fit_family(family, panel))
    height <- function(psi) {
      dense_blup(panel$y, cbind(1, panel$x), family$signal(psi), family$errors(psi))$reml +
        log(factors[[name]](psi))
    }
    slopes <- vapply(
      seq_along(psi),
      function(i) {
        (height(replace(psi, i, psi[i] * 1.0001)) - height(replace(psi, i, psi[i] * 0.9999))) / 2e-4
      },
      0
    )
    expect_lt(max(abs(slopes)), 1e-4)
  }
})

test_that("second-order MSPEs are the dense ones, with each estimator's bias", {
  panel <- made_panel(12, 6, seed = 5)
  families <- dense_families(panel)
  closed_form <- c("fay_herriot", "nested", "weighted", "nested_known", "slope")
  compare <- function(name, method, score) {
    fit <- fit_family(families[[name]], panel, method = method)
    psi <- pb_variances(fit)
    dense <- dense_mspe(
      panel$y,
      cbind(1, panel$x),
      families[[name]],
      psi,
      function(ml) score(ml, psi),
      !name %in% closed_form
    )
    expect_close(mspe_interval(fit)$se^2, dense, if (name %in% closed_form) 1e-5 else 1e-3)
  }
  for (name in names(families)) {
    despite_survey(compare(name, "reml", function(ml, psi) 0 * ml))
    despite_survey(compare(name, "ml", function(ml, psi) ml))
  }
  compare("fay_herriot", "adj_reml", function(ml, psi) 1 / psi)
  compare("fay_herriot", "adj_ml", function(ml, psi) ml + 1 / psi)
  compare("nested", "adj_reml", function(ml, psi) c(1, -1) / psi)
  compare("crossed", "adj_ml", function(ml, psi) ml + c(1, 1, -2) / psi)
})

test_that("Prasad and Rao's MSPE is their formula, with either estimator of beta", {
  areas <- made_areas()
  for (beta in c("gls", "ols")) {
    fit <- pb_fit(y ~ x, areas, D = v, method = "pr", beta = beta)
    A <- pb_variances(fit)[["A"]]
    dense <- dense_blup(areas$y, cbind(1, areas$x), A * diag(20), diag(areas$v), beta == "ols")
    g3 <- areas$v^2 / (A + areas$v)^3 * 2 * sum((A + areas$v)^2) / 20^2
    expect_close(mspe_interval(fit)$se^2, diag(dense$g1 + dense$g2) + 2 * g3, 1e-9)
  }
})

test_that("the bootstrap's errors have the dense covariance when the variances are all but known", {
  panel <- made_panel(60, 8, seed = 2)
  rows <- c(1, 2, 9)
  for (family in dense_families(panel)) {
    fit <- fit_family(family, panel)
    psi <- pb_variances(fit)
    dense <- dense_blup(panel$y, cbind(1, panel$x), family$signal(psi), family$errors(psi))
    expected <- (dense$g1 + dense$g2)[rows, rows]
    boot <- quietly(pb_boot(fit, contrast = diag(nrow(panel))[, rows], B = 4000, seed = 1))
    # Four standard errors are 9%, and estimating the variances adds a few more.
    expect_close(
      cov(as.matrix(boot, "error")),
      expected,
      0.12,
      sqrt(outer(diag(expected), diag(expected)))
    )
  }
})

test_that("the higher of two modes is taken", {
  # Precise areas that agree favour a small A; vague ones that disagree favour a large A.
  areas <- data.frame(v = rep(c(0.01, 30), c(5, 12)))
  modes <- NULL
  for (spread in seq(8, 16, by = 0.5)) {
    areas$y <- c(0.2 * (-2:2), spread * rep(c(-1, 1), 6))
    grid <- 10^seq(-3, 3, by = 0.02)
    height <- function(A) dense_blup(areas$y, matrix(1, 17), A * diag(17), diag(areas$v))$reml
    heights <- vapply(grid, height, 0)
    A <- pb_variances(pb_fit(y ~ 1, areas, D = v, method = "reml"))
    expect_gte(height(A), max(heights))
    modes <- c(modes, if (sum(diff(sign(diff(heights))) < 0) == 2) A)
  }
  expect_true(any(modes < 1) && any(modes > 10))
})
