panel <- made_panel(12)
n <- nrow(panel)
X <- cbind(1, panel$x)
Z <- model.matrix(~ 0 + factor(g), panel)

test_that("matrices give what the same formula gives", {
  expect_same <- function(model, ...) {
    expect_close(limits(mspe_interval(model)), limits(despite_survey(mspe_interval(...))), 1e-5)
  }
  expect_same(pb_model(panel$y, X, R = panel$v), y ~ x, panel, D = v)
  expect_same(pb_model(panel$y, X, Z, list(diag(12)), list(diag(n))), y ~ x + (1 | g), panel)
  both <- cbind(Z, model.matrix(~ 0 + h, panel))
  G <- list(g = diag(rep(1:0, c(12, 6))), h = Matrix::Diagonal(x = rep(0:1, c(12, 6))))
  expect_same(pb_model(panel$y, X, both, G, diag(panel$v)), y ~ x + (1 | g) + (1 | h), panel, D = v)
  expect_named(pb_variances(pb_fit(pb_model(panel$y, X, both, G))), c("g", "h", "residual"))
  expect_equal(
    pb_variances(pb_fit(pb_model(panel$y, X, R = panel$v), method = "pr"))[[1]],
    pb_variances(pb_fit(y ~ x, panel, D = v, method = "pr"))[[1]]
  )
})

test_that("full, singular and overlapping components match the dense formulas", {
  G <- list(0.6^abs(outer(1:12, 1:12, "-")), tcrossprod(cbind(sin(1:12), cos(3 * 1:12), 1:12 %% 3)))
  early <- panel$t <= 3
  R <- list(same(panel$h), diag(1 * early), outer(!early, !early) * (diag(n) + 0.2 * same(panel$g)))
  family <- list(
    signal = function(psi) Z %*% (psi[["G1"]] * G[[1]] + psi[["G2"]] * G[[2]]) %*% t(Z),
    errors = function(psi) psi[["R1"]] * R[[1]] + psi[["R2"]] * R[[2]] + psi[["R3"]] * R[[3]]
  )
  y <- replace(panel$y + 3 * sin(panel$g), 5, NA)
  fit <- pb_fit(pb_model(y, X, Z, G, R), method = "reml")
  psi <- pb_variances(fit)
  blup <- function(psi) dense_blup(y, X, family$signal(psi), family$errors(psi))
  dense <- blup(psi)
  expect_close(fitted(fit), dense$mean, 1e-7)
  expect_close(mspe_interval(fit, type = "cox")$se^2, diag(dense$g1), 1e-7)
  expect_close(as.numeric(logLik(fit)), dense$reml, 1e-9)
  for (factor in c(0.99, 1.01)) {
    expect_lte(
      max(vapply(1:5, function(i) blup(replace(psi, i, psi[i] * factor))$reml, 0)),
      dense$reml
    )
  }
  variance <- diag(family$errors(psi) - dense$g1 - dense$g2)
  expect_close(
    residuals(fit, "standardised")[-5],
    (y - dense$mean)[-5] / sqrt(variance[-5]),
    1e-6,
    1
  )
  expect_between(
    summary(quietly(pb_coverage(
      fit,
      method = "adj_reml",
      intervals = "equal_tailed",
      runs = 150,
      B = 48,
      seed = 1
    )))$coverage,
    0.92,
    0.98
  )
})

test_that("bad matrices are refused", {
  expect_refusal(pb_model(panel$y, X[-1, ]), "argument", "`X` must be")
  expect_refusal(pb_model(panel$y, X, Z, diag(11)), "argument", "12 by 12")
  expect_refusal(pb_model(panel$y, X, Z, diag(12) - 0.5), "data", "semi-definite")
  expect_refusal(pb_model(panel$y, X, Z * NA), "data", "missing")
  expect_refusal(pb_model(panel$y, X), "unidentifiable", "linearly dependent")
  expect_refusal(
    pb_model(panel$y, X, Z, R = list(same(panel$h))),
    "unsupported",
    "positive definite"
  )
})
