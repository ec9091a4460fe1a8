areas <- transform(made_areas(30), area = id)
fit <- pb_fit(y ~ x, areas, D = v, area = area)

test_that("a function that repeats a fit gets its numbers, for each form of sample", {
  skip_if_not_installed("survey")
  made <- made_labour()
  # A fit keeps the columns of its variances' trend, so the areas' sizes differ from the start.
  made$design <- made$design[made$people$psu %% 7 > 0, ]
  counts <- made_counts()
  census <- made_census()
  covariates <- made$areas
  cases <- list(
    list(areas, list(y ~ x, D = "v", area = "id")),
    list(areas, list(y ~ x, D = "v", transform = "log")),
    list(counts, list(cbind(k, n - k) ~ x + (1 | region) + (1 | id), family = binomial)),
    list(counts, list(k ~ x + offset(log(n)), family = poisson, area = "id")),
    list(counts, list(k / n ~ x, n_eff = "n", transform = "arcsine", area = "id")),
    list(made$design, list(income ~ x, area = "area", covariates = covariates, transform = "log")),
    list(made$design, list(ratio(rent, income) ~ x, area = "area", covariates = covariates)),
    list(made$design, list(poor ~ x, area = "area", covariates = covariates, family = binomial)),
    list(made$people, list(income ~ age + (1 | area)), list(by = "area")),
    list(made$people, list(poor ~ age + (1 | area), family = binomial), list(by = "area")),
    list(census$linked, list(y ~ x + (1 | area)), list(by = "area", pop_size = 1))
  )
  for (case in cases) {
    data <- case[[1]]
    fit_to <- function(data) quietly(do.call(pb_fit, c(case[[2]], list(data = data))))
    targets <- if (length(case) > 2) case[[3]]
    own <- fit_to(data)
    twin <- function(data) {
      do.call(mspe_interval, c(list(fit_to(data), method = own$method), targets))
    }
    given <- if (is_design(data)) list(data = data)
    found <- do.call(validate, c(list(list(fit = own, twin = twin)), targets, given))
    expect_equal(error_columns(found, "twin"), error_columns(found, "fit"), tolerance = 1e-6)
  }
})

test_that("every kind of fit is validated, or is refused for its correlated errors", {
  fits <- fits_of_each_kind()
  expect_refusal(validate(fits$serial), "unsupported", "correlated")
  for (name in setdiff(names(fits), "serial")) {
    by <- if (name == "matrices") "g"
    found <- validate(fits[[name]], by = !!by)
    expect_true(all(found$rmse_lower <= found$rmse & found$rmse < found$rmse_upper), label = name)
    expect_true(all(found$claimed > 0), label = name)
  }
})

test_that("fits saved by earlier releases are validated", {
  skip_on_cran()
  for (file in c("format-1.rds", "format-2-counts.rds", "format-3-survey.rds")) {
    found <- validate(readRDS(test_path("fixtures", file))[[1]]$fit)
    expect_true(all(found$rmse_upper > 0))
  }
})

test_that("models of different families and levels are compared on the same direct estimates", {
  skip_if_not_installed("survey")
  made <- made_census(m = 20)
  survey <- transform(made$survey, w = 60 / stats::ave(y, area, FUN = length), poor = y < 14)
  design <- as_design(survey, ~1, strata = ~area)
  counts <- stats::aggregate(cbind(k = poor, n = 1 + 0 * y) ~ area, survey, sum)[20:1, ]
  models <- quietly(list(
    income = pb_fit(y ~ x + (1 | area), survey, transform = "log"),
    units = pb_fit(poor ~ x + (1 | area), survey, family = binomial),
    design = pb_fit(poor ~ 1, design, area = area, family = binomial),
    table = pb_fit(cbind(k, n - k) ~ 1, counts, area = area, family = binomial)
  ))
  compare <- function(models, line = 14) {
    validate(models, newdata = made$census, by = area, indicator = "headcount", threshold = line)
  }
  found <- compare(models)
  expect_equal(found$model, c(names(models), "direct"))
  expect_equal(found$rmse[5], compare(models[1])$rmse[2])
  expect_close(found$rmse_upper[3], found$rmse_upper[4], 0.1)
  expect_refusal(compare(models, line = 20), "validation", "direct estimates differ")
})

test_that("several responses, categories and amounts are compared each on its own", {
  skip_if_not_installed("survey")
  made <- made_statuses()
  design <- as_design(made$people[made$people$psu %% 7 > 0, ])
  on_design <- function(formula, ...) {
    quietly(pb_fit(formula, design, area = area, covariates = made$areas, ...))
  }
  twin <- function(design) {
    formula <- c(income, status) ~ x
    mspe_interval(formula, design, area = area, covariates = made$areas, method = "adj_ml", B = 20)
  }
  several <- on_design(c(income, status) ~ x, method = "adj_ml")
  found <- validate(list(a = several, b = twin))
  expect_equal(names(found)[1:4], c("model", "response", "category", "rmse"))
  expect_equal(found$category, rep(c(NA, "working", "seeking", "inactive"), each = 3))
  expect_equal(found$rmse[found$model == "a"], found$rmse[found$model == "b"], tolerance = 1e-6)
  expect_equal(found$rmse[c(1, 3)], validate(on_design(income ~ x, method = "adj_ml"))$rmse)
  seeking <- validate(on_design(status == "seeking" ~ x, family = binomial))
  expect_equal(found$rmse[9], seeking$rmse[2])
  expect_output(print(found), "status: seeking: ")

  twin <- function(design) {
    mspe_interval(
      benefit ~ x,
      design,
      area = area,
      covariates = made$areas,
      family = "two_part",
      method = "adj_reml",
      B = 20
    )
  }
  plain <- on_design(benefit ~ x)
  found <- validate(list(
    two = on_design(benefit ~ x, family = "two_part"),
    one = plain,
    twin = twin
  ))
  expect_equal(found$rmse[c(2, 4)], validate(plain)$rmse)
  expect_equal(found$rmse[1], found$rmse[3], tolerance = 1e-6)
  expect_refusal(validate(list(a = several, b = plain)), "argument", "no model for")
  expect_refusal(validate(list(b = plain, a = several)), "argument", "several responses")
})

test_that("the result follows the response's units, and ignores the rows' order and the threads", {
  found <- validate(fit)
  scaled <- pb_fit(
    y ~ x,
    transform(areas, y = 5 - 1000 * -y, v = 1e6 * v)[30:1, ],
    D = v,
    area = area
  )
  expect_equal(error_columns(validate(scaled), "model"), 1000 * error_columns(found, "model"))
  panel <- made_panel()
  on_panel <- function(rows, ...) validate(pb_fit(y ~ x + (1 | g), panel[rows, ]), ...)
  expect_equal(on_panel(rev(seq_len(nrow(panel)))), on_panel(TRUE), tolerance = 1e-6)
  expect_identical(on_panel(TRUE, threads = 2), on_panel(TRUE, threads = 1))
})

test_that("a seed leaves R's generator alone, and set.seed() works without one", {
  noisy <- function(d) data.frame(area = d$area, estimate = d$y + rnorm(30))
  models <- list(fit = fit, noisy = noisy)
  withr::local_seed(1)
  before <- .Random.seed
  expect_identical(pb_validate(models, seed = 2), pb_validate(models, seed = 2))
  expect_identical(.Random.seed, before)
  again <- function() withr::with_seed(3, pb_validate(models))
  expect_identical(again(), again())
  expect_false(identical(again(), pb_validate(models)))
})

test_that("workers give the local result", {
  skip_on_cran()
  skip_if_not_installed("future")
  h <- 0.5
  models <- list(fit = fit, half = function(d) data.frame(area = d$area, estimate = 5 + h * d$y))
  skip_if_not_installed("survey")
  design <- made_labour()$design
  on_design <- pb_fit(income ~ 1, design, area = area)
  work <- function() list(validate(on_design), validate(models, by = area, pop_size = size))
  expected <- work()
  old <- future::plan(future::multisession, workers = 2)
  withr::defer(future::plan(old))
  expect_identical(work(), expected)
})

test_that("it shows progress, and an interrupt stops it", {
  skip_on_cran()
  skip_if_not_installed("callr")
  child <- callr::r_bg(function() {
    options(cli.progress_show_after = 0, cli.dynamic = FALSE)
    fit <- pbsae::pb_fit(api ~ ell, pbsae::ca_counties, D = "variance")
    models <- list(fit = fit, slow = function(table) Sys.sleep(100))
    tryCatch(pbsae::pb_validate(models), interrupt = function(condition) "interrupted")
  })
  withr::defer(child$kill())
  shown <- ""
  for (attempt in 1:120) {
    child$poll_io(500)
    shown <- paste(shown, child$read_error())
    if (grepl("Refitting", shown)) break
  }
  expect_match(shown, "Refitting")
  child$interrupt()
  child$wait(30000)
  expect_identical(child$get_result(), "interrupted")
})

test_that("a design is found, and is checked against the fit", {
  skip_if_not_installed("survey")
  made <- made_labour()
  named <- pb_fit(income ~ 1, made$design, area = area)
  unnamed <- do.call(pb_fit, list(income ~ 1, made$design, area = "area"))
  expected <- expect_silent(pb_validate(named, seed = 1))
  expect_equal(validate(unnamed, data = made$design), expected)
  changed <- stats::update(made$design, income = income + (area == "a03"))
  unclustered <- as_design(made$people, ~1)
  delayedAssign("never_run", stop("A promise was forced."))
  expect_message(pb_validate(unnamed, seed = 1), "cannot be found")
  expect_refusal(validate(list(a = unnamed, b = identity)), "validation", "`data`")
  expect_refusal(validate(named, data = changed), "validation", "not the design")
  expect_refusal(validate(named, data = unclustered), "validation", "not the design")
  design <- made$design
  within_function <- function(not_given) quietly(pb_validate(unnamed, seed = 1))
  expect_equal(within_function(), expected)
})

test_that("a function cannot be scored on responses that it has seen", {
  cheat <- function(d) mspe_interval(y ~ x, areas, D = v, area = area)
  expect_refusal(validate(list(a = fit, b = cheat)), "validation", "whole sample's direct")
  silent <- function(d) data.frame(area = d$area, estimate = areas$y)
  expect_match(warnings_of(pb_validate(list(a = fit, b = silent), seed = 1))[1], "same estimates")
  halved <- pb_fit(I(y / 2) ~ x, areas, D = v / 4, area = area)
  expect_refusal(validate(list(a = halved, b = silent)), "validation", "reduced table")
})

test_that("a function's areas are matched by name, and its gaps are named", {
  own <- function(d) data.frame(area = factor(d$area), estimate = 0.5 * d$y, se = 2)
  found <- validate(list(a = fit, b = own, c = function(d) own(d)[30:1, ]))
  expect_identical(error_columns(found, "b"), error_columns(found, "c"))
  expect_equal(found$claimed[2], 2)
  with_function <- function(f) pb_validate(list(a = fit, b = f), seed = 1)
  expect_warning(short <- with_function(function(d) own(d)[-4, ]), "01004")
  expect_equal(short$scored[1], 29)
  expect_refusal(with_function(function(d) own(d)[-1]), "validation", "column `area`")
  expect_refusal(with_function(function(d) own(d)[c(1, 1:30), ]), "validation", "more than one")
  expect_refusal(with_function(function(d) d$y), "argument", "data frame")
  expect_refusal(with_function(function(d) stop("no {luck}")), "validation", "no \\{luck\\}")
})

test_that("bad models and arguments are refused by name", {
  expect_refusal(pb_validate(list(fit)), "argument", "named list")
  expect_refusal(pb_validate(list(a = fit, a = fit)), "argument", "name of its own")
  expect_refusal(pb_validate(list(direct = fit)), "argument", "taken")
  expect_refusal(pb_validate(list(a = identity, b = fit)), "argument", "first")
  expect_refusal(pb_validate(list(a = fit, b = stats::lm(y ~ x, areas))), "argument", "lm")
  expect_refusal(pb_validate(pb_boot(fit, B = 10)), "argument", "pb_fit\\(boot\\)")
  expect_refusal(pb_validate(fit, splits = 0), "argument", "`splits`")
  expect_refusal(pb_validate(fit, indicator = "mean", by = area), "unsupported", "indicator")
  expect_message(pb_validate(fit, splits = 2), "5 splits")
  other <- pb_fit(y ~ x, transform(made_areas(30, seed = 2), area = id), D = v, area = area)
  expect_refusal(pb_validate(list(a = fit, b = other)), "validation", "same sample")
  crossed <- pb_fit(y ~ x + (1 | g) + (1 | h), made_panel())
  expect_refusal(pb_validate(crossed), "validation", "`by`")
})

test_that("the printout gives its conclusions in words, and the plot its intervals", {
  found <- new_validation(
    list(
      model = c("new", "old", "bad", "direct"),
      rmse = c(1, 1.25, 2, 2),
      rmse_lower = c(0.5, 1, 1.5, 1.9),
      rmse_upper = c(1.25, 1.5, 2.5, 2.1),
      claimed = c(1, 1.2, 1, 2),
      p_worse = c(NA, 0.2, 0.01, 1e-5),
      weighted_rmse = c(0.8, 1, 1.6, 1.7),
      scored = rep(40L, 4)
    ),
    NULL
  )
  words <- validation_verdict(found)
  expect_match(words[1], "cannot tell whether .new. is better than .old. .weighted error 20% lower")
  expect_match(words[2], "^.new. is better than .bad. .weighted error 50% lower, p = 0.010")
  expect_match(words[4], "about 4.0 times the sample \\(2.6 to 16\\)")
  expect_match(words[5], "standard errors of \"bad\" are too small")
  unsure <- replace(found, "rmse_lower", list(c(0, 1, 1.5, 1.9)))
  expect_match(validation_verdict(unsure)[2], "lower by a very uncertain 50%")
  expect_no_match(validation_verdict(found[-1, ]), "better than")
  expect_output(print(found[c("model", "rmse")]), "tibble")

  skip_if_not_installed("ggplot2")
  ranges <- ggplot2::layer_data(ggplot2::autoplot(found))
  expect_equal(
    unlist(ranges[c("x", "xmin", "xmax")], use.names = FALSE),
    unlist(found[2:4], use.names = FALSE)
  )
})

test_that("what knows the held-out part, or answers another question, is not scored in silence", {
  skip_if_not_installed("survey")
  made <- made_labour()
  design <- made$design
  on_design <- pb_fit(income ~ x, design, area = area, covariates = made$areas)
  published <- survey::svyby(~income, ~region, design, survey::svymean)
  expect_refusal(validate(on_design, pop_size = N, benchmark = published), "validation", "~region")

  stored <- transform(made_areas(300), area = id, log_y = log(y))
  leaky <- function(d) data.frame(area = d$area, estimate = exp(d$log_y) + d$y / 1000)
  first <- pb_fit(y ~ x, stored, D = v, area = area)
  expect_warning(pb_validate(list(fit = first, leaky = leaky), seed = 1), "clearly below 0")

  means <- function(d) mspe_interval(y ~ x, d, D = v, area = area)
  models <- list(fit = fit, means = means)
  expect_refusal(validate(models, pop_size = size, total = TRUE), "validation", "`direct`")
  sorting <- function(d) mspe_interval(y ~ x, d[order(d$x), ], D = v)
  expect_refusal(
    validate(list(a = pb_fit(y ~ x, areas, D = v), b = sorting)),
    "validation",
    "sorts"
  )
  quarter <- pb_fit(y ~ x, areas, D = v / 4, area = area)
  expect_warning(pb_validate(list(a = fit, b = quarter)), "0.25 times")

  census <- made_census()
  nested <- pb_fit(y ~ x + (1 | area), census$survey)
  expect_refusal(
    validate(nested, newdata = census$census, by = region, pop_size = 1),
    "validation",
    "same rate"
  )
})

test_that("fits of one table are matched by its rows, whatever columns name them", {
  counts <- made_counts()
  named <- pb_fit(cbind(k, n - k) ~ x + (1 | id), counts, family = binomial)
  plain <- pb_fit(cbind(k, n - k) ~ x, counts, family = binomial)
  for (models in list(list(a = named, b = plain), list(a = plain, b = named))) {
    found <- validate(models)
    expect_equal(found$rmse[1], found$rmse[2], tolerance = 1e-6)
  }
  formula <- k ~ x + offset(log(N / 100))
  twin <- function(d) mspe_interval(formula, d, family = poisson, method = "adj_ml")
  found <- validate(list(a = pb_fit(formula, counts, family = poisson), b = twin))
  expect_equal(found$rmse[1], found$rmse[2], tolerance = 1e-6)
  product <- pb_fit(k ~ offset(log(N * n)), counts, family = poisson)
  expect_refusal(validate(list(a = product, b = twin)), "validation", "same quantity")
  added <- pb_fit(k ~ offset(log(N + n)), counts, family = poisson)
  expect_refusal(validate(list(a = added, b = twin)), "validation", "exposure")
})

test_that("a difference that splitting apart could make is no evidence", {
  errors <- outer(1 + sin(1:100) / 2, c(units = 1, cells = 1.03, direct = 2))
  p_values <- function(...) paired_tests(errors, rep(1, 100), c(...))$p[2:3]
  expect_equal(p_values(FALSE, FALSE, FALSE) < 0.05, c(TRUE, TRUE))
  expect_equal(p_values(FALSE, TRUE, FALSE) < 0.05, c(FALSE, TRUE))
})
