made <- made_census()

test_that("every kind of term is read as model.matrix() would", {
  made <- lapply(made, transform, kind = factor(people %% 3), old = x > 0, twice = 2 * x)
  formulas <- c(
    y ~ poly(x, 2) + sex * kind + x:sex + old + offset(people / 9) + (1 | area),
    y ~ 0 + kind + x + twice + log(people) + (1 | area),
    y ~ (1 | area)
  )
  for (formula in formulas) {
    fit <- quietly(pb_fit(formula, made$survey))
    expected <- predict(fit, made$census, by = c(area, sex))
    found <- predict(fit, made$census, by = c(area, sex), indicator = "mean", errors = "normal")
    expect_close(found, expected, 1e-6)
  }
  made$census$twice[700] <- 9
  expect_refusal(quietly(on_census(made, formula = formulas[[2]])), "data", "`twice`.*row 700")
})

test_that("areas may be unsampled or absent, and groups may join or cut them", {
  made <- made_census(n = c(0, 10, 20))
  made$census <- made$census[made$census$area != "a02", ]
  expect_one_warning(on_census(made), "lacks the sampled \"a02\"")
  run <- function(...) quietly(on_census(made, indicator = "headcount", errors = "normal", ...))
  areas <- run()
  expect_identical(areas$area, unique(made$census$area))
  expect_identical(is.na(areas$direct), areas$area %in% c("a01", "a04", "a07", "a10"))
  expect_gt(
    min(half_width(areas)[is.na(areas$direct)]),
    mean(half_width(areas)[!is.na(areas$direct)])
  )
  expect_equal(run(by = region)$estimate[2], mean(areas$estimate[4:7]))
  sexes <- run(by = sex)
  expect_equal(
    weighted.mean(sexes$estimate, table(made$census$sex)[sexes$sex]),
    mean(areas$estimate)
  )
  seen <- made$survey[made$survey$area != "a02", ]
  expect_equal(sexes$direct, as.vector(tapply(seen$y < 14, seen$sex, mean)[sexes$sex]))
})

test_that("`by` without `indicator` is the mean, and has no column for it", {
  means <- on_census(made, indicator = "mean")
  expect_named(means[1:3], c("area", "indicator", "direct"))
  expect_identical(on_census(made), means[-2])
  expect_identical(on_census(made, pop_size = 1), means[-2])
})

test_that("a line that the survey lacks is taken from its group", {
  made$census$line <- ifelse(made$census$region == "A", 14, 20)
  result <- on_census(made, indicator = "headcount", threshold = line)
  poor <- made$survey$y < ifelse(made$survey$region == "A", 14, 20)
  expect_equal(result$direct, as.vector(tapply(poor, made$survey$area, mean)))
  expect_true(all(is.na(on_census(made, indicator = "gap", threshold = "line", by = sex)$direct)))
})

test_that("a census that does not match its survey draws a warning, and a clean one none", {
  made <- made_census(N = 200, n = 30)
  run <- function(census) {
    on_census(made, formula = y ~ x + sex + people + (1 | area), newdata = census, B = 8)
  }
  expect_length(warnings_of(run(made$census)), 0)
  expect_length(warnings_of(run(made$census[made$census$region == "B", ])), 0)
  expect_one_warning(run(transform(made$census, x = x + 1)), "`x` differs grossly")
  expect_one_warning(run(transform(made$census, people = people / 12)), "`people` differs")
  expect_one_warning(run(transform(made$census, sex = "f")), "`sex` differs")
  expect_one_warning(
    on_census(made, newdata = NULL, indicator = "gini"),
    "give the census as `newdata`"
  )
  logged <- function() {
    on_census(made, formula = log(y) ~ x + (1 | area), transform = "none", indicator = "gap")
  }
  expect_one_warning(logged(), "`threshold` is above every value")
  made$census$x[1] <- 60
  expect_one_warning(on_census(made, transform = "log", B = 8), "bounded")
})

test_that("bad input is refused by its cause", {
  refused <- function(kind, pattern, ...) expect_refusal(on_census(made, ...), kind, pattern)
  line <- signif(0.6 * median(made$survey$y), 7)
  refused("argument", paste("60% .* median is .*", line), indicator = "gap", threshold = NULL)
  refused("argument", "percentile", indicator = "q100")
  refused("argument", "twice", indicator = c("gap", "gap"))
  refused("argument", "needs `by`", indicator = "gap", by = NULL)
  refused(
    "argument",
    "`threshold` cannot be given with no `indicator`",
    transform = "none",
    threshold = 1
  )
  refused("data", "not a positive number", indicator = "gap", threshold = 0)
  refused("data", "`pop_weights`.* 0 or more", pop_weights = x)
  refused("data", "adds up to 0 in area \"a02\"", pop_weights = area != "a02")
  refused("data", "`x` of `newdata` is missing in row 3", newdata = within(made$census, x[3] <- NA))
  refused("data", "`x` is not finite in row 3", newdata = within(made$census, x[3] <- Inf))
  refused("data", "lacks the column `x`", newdata = made$census[-2])
  refused(
    "data",
    "categories that no",
    formula = y ~ sex + (1 | area),
    newdata = within(made$census, sex[9] <- "u")
  )
  refused(
    "data",
    "more than one `region`",
    formula = y ~ (1 | region) + (1 | area),
    newdata = within(made$census, region[1] <- "B")
  )
  refused("data", "errors = \"normal\"", data = made_census(n = 2)$survey, indicator = "gini")
  few <- pb_fit(y ~ x + (1 | area), made_census(n = 2)$survey, transform = "log")
  expect_equal(quietly(fitted(few)), predict(few, errors = "normal"))
  refused("numerical", "only by rounding", data = transform(made$survey, y = y + 1e9))
  withr::local_options(pbsae.max_memory = 1e5)
  refused(
    "too_large",
    "A census of 7,200 rows",
    newdata = made$census[rep(1:720, 10), ],
    data = made$survey[1:40, ],
    transform = "none",
    indicator = "mean"
  )
})

test_that("indicators have their table", {
  table <- pb_table(on_census(made, indicator = c("mean", "gap")))
  errors <- tapply(made$survey$y, made$survey$area, function(y) sd(y) / sqrt(length(y)))
  expect_equal(table$direct_se[1:12], as.vector(errors))
  expect_identical(table$indicator, rep(c("mean", "gap"), each = 12))
})
