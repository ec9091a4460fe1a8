areas <- transform(made_estimates(40), g = 1:40, z = sin(1:40))
areas$y[40] <- NA
panel <- transform(made_panel(), w = 1 + t / 3, income = exp(y / 4))
counts <- transform(made_counts(40), g = rep(1:10, each = 4), place = 1:40)
units <- transform(made_panel(30), area = g %% 6, w = 1 + t / 3, hit = y > median(y))
W <- line_neighbours(40)
dimnames(W) <- list(1:40, 1:40)
banded <- function(count) 0.4^abs(outer(1:count, 1:count, "-"))
design_of <- function(rows) survey::svydesign(~g, weights = ~w, data = units)[rows, ]

# What part of a fit predicts for the targets that the whole has with these arguments.
subset_predictions <- function(whole, rows, ...) {
  fit <- fit_spec(subset_spec(whole$spec, rows), whole$method)
  targets <- subset_targets(make_targets(whole$spec, new_request(...)), fit$spec, rows)
  setNames(predictions(fit, targets)$estimate, id_labels(targets$ids))
}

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
  shrunk = list(areas, function(d, ...) {
    pb_fit(y ~ x + s(x, k = 5) + many(z, n) + sized(1 | g, N), d, D = v)
  }),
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

    part <- function(...) quietly(subset_predictions(whole, rows, ...))
    expect_equal(part(), quietly(predict(expected)), tolerance = 1e-5, ignore_attr = TRUE)
    # Vectors from outside the table must follow its rows.
    third <- seq_len(nrow(table)) %% 3
    expect_equal(
      part(by = rlang::quo(third), contrast = "pairwise"),
      quietly(predict(expected, by = third[rows], contrast = "pairwise")),
      tolerance = 1e-5
    )
    if (name != "matrices") {
      wanted <- quietly(predict(expected, table))
      expect_equal(part(newdata = table), wanted, tolerance = 1e-5)
    }
  })
}

test_that("subsetted indicators are those of the subsetted survey, in the same census", {
  fit_of <- function(d) pb_fit(income ~ x + (1 | g), d, transform = "log")
  whole <- fit_of(panel)
  rows <- which(seq_len(nrow(panel)) %% 5 != 0)
  indicator <- list("headcount", top = function(y, weights) max(y))
  line <- median(panel$income) * panel$w
  found <- quietly(subset_predictions(
    whole,
    rows,
    newdata = panel,
    by = rlang::quo(g),
    indicator = check_indicator(indicator),
    threshold = rlang::quo(line)
  ))
  predict_from <- function(fit) {
    quietly(predict(fit, panel, by = g, indicator = indicator, threshold = line))
  }
  expect_equal(found, predict_from(fit_of(panel[rows, ])), tolerance = 1e-5)
  expect_gt(max(abs(found - predict_from(whole))), 1e-3)

  boot <- quietly(pb_boot(whole, newdata = panel, by = g, B = 20, seed = 1))
  part <- subset_spec(whole$spec, rows)
  expect_refusal(subset_targets(boot$targets, part, rows), "argument", "another sample")
})

test_that("subsetted targets keep their sizes, totals and benchmark", {
  fit_of <- function(d) pb_fit(y ~ x, d, D = true_v, area = g)
  targets_of <- function(spec, sizes) {
    own <- list(pop_size = rlang::quo(!!sizes), total = TRUE, benchmark = check_benchmark(~1))
    make_targets(spec, do.call(new_request, own, quote = TRUE))
  }
  whole <- fit_of(areas)$spec
  found <- subset_targets(targets_of(whole, areas$N), subset_spec(whole, 11:40), 11:40)
  expected <- targets_of(fit_of(areas[11:40, ])$spec, areas$N[11:40])
  expect_equal(found[c("ids", "sizes", "arguments")], expected[c("ids", "sizes", "arguments")])
  expect_equal(found$rows$sums, expected$rows$sums)
})

test_that("new rows get their own offsets, and the trials of the row that they name", {
  fit <- pb_fit(cbind(k, n - k) ~ offset(x), counts, family = binomial, area = place)
  rows <- new_rows(fit$spec, new_request(newdata = data.frame(place = c(7, 99), x = c(2, 3))))
  expect_equal(rows[c("offset", "trials")], list(offset = c(2, 3), trials = c(counts$n[7], NA)))
})

test_that("those cases have every kind of model", {
  skip_if_not_installed("survey")
  kind <- function(case) quietly(case[[2]](case[[1]], seq_len(nrow(case[[1]]))))$spec$kind
  expect_setequal(vapply(cases, kind, ""), setdiff(names(kinds), c("census", "combined")))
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
