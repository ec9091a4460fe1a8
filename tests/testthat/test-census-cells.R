# A census of cells against the same census with a row for each unit. Random numbers go with units,
# so the two agree to rounding.

made <- made_census()
made$census$line <- 13 + made$census$people / 2
made$survey$line <- 13 + made$survey$people / 2
# Some cells are empty, and some are longer than the engine's tiles.
cells <- made$census
cells$N <- withr::with_seed(2, sample(c(0:12, 200), nrow(cells), TRUE, c(rep(10, 13), 1)))

written_out <- function(cells) cells[rep(seq_len(nrow(cells)), cells$N), ]
on_cells <- function(..., table = cells) on_census(made, newdata = table, pop_size = N, ...)
expect_as_repeated <- function(..., table = cells) {
  expect_equal(
    quietly(on_cells(..., table = table)),
    quietly(on_census(made, newdata = written_out(table), ...)),
    tolerance = 1e-9,
    ignore_attr = TRUE
  )
}
own <- list(top = function(y, weights, threshold) weighted.mean(y > 2 * threshold, weights))

test_that("cells are their repeated rows, for every indicator and law of errors", {
  for (errors in c("normal", "empirical")) {
    expect_as_repeated(indicator = all_indicators, errors = !!errors)
    expect_as_repeated(
      indicator = c(all_indicators, own),
      errors = !!errors,
      pop_weights = people,
      threshold = line,
      B = 20
    )
  }
  expect_as_repeated(transform = "log")
  expect_as_repeated(transform = "none", indicator = "gap")
})

test_that("so they are in other groups, totals, contrasts and benchmarks", {
  poverty <- c("headcount", "gini")
  expect_as_repeated(indicator = poverty, by = region)
  expect_as_repeated(
    indicator = poverty,
    by = c(region, sex),
    formula = y ~ x + (1 | region / area)
  )
  # This group is binned, and not sorted.
  expect_as_repeated(
    indicator = all_indicators,
    by = 1,
    table = transform(cells, N = 3 * N),
    B = 20
  )
  expect_as_repeated(indicator = "headcount", total = TRUE, pop_weights = people)
  expect_as_repeated(indicator = poverty, contrast = overall ~ area)
  expect_as_repeated(indicator = "headcount", benchmark = ~region)
  terms <- y ~ s(x, k = 4) + sex + offset(people / 50) + (1 | area)
  expect_as_repeated(formula = terms, transform = "log", B = 20)
  expect_as_repeated(indicator = poverty, verb = pb_coverage, runs = 3, B = 20)
})

test_that("each household has an error of its own", {
  # One cell of an unsampled area: given the effect, its incomes are log-normal.
  fit <- pb_fit(y ~ x + (1 | area), made$survey, transform = "log")
  cell <- data.frame(area = "new", x = 0, N = 5000)
  found <- quietly(predict(
    fit,
    newdata = cell,
    by = area,
    pop_size = N,
    indicator = "gini",
    errors = "normal"
  ))
  sd <- sigma(lm(log(y) ~ x + area, made$survey))
  expect_equal(unname(found), 2 * pnorm(sd / sqrt(2)) - 1, tolerance = 0.02)
})

test_that("a clustered design counts the cells' units", {
  skip_if_not_installed("survey")
  clustered <- made_clusters()
  table <- transform(clustered$census[1:10 == 1, ], N = 1:20)
  expect_as_repeated(data = as_design(clustered$survey), indicator = "headcount", table = table)
  expect_refusal(
    on_cells(data = as_design(transform(clustered$survey, N = 2)), table = NULL),
    "argument",
    "needs a census as `newdata`"
  )
})

test_that("a linked census has a row for each sampled unit, and cells for the rest", {
  linked <- transform(made$linked, N = ifelse(is.na(y), cells$N, 1))
  run <- function(table, ...) {
    quietly(on_census(made, data = table, newdata = NULL, pop_weights = people, B = 40, ...))
  }
  wanted <- c("headcount", "median", own)
  for (errors in c("normal", "empirical")) {
    expect_equal(
      run(linked, pop_size = N, indicator = wanted, errors = !!errors),
      run(written_out(linked), pop_size = 1, indicator = wanted, errors = !!errors),
      tolerance = 1e-9,
      ignore_attr = TRUE
    )
  }
  boot <- run(linked, pop_size = N, indicator = "headcount", verb = pb_boot)
  expect_equal(
    pb_interval(boot, by = region, total = TRUE),
    pb_interval(
      run(written_out(linked), pop_size = 1, indicator = "headcount", verb = pb_boot),
      by = region,
      total = TRUE
    ),
    ignore_attr = TRUE
  )
  expect_refusal(run(transform(linked, N = 2), pop_size = N), "data", "not 1 for a sampled unit")
})

test_that("a saved pb_boot keeps the cells' sizes, and uses them on a new census", {
  boot <- unserialize(serialize(on_cells(indicator = "headcount", verb = pb_boot), NULL))
  plain <- on_census(made, newdata = written_out(cells), indicator = "headcount", verb = pb_boot)
  expect_equal(
    pb_interval(boot, by = region, total = TRUE),
    pb_interval(plain, by = region, total = TRUE),
    ignore_attr = TRUE
  )
  expect_equal(
    pb_interval(boot, newdata = cells, indicator = "gap"),
    on_cells(indicator = "gap"),
    ignore_attr = TRUE
  )
  expect_one_warning(pb_interval(boot, newdata = made$census), "`pop_size`.*does not carry over")
})

test_that("the order of cells, their division and the threads change nothing", {
  run <- function(...) on_cells(indicator = c("gap", "q10"), pop_weights = people, ...)
  plain <- run(threads = 1)
  halves <- rbind(transform(cells, N = N %/% 2), transform(cells, N = N - N %/% 2))
  again <- run(table = withr::with_seed(1, halves[sample(nrow(halves)), ]), threads = 2)
  again <- again[order(again$indicator, again$area), ]
  expect_equal(again, plain, tolerance = 1e-9, ignore_attr = TRUE)
})

test_that("memory follows the rows, and a function gets a few groups at a time", {
  many <- transform(made$census, N = 800)
  run <- function(...) on_cells(table = many, errors = "normal", B = 8, ...)
  # Written out, these units take 39 MB, and a function's incomes 92 MB.
  withr::local_options(pbsae.max_memory = 1e7)
  expect_identical(nrow(quietly(run(indicator = "gini"))), 12L)
  withr::local_options(pbsae.max_memory = 6e7)
  found <- quietly(run(indicator = list("mean", again = function(y) mean(y))))
  expect_equal(found$upper[13:24], found$upper[1:12], tolerance = 1e-3)
})

test_that("an empty cell needs no covariates, and bad sizes are refused by their cause", {
  blank <- within(cells, x[N == 0] <- area[N == 0] <- NA)
  expect_identical(on_cells(table = blank), on_cells())
  none <- NULL
  expect_identical(on_census(made, pop_size = none), on_census(made))
  refused <- function(kind, pattern, N, ...) {
    expect_refusal(on_cells(table = replace(cells, "N", list(N)), ...), kind, pattern)
  }
  refused("data", "not a whole number in row 3.*cumsum", replace(cells$N, 3, 0.4))
  refused("data", "not a count of 0 or more in row 3", replace(cells$N, 3, -1))
  refused("data", "not a count of 0 or more in row 3", replace(cells$N, 3, NA))
  refused("data", "adds up to 0 in area \"a02\"", cells$N * (cells$area != "a02"))
  refused("data", "0 in every row", 0)
  refused("too_large", "each would be simulated", 1e9)
  refused("argument", "`pop_size` needs `by`", 2, by = NULL)
})

test_that("the census is compared with the survey by its units", {
  # Most rows are far from the survey, but they have few of the units.
  far <- transform(made$census, x = x + 3, N = 1)
  table <- rbind(transform(made$census, N = 200), far, far)
  expect_silent(on_cells(table = table, B = 20))
  said <- capture_warnings(on_cells(table = transform(table, N = 201 - N), B = 20))
  expect_match(said, "`x` differs", all = FALSE)
  means <- transform(aggregate(x ~ area, made$census, mean), N = 60)
  expect_one_warning(on_cells(table = means, indicator = "gini"), "only 0% as much variance")
  expect_one_warning(on_census(made, newdata = means), "number of units as `pop_size`")
  linked <- rbind(transform(made$survey[c("area", "x", "y")], N = 1), transform(means, y = NA))
  expect_one_warning(on_cells(data = linked, table = NULL), "as much variance")
  # A model of the areas' means loses nothing.
  survey <- merge(made$survey[c("area", "y")], means)
  expect_silent(on_cells(table = means, data = survey, indicator = "gini"))
})
