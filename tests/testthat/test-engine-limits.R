test_that("oversized requests are refused with their size, the limit and the option", {
  boot <- pb_boot(y ~ x, made_areas(1e5), D = v, B = 8, seed = 1)
  expect_refusal(
    pb_interval(boot, contrast = "pairwise"),
    "too_large",
    "4,999,950,000 pairs.* TB.*8 GB.*pbsae.max_memory"
  )
  expect_refusal(pb_rank(boot), "too_large", "pairs")
  expect_refusal(pb_interval(boot$fit, B = 2e9), "too_large", "replicates")
  expect_refusal(
    pb_fit(y ~ factor(id), made_areas(1000), D = v),
    "too_large",
    "1,000 columns.*pbsae.max_covariates"
  )
  withr::local_options(pbsae.max_memory = 1e6)
  expect_refusal(as.matrix(boot), "too_large", "8 by 100,000 matrix")
  crossed <- withr::with_seed(
    1,
    data.frame(y = rnorm(3000), a = sample(500, 3000, TRUE), b = sample(500, 3000, TRUE))
  )
  withr::local_options(pbsae.max_memory = 4e6)
  expect_refusal(
    pb_fit(y ~ (1 | a) + (1 | b), crossed),
    "too_large",
    "factor of the model's equations"
  )
})

test_that("a tight limit means more passes, and the same result", {
  boot <- pb_boot(y ~ x + (x | g), made_panel(), B = 4000, seed = 1)
  expected <- pb_interval(boot, simultaneous = TRUE)
  withr::local_options(pbsae.max_memory = 2e6)
  expect_identical(pb_interval(boot, simultaneous = TRUE), expected)
})

skip_on_cran()
skip_on_os(c("windows", "mac", "solaris"))

test_that("memory that the system refuses is an error, not an abort", {
  script <- withr::local_tempfile(
    lines = c(
      "library(pbsae)",
      "options(pbsae.max_memory = Inf)",
      "try <- function(code) writeLines(class(tryCatch(code, error = identity))[1])",
      "fit <- pb_fit(api ~ ell, ca_counties, D = variance)",
      "try(pb_interval(fit, B = 1e9))",
      "try(simulate(fit, 1e8))",
      "set.seed(1)",
      "group <- function() sample(2e4, 1e5, TRUE)",
      "crossed <- data.frame(y = rnorm(1e5), a = group(), b = group())",
      "try(pb_fit(y ~ (1 | a) + (1 | b), crossed))",
      "try(pb_interval(fit))"
    )
  )
  command <- paste(
    "ulimit -v 1500000; OPENBLAS_NUM_THREADS=1",
    shQuote(file.path(R.home("bin"), "Rscript")),
    shQuote(script)
  )
  expect_identical(
    system(command, intern = TRUE),
    c(rep("pbsae_error_too_large", 3), "pb_intervals")
  )
})

test_that("a long run shows progress, and an interrupt stops it and leaves R usable", {
  skip_if_not_installed("callr")
  endless <- function() {
    options(cli.progress_show_after = 0, cli.dynamic = FALSE)
    fit <- pbsae::pb_fit(api ~ ell, pbsae::ca_counties, D = "variance")
    stopped <- tryCatch(pbsae::pb_coverage(fit, runs = 1e9), interrupt = function(condition) {
      "interrupted"
    })
    list(stopped, nrow(pbsae::pb_interval(fit)))
  }
  child <- callr::r_bg(endless)
  withr::defer(child$kill())
  shown <- ""
  for (attempt in 1:120) {
    child$poll_io(500)
    shown <- paste(shown, child$read_error())
    if (grepl("Simulating surveys", shown)) break
  }
  expect_match(shown, "Simulating surveys")
  child$interrupt()
  child$wait(30000)
  expect_identical(child$get_result(), list("interrupted", 57L))
})

test_that("every verb refuses what is beyond the limit before any work", {
  counts <- made_counts(400)
  fit <- pb_fit(count_formulas$binomial, counts, family = binomial)
  withr::local_options(pbsae.max_memory = 1e7)
  # Had a seed been drawn, work would have begun.
  withr::local_seed(1)
  state <- .Random.seed
  for (verb in c(pb_boot, pb_interval, pb_compare, pb_coverage, pb_test, pb_rank)) {
    expect_refusal(verb(fit, pop_size = N, benchmark = ~1, B = 1e4), "too_large", "10,000 rep")
  }
  expect_refusal(pb_rank(fit), "too_large", "pairs of 400")
  expect_refusal(pb_test(fit, null = 1:2), "argument", "`null`")
  expect_refusal(pb_diagnose(fit, B = 1e9), "too_large", "surveys")
  expect_identical(.Random.seed, state)
})

test_that("B = \"auto\" reaches its tolerance where limits are read off draws", {
  results <- list(
    expect_silent(on_census(made_census(), indicator = c("headcount", "gini"), B = "auto")),
    expect_silent(pb_interval(y ~ x, made_areas(), D = v, benchmark = ~1, B = "auto", seed = 1))
  )
  for (result in results) {
    expect_between(attr(result, "B"), 500, 20000)
    expect_lte(max(result$mc_se / half_width(result)), drawn_tolerance)
  }
})

test_that("pairs of areas with many units or effects are refused before any work", {
  units <- withr::with_seed(1, data.frame(area = gl(200, 20), g = 1:20, y = rnorm(4000)))
  units$y <- units$y + as.integer(units$area) %% 3 + units$g %% 2
  few <- units[seq(1, 4000, by = 7), ]
  withr::local_options(pbsae.max_memory = 1.5e7)
  for (verb in c(pb_rank, function(...) pb_interval(..., contrast = "pairwise"))) {
    expect_refusal(verb(y ~ (1 | area), units, by = area), "too_large", "19,900 pairs")
    expect_refusal(
      verb(y ~ (1 | area) + (1 | g), few, newdata = units, by = area),
      "too_large",
      "19,900 pairs"
    )
  }
})
