skip_if_not_installed("survey")

made <- made_labour()
areas <- made$areas
people <- made$people
design <- made$design
on_design <- function(verb, formula, ..., data = design) {
  quietly(verb(formula, data, area = area, covariates = areas, ...))
}
# Each condition of a class, in the order given.
said_by <- function(code, class = "warning") {
  said <- list()
  keep <- function(condition) if (inherits(condition, class)) said <<- c(said, list(condition))
  suppressMessages(suppressWarnings(withCallingHandlers(code, condition = keep)))
  said
}

test_that("every verb gives each response the rows of its own call", {
  calls <- list(
    list(pb_interval, B = 50, seed = 1, pop_size = "N", total = TRUE),
    list(pb_interval, B = 200, seed = 1, simultaneous = TRUE, by = "region"),
    list(pb_interval, B = 50, seed = 1, contrast = pairwise ~ region, by = "region"),
    list(pb_interval, B = 50, seed = 1, benchmark = ~region, pop_size = "N"),
    list(mspe_interval),
    list(pb_compare, B = 50, seed = 1),
    list(pb_coverage, B = 20, runs = 3, seed = 1),
    list(pb_test, B = 50, seed = 1, null = 0.3),
    list(pb_rank, B = 100, seed = 1, decreasing = TRUE)
  )
  for (call in calls) {
    run <- function(formula, ...) do.call(on_design, c(call[1], formula, call[-1], list(...)))
    own <- list(
      income = run(income ~ x),
      poor = run(poor ~ x, family = binomial),
      jobless = run(ratio(unemployed, active) ~ x)
    )
    result <- run(c(income, poor, jobless = ratio(unemployed, active)) ~ x)
    expect_own_rows(result, own)
    expect_identical(class(result), class(own$income))
    after <- names(result)[match("response", names(result)) + 1]
    expect_identical(after, if (inherits(result, "pb_coverage")) "type" else "direct")
  }
})

test_that("set.seed() gives the same numbers, and moves the generator as one call does", {
  run <- function(verb, formula) withr::with_seed(3, list(on_design(verb, formula), runif(1)))
  for (verb in c(pb_interval, mspe_interval)) {
    both <- run(verb, c(income, rent) ~ x)
    own <- list(income = run(verb, income ~ x), rent = run(verb, rent ~ x))
    expect_own_rows(both[[1]], lapply(own, `[[`, 1))
    expect_identical(both[[2]], own$rent[[2]])
  }
})

test_that("units, with missing values, indicators and shrunk terms, give their own calls' rows", {
  people$rent[1:40] <- NA
  run <- function(formula, ...) quietly(pb_interval(formula, people, B = 30, seed = 1, ...))
  expect_own_rows(
    run(c(rent, poor) ~ s(age, k = 4) + (1 | area), by = c(area, sex)),
    list(
      rent = run(rent ~ s(age, k = 4) + (1 | area), by = c(area, sex)),
      poor = run(poor ~ s(age, k = 4) + (1 | area), by = c(area, sex), family = binomial)
    )
  )
  census <- function(formula, ...) {
    indicator <- c("headcount", "gini")
    run(formula, newdata = people[c("area", "age")], by = area, indicator = indicator, ...)
  }
  lines <- list(income = 900, rent = 200)
  result <- census(c(income, rent) ~ age + (1 | area), threshold = lines, transform = "log")
  expect_named(result[1:4], c("area", "response", "indicator", "direct"))
  own <- list(
    income = census(income ~ age + (1 | area), threshold = 900, transform = "log"),
    rent = census(rent ~ age + (1 | area), threshold = 200, transform = "log")
  )
  expect_own_rows(result, own)
})

test_that("a svyby() table gives each response its own variances, and none as a covariate", {
  table <- survey::svyby(~ income + poor + rent, ~area, design, survey::svymean)
  run <- function(formula, ...) quietly(mspe_interval(formula, table, covariates = areas[1:3], ...))
  own <- list(income = run(income ~ x + z), poor = run(poorTRUE ~ x + z), rent = run(rent ~ x + z))
  expect_own_rows(run(c(income, poor, rent) ~ .), own)
  expect_own_rows(
    run(c(income, poor, rent) ~ many(everything()), D = estimated(n = 6))[1:16, ],
    list(income = run(income ~ many(x, z), D = estimated(n = 6)))
  )
})

test_that("lists give each response its own arguments, and others go to those that take them", {
  run <- function(...) on_design(pb_interval, ..., B = 30, seed = 1)
  expect_own_rows(
    run(
      c(income, rent, poor, active) ~ x,
      D = estimated(N = N),
      family = c(active = "gaussian"),
      transform = list(income = "log"),
      pop_size = list(rent = N),
      total = list(rent = TRUE)
    ),
    list(
      income = run(income ~ x, D = estimated(N = N), transform = "log"),
      rent = run(rent ~ x, D = estimated(N = N), pop_size = N, total = TRUE),
      poor = run(poor ~ x, family = binomial),
      active = run(active ~ x, D = estimated(N = N))
    )
  )
  expect_own_rows(
    run(c(poor, active) ~ x, transform = list(poor = "arcsine")),
    list(poor = run(poor ~ x, transform = "arcsine"), active = run(active ~ x, family = binomial))
  )
  expect_own_rows(
    run(c(income, poor) ~ many(x:z), pop_size = N),
    list(
      income = run(income ~ many(x:z)),
      poor = run(poor ~ many(x:z), family = binomial, pop_size = N)
    )
  )
  expect_refusal(run(c(poor, active) ~ x, transform = "log"), "unsupported", "transform")
  expect_refusal(run(c(income, poor) ~ x, family = list(por = binomial)), "argument", "por")
  expect_refusal(run(c(income, poor) ~ x, family = list(gaussian, binomial)), "argument", "named")
  expect_refusal(run(c(income, income) ~ x), "formula", "more than one response")
  expect_refusal(run(c("income", "rent") ~ x), "formula", "without quotes")
})

test_that("a table's variances are a list, and one for all gets a warning", {
  table <- transform(made_areas(), u = rev(y), w = rev(v))[c("y", "u", "v", "w", "x")]
  own <- list(y = mspe_interval(y ~ x, table, v), u = quietly(mspe_interval(u ~ x, table, w)))
  expect_own_rows(quietly(mspe_interval(c(y, u) ~ ., table, list(u = w, y = "v"))), own)
  said <- said_by(mspe_interval(c(y, u) ~ x, table, v), "pbsae_warning_data")
  expect_match(conditionMessage(said[[1]]), "same sampling variances")
})

test_that("each response meets its own benchmark", {
  run <- function(benchmark, formula = c(income, poor) ~ x) {
    on_design(pb_interval, formula, benchmark = benchmark, pop_size = N, B = 30, seed = 1)
  }
  means <- function(result, by = NULL) c(tapply(result$estimate, paste(result$response, by), mean))
  listed <- run(list(poor = 0.35, income = 1300))
  expect_equal(unname(means(listed)), c(1300, 0.35))
  expect_identical(run(data.frame(response = c("poor", "income"), value = c(0.35, 1300))), listed)
  published <- survey::svyby(~ poor + rent + income, ~region, design, survey::svymean)
  expect_equal(
    unname(means(run(published), areas$region)),
    c(published$income, published$poorTRUE)
  )
  expect_refusal(run(1300), "benchmark", "does not say which")

  of_income <- survey::svymean(~income, design)
  expect_warning(
    result <- pb_interval(
      c(income, rent) ~ x,
      design,
      area = area,
      covariates = areas,
      benchmark = of_income,
      seed = 1
    ),
    "no figure for `rent`"
  )
  expect_identical(rows_for(result, "rent")$lower, on_design(pb_interval, rent ~ x, seed = 1)$lower)
})

test_that("a response that fails is named, and the rest are kept", {
  data <- stats::update(design, none = income < 0)
  run <- function(formula) mspe_interval(formula, data, area = area, covariates = areas)
  said <- said_by(result <- run(c(none, income, typo) ~ x))
  expect_length(said, 1)
  expect_s3_class(said[[1]], "pbsae_warning_failed")
  expect_identical(said[[1]]$responses, c("none", "typo"))
  expect_match(attr(result, "failures")[["typo"]], "could not be evaluated")
  expect_own_rows(result, list(income = run(income ~ x)))
  expect_refusal(run(c(none, typo) ~ x), "unidentifiable", "`none`.*`typo`")
})

test_that("a factor is passed on as multinomial", {
  data <- stats::update(design, status = factor(active + unemployed))
  responses <- read_responses(c(status, poor, as.numeric(poor)) ~ x, list(data = data))
  families <- vapply(responses, `[[`, "", "family", USE.NAMES = FALSE)
  expect_identical(families, c("multinomial", "binomial", "gaussian"))
})

test_that("each warning and message is given once, with its responses", {
  data <- stats::update(design, a = replace(income, 1, NA), b = replace(rent, 1:2, NA))
  run <- function() {
    mspe_interval(c(a, poor, b) ~ x, data, area = area, covariates = areas, B = 10)
  }
  unused <- said_by(run(), "pbsae_warning_unused")
  expect_length(unused, 1)
  expect_match(conditionMessage(unused[[1]]), "^For `a`, `poor`, `b`:\n`B` has no effect[^\n]*$")
  dropped <- said_by(run(), "pbsae_message_dropped")
  expect_length(dropped, 1)
  expect_identical(dropped[[1]]$responses, c("a", "b"))
  expect_match(conditionMessage(dropped[[1]]), "`a` is missing for 1 unit.*`b` is missing for 2")
  texts <- paste0(c("One", "Two"), ".\nx Why.\ni A hint\n  in two lines.")
  expect_identical(
    joined_texts(texts, c("a", "b")),
    "For `a`:\nOne.\nx Why.\nFor `b`:\nTwo.\nx Why.\ni A hint\n  in two lines."
  )
})

test_that("one progress bar covers the run", {
  withr::local_options(cli.progress_show_after = 0, cli.progress_handlers_only = "logger")
  log <- utils::capture.output(
    result <- on_design(pb_coverage, c(income, poor) ~ x, runs = 40, B = 200, seed = 1)
  )
  expect_length(grep("created", log), 1)
  expect_identical(getOption("cli.progress_show_after"), 0)
})

test_that("fits and bootstraps are saved, and serve every verb and method", {
  fits <- on_design(pb_fit, c(income, poor) ~ x)
  path <- withr::local_tempfile()
  saveRDS(quietly(pb_boot(fits, B = 100, seed = 1)), path)
  boots <- readRDS(path)
  both <- on_design(pb_interval, c(income, poor) ~ x, B = 100, seed = 1)
  expect_identical(quietly(pb_interval(boots)), both)
  expect_identical(quietly(pb_table(boots)), pb_table(both))
  expect_own_rows(
    quietly(pb_interval(boots["poor"])),
    list(poor = quietly(pb_interval(boots$poor)))
  )
  expect_refusal(boots["rent"], "argument", "some of the responses")
  expect_refusal(pb_interval(boots, B = 5), "argument", "already drawn")
  for (method in c(tidy, glance, function(x) pb_diagnose(x, B = 19), pb_rank)) {
    expect_own_rows(quietly(method(boots)), quietly(lapply(boots, method)))
  }
  for (method in c(coef, vcov, confint, fitted, residuals, AIC, logLik, pb_variances, summary)) {
    expect_identical(method(fits), lapply(fits, method))
  }
  expect_identical(
    quietly(pb_interval(boots, pop_size = N)),
    on_design(pb_interval, c(income, poor) ~ x, pop_size = N, B = 100, seed = 1)
  )
  expect_identical(quantile(boots, 0.1), lapply(boots, quantile, 0.1))
  expect_equal(
    vapply(quietly(predict(fits, benchmark = list(income = 1200, poor = 0.4))), mean, 0),
    c(income = 1200, poor = 0.4)
  )
  expect_output(print(fits), "Response: income\nFay-Herriot.*Response: poor\nBinomial")
  expect_output(
    print(pb_diagnose(fits, B = 19, seed = 1)),
    "Response: income.*Advice.*poor.*Advice"
  )
  expect_refusal(anova(fits), "unsupported", "one response at a time")
})

test_that("each fit has a call of its own to update", {
  fits <- pb_fit(
    c(income, poor) ~ x,
    design,
    estimated(N = N),
    area = area,
    covariates = areas,
    transform = list(income = "log")
  )
  own <- list(
    income = on_design(pb_fit, income ~ x + z, D = estimated(N = N), transform = "log"),
    poor = on_design(pb_fit, poor ~ x + z, family = binomial)
  )
  expect_identical(coef(update(fits, . ~ . + z)), lapply(own, coef))
  expect_identical(coef(update(fits$poor, . ~ . + z)), coef(own$poor))
})

test_that("a c() that is one response still is", {
  table <- made_areas()
  first <- table$y[1:8]
  rest <- table$y[-(1:8)]
  plain <- mspe_interval(y ~ x, table, v)
  for (formula in c(c(y) ~ x, c(first, rest) ~ x, c(y[1], y[-1]) ~ x, c(y, NULL) ~ x)) {
    expect_identical(mspe_interval(formula, table, v), plain)
  }
  expect_s3_class(pb_rank(c(first, rest) ~ x, table, v, B = 100, seed = 1)[1:2], "pb_ranks")
})

test_that("tables with other columns stack, and a user's own `response` is kept", {
  one <- on_design(mspe_interval, income ~ x)
  two <- tibble::add_column(one, category = "a", .after = "area")
  stacked <- stack_tables(list(one = one, two = two), "response")
  expect_named(stacked, append(names(two), "response", 1))
  expect_identical(stacked$category, rep(c(NA, "a"), each = 16))
  areas$response <- areas$region
  expect_message(
    result <- mspe_interval(
      c(income, rent) ~ x,
      design,
      area = area,
      covariates = areas,
      by = response
    ),
    class = "pbsae_message_renamed"
  )
  expect_named(result[1:3], c("response_id", "response", "direct"))

  skip_if_not_installed("ggplot2")
  panels <- ggplot2::ggplot_build(ggplot2::autoplot(stacked))$layout$layout$indicator
  expect_identical(as.character(panels), c("one", "two: a"))
})

test_that("plots give each response a panel and a scale, and maps keep their shapes", {
  skip_if_not_installed("ggplot2")
  scales <- function(result) ggplot2::ggplot_build(ggplot2::autoplot(result))$layout$layout$SCALE_X
  formula <- c(income, poor) ~ x
  result <- on_design(pb_interval, formula, B = 30, seed = 1)
  expect_identical(scales(result), 1:2)
  # The two families' estimators differ, but they are one kind of interval.
  expect_identical(legend_text(result), "Bootstrap")
  expect_identical(legend_text(on_design(mspe_interval, formula)), "MSPE")
  expect_identical(scales(on_design(pb_test, formula, null = 0.3, B = 30, seed = 1)), 1:2)
  study <- on_design(pb_coverage, formula, intervals = "cox", runs = 5, seed = 1)
  expect_identical(scales(study), 1:2)
  expect_equal(summary(study)$length, as.vector(tapply(study$length, study$response, mean)))

  skip_if_not_installed("sf")
  skip_if_not_installed("patchwork")
  areas <- sf::st_as_sf(areas, coords = c("z", "x"), remove = FALSE)
  mapped <- quietly(mspe_interval(formula, design, area = area, covariates = areas))
  expect_s3_class(mapped, "pb_map")
  expect_identical(sf::st_coordinates(mapped)[, "X"], rep(areas$z, 2), ignore_attr = TRUE)
  expect_identical(names(mapped)[ncol(mapped)], "geometry")
  titles <- function(plot) vapply(c(1, 3), function(at) plot[[at]]$labels$subtitle, "")
  expected <- c("income: Estimate", "poor: Estimate")
  expect_identical(titles(ggplot2::autoplot(mapped)), expected)
  expect_identical(titles(ggplot2::autoplot(result, map = areas)), expected)
})

test_that("workers give the local result, with the session's variables and options", {
  skip_on_cran()
  skip_if_not_installed("future")
  session <- list(pbsae_line = 900, pbsae_below = function(y) y < pbsae_line)
  environment(session$pbsae_below) <- globalenv()
  list2env(session, globalenv())
  withr::defer(rm(list = names(session), envir = globalenv()))
  withr::local_options(survey.lonely.psu = "remove")
  lonely <- survey::svydesign(~psu, strata = ~ I(psu == 1), weights = ~w, data = people)
  process <- local(function(y) y + Sys.getpid(), globalenv())
  formula <- c(income, poor = pbsae_below(income), typo) ~ x
  environment(formula) <- globalenv()
  work <- function() on_design(pb_interval, formula, data = lonely, B = 50, seed = 1)
  where <- function() on_design(mspe_interval, c(process(income), process(rent)) ~ x)$direct[1]
  expected <- list(work(), where())
  old <- future::plan(future::multisession, workers = 2)
  withr::defer(future::plan(old))
  expect_identical(work(), expected[[1]])
  expect_false(where() == expected[[2]])
})
