skip_on_cran()
skip_if_not_installed("future")

areas <- made_areas()
panel <- made_panel()
made <- made_census(m = 8, N = 30)
work <- function() {
  list(
    on_census(made, indicator = c("gap", "gini"), B = 61),
    pb_coverage(y ~ x, areas, D = v, runs = 300, B = 40, seed = 1),
    pb_compare(y ~ x, areas, D = v, intervals = c("equal_tailed", "level2"), B = 203, seed = 1),
    pb_boot(y ~ x + (x | g), panel, B = 100, seed = 1)$records,
    pb_boot(y > 5 ~ (1 | g) + (1 | h), panel, family = binomial, B = 100, seed = 1)$records
  )
}
local_plan <- function(..., frame = parent.frame()) {
  old <- future::plan(...)
  withr::defer(future::plan(old), frame)
  withr::local_options(pbsae.future_seconds = 0, .local_envir = frame)
}

test_that("multisession workers give the local result, and leave R's generator alone", {
  expected <- work()
  local_plan(future::multisession, workers = 2)
  withr::local_seed(1)
  before <- .Random.seed
  expect_identical(work(), expected)
  expect_identical(.Random.seed, before)
  expect_equal(future::value(future::future(future::availableCores()))[[1]], 1)
})

test_that("batchtools' local backend gives the local result", {
  skip_if_not_installed("future.batchtools")
  work <- by_effort(usual = function() pb_boot(y ~ x, areas, D = v, seed = 1)$records, long = work)
  expected <- work()
  withr::local_envvar(R_FUTURE_CACHE_PATH = withr::local_tempdir())
  withr::local_options(future.cache.path = Sys.getenv("R_FUTURE_CACHE_PATH"))
  local_plan(future.batchtools::batchtools_local)
  expect_identical(work(), expected)
})

test_that("a worker that dies gives an error, but light work never needed it", {
  skip_on_os("windows")
  cluster <- parallel::makeCluster(1)
  local_plan(future::cluster, workers = cluster)
  withr::defer(try(parallel::stopCluster(cluster), silent = TRUE))
  # The test's own worker ends itself part of the way through.
  parallel::clusterEvalQ(
    cluster,
    system(paste("(sleep 1; kill -9", Sys.getpid(), ")"), wait = FALSE)
  )
  expect_refusal(pb_coverage(y ~ x, areas, D = v, runs = 1e7), "worker", "no result")
  expect_refusal(pb_interval(y ~ x, areas, D = v), "worker", "no result")
  withr::local_options(pbsae.future_seconds = 60)
  expect_equal(nrow(pb_interval(y ~ x, areas, D = v)), 20)
})

test_that("workers stop when the call that they work for ends", {
  local_plan(future::multisession, workers = 2)
  future::value(future::future(pbsae::pb_fit))
  # The time limit ends the call as an interrupt would, once both workers have hours of work.
  setTimeLimit(elapsed = 5, transient = TRUE)
  expect_error(pb_coverage(y ~ x, areas, D = v, runs = 1e9))
  setTimeLimit(elapsed = 60, transient = TRUE)
  withr::defer(setTimeLimit())
  expect_identical(future::value(future::future("free")), "free")
})
