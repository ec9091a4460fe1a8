for (package in c("ggplot2", "patchwork", "sf")) {
  skip_if_not_installed(package)
}
nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)[1:30, ]
nc$rate <- 1000 * nc$SID74 / nc$BIR74
boot <- quietly(pb_boot(rate ~ 1, nc, D = 2000 / BIR74, area = NAME, B = 100, seed = 1))
result <- pb_interval(boot)

# What one of the maps colours its areas by.
mapped <- function(object, which, ...) ggplot2::autoplot(object, ...)[[which]]$data$value

test_that("the estimate is mapped beside its uncertainty", {
  shuffled <- result[30:1, ]
  shapes <- layer_of(ggplot2::autoplot(shuffled)[[2]], "Sf")
  expect_equal(sf::st_area(shapes$geometry), rev(sf::st_area(nc)))
  expect_equal(mapped(shuffled, 1), shuffled$estimate)
  expect_equal(mapped(shuffled, 2), shuffled$upper - shuffled$lower)
  expect_equal(mapped(result, 2, uncertainty = "se"), result$se)
  expect_equal(mapped(result, 2, uncertainty = "cv"), 100 * result$se / result$estimate)
  named <- ggplot2::autoplot(result, labels = "Surry")[[1]]
  expect_identical(expect_silent(layer_of(named, "Label"))$label, "Surry")
  expect_equal(layer_of(result, "Linerange", map = FALSE)$xmax, result$upper)
})

test_that("ranks and tests are mapped", {
  ranks <- pb_rank(boot)
  expect_equal(mapped(ranks, 1), ranks$rank)
  expect_equal(mapped(ranks, 2), ranks$rank_upper - ranks$rank_lower + 1)
  tests <- pb_test(boot, null = 1)
  expect_identical(mapped(tests, 2) != "Not rejected", tests$p.value < 0.05)
})

test_that("each indicator has its own maps and scales", {
  maps <- ggplot2::autoplot(with_indicators(result, c("estimate", "lower", "upper")))
  expect_identical(maps[[3]]$labels$subtitle, "gini: Estimate")
  expect_equal(maps[[3]]$data$value, result$estimate / 1000)
  expect_identical(layer_of(maps[[3]], "Sf")$fill, layer_of(maps[[1]], "Sf")$fill)
})

test_that("rows that share a shape get panels, or else a warning", {
  years <- rbind(result, result)
  expect_one_warning(ggplot2::autoplot(years), "same geometry")
  years$year <- rep(c(2020, 2021), each = 30)
  years <- years[c("NAME", "year", names(result)[-1])]
  shapes <- layer_of(ggplot2::autoplot(years)[[1]], "Sf")
  expect_equal(as.integer(shapes$PANEL), rep(1:2, each = 30))
})

test_that("plot() draws the maps, unless it is given sf's arguments or a choice of columns", {
  withr::local_pdf(NULL)
  expect_s3_class(plot(result), "patchwork")
  expect_s3_class(plot(result[1:5, ], uncertainty = "cv"), "patchwork")
  expect_false(inherits(plot(result, max.plot = 2), "ggplot"))
  expect_false(inherits(plot(result["upper"]), "ggplot"))
  expect_s3_class(plot(sf::st_drop_geometry(result)), "ggplot")
  # As earlier releases saved it.
  expect_equal(mapped(without_map_class(result), 1), result$estimate)
})

test_that("results still stack, and still reach S4 methods", {
  skip_if_not_installed("dplyr")
  expect_identical(sf::st_geometry(dplyr::bind_rows(result, result))[31:60], sf::st_geometry(nc))
  where <- list2env(list(.packageName = "kinds"))
  suppressMessages(methods::setGeneric("kind", function(x) standardGeneric("kind"), where = where))
  methods::setMethod("kind", "sf", function(x) "map", where = where)
  methods::setMethod("kind", "data.frame", function(x) "table", where = where)
  expect_identical(where$kind(result), "map")
  expect_identical(where$kind(pb_test(boot, contrast = "pairwise")), "table")
})

test_that("invalid polygons and empty ones stop neither the numbers nor the map", {
  nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)[1:20, ]
  bow_tie <- cbind(c(-82, -81, -81, -82, -82), c(36, 37, 36, 37, 36))
  sf::st_geometry(nc)[[1]] <- sf::st_multipolygon(list(list(bow_tie)))
  run <- function(...) mspe_interval(SID74 ~ offset(log(BIR74)), nc, family = poisson, ...)
  expect_false(any(sf::st_is_empty(run(by = rep(1:4, 5), pop_size = BIR74))))
  sf::st_geometry(nc)[1:2] <- sf::st_sfc(sf::st_multipolygon(), sf::st_multipolygon())
  expect_silent(ggplot2::autoplot(quietly(run())))
})
