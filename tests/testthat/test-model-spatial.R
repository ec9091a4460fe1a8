areas <- transform(made_areas(), id = 1:20)
W <- line_neighbours(20)
fit_with <- function(W, data = areas) {
  suppressMessages(pb_interval(y ~ x + sar(1 | id, W), data, D = v, B = 40, seed = 1))
}

test_that("neighbours are matched by name, in any form and order", {
  expected <- fit_with(W)
  expect_identical(fit_with(W[20:1, c(2:20, 1)]), expected)
  expect_identical(fit_with(Matrix::Matrix(W, sparse = TRUE)), expected)
  expect_identical(fit_with(unname(W)), expected)
  skip_if_not_installed("spdep")
  listw <- suppressWarnings(spdep::mat2listw(W[20:1, 20:1]))
  expect_identical(fit_with(listw), expected)
  expect_identical(fit_with(listw$neighbours), expected)
})

test_that("areas that only W has are unsampled", {
  holed <- areas
  holed$y[7] <- NA
  listed <- pb_interval(
    y ~ x + sar(1 | id, W),
    areas[-7, ],
    D = v,
    newdata = areas,
    B = 40,
    seed = 1
  )
  expect_equal(listed, fit_with(W, holed))
})

test_that("weights that are not standardised only rescale rho", {
  binary <- 1 * (W > 0)
  variances <- function(W) pb_variances(pb_fit(y ~ x + sar(1 | id, W), areas, D = v))
  expect_equal(variances(binary) * c(1, 5), variances(binary / 5), tolerance = 1e-5)
})

test_that("names that do not match are listed", {
  expect_refusal(
    fit_with(W, transform(areas, id = id + 2)),
    "codes",
    "\"21\", \"22\".*only `W` has: \"1\", \"2\""
  )
  expect_refusal(fit_with(W, transform(areas, id = sprintf("%02d", id))), "codes", "leading zeros")
  expect_refusal(fit_with(W[-1, ]), "argument", "square")
  expect_refusal(fit_with(W * NA), "data", "finite")
})

test_that("a table's default or respelt column names are no obstacle", {
  expected <- fit_with(W)$estimate
  coded <- transform(areas, id = id + 37000)
  spaced <- transform(areas, id = sprintf("area %02d", id))
  for (data in list(areas, coded, spaced)) {
    named <- `dimnames<-`(W, list(data$id, data$id))[, 20:1]
    expect_equal(fit_with(data.frame(named), data)$estimate, expected, tolerance = 1e-6)
    unnamed_rows <- data.frame(named[20:1, ], row.names = NULL)
    expect_equal(fit_with(unnamed_rows, data)$estimate, expected, tolerance = 1e-6)
  }
  expect_equal(fit_with(as.data.frame(unname(W)))$estimate, expected, tolerance = 1e-6)
  expect_equal(fit_with(data.frame(unname(W)))$estimate, expected, tolerance = 1e-6)
})

test_that("neighbours that spdep named after a sorted map's rows are not taken for areas", {
  skip_if_not_installed("spdep")
  map <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
  map <- transform(map[order(map$NAME), ], id = 1:100, y = SID74 / BIR74 * 1000)
  neighbours <- spdep::poly2nb(map)
  run <- function(formula, data = map) unname(fitted(pb_fit(formula, data, D = 1)))
  plain <- unname(spdep::nb2mat(neighbours))
  expected <- run(y ~ sar(1 | id, plain))
  expect_equal(run(y ~ sar(1 | id, neighbours)), expected)
  expect_equal(run(y ~ sar(1 | NAME, neighbours)), expected, tolerance = 1e-6)
  apart <- data.frame(id = map$id, NAME = map$NAME, y = map$y)
  expect_one_warning(run(y ~ sar(1 | id, neighbours), apart), "row numbers.*region.id")
  expect_refusal(
    run(y ~ sar(1 | NAME, neighbours), apart),
    "codes",
    "attr\\(neighbours, \"region.id\"\\) <- as.character\\(map\\$NAME\\)"
  )
})
