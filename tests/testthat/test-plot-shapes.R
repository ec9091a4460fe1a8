# Results on other people's shapes, with several identifiers, and after they have been joined.

for (package in c("ggplot2", "sf", "patchwork", "dplyr", "tidyr")) {
  skip_if_not_installed(package)
}
grid <- sf::st_make_grid(sf::st_as_sfc("POLYGON ((0 0, 4 0, 4 3, 0 3, 0 0))"), 1)
shapes <- sf::st_sf(area = LETTERS[1:12], geometry = grid)
cells <- expand.grid(area = shapes$area, sex = c("f", "m"), age = c("young", "old"))
cells <- cbind(cells, made_areas(48)[c("x", "y", "v")])
on_cells <- function(cells, area) mspe_interval(y ~ x, cells, D = v, area = !!area)
result <- on_cells(cells[12:1, ], "area")
panels <- function(plot) ggplot2::ggplot_build(plot)$layout$layout
expect_mapped <- function(plot, result) {
  drawn <- plot[[1]]$data
  expect_equal(drawn$value, result$estimate)
  expect_equal(sf::st_coordinates(drawn), sf::st_coordinates(grid[match(result$area, LETTERS)]))
}

test_that("any result is matched to shapes by its identifiers", {
  expect_mapped(ggplot2::autoplot(result, map = shapes), result)
  renamed <- sf::st_sf(name = shapes$area, other = 1:12, geometry = grid)
  expect_mapped(ggplot2::autoplot(result, map = renamed), result)
  ranks <- pb_rank(y ~ x, cells[1:12, ], D = v, area = area, B = 100, seed = 1)
  expect_equal(ggplot2::autoplot(ranks, map = shapes)[[1]]$data$value, ranks$rank)
  expect_one_warning(
    ggplot2::ggplot_build(ggplot2::autoplot(result, map = shapes[-2, ])[[1]]),
    "shape for \"B\""
  )
  expect_refusal(ggplot2::autoplot(result, map = renamed["other"]), "argument", "no column `area`")
  expect_refusal(ggplot2::autoplot(result, map = TRUE), "argument", "map = shapes")
  expect_refusal(ggplot2::autoplot(result, map = cells), "argument", "an sf table")
})

test_that("a result stays plottable when it is joined, stacked or cleaned", {
  extra <- data.frame(area = shapes$area, z = 1)
  mapped <- on_cells(merge(shapes, cells[1:12, ]), "area")
  for (own in list(result, mapped)) {
    changed <- list(
      merge(own, extra),
      dplyr::left_join(own, extra, "area"),
      dplyr::bind_rows(dplyr::filter(own, area == "A"), dplyr::filter(own, area != "A")),
      tidyr::drop_na(own, -mc_se)
    )
    for (table in changed) {
      expect_equal(nrow(table), 12)
      expect_mapped(ggplot2::autoplot(table, map = shapes), table)
      expect_identical(inherits(ggplot2::autoplot(table), "patchwork"), inherits(own, "sf"))
    }
  }
  for (table in list(
    merge(result, shapes),
    merge(shapes, result),
    dplyr::left_join(shapes, result, "area")
  )) {
    expect_mapped(ggplot2::autoplot(table), table)
  }
  expect_refusal(ggplot2::autoplot(pb_table(mapped)), "argument", "`map`")
  expect_error(ggplot2::autoplot(shapes), "not supported")
})

test_that("several identifiers give panels, in maps and in charts", {
  crossed <- on_cells(cells, c("area", "sex", "age"))
  names <- c("f, young", "f, old", "m, young", "m, old")
  expect_identical(levels(panels(ggplot2::autoplot(crossed, map = shapes)[[1]])$series), names)
  chart <- ggplot2::autoplot(crossed)
  expect_identical(levels(panels(chart)$indicator), names)
  expect_setequal(chart$data$label, shapes$area)
})

test_that("years give each area a line with a band", {
  cells$year <- rep(c(2012, 2008, 2020, 2016), each = 12)
  years <- on_cells(cells, c("area", "year"))
  expect_equal(nrow(panels(ggplot2::autoplot(years))), 12)
  band <- ggplot2::layer_data(ggplot2::autoplot(years, labels = "C"))
  own <- years[years$area == "C", ][c(2, 1, 4, 3), ]
  expect_equal(
    as.list(band[c("x", "ymin", "ymax")]),
    list(x = own$year, ymin = own$lower, ymax = own$upper)
  )
})

test_that("94 areas are named, and one huge CV leaves the others their colours", {
  many <- mspe_interval(y ~ x, made_areas(94), D = v, area = id)
  axis <- ggplot2::layer_scales(ggplot2::autoplot(many))$y
  expect_setequal(axis$labels, many$id)
  colours <- function(result) {
    ggplot2::layer_data(ggplot2::autoplot(result, map = shapes, uncertainty = "cv")[[2]])$fill
  }
  result$estimate[1] <- result$se[1] / 50
  expect_gt(length(unique(colours(result))), 9)
})

test_that("a group's shape is the union of its rows' shapes, however often they repeat", {
  rows <- transform(merge(shapes, cells), half = area > "F")
  halves <- mspe_interval(y ~ x, rows, D = v, by = half)
  expect_equal(sf::st_area(halves), c(6, 6))
  expect_true(all(sf::st_is(halves, "POLYGON")))
  expect_equal(sf::st_geometry(mspe_interval(y ~ x, rows, D = v, by = area)), grid)
})

two_years <- transform(cells[1:24, ], year = rep(c(2010, 2020), each = 12))

test_that("a map's column that only shares an identifier's name does not hide its areas", {
  years <- on_cells(two_years, c("area", "year"))
  maps <- list(
    transform(shapes, year = 2024),
    transform(shapes, year = 2020),
    transform(shapes, year = 2009:2020),
    transform(shapes, name = area, area = 1.5, year = 2020)
  )
  for (map in maps) {
    expect_mapped(expect_silent(ggplot2::autoplot(years, map = map)), years)
  }
  moved <- sf::st_sf(area = shapes$area, year = two_years$year, geometry = c(grid, grid + 10))
  expect_equal(sf::st_geometry(ggplot2::autoplot(years, map = moved)[[1]]$data), moved$geometry)
  by_sex <- on_cells(two_years, c("area", "sex"))
  expect_mapped(ggplot2::autoplot(by_sex, map = transform(shapes, sex = 0.49)), by_sex)
  expect_one_warning(ggplot2::autoplot(by_sex, map = transform(shapes, sex = "f")), "no shape")
})

test_that("an area's name labels it in each panel of a map", {
  years <- on_cells(two_years, c("area", "year"))
  named <- function(result, labels) {
    layer_of(ggplot2::autoplot(result, map = shapes, labels = labels)[[1]], "Label")$label
  }
  expect_identical(named(years, "C"), c("C", "C"))
  expect_identical(named(years, "C:2020"), "C")
  expect_identical(named(years[1:12, ], "C"), "C:2010")
  expect_refusal(named(years, "Z"), "argument", "unknown areas")
})

test_that("a map of changes is white at zero, whatever their range", {
  changes <- mspe_interval(
    y ~ x,
    two_years,
    D = v,
    area = c(area, year),
    contrast = sequential ~ year
  )
  changes$estimate <- c(-1, 0, 1:10)
  fills <- grDevices::col2rgb(layer_of(ggplot2::autoplot(changes, map = shapes)[[1]], "Sf")$fill)
  expect_equal(unname(sign(fills["blue", ] - fills["red", ])), sign(changes$estimate))
  expect_gt(min(fills[, 2]), 240)
})

test_that("a colour bar's labels have room, however long its numbers are", {
  ranges <- list(c(0, 1), c(1.2e6, 9.7e6), c(1e-6, 8e-6), c(-43000, 43000), c(1000100, 1000900))
  for (limits in ranges) {
    breaks <- legend_breaks(limits)
    labels <- legend_numbers(breaks)
    expect_gt(length(breaks), 1)
    expect_equal(as.numeric(gsub(",", "", labels)), breaks)
    withr::local_pdf(NULL, pointsize = 9)
    inches <- min(diff(breaks)) / diff(limits) * bar_lines / 5
    expect_lt(max(graphics::strwidth(labels, "inches")), inches)
  }
})

test_that("another package's autoplot() for sf tables keeps working, whichever loads first", {
  skip_if_not_installed("callr")
  drawn <- function(is_first, own, joined, shapes) {
    register <- function(...) {
      registerS3method("autoplot", "sf", function(...) "theirs", envir = asNamespace("ggplot2"))
    }
    if (is_first) {
      setHook(packageEvent("ggplot2", "onLoad"), register)
    }
    loadNamespace("pbsae")
    loadNamespace("sf")
    if (!is_first) {
      register()
    }
    lapply(list(shapes, own, joined), function(table) class(ggplot2::autoplot(table))[1])
  }
  tables <- list(on_cells(merge(shapes, cells[1:12, ]), "area"), merge(shapes, result), shapes)
  expect_identical(callr::r(drawn, c(TRUE, tables)), list("character", "patchwork", "patchwork"))
  expect_identical(callr::r(drawn, c(FALSE, tables))[1:2], list("character", "patchwork"))
})
