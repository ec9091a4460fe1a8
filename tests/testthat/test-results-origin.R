areas <- transform(made_areas(), z = sin(1:20))

test_that("the remembered call gives the same numbers, with the seed that was drawn", {
  result <- expect_reproduced(pb_interval(y ~ x, areas, D = v, area = id, B = 50))
  expect_identical(summary(result)[c("formula", "B")], list(formula = "y ~ x", B = 50))
  expect_identical(summary(result)$version, format(packageVersion("pbsae")))
  expect_identical(
    limits(result),
    limits(pb_interval(y ~ x, areas, D = v, area = id, B = 50, seed = summary(result)$seed))
  )
  expect_null(summary(expect_reproduced(mspe_interval(y ~ x, areas, D = "v")))$seed)
  expect_reproduced(mspe_interval(y ~ x, areas, D = v, type = "cox", calibrate = 1, B = 50))
  expect_reproduced(pb_compare(y ~ x, areas, D = v, B = 50))
  expect_reproduced(pb_interval(
    y ~ x,
    areas,
    D = v,
    B = "auto",
    mc_tolerance = 0.01,
    level = 2 / 3
  ))
  expect_reproduced(pb_interval(y ~ x, areas, D = v, benchmark = mean(areas$y) + 1 / 3, B = 50))
  expect_reproduced(pb_interval(
    y ~ x,
    areas,
    D = v,
    area = id,
    contrast = c(`01001` = 1, `01002` = -1),
    B = 50
  ))
})

test_that("it does so through fits and bootstraps", {
  fit <- pb_fit(y ~ x, areas, D = v, area = id)
  boot <- pb_boot(fit, pop_size = size, B = 50)
  expect_reproduced(mspe_interval(fit))
  expect_reproduced(pb_compare(fit, B = 50))
  expect_reproduced(pb_interval(pb_fit(fit, method = "ml"), by = region, B = 50))
  expect_reproduced(pb_interval(update(fit, . ~ . + z), B = 50))
  expect_reproduced(pb_interval(fit, newdata = areas[1:3, ], B = 50))
  expect_reproduced(pb_interval(boot, level = 0.8))
  expect_reproduced(pb_interval(boot, by = region))
  expect_reproduced(pb_interval(pb_boot(boot, total = TRUE)))
  expect_reproduced(pb_interval(pb_fit(boot), B = 50))
  expect_reproduced(pb_interval(boot$fit, B = 50))
  expect_reproduced(mspe_interval(boot, calibrate = 1))
  expect_reproduced(pb_interval(pb_boot(fit, B = "auto", mc_tolerance = 0.01), level = 0.5))
  # `.` would leave out `size` if one call had both.
  wide <- areas[c("y", "x", "v", "size")]
  expect_reproduced(pb_interval(pb_fit(y ~ ., wide, D = v), pop_size = size, total = TRUE, B = 50))
  skip_if_not_installed("lme4")
  model <- lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy)
  expect_reproduced(pb_interval(model, by = Subject, B = 50))
  expect_reproduced(mspe_interval(pb_fit(model), by = Subject))
})

test_that("it does so for censuses, products of parts and several responses", {
  skip_if_not_installed("survey")
  made <- made_census()
  own <- list("gini", top = function(y) max(y))
  boot <- quietly(on_census(made, indicator = own, verb = pb_boot, seed = NULL, B = 30))
  expect_length(summary(pb_interval(boot))$seed, 1)
  survey <- made$survey
  census <- made$census
  expect_reproduced(pb_interval(pb_boot(
    y ~ x + (1 | area),
    survey,
    newdata = census,
    by = area,
    transform = "log",
    B = 30,
    indicator = list("gini", top = function(y) {
      y <- sort(y)
      y[2]
    })
  )))
  expect_reproduced(mspe_interval(
    c(y, twice = 2 * y) ~ x + (1 | area),
    survey,
    newdata = census,
    by = area,
    transform = "log",
    B = 30
  ))

  labour <- made_statuses()
  design <- labour$design
  table <- labour$areas
  fit <- quietly(pb_fit(benefit ~ x, design, area = area, covariates = table, family = "two_part"))
  expect_reproduced(pb_interval(pb_boot(fit, B = 30)))
  expect_reproduced(mspe_interval(fit, B = 30))
  expect_reproduced(mspe_interval(
    c(income, status) ~ x,
    design,
    area = area,
    covariates = table,
    B = 30
  ))
  fits <- quietly(pb_fit(c(income, rent, poor) ~ x, design, area = area, covariates = table))
  boots <- quietly(pb_boot(fits, B = 30))
  expect_reproduced(mspe_interval(fits))
  expect_reproduced(pb_interval(boots))
  expect_reproduced(pb_interval(boots$rent))
  expect_reproduced(pb_interval(boots[c("poor", "income")], level = 0.9))
  boots$rent <- quietly(pb_boot(fits$rent, B = 40))
  expect_reproduced(pb_interval(boots))
})

test_that("the same analysis is identical, however it was reached", {
  direct <- pb_interval(y ~ x, areas, D = v, by = region, B = 50, seed = 1, threads = 1)
  fit <- pb_fit(y ~ x, data = areas, D = v)
  boot <- pb_boot(fit, seed = 1, by = region, B = 50L, threads = 2)
  expect_true(identical(pb_interval(fit, B = 50, seed = 1, by = region), direct))
  expect_true(identical(pb_interval(boot), direct))
  expect_true(identical(
    mspe_interval(pb_fit(fit, method = "reml")),
    mspe_interval(y ~ x, areas, D = v)
  ))
  both <- c(y, twice = 2 * y) ~ x + (1 | region)
  expect_true(identical(
    quietly(pb_interval(pb_boot(pb_fit(both, areas), B = 50, seed = 1))),
    quietly(pb_interval(both, areas, B = 50, seed = 1))
  ))
})

test_that("all.equal() and testthat compare the numbers, and not the calls", {
  one <- mspe_interval(y ~ x, areas, D = v)
  other <- mspe_interval(y ~ x, areas, D = "v")
  old <- structure(one, origin = NULL)
  for (result in list(other, old)) {
    expect_true(all.equal(one, result))
    expect_equal(result, one)
  }
  expect_true(all.equal(as.list(one), as.list(other)))
  expect_equal(as.list(one), as.list(other))
  for (plain in list(as.data.frame, tibble::as_tibble, function(x) x[1:3])) {
    expect_true(identical(plain(one), plain(old)))
  }
  moved <- mspe_interval(y ~ x, areas, D = 2 * v)
  expect_false(isTRUE(all.equal(one, moved)))
  expect_failure(expect_equal(one, moved))
  expect_null(attr(pb_table(one), "origin"))
})

test_that("an origin is plain text and numbers, and holds no data", {
  large <- made_areas(2000)
  result <- do.call(mspe_interval, list(y ~ x, large, D = large$v))
  types <- rapply(unclass(attr(result, "origin")), typeof, how = "unlist")
  expect_true(all(types %in% c("character", "double", "integer", "logical")))
  expect_lt(length(serialize(attr(result, "origin"), NULL)), 4 * 2000 + 4000)
  expect_says(summary(result)$call, c("data = your_data", "D = your_D"))
  inside <- eval(bquote(mspe_interval(y ~ x, subset(.(large), x > 0), D = v)))
  expect_says(summary(inside)$call, "data = your_data")
})

test_that("warnings are remembered through every step, even if they were suppressed", {
  noisy <- function(x) {
    warning("Mine: <b>")
    x
  }
  fit <- suppressWarnings(pb_fit(y ~ x, noisy(areas), D = v))
  boot <- suppressWarnings(pb_boot(fit, B = 50, B_max = 70, seed = 1))
  expect_warning(result <- pb_interval(boot, type = "shortest", simultaneous = TRUE), "no effect")
  warnings <- summary(result)$warnings
  expect_identical(warnings$class, c("simpleWarning", rep("pbsae_warning_unused", 2)))
  expect_identical(
    warnings$text[1:2],
    c("Mine: <b>", "`B_max` has no effect unless `B` is \"auto\".")
  )
  expect_identical(nrow(summary(mspe_interval(y ~ x, areas, D = v))$warnings), 0L)

  # The console has no say in the text.
  flat <- transform(areas, y = x + 0.1 * z)
  run <- function(...) {
    withr::local_options(...)
    summary(quietly(pb_interval(y ~ x, flat, D = v, method = "reml", B = 50, seed = 1)))$warnings
  }
  plain <- run(cli.num_colors = 1, cli.unicode = FALSE, cli.condition_width = 200)
  expect_says(toString(plain$text), "of the replicates. The intervals depend")
  expect_identical(run(cli.num_colors = 256, cli.unicode = TRUE, cli.condition_width = 30), plain)
})

test_that("several responses remember their own warnings and the joint ones", {
  data <- transform(areas, flat = x + 0.1 * z, none = NA_real_)
  boots <- quietly(pb_boot(c(y, flat, none) ~ x, data, D = v, method = "reml", B = 50, seed = 1))
  warnings <- summary(quietly(pb_interval(boots)))$warnings
  expect_identical(warnings$responses[warnings$class == "pbsae_warning_failed"], NA_character_)
  expect_says(toString(warnings$text), "all get the same sampling variances")
  expect_true("flat" %in% warnings$responses[warnings$class == "pbsae_warning_floor"])
})

test_that("a table that was changed or stacked claims no call", {
  one <- mspe_interval(y ~ x, areas, D = v, area = id)
  other <- mspe_interval(y ~ z, areas, D = v, area = id)
  call <- summary(one)$call
  expect_identical(summary(one[20:1, ])$call, call)
  expect_identical(summary(merge(one, areas[c("id", "region")]))$call, call)
  expect_identical(summary(one[1:5, ])$gain$targets, 5L)
  expect_output(print(summary(one[1:5, ])), "some of the rows")
  scaled <- one
  scaled[result_numbers] <- 2 * scaled[result_numbers]
  changed <- list(scaled, rbind(one, other), rbind(one[1:10, ], other[11:20, ]))
  skip_if_not_installed("dplyr")
  expect_identical(summary(dplyr::filter(dplyr::mutate(one, k = 1), estimate > 10))$call, call)
  changed <- c(
    changed,
    list(dplyr::bind_rows(one, other), dplyr::mutate(one, lower = round(lower, 4)))
  )
  for (table in changed) {
    expect_null(summary(table)$call)
    expect_null(summary(table)$formula)
    expect_output(print(summary(table)), "no one call")
  }
})

test_that("a map keeps its origin when it is filtered or merged", {
  skip_if_not_installed("sf")
  nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
  map <- mspe_interval(SID74 ~ offset(log(BIR74)), nc, family = poisson, area = NAME)
  expect_identical(summary(map[1:5, ])$call, summary(map)$call)
  merged <- merge(map, data.frame(NAME = nc$NAME, code = nc$FIPS))
  expect_identical(summary(merged)$call, summary(map)$call)
})

test_that("workers give an identical origin", {
  skip_on_cran()
  skip_if_not_installed("future")
  run <- function(formula) quietly(pb_interval(formula, areas, D = v, B = 50, seed = 1))
  formulas <- list(y ~ x, c(y, twice = 2 * y) ~ x)
  expected <- lapply(formulas, run)
  old <- future::plan(future::multisession, workers = 2)
  withr::defer(future::plan(old))
  expect_true(identical(lapply(formulas, run), expected))
})
