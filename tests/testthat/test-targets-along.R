panel <- expand.grid(year = c(2016, 2008, 2012), county = LETTERS[1:8], stringsAsFactors = FALSE)
panel <- cbind(panel, made_counts(24, n = c(40, 90))[c("x", "k", "n", "N", "y", "v")])
run <- function(verb = pb_boot, ...) {
  verb(y ~ x + (1 | county) + (1 | county:year), panel, D = v, B = 100, seed = 1, ...)
}
boot <- run()
levels <- pb_interval(boot)
numbers <- c("direct", "estimate", "se", "lower", "upper", "direct_se")

# The weights that a result's labels stand for.
by_hand <- function(result, along = "year", within = "county") {
  sides <- strsplit(result$contrast, " - ")
  weights <- function(side, group) {
    (panel[[within]] == group) * ((panel[[along]] == side[1]) - (panel[[along]] == side[2]))
  }
  mapply(weights, sides, result[[within]])
}

test_that("each kind of comparison is the matrix that its labels describe", {
  labels <- list(
    sequential = c("2012 - 2008", "2016 - 2012"),
    reference = c("2012 - 2008", "2016 - 2008"),
    pairwise = c("2008 - 2012", "2008 - 2016", "2012 - 2016")
  )
  for (kind in names(labels)) {
    result <- pb_interval(boot, contrast = reformulate("year", kind))
    expect_identical(names(result)[1:3], c("county", "contrast", "direct"))
    expect_identical(result$contrast, rep(labels[[kind]], 8))
    expect_equal(result[numbers], pb_interval(boot, contrast = by_hand(result))[numbers])
  }
  across <- pb_interval(boot, contrast = reference ~ county)
  expect_equal(across$upper, pb_interval(boot, contrast = by_hand(across, "county", "year"))$upper)
})

test_that("`overall` takes off the mean of all, weighted by `pop_size`", {
  gaps <- function(weights) {
    sum_in <- function(x) ave(x, panel$year, FUN = sum)
    levels$estimate - sum_in(weights * levels$estimate) / sum_in(weights)
  }
  result <- pb_interval(boot, contrast = overall ~ county, pop_size = N)
  expect_equal(result[c("county", "year")], levels[c("county", "year")])
  expect_equal(result$estimate, gaps(panel$N))
  expect_equal(pb_interval(boot, contrast = overall ~ county)$estimate, gaps(rep(1, 24)))
  expect_identical(pb_interval(run(contrast = overall ~ county, pop_size = N)), result)
})

test_that("every verb takes a formula, and a pb_boot keeps or replaces it", {
  changes <- pb_interval(boot, contrast = sequential ~ year)
  kept <- run(contrast = sequential ~ year)
  expect_identical(pb_interval(kept), changes)
  expect_identical(
    pb_interval(kept, contrast = reference ~ county),
    pb_interval(boot, contrast = reference ~ county)
  )
  expect_identical(pb_test(kept)$p.value < 0.05, changes$lower > 0 | changes$upper < 0)
  expect_equal(tidy(boot, contrast = sequential ~ year)$estimate, changes$estimate)
  expect_identical(rownames(quantile(kept))[1], "A:2012 - 2008")
  expect_identical(mspe_interval(kept)$contrast, changes$contrast)
  study <- run(pb_coverage, contrast = sequential ~ year, runs = 3, intervals = "equal_tailed")
  expect_identical(study$contrast, changes$contrast)

  ranks <- pb_rank(kept)
  expect_equal(ranks$rank, rank(changes$estimate))
  pairs <- combn(16, 2)
  weights <- by_hand(changes)
  joint <- pb_interval(
    boot,
    contrast = weights[, pairs[1, ]] - weights[, pairs[2, ]],
    simultaneous = TRUE
  )
  above <- tabulate(c(pairs[1, joint$lower > 0], pairs[2, joint$upper < 0]), 16)
  expect_equal(ranks$rank_lower, 1 + above)
})

test_that("counts and indicators are compared on the data's scale", {
  formula <- cbind(k, n - k) ~ x + (1 | county) + (1 | county:year)
  rates <- pb_boot(formula, panel, family = binomial, B = 100, seed = 1)
  result <- pb_interval(rates, contrast = sequential ~ year)
  expect_equal(result$estimate, drop(pb_interval(rates)$estimate %*% by_hand(result)))

  made <- made_census(m = 6)
  indicator <- c("headcount", "gini")
  census <- quietly(on_census(made, verb = pb_boot, by = c(area, sex), indicator = indicator))
  gaps <- pb_interval(census, contrast = reference ~ sex)
  expect_identical(names(gaps)[1:3], c("area", "contrast", "indicator"))
  both <- pb_interval(census)
  expect_equal(gaps$estimate, both$estimate[both$sex == "m"] - both$estimate[both$sex == "f"])
})

test_that("a factor's levels set the order, and an area with nothing to compare is named", {
  rows <- transform(panel[-c(2, 4, 5), ], year = factor(year, c(2016, 2012, 2008)))
  fit <- pb_fit(y ~ x, rows, D = v, area = c(county, year))
  expect_message(
    result <- mspe_interval(fit, contrast = sequential ~ year),
    "no contrast for \"B\""
  )
  expect_identical(result$contrast[1:3], c("2012 - 2016", "2012 - 2016", "2008 - 2012"))
})

test_that("a change keeps its area's shape, and a pair of areas has none", {
  skip_if_not_installed("sf")
  map <- sf::st_as_sf(
    cbind(panel, east = rep(1:8, each = 3), north = 0),
    coords = c("east", "north")
  )
  fit <- pb_fit(y ~ x, map, D = v, area = c(county, year))
  changes <- mspe_interval(fit, contrast = sequential ~ year)
  expect_s3_class(changes, "pb_map")
  expect_equal(unname(sf::st_coordinates(changes)[, 1]), match(changes$county, LETTERS))
  expect_s3_class(mspe_interval(fit, contrast = overall ~ county), "pb_map")
  expect_false(inherits(mspe_interval(fit, contrast = pairwise ~ county), "sf"))
})

test_that("a formula that cannot be followed is refused", {
  refused <- function(contrast, pattern, model = boot) {
    expect_refusal(mspe_interval(model, contrast = contrast), "contrast", pattern)
  }
  refused(~year, "a kind and one column")
  refused(trend ~ year, "`sequential`")
  refused(sequential ~ year + county, "one column")
  refused(sequential ~ x, "by = c\\(county, year, x\\)")
  refused(sequential ~ county, "some have several", pb_fit(y ~ x + (1 | county), panel))
  one_year <- pb_fit(y ~ x, panel[panel$year == 2008, ], D = v, area = c(county, year))
  refused(sequential ~ year, "none can be compared", one_year)
})

test_that("a named vector is labelled by its areas", {
  fit <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
  label <- function(weights) mspe_interval(fit, contrast = weights)$contrast
  expect_identical(label(c(Orange = -1, Fresno = 1)), "Fresno - Orange")
  expect_identical(label(c(Orange = 0.5, Fresno = 0.5)), "0.5 * Orange + 0.5 * Fresno")
  expect_identical(label(c(1, -1, numeric(55))), "1")
})

test_that("periods that are text are compared in order of time", {
  labelled <- function(labels, kind = "sequential", as = identity) {
    rows <- transform(made_areas(12), period = as(labels[1:3]), id = rep(1:4, each = 3))
    fit <- pb_fit(y ~ x, rows, D = v, area = c(id, period))
    unique(mspe_interval(fit, contrast = reformulate("period", kind))$contrast)
  }
  expect_identical(expect_silent(labelled(c("8", "9", "10"))), c("9 - 8", "10 - 9"))
  expect_silent(labelled(c("2019-12-30", "2020-01-06", "2020-02-03")))
  expect_message(labelled(c("Decatur", "Marion", "Monroe")), "taken in alphabetical order")
  in_time <- list(month.name[2:4], c("Q3 2019", "Q4 2019", "Q1 2020"), paste0("wave", 9:11))
  for (labels in in_time) {
    for (as in c(identity, factor)) {
      expect_message(steps <- labelled(labels, as = as), labels[1], class = "pbsae_message")
      expect_identical(steps, paste(labels[2:3], "-", labels[1:2]))
      expect_identical(
        quietly(labelled(labels, "reference", as)),
        paste(labels[2:3], "-", labels[1])
      )
    }
  }
  stated <- expect_silent(labelled(month.abb[2:4], as = ordered))
  expect_identical(stated, c("Feb - Apr", "Mar - Feb"))
  for (labels in list(c("Nov-19", "Dec-19", "Jan-20"), c("1/3/2020", "2/1/2020", "3/2/2020"))) {
    expect_one_warning(labelled(labels), "order of `period` is not clear")
  }
})
