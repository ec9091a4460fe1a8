areas <- made_areas()
sorted <- areas[order(areas$x), ]

test_that("weights that carry the rows' own names are taken in order", {
  for (data in list(sorted, sorted[-(2:4), ], transform(sorted, id = 1:20))) {
    weights <- proportions(model.matrix(~ 0 + region, data), 2)
    expected <- drop(fitted(pb_fit(y ~ x, data, D = v)) %*% weights)
    for (area in list(NULL, "id")) {
      boot <- pb_boot(y ~ x, data, D = v, area = !!area, B = 40, seed = 1)
      expect_equal(pb_interval(boot, contrast = weights)$estimate, unname(expected))
      null <- fitted(lm(y ~ x, data))
      expect_equal(pb_test(boot, null = null)$null, unname(null))
    }
  }
})

test_that("names that could be row numbers or areas get a warning", {
  numbered <- transform(areas, id = 20:1)
  first <- stats::setNames(c(1, numeric(19)), 1:20)
  run <- function(...) mspe_interval(y ~ x, numbered, area = id, ...)
  expect_one_warning(result <- run(D = v, contrast = first), "taken as areas")
  expect_equal(result$direct, numbered$y[20])
  expect_one_warning(result <- run(D = stats::setNames(v, 1:20)), "taken as row numbers")
  expect_equal(result, run(D = v))
})

test_that("vectors and matrices that are named by area are matched by it", {
  named <- stats::setNames(areas$v, areas$id)
  V <- sqrt(outer(named, named)) * 0.4^abs(outer(1:20, 1:20, "-"))
  for (area in list(NULL, "id")) {
    run <- function(D, ...) mspe_interval(y ~ x, areas, D = !!D, area = !!area, ...)
    expect_equal(run(rev(named)), run(unname(named)))
    expect_equal(run(V[20:1, c(2:20, 1)]), run(unname(V)))
    sizes <- tapply(areas$size, areas$id, sum)[20:1]
    expect_equal(run(named, by = 1, pop_size = sizes), run(named, by = 1, pop_size = size))
  }
  names(named)[3] <- "elsewhere"
  expect_refusal(pb_fit(y ~ x, areas, D = rev(named), area = id), "codes", "elsewhere.*01003")
  y <- stats::setNames(areas$y, areas$id)
  from_matrices <- function(R) fitted(pb_fit(pb_model(y, cbind(1, areas$x), R = R)))
  expect_equal(from_matrices(V[20:1, 20:1]), from_matrices(unname(V)))
})

test_that("several columns can name the areas, in every table", {
  cells <- transform(areas, k = seq_len(20) %/% 3)
  cells$k[3 * 1:6] <- cells$k[3 * 1:6] - 1
  run <- function(...) mspe_interval(y ~ x, D = v, area = c(region, k), ...)
  expected <- mspe_interval(y ~ x, cells, D = v)$estimate
  expect_named(run(cells)[1:3], c("region", "k", "direct"))
  expect_equal(run(cells, newdata = cells[20:1, ])$estimate, rev(expected))
  joined <- run(cells[c("region", "k", "y", "v")], covariates = cells[20:1, c("k", "region", "x")])
  expect_equal(joined$estimate, expected)
  expect_equal(run(cells, contrast = c("south:0" = 1))$estimate, expected[2])
})
