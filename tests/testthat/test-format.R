# fixtures/format-1.rds was written by data-raw/format-fixture.R, and must never be written again.

test_that("objects of format 1 open in a new R process and give their stored results", {
  skip_if_not_installed("callr")
  path <- normalizePath(test_path("fixtures", "format-1.rds"))
  reopened <- callr::r(args = list(path), function(path) {
    library(pbsae)
    lapply(readRDS(path), function(case) {
      utils::capture.output(summary(case$fit), case$boot)
      list(
        analytic = mspe_interval(case$fit),
        bootstrap = pb_interval(case$boot, simultaneous = TRUE),
        tidied = tidy(case$boot)
      )
    })
  })
  expect_equal(reopened, lapply(readRDS(path), `[[`, "results"), tolerance = 1e-6)
})

test_that("an object of a later format is refused", {
  fit <- pb_fit(y ~ x, made_areas(), D = v)
  fit$format <- 2L
  expect_refusal(pb_interval(fit), "format", "update pbsae")
})
