# The paper's formulas with dense matrices, written apart from the package.

# Eqs. 3.2 and 3.3 for every row. `signal` is ZGZ' and `errors` is R; `y` is NA where unsampled.
dense_blup <- function(y, X, signal, errors, ols = FALSE) {
  s <- !is.na(y)
  inverse <- solve((signal + errors)[s, s])
  sampled <- X[s, , drop = FALSE]
  information <- t(sampled) %*% inverse %*% sampled
  to_beta <- if (ols) {
    solve(crossprod(sampled), t(sampled))
  } else {
    solve(information, t(sampled) %*% inverse)
  }
  gain <- signal[, s] %*% inverse
  loading <- X - gain %*% sampled
  vcov <- to_beta %*% (signal + errors)[s, s] %*% t(to_beta)
  residuals <- y[s] - sampled %*% to_beta %*% y[s]
  list(
    mean = drop(X %*% to_beta %*% y[s] + gain %*% residuals),
    vcov = vcov,
    gain = gain,
    g1 = signal - gain %*% signal[s, ],
    g2 = loading %*% vcov %*% t(loading),
    reml = -0.5 *
      drop(
        (sum(s) - ncol(X)) *
          log(2 * pi) -
          determinant(inverse)$modulus[1] +
          determinant(information)$modulus[1] +
          t(residuals) %*% inverse %*% residuals
      )
  )
}

same <- function(group) {
  1 * outer(group, group, "==")
}

# The covariances of each family, as functions of pb_variances().
dense_families <- function(panel) {
  n <- nrow(panel)
  W <- line_neighbours(max(panel$g))
  lag <- abs(outer(panel$t, panel$t, "-"))
  sar <- function(variance, rho) {
    variance * solve(crossprod(diag(nrow(W)) - rho * W))[panel$g, panel$g]
  }
  correlated <- sqrt(outer(panel$v, panel$v)) * ifelse(lag == 0, same(panel$g), 0.3 * same(panel$g))
  family <- function(formula, signal, errors, ...) {
    list(formula = formula, signal = signal, errors = errors, arguments = list(...))
  }
  plain <- function(psi) psi[["residual"]] * diag(n)
  known <- function(psi) diag(panel$v)
  intercepts <- function(psi) psi[[1]] * same(panel$g)
  slopes <- function(psi) {
    same(panel$g) * (cbind(1, panel$x) %*% matrix(psi[c(1, 2, 2, 3)], 2) %*% rbind(1, panel$x))
  }
  list(
    fay_herriot = family(y ~ x, function(psi) psi[[1]] * diag(n), known, D = panel$v),
    nested = family(y ~ x + (1 | g), intercepts, plain),
    weighted = family(
      y ~ x + (1 | g),
      intercepts,
      function(psi) psi[[2]] * diag(panel$v),
      weights = 1 / panel$v
    ),
    nested_known = family(y ~ x + (1 | g), intercepts, known, D = panel$v),
    slope = family(
      y ~ x + (0 + x | g),
      function(psi) intercepts(psi) * outer(panel$x, panel$x),
      plain
    ),
    block = family(y ~ x + (x | g), slopes, plain),
    independent = family(y ~ x + (x || g), function(psi) slopes(c(psi[1], 0, psi[2])), plain),
    crossed = family(
      y ~ x + (1 | g) + (1 | h),
      function(psi) intercepts(psi) + psi[[2]] * same(panel$h),
      plain
    ),
    two_level = family(
      y ~ x + (1 | g / h),
      function(psi) intercepts(psi) + psi[[2]] * same(paste(panel$g, panel$h)),
      known,
      D = panel$v
    ),
    spatial = family(y ~ x + sar(1 | g, W), function(psi) sar(psi[[1]], psi[[2]]), plain),
    space_time = family(
      y ~ x + sar(1 | g, W) + ar1(0 + t | g),
      function(psi) {
        sar(psi[[1]], psi[[2]]) + same(panel$g) * psi[[3]] * psi[[4]]^lag / (1 - psi[[4]]^2)
      },
      known,
      D = panel$v
    ),
    serial = family(
      y ~ x + (1 | g),
      intercepts,
      function(psi) psi[[2]] * same(panel$g) * psi[[3]]^lag,
      residual = ~ ar1(0 + t | g)
    ),
    full = family(y ~ x + (1 | g), intercepts, function(psi) correlated, D = correlated)
  )
}

fit_family <- function(family, panel, ...) {
  quietly(do.call(pb_fit, c(list(family$formula, panel), family$arguments, list(...))))
}

# g1 + g2 + g3 - tr(H / I) / 2 - bias' slope, by differences in psi.
dense_mspe <- function(y, X, family, psi, score, restricted_information) {
  k <- seq_along(psi)
  step <- 1e-3 * pmax(abs(psi), 0.1)
  moved <- function(i, sign) psi + sign * step * (k == i)
  blup <- function(psi) dense_blup(y, X, family$signal(psi), family$errors(psi))
  sigma <- function(psi) family$signal(psi) + family$errors(psi)
  slope <- function(f) lapply(k, function(i) (f(moved(i, 1)) - f(moved(i, -1))) / (2 * step[i]))
  inverse <- solve(sigma(psi))
  projector <- inverse - inverse %*% X %*% blup(psi)$vcov %*% t(X) %*% inverse
  weight <- if (restricted_information) projector else inverse
  sigmas <- slope(sigma)
  variance <- solve(outer(
    k,
    k,
    Vectorize(function(i, j) sum(diag(weight %*% sigmas[[i]] %*% weight %*% sigmas[[j]])) / 2)
  ))
  gains <- slope(function(psi) blup(psi)$gain)
  g1 <- function(psi) diag(blup(psi)$g1)
  ml_score <- vapply(sigmas, function(s) sum(diag((projector - inverse) %*% s)) / 2, 0)
  mspe <- g1(psi) + diag(blup(psi)$g2) - do.call(cbind, slope(g1)) %*% variance %*% score(ml_score)
  for (i in k) {
    for (j in k) {
      corner <- function(a, b) g1(moved(i, a) + moved(j, b) - psi)
      bend <- (corner(1, 1) - corner(1, -1) - corner(-1, 1) + corner(-1, -1)) /
        (4 * step[i] * step[j])
      mspe <- mspe + variance[i, j] * (diag(gains[[i]] %*% sigma(psi) %*% t(gains[[j]])) - bend / 2)
    }
  }
  drop(mspe)
}
