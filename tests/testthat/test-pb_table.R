areas <- made_areas()
areas$y[20] <- NA
result <- mspe_interval(y ~ x, areas, D = v, area = id)

test_that("the table has both standard errors and CVs, whatever its rows", {
  table <- pb_table(result, cv_limits = c(0.05, 0.08))
  added <- c("direct_se", "direct_cv", "estimate", "se", "cv", "base_cv", "flag")
  added <- c(added, "lower", "upper", "level", "type", "method", "mc_se", "doubt")
  expect_named(table, c("id", "direct", added))
  expect_named(pb_table(pb_compare(y ~ x, areas, D = v, area = id, B = 20)), names(table))
  expect_identical(class(table), class(tibble::tibble()))
  expect_equal(table$direct_se, c(sqrt(areas$v[-20]), NA))
  expect_equal(table$direct_cv, sqrt(areas$v) / areas$y)
  expect_equal(table$cv, result$se / result$estimate)
  grades <- 1 + (table$cv > 0.05) + (table$cv > 0.08)
  expect_setequal(grades, 1:3)
  expect_identical(as.character(table$flag), c("publish", "use with caution", "suppress")[grades])
  expect_equal(as.integer(pb_table(result, sort(table$cv[1:2]))$flag[1:2]), rank(table$cv[1:2]))
  boot <- pb_boot(y ~ x, areas, D = v, by = 1, B = 20, seed = 1)
  expect_named(pb_table(boot), c("by", "direct", added))
})

test_that("area-level and count errors are those of the engine's direct interval", {
  fits <- Filter(function(fit) !has_units(fit$spec), fits_of_each_kind())
  for (name in names(fits)) {
    same_error <- function(...) {
      table <- pb_table(quietly(pb_compare(fits[[name]], intervals = c("cox", "direct"), ...)))
      expect_equal(table$direct_se, rep(table$se[table$type == "direct"], 2), label = name)
    }
    same_error()
    same_error(by = region, pop_size = size)
    same_error(contrast = "pairwise")
    same_error(by = region, contrast = "pairwise")
    same_error(by = region, contrast = c(1, 2, -3), pop_size = size, benchmark = ~1)
  }
})

test_that("rows that share a direct estimate share its error", {
  twice <- areas[c(1, 1, 2), ]
  table <- pb_table(mspe_interval(y ~ x, areas, D = v, area = id, newdata = twice, by = 1))
  expect_equal(table$direct_se, sqrt(4 * areas$v[1] + areas$v[2]) / 3)
  counts <- transform(made_counts(), g = rep(1:8, each = 3))
  fit <- pb_fit(cbind(k, n - k) ~ x + (1 | g), counts, family = binomial)
  cells <- transform(counts, x = x + 0.1)
  table <- pb_table(mspe_interval(fit, newdata = cells, by = g, pop_size = N))
  totals <- as.data.frame(rowsum(counts[c("k", "n", "N")], counts$g))
  expect_equal(table$direct_se^2, with(totals, k / n * (1 - k / n) * (1 / n - 1 / N)))
})

test_that("a mean of serially correlated errors has no error without the fit", {
  panel <- made_panel()
  fit <- quietly(pb_fit(y ~ x + (1 | g), panel, D = v, residual = ar1(0 + t | g)))
  expect_equal(pb_table(mspe_interval(fit))$direct_se, sqrt(panel$v))
  expect_identical(pb_table(mspe_interval(fit, by = g))$direct_se, rep(NA_real_, 10))
})

test_that("a unit-level error is the survey package's", {
  skip_if_not_installed("survey")
  fit <- pb_fit(api ~ meals + (1 | county), ca_schools)
  survey_se <- function(table, ...) {
    design <- survey::svydesign(~1, strata = ~county, data = ca_schools, ...)
    direct <- survey::svyby(~api, ~county, design, survey::svymean)
    direct$se[match(table$county, direct$county)]
  }
  table <- pb_table(mspe_interval(fit, newdata = ca_counties, pop_size = schools))
  expect_equal(table$direct_se, survey_se(table, fpc = ~county_schools))
  uneven <- ca_schools$weight * (1 + ca_schools$ell / 50)
  design <- survey::svydesign(~1, strata = ~county, weights = uneven, data = ca_schools)
  weighted <- pb_table(mspe_interval(api ~ meals + (1 | county), design, by = county))
  expect_equal(weighted$direct_se, survey_se(weighted, weights = uneven))
  pair <- mspe_interval(fit, newdata = ca_counties[1:2, ], pop_size = schools, contrast = c(1, -1))
  expect_equal(pb_table(pair)$direct_se^2, sum(table$direct_se[1:2]^2))
  expect_true(all(is.na(pb_table(mspe_interval(fit))$direct_se)))
})

test_that("rows keep their errors when they are taken, moved or joined", {
  skip_if_not_installed("dplyr")
  skip_if_not_installed("sf")
  map <- sf::st_as_sf(cbind(areas, east = 1:20, north = 0), coords = c("east", "north"))
  mapped <- pb_compare(y ~ x, map, D = v, area = id, intervals = c("mspe", "direct"))
  expect_s3_class(pb_table(mapped), "sf")
  expect_identical(as.character(pb_table(mapped)$flag[40]), "suppress")
  for (x in list(result, mapped, sf::st_drop_geometry(mapped))) {
    changed <- list(
      x[c(20, 3, 3, 1), ],
      x[0, ],
      subset(x, estimate > 10),
      dplyr::arrange(x, se),
      dplyr::group_by(dplyr::filter(x, direct > 10), type),
      dplyr::inner_join(x, areas[9:2, c("id", "region")], by = "id")
    )
    for (rows in changed) {
      expect_equal(pb_table(rows)$direct_se, sqrt(areas$v + 0 * areas$y)[match(rows$id, areas$id)])
    }
  }
})

test_that("results can be stacked, merged and rounded first", {
  other <- mspe_interval(y ~ x, areas, D = 2 * v, area = id)
  errors <- sqrt(areas$v + 0 * areas$y)
  expect_equal(pb_table(rbind(result, other))$direct_se, c(errors, sqrt(2) * errors))
  expect_equal(pb_table(merge(result, areas))$direct_se, errors)
  rounded <- pb_table(within(result, estimate <- round(estimate)))
  expect_equal(rounded$cv, result$se / round(result$estimate))
})

test_that("a result that kept its errors in an attribute still gives its table", {
  old <- result[names(result) != "direct_se"]
  known <- as.list(result)[c("direct", "estimate", "se", "direct_se")]
  attr(old, "direct_se") <- c(known, list(ids = list(id = result$id)))
  expect_equal(pb_table(old), pb_table(result))
})

test_that("what is no result is refused", {
  expect_refusal(pb_table(result[-3]), "argument", "lacks.*estimate")
  expect_refusal(pb_table(pb_table(result)), "argument", "already has")
  expect_refusal(pb_table(pb_fit(y ~ x, areas, D = v)), "argument", "a result of pb_interval")
  for (limits in list(c(20, 30), c(0.3, 0.2), 0.2, c(0, 1), c(NA, 1), c("a", "b"))) {
    expect_refusal(pb_table(result, limits), "argument", "cv_limits")
  }
})

test_that("zero and negative estimates are flagged with care", {
  negative <- pb_table(mspe_interval(-y ~ x, areas, D = v, area = id))
  expect_equal(negative[c("direct_cv", "cv")], pb_table(result)[c("direct_cv", "cv")])
  areas[1, c("y", "v")] <- 0
  exact <- pb_table(quietly(mspe_interval(y ~ x, areas, D = v)))
  expect_identical(c(exact$direct_cv[1], exact$cv[1]), c(NA, 0))
  counts <- within(made_counts(), k[1] <- 0)
  none <- pb_table(mspe_interval(cbind(k, n - k) ~ x, counts, family = binomial, type = "direct"))
  expect_identical(as.character(none$flag[1]), "suppress")
  centred <- pb_table(mspe_interval(y ~ 0, areas[-1, ], D = v))
  expect_identical(centred$cv[19], Inf)
})

test_that("a difference is judged against its levels, and a rare share against 6.25%", {
  boot <- pb_boot(api ~ meals, ca_counties, D = variance, area = county, B = 100, seed = 1)
  levels <- pb_interval(boot)$estimate
  table <- pb_table(pb_interval(boot, contrast = reference ~ county))
  expect_equal(table$base_cv, table$se / ((levels[-1] + levels[1]) / 2))
  expect_true(all(table$flag == "publish") && mean(table$cv > 0.3) > 0.5)
  expect_equal(pb_table(boot)$base_cv, pb_table(boot)$cv)
  expect_equal(pb_table(pb_interval(boot, contrast = reference ~ county), c(0.2, 0.3)), table)

  counts <- made_counts(n = c(30, 400), rate = 0.02)
  rates <- pb_interval(cbind(k, n - k) ~ x, counts, family = binomial, B = 100, seed = 1)
  table <- pb_table(rates)
  expect_equal(table$base_cv, rates$se / pmax(rates$estimate, 0.0625))
  expect_true(any(table$cv > 0.3 & table$flag == "publish"))
  percent <- transform(rates, estimate = 100 * estimate, se = 100 * se)
  expect_identical(pb_table(percent)$flag, table$flag)
  plain <- pb_table(rates[names(rates) != "cv_factor"])
  expect_identical(plain$flag == "suppress", table$cv > 0.3)
  expect_equal(nrow(na.omit(rates)), 24)
  # An office's own limits are its rule, also for what rare shares differ by.
  expect_equal(pb_table(rates, c(0.2, 0.3)), plain)
  pair <- pb_interval(
    cbind(k, n - k) ~ x,
    counts,
    family = binomial,
    contrast = c(1, -1, rep(0, 22)),
    B = 20
  )
  expect_equal(pb_table(pair)$base_cv, pair$se / mean(rates$estimate[1:2]))
})

test_that("a doubt survives a file, and keeps its row from being published", {
  file <- withr::local_tempfile()
  write.csv(within(result, doubt[2] <- "outlier"), file, row.names = FALSE)
  expect_identical(pb_table(read.csv(file))$flag != "publish", 1:20 == 2)
  expect_identical(pb_table(result[names(result) != "doubt"]), pb_table(result))
})

test_that("a map's table goes to a file and back", {
  skip_if_not_installed("sf")
  nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
  result <- mspe_interval(SID74 ~ offset(log(BIR74)), nc, family = poisson, area = NAME)
  table <- pb_table(result, geometry = FALSE)
  path <- withr::local_tempfile()
  write.csv(table, path, row.names = FALSE)
  expect_length(readLines(path), 101)
  expect_equal(read.csv(path)$upper, result$upper)
  expect_identical(class(table), class(tibble::tibble()))
})

test_that("0/1 rows have the direct error of their area's sample", {
  low <- ca_schools$api < 600
  for (formula in c(api < 600 ~ (1 | county), api < 600 ~ (1 | county) + (1 | type))) {
    result <- quietly(mspe_interval(formula, ca_schools, family = binomial, by = county))
    rates <- c(tapply(low, ca_schools$county, mean))[result$county]
    counts <- c(table(ca_schools$county))[result$county]
    expect_equal(result$direct_se, unname(sqrt(rates * (1 - rates) / counts)))
  }
})
