# What crosses between R and the engine in a census call.

made <- made_census()

# The tasks that `code` runs, with the names of all the fields that each was `sent` and `got`.
# Of the former, some are at the `top`, where no covariate's name can be, and some in its `records`.
traffic <- function(code) {
  fields <- function(x) {
    if (is.list(x)) c(names(Filter(Negate(is.null), x)), unlist(lapply(unname(x), fields)))
  }
  tasks <- list()
  real <- run_task
  spy <- function(engine, task, arguments, ...) {
    value <- real(engine, task, arguments, ...)
    own <- list(sent = fields(arguments), got = fields(value))
    own[c("top", "records")] <- list(names(arguments), names(arguments$records))
    tasks <<- c(tasks, stats::setNames(list(own), task))
    value
  }
  utils::assignInNamespace("run_task", spy, "pbsae")
  withr::defer(utils::assignInNamespace("run_task", real, "pbsae"))
  suppressMessages(suppressWarnings(code))
  tasks
}

carriers <- function(tasks, fields, way = "sent") {
  names(Filter(function(task) any(fields %in% task[[way]]), tasks))
}

expect_sent_once <- function(tasks) {
  expect_identical(carriers(tasks, c("x", "z"), "top"), "design")
  expect_identical(carriers(tasks, "units"), "load_census")
  expect_length(carriers(tasks, c("kept", "direct_variances", "evidence")), 0)
  expect_length(carriers(tasks, c("estimates", "direct_variances", "evidence"), "got"), 0)
}

expect_held <- function(tasks) {
  expect_sent_once(tasks)
  expect_length(carriers(tasks, "indicators", "got"), 0)
  expect_length(carriers(tasks, c("parameters", "indicators"), "records"), 0)
}

poverty <- function(...) {
  traffic(on_census(made, indicator = c("mean", "headcount"), ...))
}

test_that("intervals send the design and the census once, and no estimates or records", {
  expect_held(poverty())
  expect_held(poverty(transform = "log"))
  expect_held(poverty(transform = "none"))
  expect_held(poverty(data = made$linked, newdata = NULL))
  expect_held(poverty(verb = mspe_interval))
  expect_held(poverty(verb = pb_compare, intervals = c("equal_tailed", "mspe:reml", "direct:ml")))
})

test_that("a contrast's levels and a benchmark's check send only their sums", {
  expect_held(poverty(contrast = "pairwise"))
  expect_held(traffic(on_census(made, indicator = "headcount", benchmark = 0.3)))
})

test_that("a survey design's direct variances go one way", {
  skip_if_not_installed("survey")
  made <- made_clusters()
  tasks <- traffic(on_census(made, data = as_design(made$survey), indicator = "headcount"))
  expect_held(tasks)
  expect_identical(carriers(tasks, "designed"), "estimates")
})

test_that("a pb_boot gets its estimates and records, and sends neither back", {
  tasks <- traffic(boot <- on_census(made, indicator = "headcount", verb = pb_boot))
  expect_sent_once(tasks)
  expect_identical(carriers(tasks, "indicators", "got"), "refit")
  expect_length(carriers(tasks, "records"), 0)
  expect_null(boot$targets$census$held)
  expect_named(
    boot$targets$census$kept,
    c("estimates", "variances", "direct", "direct_variances", "evidence")
  )
})

test_that("a function's estimates go one way, and R fills in its records", {
  tasks <- traffic(on_census(made, indicator = list("mean", top = function(y) mean(y > 30))))
  expect_sent_once(tasks)
  expect_identical(carriers(tasks, "functions"), "estimates")
  expect_identical(carriers(tasks, "indicators", "records"), "intervals")
})

test_that("the fit of a boot whose census was its data does not take its sample for the census", {
  made <- made_census()
  linked <- function(model, ..., verb = pb_interval) {
    verb(model, ..., by = area, indicator = "headcount", threshold = 14)
  }
  boot <- quietly(linked(y ~ x + (1 | area), made$linked, pop_size = 1, B = 40, verb = pb_boot))
  expect_refusal(linked(boot$fit, pop_size = 1), "argument", "whole census as `data`")
  expect_match(warnings_of(linked(boot, newdata = made$census)), "as unsampled", all = FALSE)
})
