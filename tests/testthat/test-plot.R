skip_if_not_installed("ggplot2")
layers <- function(object, ...) {
  ggplot2::ggplot_build(ggplot2::autoplot(object, ...))$data
}
fit <- pb_fit(y ~ x, made_areas(15), D = v, area = id)

test_that("interval plots show every interval beside the direct estimates", {
  for (m in c(15, 300)) {
    result <- pb_interval(y ~ x, made_areas(m), D = v, B = 40, seed = 1)
    drawn <- layers(result)
    expect_setequal(drawn[[1]][[if (m == 15) "xmax" else "ymax"]], result$upper)
    expect_setequal(drawn[[2]][[if (m == 15) "x" else "y"]], result$direct)
    compared <- layers(pb_compare(y ~ x, made_areas(m), D = v, B = 40, seed = 1))[[1]]
    expect_equal(as.vector(table(compared$colour)), rep(m, 4))
  }
})

test_that("the other plots show their objects' numbers", {
  expect_setequal(layers(fit)[[2]]$y, residuals(fit, "standardised"))
  bars <- layers(pb_boot(fit, seed = 1), area = "01003")[[1]]
  expect_between(sum(bars$y * (bars$xmax - bars$xmin)), 0.985, 1 + 1e-9)
  study <- pb_coverage(fit, runs = 20, B = 40, seed = 1)
  expect_equal(layers(study)[[2]]$y, 100 * study$coverage)
  withr::local_pdf(NULL)
  expect_s3_class(plot(study), "ggplot")
})
