skip_if_not_installed("ggplot2")

test_that("each check has its p-value, or else its verdict in words", {
  checks <- pb_diagnose(pb_fit(y ~ x, made_areas(), D = v), B = 39, seed = 1)
  checks[1, c("check", "p.value", "verdict", "effect")] <- list(
    "new",
    NA,
    "Doubtful: it is.",
    "many areas"
  )
  has_p <- !is.na(checks$p.value)
  expect_equal(sort(10^layer_of(checks, "Point")$x), sort(checks$p.value))
  words <- layer_of(checks, "Text")
  expect_setequal(words$label, c("Doubtful", "Does not apply"))
  expect_equal(nrow(words), sum(!has_p))
  expect_identical(words$colour[words$label == "Doubtful"], plot_colours[2])
  withr::local_pdf(NULL)
  for (rows in list(TRUE, has_p, !has_p)) {
    expect_s3_class(expect_silent(plot(checks[rows, ])), "ggplot")
  }
})
