# Features are tried in pairs, and each call is held to what any interval must satisfy.

skip_if_not_installed("survey")
made <- made_census(m = 24, N = 80, n = c(6, 10, 20))
units <- transform(made$survey, poor = as.numeric(y < 18), w = 80 / ave(y, area, FUN = length))
design <- survey::svydesign(~1, strata = ~area, weights = ~w, data = units)
replicated <- withr::with_seed(1, survey::as.svrepdesign(design, "bootstrap", replicates = 30))
areas <- data.frame(area = unique(units$area), region = rep(LETTERS[1:6], each = 4), N = 80)
areas$x <- as.vector(tapply(made$census$x, made$census$area, mean))
each <- function(values, f) as.vector(tapply(values, units$area, f))
direct <- transform(areas, y = each(units$y, mean), k = each(units$poor, sum))
direct <- transform(
  direct,
  n = each(units$y, length),
  v = each(units$y, var) / each(units$y, length)
)

from_design <- function(formula, design, ...) {
  pb_fit(formula, design, area = area, covariates = areas, ...)
}
from_table <- function(formula, ...) pb_fit(formula, direct, area = area, ...)
nested <- y ~ x + (1 | area)
W <- cbind(areas$area[-1], areas$area[-24])
by_rows <- list(pop_size = "N")
by_census <- list(newdata = made$census, by = "area")
of_poor <- c(by_census, indicator = "headcount", threshold = 18)
# Each source, family and transform, with the arguments that give a target for each area.
models <- quietly(list(
  known = list(from_table(y ~ x, D = v), by_rows),
  log = list(from_table(y ~ x, D = v, transform = "log"), by_rows),
  estimated = list(from_table(y ~ x, D = estimated(v, n, N)), by_rows),
  arcsine = list(from_table(k / n ~ x, n_eff = n, transform = "arcsine"), by_rows),
  binomial = list(from_table(cbind(k, n - k) ~ x, family = binomial), by_rows),
  poisson = list(from_table(k ~ x + offset(log(n)), family = poisson), by_rows),
  design = list(from_design(y ~ x, design), by_rows),
  replicates = list(from_design(y ~ x, replicated, transform = "log"), by_rows),
  design_rates = list(from_design(poor ~ x, design, family = binomial), by_rows),
  units = list(pb_fit(nested, units), c(by_census, pop_size = 1)),
  weighted = list(pb_fit(nested, design), c(by_census, pop_size = 1)),
  binary = list(
    pb_fit(poor ~ x + (1 | area), units, family = binomial),
    c(by_census, pop_size = 1)
  ),
  means = list(pb_fit(nested, units, transform = "log"), by_census),
  poverty = list(pb_fit(nested, units, transform = "box_cox"), of_poor),
  weighted_poverty = list(pb_fit(nested, design, transform = "log_shift"), of_poor),
  map = list(from_table(y ~ x + bym2(1 | area, W), D = estimated(v, n, N)), by_rows),
  mapped_rates = list(
    from_design(poor ~ x + bym2(1 | area, W), design, family = binomial),
    by_rows
  ),
  nested_events = list(
    from_table(k ~ offset(log(n)) + (1 | region / area), family = poisson),
    by_rows
  ),
  nested_binary = list(
    pb_fit(poor ~ x + (1 | region / area), units, family = binomial),
    c(by_census, pop_size = 1)
  )
))
targets <- list(
  areas = list(),
  regions = list(by = "region"),
  difference = list(contrast = c(a01 = 1, a09 = -1))
)
calls <- expand.grid(target = 1:3, model = seq_along(models))
calls$benchmark <- c("none", "inside", "outside")[1 + (calls$target + calls$model) %% 3]
calls$joint <- (calls$target + calls$model %/% 3) %% 2 == 0

test_that("the calls hold every pair of features", {
  for (pair in utils::combn(names(calls), 2, simplify = FALSE)) {
    expect_true(all(table(calls[pair]) > 0), label = toString(pair))
  }
})

for (at in seq_len(nrow(calls))) {
  call <- calls[at, ]
  name <- paste(names(models)[call$model], names(targets)[call$target], call$benchmark, call$joint)
  test_that(paste("intervals are coherent:", name), {
    fit <- models[[call$model]][[1]]
    usual <- models[[call$model]][[2]]
    run <- function(verb, source, arguments, ...) {
      quietly(do.call(verb, c(list(source), arguments, list(...))))
    }
    # An area-level `pop_size` is only a weight, so it needs something to weigh.
    sized <- if (supports(fit$spec$kind, "populations")) usual
    boot <- run(pb_boot, fit, sized, B = 200, seed = 1)
    figure <- 1.02 * mean(pb_interval(boot)$estimate)
    asked <- targets[[call$target]]
    asked$benchmark <- list(inside = ~region, outside = figure)[[call$benchmark]]
    if (is.null(sized) && !is.null(c(asked$by, asked$benchmark))) {
      asked <- c(asked, usual)
    }
    result <- run(pb_interval, boot, asked, simultaneous = call$joint)
    marginal <- run(pb_interval, boot, asked)

    expect_between(result$estimate, result$lower, result$upper)
    expect_gt(min(half_width(result)), 0)
    expect_between(half_width(marginal) / marginal$se, 1.3, 2.6)
    expect_between(half_width(result) / half_width(marginal), 1 - 1e-9, 2.5)
    expect_equal(result[c("estimate", "se")], marginal[c("estimate", "se")], ignore_attr = TRUE)

    at_once <- run(pb_interval, fit, modifyList(as.list(sized), asked), B = 200, seed = 1)
    # A census is simulated group by group, and benchmarked by the groups of `by`.
    is_redrawn <- !is.null(boot$targets$groups) && !is.null(asked$by)
    if (!is_redrawn) {
      expect_equal(at_once, marginal)
    } else if (call$benchmark != "inside") {
      expect_equal(at_once$direct, marginal$direct)
      expect_close(at_once$estimate, marginal$estimate, 0.1, marginal$se)
      expect_close(half_width(at_once), half_width(marginal), 0.25)
    }
  })
}

test_that("every model gives totals, comparisons by formula, and the survey's own figures", {
  for (name in names(models)) {
    usual <- models[[name]][[2]]
    boot <- quietly(do.call(pb_boot, c(models[[name]][1], usual, total = TRUE, B = 100, seed = 1)))
    totals <- pb_interval(boot)
    expect_equal(totals$upper, 80 * pb_interval(boot, total = FALSE)$upper, label = name)
    gaps <- quietly(pb_interval(boot, contrast = overall ~ area))
    expect_equal(gaps$estimate, totals$estimate - mean(totals$estimate), label = name)
    expect_between(half_width(gaps) / half_width(totals), 0.6, 1.5)
    figures <- survey::svyby(
      if (max(totals$estimate) > 80) ~y else ~poor,
      ~region,
      design,
      survey::svytotal
    )
    met <- quietly(pb_interval(boot, benchmark = figures, by = region))
    expect_equal(met$estimate, figures[[2]], label = name)
  }
})

test_that("every model is validated against the direct estimates that its own results show", {
  skip_on_cran()
  for (name in names(models)) {
    fit <- models[[name]][[1]]
    arguments <- models[[name]][[2]]
    found <- do.call(validate, c(list(fit), arguments, splits = 5))
    expect_equal(found$scored, c(24, 24), label = name)
    expect_true(all(found$rmse <= found$rmse_upper & found$rmse_upper > 0), label = name)
    if (!supports(fit$spec$kind, "populations")) {
      arguments$pop_size <- NULL
    }
    reported <- quietly(do.call(pb_interval, c(list(fit, B = 20, seed = 2), arguments)))
    expect_identical(fits_of(reported, found), "model", label = name)
    shown <- quietly(do.call(mspe_interval, c(list(fit, type = "cox"), arguments)))
    # The results' variances are smoothed, or have no finite population correction.
    expect_close(found$rmse[2], sqrt(mean(shown$direct_se^2)), 0.2)
  }
})
