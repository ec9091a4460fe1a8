areas <- made_areas()

test_that("summary() gives the gain of the Fay-Herriot formulas", {
  areas$y[20] <- NA
  fit <- pb_fit(y ~ x, areas, D = v, area = id)
  A <- pb_variances(fit)[["A"]]
  D <- areas$v[-20]
  result <- mspe_interval(fit, type = "cox")
  gain <- summary(result, cv_limits = c(0.05, 0.08))$gain
  expect_equal(gain$gain, median((A + D) / A))
  expect_equal(gain$se, median(sqrt(A * D / (A + D))))
  expect_equal(gain$direct_cv, median(sqrt(D) / areas$y[-20]))
  expect_identical(unlist(gain[1:3]), c(targets = 20L, compared = 19L, smaller = 19L))
  flags <- table(pb_table(result, c(0.05, 0.08))$flag)
  expect_equal(unlist(gain[c("publish", "caution", "suppress")]), c(flags), ignore_attr = TRUE)
  expect_output(print(summary(result)), "19 of 20")
  expect_output(print(summary(result[20, ])), "No target has a direct")
})

test_that("responses and kinds of interval each have a row", {
  both <- mspe_interval(c(y, twice = 2 * y) ~ x, areas, D = list(y = v, twice = 4 * v))
  gain <- summary(both)$gain
  expect_identical(gain$response, c("y", "twice"))
  expect_equal(gain$gain[2], gain$gain[1], tolerance = 1e-6)
  expect_identical(summary(both[both$response == "y", ])$formula, "y ~ x")
  compared <- summary(pb_compare(y ~ x, areas, D = v, B = 50, seed = 1))
  expect_equal(compared$gain$gain[compared$gain$type == "direct"], 1)
  expect_output(print(compared), "equal_tailed")
  differences <- mspe_interval(y ~ x, areas[1:6, ], D = v, contrast = "pairwise")
  expect_identical(summary(differences)$gain$cv, NA_real_)
})

test_that("some of a result's columns get the summary of any table", {
  result <- mspe_interval(y ~ x, areas, D = v)
  expect_identical(summary(result["se"]), summary(data.frame(se = result$se)))
})

test_that("constant columns are printed in the header, and stay in the table", {
  result <- mspe_interval(y ~ x, areas, D = v, area = id)
  lines <- capture.output(shown <- print(result, n = 2))
  expect_identical(shown, result)
  expect_says(toString(lines), c("level=0.95", "type=\"mspe\"", "doubt=\"none\"", "18 more rows"))
  heading <- function(x) {
    lines <- capture.output(print(x, width = 200))
    strsplit(trimws(lines[!startsWith(lines, "#")][1]), " +")[[1]]
  }
  first <- c("id", "direct", "estimate", "se", "lower", "upper")
  expect_identical(heading(result), c(first, "direct_se"))
  stacked <- rbind(result, mspe_interval(y ~ x, areas, D = v, area = id, level = 0.9))
  stacked$doubt[3] <- "outlier"
  expect_identical(heading(stacked), c(first, "doubt", "level", "direct_se"))
  expect_identical(heading(result[c("type", "level")]), c("type", "level"))
  tests <- pb_test(y ~ x, areas, D = v, area = id, null = 10, B = 200, seed = 1)
  expect_identical(heading(tests), c(first[1:3], "statistic", "p.value"))
})

test_that("no gain is claimed for targets that the direct estimates do not measure", {
  for (target in c("fixed", "observation")) {
    result <- pb_interval(y ~ x, made_areas(), D = v, target = target, B = 20, seed = 1)
    expect_identical(summary(result)$gain$gain, NA_real_)
    expect_output(print(summary(result)), "not these\\s+targets")
    expect_says(gain_section(pb_table(result), shown_origins(result)), "no gain", "times")
  }
})

test_that("the gain of a rare rate says how many areas it leaves out", {
  withr::local_seed(1)
  areas <- data.frame(n = 20, k = rbinom(40, 20, 0.03))
  notes <- function(areas) {
    result <- quietly(mspe_interval(cbind(k, n - k) ~ 1, areas, family = binomial))
    toString(attr(summary(result), "notes"))
  }
  expect_match(notes(areas), paste("leaves out", sum(areas$k == 0), "rows"))
  expect_identical(notes(transform(areas, k = k + 1)), "")
})
