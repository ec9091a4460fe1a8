# Time and peak memory as problems grow, each in a new R process on one thread. Run by `make bench`.

source("bench/cases.R")

measure <- function(case, size) {
  callr::r(args = list(case, size), function(case, size) {
    source("bench/cases.R")
    environment(case) <- globalenv()
    run <- case(size)
    peak <- function() {
      status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status")
      c(as.numeric(gsub("\\D", "", grep("^VmHWM", status, value = TRUE))) / 1000, NA)[1]
    }
    first <- system.time(run())[["elapsed"]]
    megabytes <- peak()
    c(if (first > 10) first else min(first, seconds(run, budget = 2)), megabytes)
  })
}

grow <- function(name, sizes, case) {
  if (!grepl(c(commandArgs(TRUE), "")[1], name)) {
    return(invisible())
  }
  results <- vapply(sizes, measure, numeric(2), case = case)
  ratios <- c("", paste0(figure(results[1, -1] / results[1, -length(sizes)]), "\u00d7"))
  for (at in seq_along(sizes)) {
    print_row(
      if (at == 1) name else "",
      figure(sizes[at]),
      duration(results[1, at]),
      ratios[at],
      paste(figure(results[2, at]), "MB")
    )
  }
}

print_header("what grows", "size", "time", "growth", "peak memory of the R process")
grow("Fay-Herriot areas", 10^(4:6), function(size) {
  areas <- made_areas(size)
  function() pb_interval(y ~ ., areas, D = variance, seed = 1, threads = 1)
})
grow("replicates, 1,000 areas", 10^(3:5), function(size) {
  areas <- made_areas(1000)
  function() pb_interval(y ~ ., areas, D = variance, B = size, seed = 1, threads = 1)
})
grow("covariates, 3,000 areas", c(5, 25, 50), function(size) {
  areas <- made_areas(3000, size)
  function() pb_interval(y ~ ., areas, D = variance, seed = 1, threads = 1)
})
grow("areas, `many()` of 40 and `sized()`", 3 * 10^(2:4), function(size) {
  areas <- made_areas(size, 40)
  areas <- transform(areas, id = seq_len(size), N = 1000 * exp(stats::rnorm(size)) / variance)
  formula <- y ~ many(X1:X40) + sized(1 | id, N)
  function() pb_interval(formula, areas, D = variance, seed = 1, threads = 1)
})
if (installed("survey")) {
  grow("areas of a design, 40 rows in each, B = 200", 2 * 10^(2:4), function(size) {
    made <- made_survey(size, responses = 1)
    function() made$run(1)
  })
}
grow("groups of 20, random intercepts", 10^(3:5), function(size) {
  units <- made_units(size, 20)
  function() pb_interval(y ~ x + (1 | group), units, by = group, seed = 1, threads = 1)
})
grow("rows, in 1,000 groups", 2 * 10^(4:6), function(size) {
  units <- made_units(1000, size / 1000)
  function() pb_interval(y ~ x + (1 | group), units, by = group, seed = 1, threads = 1)
})
grow("groups of 10, random slopes", 10^(2:4), function(size) {
  units <- made_units(size, 10)
  units$y <- units$y + stats::rnorm(size)[units$group] * units$x
  function() pb_interval(y ~ x + (x | group), units, by = group, seed = 1, threads = 1)
})
grow("spatial areas, B = 200", 3 * 10^(2:4), function(size) {
  map <- made_lattice(size)
  function() {
    pb_interval(
      y ~ X1 + sar(1 | id, map$weights),
      map$areas,
      D = variance,
      B = 200,
      seed = 1,
      threads = 1
    )
  }
})
grow("census rows, 2,000 in each area, B = 200", 4 * 10^(4:6), function(size) {
  run <- made_census(size, size / 2000)
  function() run(sorted)
})
grow("census rows, in 200 areas, B = 200", 4 * 10^(4:6), function(size) {
  run <- made_census(size, 200)
  function() run(sorted)
})
grow("units in 40,000 cells, in 200 areas, B = 200", 4 * 10^(5:6), function(size) {
  run <- made_census(4e4, 200, pop_size = size / 4e4)
  function() run(sorted)
})
grow("covariates in `many()`, census of 4 million rows", c(0, 40), function(size) {
  run <- made_census(4e6, 2000, size)
  function() run(additive)
})
grow("replicates, census of 4 million rows", c(100, 1000), function(size) {
  run <- made_census(4e6, 2000)
  function() run(additive, B = size)
})
