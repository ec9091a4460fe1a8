areas <- transform(made_estimates(40), g = 1:40, z = sin(1:40))
areas$y[40] <- NA
panel <- transform(made_panel(), w = 1 + t / 3, income = exp(y / 4))
counts <- transform(made_counts(40), g = rep(1:10, each = 4), place = 1:40)
units <- transform(made_panel(30), area = g %% 6, w = 1 + t / 3, hit = y > median(y))
W <- line_neighbours(40)
dimnames(W) <- list(1:40, 1:40)
banded <- function(count) 0.4^abs(outer(1:count, 1:count, "-"))
design_of <- function(rows) survey::svydesign(~g, weights = ~w, data = units)[rows, ]

# Each is a table, and a function that fits some of its rows.
cases <- list(
  known = list(areas, function(d, ...) pb_fit(y ~ x, d, D = v, area = g)),
  log = list(areas, function(d, ...) pb_fit(y + 20 ~ x, d, D = v, transform = "log")),
  estimated = list(areas, function(d, ...) pb_fit(y ~ x, d, D = estimated(v, n, N), area = g)),
  trend = list(areas, function(d, ...) pb_fit(y ~ x, d, D = estimated(v, n, trend = ~z))),
  covariance = list(areas, function(d, rows) pb_fit(y ~ x, d, D = 0.3 * banded(40)[rows, rows])),
  spatial = list(areas, function(d, ...) pb_fit(y ~ x + sar(1 | g, W), d, D = true_v)),
  temporal = list(panel, function(d, ...) pb_fit(y ~ x + ar1(0 + t | g), d, D = v)),
  serial = list(panel, function(d, ...) pb_fit(y ~ x + (1 | h), d, residual = ar1(0 + t | g))),
  slopes = list(panel, function(d, ...) pb_fit(y ~ x + (x | g) + (1 | h), d, weights = w)),
  box_cox = list(panel, function(d, ...) pb_fit(income ~ x + (1 | g), d, transform = "box_cox")),
  binomial = list(counts, function(d, ...) pb_fit(cbind(k, n - k) ~ x, d, family = binomial)),
  poisson = list(counts, function(d, ...) {
    pb_fit(k ~ offset(log(n)) + (1 | g), d, family = poisson)
  }),
  binomial_terms = list(counts, function(d, ...) {
    pb_fit(k / n ~ x + bym2(1 | place, W), d, family = binomial, n_eff = n)
  }),
  poisson_terms = list(counts, function(d, ...) {
    pb_fit(k ~ offset(log(n)) + (1 | g) + (1 | region), d, family = poisson)
  }),
  weighted = list(units, function(d, rows) pb_fit(y ~ x + (1 | area), design_of(rows))),
  weighted_counts = list(units, function(d, rows) {
    pb_fit(hit ~ x + (1 | area), design_of(rows), family = binomial)
  }),
  matrices = list(panel, function(d, rows) {
    R <- list(serial = banded(nrow(panel))[rows, rows])
    pb_fit(pb_model(d$y, cbind(1, d$x), cbind(sin(d$t), cos(d$g), d$w, d$v), R = R))
  })
)

for (name in names(cases)) {
  test_that(paste("a subset of a model has the fit of the subsetted data:", name), {
    skip_if_not_installed("survey")
    table <- cases[[name]][[1]]
    fit_of <- function(rows) quietly(cases[[name]][[2]](table[rows, ], rows))
    whole <- fit_of(seq_len(nrow(table)))
    rows <- withr::with_seed(1, sort(sample(nrow(table), 0.75 * nrow(table))))
    expected <- fit_of(rows)
    found <- quietly(fit_spec(subset_spec(whole$spec, rows), whole$method))
    expect_equal(pb_variances(found), pb_variances(expected), tolerance = 1e-5)
    expect_equal(coef(found), coef(expected), tolerance = 1e-5)
    expect_equal(
      unname(quietly(fitted(found))),
      unname(quietly(fitted(expected))),
      tolerance = 1e-5
    )
    expect_gt(max(abs(coef(found) - coef(whole))), 1e-3)
  })
}

test_that("those cases have every kind of model", {
  skip_if_not_installed("survey")
  kind <- function(case) quietly(case[[2]](case[[1]], seq_len(nrow(case[[1]]))))$spec$kind
  expect_setequal(vapply(cases, kind, ""), setdiff(names(kinds), "census"))
})

test_that("rows that cannot estimate a coefficient are refused", {
  fit <- pb_fit(y ~ I(g > 30), areas, D = true_v)
  expect_refusal(subset_spec(fit$spec, 1:30), "unidentifiable", "too few")
})

test_that("a kind has at most 25 slots", {
  expect_lte(max(lengths(as.list(kinds))), 25)
})

test_that("a term with a dense block maximises the dense restricted likelihood", {
  Z <- with(panel, cbind(sin(t), cos(g), w, v))
  fit <- quietly(pb_fit(pb_model(panel$y, cbind(1, panel$x), Z), method = "reml"))
  expect_true(is.matrix(fit$spec$random[[1]]$block))
  reml <- function(psi) {
    dense_blup(panel$y, cbind(1, panel$x), psi[1] * tcrossprod(Z), diag(psi[2], nrow(Z)))$reml
  }
  best <- optim(
    log(pb_variances(fit)) + 0.3,
    function(at) -reml(exp(at)),
    control = list(reltol = 1e-14)
  )
  expect_close(pb_variances(fit), exp(best$par), 1e-3)
})
