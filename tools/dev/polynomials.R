# Derives the fitted polynomials in src/rust/engine/src/math, and prints each with its greatest
# relative error. Each interpolates its function at Chebyshev's points.
#
# Saved bootstraps replay their normal draws through LN_QUICK, SINE and COSINE, so those must not
# change. Solving for monomials is ill-conditioned: the last digits vary by machine, and the
# polynomials' values do not.

derive <- function(name, f, low, high, count) {
  powers <- function(x) outer(x, seq_len(count) - 1, `^`)
  points <- function(count) (low + high + (high - low) * cospi((seq_len(count) - 0.5) / count)) / 2
  coefficients <- solve(powers(points(count)), f(points(count)), tol = 0)
  x <- points(10000)
  error <- max(abs(powers(x) %*% coefficients - f(x))) / max(abs(f(x)))
  pairs <- matrix(sprintf("%.17g", coefficients), 2)
  cat(sprintf("%s, to %.0e:\n", name, error), sprintf("  [%s, %s],\n", pairs[1, ], pairs[2, ]))
}

mills_ratio <- function(x) {
  exp(stats::pnorm(x, lower.tail = FALSE, log.p = TRUE) - stats::dnorm(x, log = TRUE))
}

derive("EXP_QUICK", exp, -log(2) / 2, log(2) / 2, 8)
derive("LN_QUICK", function(u) 2 * atanh(sqrt(u)) / sqrt(u), 0, (3 - 2 * sqrt(2))^2, 4)
derive("SINE", function(u) sin(sqrt(u)) / sqrt(u), 0, (pi / 2)^2, 6)
derive("COSINE", function(u) cos(sqrt(u)), 0, (pi / 2)^2, 6)
derive("MILLS", function(t) mills_ratio(4 / t - 4) / t, 4 / 42, 1, 14)
