areas <- transform(made_areas(), id = 1:20)
W <- line_neighbours(20)
fit_with <- function(W, data = areas) {
  pb_interval(y ~ x + sar(1 | id, W), data, D = v, B = 40, seed = 1)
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
