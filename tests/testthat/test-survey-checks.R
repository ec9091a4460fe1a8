# The survey has the last word.

# The `result` of a call, and its `text`: all that it said with this class.
said_by <- function(code, class = "pbsae_warning_survey") {
  text <- ""
  note <- function(condition) {
    if (inherits(condition, class)) {
      text <<- gsub("\\s+", " ", paste(text, conditionMessage(condition)))
    }
  }
  result <- quietly(withCallingHandlers(code, condition = note))
  list(result = result, text = text)
}

expect_doubt <- function(code, doubt, pattern, class = "pbsae_warning_survey") {
  said <- said_by(code, class)
  expect_match(said$text, pattern)
  expect_identical(unique(said$result$doubt), doubt)
  expect_false(any(pb_table(said$result, c(1, 1e9))$flag == "publish"))
}

expect_no_doubt <- function(code) {
  expect_true(all(quietly(code)$doubt == "none"))
}

verdict_of <- function(model, check) {
  checks <- quietly(pb_diagnose(model, B = 19, seed = 1))
  expect_output(print(checks), "mend the model")
  checks$verdict[checks$check == check]
}

test_that("every verb gives both levels when the estimates do not add up to the survey's", {
  # Low estimates claim to be precise, so they pull all the others down.
  areas <- withr::with_seed(1, data.frame(y = c(rnorm(150, 1, 0.1), rnorm(50, 20, 12))))
  areas$v <- rep(c(0.01, 144), c(150, 50))
  estimate <- mean(quietly(mspe_interval(y ~ 1, areas, D = v))$estimate)
  figures <- sprintf("average %s, .* %s,", signif(estimate, 3), signif(mean(areas$y), 3))
  expect_doubt(mspe_interval(y ~ 1, areas, D = v), "level", figures)
  expect_doubt(
    pb_interval(y ~ 1, areas, D = v, contrast = diag(200)[, 1], B = 20),
    "level",
    "level"
  )
  for (verb in c(pb_boot, pb_test, pb_rank, pb_compare)) {
    expect_match(said_by(verb(y ~ 1, areas, D = v, B = 20))$text, "overall level")
  }
  expect_match(said_by(pb_fit(y ~ 1, areas, D = v))$text, "overall level")
  expect_match(said_by(pb_coverage(y ~ 1, areas, D = v, runs = 2, B = 20))$text, "overall level")
  expect_match(verdict_of(quietly(pb_fit(y ~ 1, areas, D = v)), "level"), "^Doubtful")
  expect_no_doubt(mspe_interval(y ~ 1, areas, D = v, type = "direct"))
})

test_that("amounts that are mostly zero take the log, and an exploded mean is not allowed for", {
  census <- withr::with_seed(1, {
    census <- data.frame(area = rep(1:30, each = 200), x = rnorm(6000), kept = runif(6000))
    transform(census, y = exp(9 + 0.3 * x + rnorm(30, 0, 0.3)[area] + rnorm(6000)))
  })
  census$y[census$kept > 0.2] <- 0
  boot <- said_by(class = "pbsae_message", {
    pb_boot(
      y ~ x + (1 | area),
      census[1:5 == 1, ],
      newdata = census,
      by = area,
      B = 24,
      transform = "box_cox"
    )
  })
  expect_match(boot$text, "The log is used")
  boot <- boot$result
  expect_close(mean(pb_interval(boot)$estimate), mean(census$y), 0.2)
  boot$targets$census$kept$estimates <- 18 * boot$targets$census$kept$estimates
  boot$targets$census$kept$evidence <- NULL
  expect_doubt(pb_interval(boot), "level", "overall level")
  expect_match(verdict_of(boot, "level"), "^Doubtful")
  expect_false(any(quietly(pb_diagnose(boot, B = 19))$effect == "allowed for"))
})

test_that("overdispersed counts are named, with Pearson's excess, and the advised call is silent", {
  units <- withr::with_seed(1, {
    data.frame(
      area = gl(30, 20),
      y = rnbinom(600, mu = rep(rlnorm(30, 0.7, 0.3), each = 20), size = 0.5)
    )
  })
  fit <- quietly(pb_fit(y ~ (1 | area), units, family = poisson))
  rate <- exp(coef(fit) + fit$effects[match(units$area, sort(levels(units$area)))])
  excess <- signif(sum((units$y - rate)^2) / sum(rate), 2)
  expect_doubt(
    pb_interval(fit, by = area, B = 20),
    "precision",
    paste(excess, "times.*overdispersed")
  )
  expect_match(verdict_of(fit, "dispersion"), "^Doubtful.*linear model")
  expect_no_doubt(pb_interval(y ~ (1 | area), units, by = area, B = 20))
})

test_that("clusters that a model cannot have whole are named, with the design's error", {
  skip_if_not_installed("survey")
  units <- expand.grid(unit = 1:3, area = 1:15, psu = 1:20, w = 10)
  units$y <- withr::with_seed(1, 10 + rnorm(15)[units$area] + rnorm(20)[units$psu] + rnorm(900))
  design <- as_design(units)
  error <- signif(survey::SE(survey::svymean(~y, design)), 2)
  expect_doubt(
    pb_interval(y ~ (1 | area), design, newdata = units, by = 1, indicator = "mean", B = 24),
    "precision",
    paste(error, "by the sample")
  )
  expect_no_doubt(pb_interval(
    y ~ (1 | area),
    design,
    newdata = units,
    by = 1,
    pop_size = 9,
    B = 24
  ))
})

test_that("a fit that is too good is doubtful", {
  areas <- withr::with_seed(1, {
    data.frame(x = rnorm(40, 20, 3), v = 1, noise = rnorm(40, sd = 0.3))
  })
  areas$y <- areas$x + areas$noise
  expect_doubt(mspe_interval(y ~ x, areas, D = v), "precision", "same survey")
  expect_match(verdict_of(quietly(pb_fit(y ~ x, areas, D = v)), "closeness"), "^Doubtful")
})

test_that("an outlying area is named and never published, and the advised term mends it", {
  withr::local_seed(1)
  areas <- data.frame(area = c("capital", 2:40), x = rnorm(40), v = 1, n = 60, N = 1000)
  effects <- c(10, rnorm(39)) / 2
  areas$y <- 100 + areas$x + 2 * effects + rnorm(40)
  areas$k <- rbinom(40, 60, plogis(effects * 0.7 - 1))
  units <- transform(
    areas[rep(1:40, each = 4), ],
    y = rep(effects, each = 4) * 2 + rnorm(160, 50, 2)
  )
  calls <- list(
    list(y ~ x, areas, D = "v", area = "area"),
    list(y ~ x, areas, D = "v", area = "area", pop_size = "N", benchmark = ~1),
    list(cbind(k, n - k) ~ x, areas, family = "binomial", area = "area"),
    list(y ~ (1 | area), units, by = "area")
  )
  for (call in calls) {
    said <- said_by(do.call(pb_interval, c(call, B = 20)), "pbsae_message_outlier")
    expect_match(said$text, "area \"capital\".*`I\\(area == \"capital\"\\)`")
    expect_identical(said$result$doubt, c("outlier", rep("none", 39)))
    expect_identical(as.character(pb_table(said$result)$flag[1]), "use with caution")
    call[[1]] <- update(call[[1]], . ~ . + I(area == "capital"))
    expect_no_doubt(do.call(pb_interval, c(call, B = 20)))
  }
  fit <- pb_fit(y ~ x, areas, D = v, area = area)
  expect_no_doubt(mspe_interval(fit, by = 1))
  pairs <- quietly(mspe_interval(fit, contrast = "pairwise"))
  expect_identical(pairs$doubt == "outlier", grepl("capital", pairs$contrast))
})

test_that("rows that share an area or a year get the term that they lack", {
  withr::local_seed(1)
  rows <- expand.grid(area = 1:30, year = 1:4, v = 1)
  changes <- function(formula, y, ...) {
    rows$y <- y + rnorm(120, 50, 1.3)
    mspe_interval(formula, rows, D = v, ..., contrast = sequential ~ year)
  }
  shared <- rnorm(30, sd = 2)[rows$area]
  advice <- "Add `\\(1 \\| area\\) \\+ \\(1 \\| area:year\\)`"
  expect_doubt(changes(y ~ 1, shared, area = c(area, year)), "terms", advice, "pbsae_warning_model")
  both <- y ~ (1 | area) + (1 | area:year)
  expect_no_doubt(changes(both, shared))
  expect_doubt(
    changes(both, shared + rows$year),
    "terms",
    "factor\\(year\\)",
    "pbsae_warning_model"
  )
  expect_no_doubt(changes(update(both, . ~ . + factor(year)), shared + rows$year))
})

test_that("a population is compared with its sample, column by column", {
  ages <- c("young", "middle", "older", "old")
  cells <- expand.grid(area = 1:25, age = ages, male = 0:1, years = c(8, 12, 16), N = 500)
  poll <- withr::with_seed(1, transform(cells[sample(600, 900, TRUE), ], y = rnorm(900, 20)))
  fit <- quietly(pb_fit(y ~ male + years + (1 | area) + (1 | age), poll))
  on_cells <- function(..., by = "area") {
    pb_interval(fit, newdata = transform(cells, ...), by = !!by, pop_size = N, B = 20)
  }
  expect_no_doubt(on_cells(area = area + 10))
  expect_no_doubt(on_cells(area = area + 25 * (years == 8), by = 1))
  for (by in list("area", 1)) {
    expect_doubt(
      on_cells(age = sub("^old$", "65+", age), by = by),
      "newdata",
      "25% of the population.*\"65\\+\""
    )
  }
  expect_doubt(on_cells(male = male + 1), "newdata", "0 or 1, .* 1 or 2")
  expect_doubt(on_cells(years = 12 * years), "newdata", "8 to 16.*96 to 192")
  expect_doubt(on_cells(years = years / 100), "newdata", "`years`")
  boot <- quietly(pb_boot(fit, newdata = transform(cells, male = 2 * male), by = area, B = 20))
  expect_identical(unique(pb_interval(boot, contrast = reference ~ area)$doubt), "newdata")
})

test_that("a table of areas' means is not taken for a census in silence", {
  call <- list(api ~ meals + (1 | county), ca_schools, newdata = ca_counties, by = "county", B = 24)
  expect_doubt(do.call(pb_interval, c(call, indicator = "mean")), "newdata", "53 units")
  expect_no_doubt(do.call(pb_interval, c(call, pop_size = "schools")))
})

test_that("true models are seldom doubted", {
  withr::local_seed(1)
  runs <- by_effort(100, 300, 3000)
  doubted <- replicate(runs, {
    areas <- made_areas(sample(c(12, 30, 100), 1), sample(1e6, 1))
    any(quietly(mspe_interval(y ~ x, areas, D = v))$doubt != "none")
  })
  expect_lte(sum(doubted), qbinom(0.999, runs, 0.005))
})

test_that("an area-level model says that PSUs cross its areas, with the design's error", {
  skip_if_not_installed("survey")
  units <- expand.grid(unit = 1:3, area = 1:15, psu = 1:20, w = 10)
  units$y <- withr::with_seed(1, 10 + rnorm(15)[units$area] + rnorm(20)[units$psu] + rnorm(900))
  design <- as_design(units)
  overall <- survey::svymean(~y, design)
  sums <- function(design, ...) mspe_interval(y ~ 1, design, area = area, by = 1, ...)
  expect_doubt(sums(design), "precision", paste(signif(survey::SE(overall), 2), "by the design"))
  expect_no_doubt(sums(design, benchmark = overall))
  expect_no_doubt(sums(as_design(transform(units, psu = 100 * area + psu))))
})

test_that("a sum is doubted if large clusters differ from small ones, until it is benchmarked", {
  skip_if_not_installed("survey")
  withr::local_seed(1)
  sizes <- sample(c(2, 20), 200, replace = TRUE)
  units <- data.frame(psu = rep(1:200, sizes), w = 50, size = rep(sizes, sizes))
  units <- transform(units, area = psu %% 25, y = rnorm(200, sd = 0.5)[psu] + rnorm(sum(sizes)))
  on_areas <- function(units, ...) {
    areas <- aggregate(cbind(N = w) ~ area, units, sum)
    mspe_interval(y ~ (1 | area), as_design(units), newdata = areas, pop_size = N, by = 1, ...)
  }
  expect_no_doubt(on_areas(units))
  units$y <- units$y + 10 + (units$size > 2)
  expect_doubt(on_areas(units), "level", "Large clusters")
  expect_no_doubt(on_areas(units, benchmark = survey::svymean(~y, as_design(units))))
})

test_that("a variance that distorts the trend is named, and the advice mends the others", {
  areas <- transform(made_estimates(40), df = n - 1)
  run <- function(areas) mspe_interval(y ~ x, areas, D = estimated(v, n, df = df))
  plain <- expect_silent(run(areas))
  areas$v[5] <- 1000 * areas$v[5]
  expect_warning(run(areas), "row 5", class = "pbsae_warning_survey")
  expect_setequal(despite_survey(run(areas))$doubt, "precision")
  areas[5, c("n", "df")] <- list(NA, Inf)
  expect_close(expect_silent(run(areas))$direct_se[-5], plain$direct_se[-5], 0.2)
})
