# Times whole calls beside their peers, as ratios within this run. Run by `make bench`.
# An argument keeps only the cases whose names match it. A case whose data or peer is missing is
# skipped: the data are read from PBSAE_REFERENCE_DIR, and sae is not among Debian's packages.

source("bench/cases.R")
wanted <- function(name, ...) {
  if (!grepl(c(commandArgs(TRUE), "")[1], name)) {
    return(FALSE)
  }
  ready <- all(vapply(list(...), function(need) !is.null(need) && !isFALSE(need), TRUE))
  if (!ready) {
    print_row(name, "skipped")
  }
  ready
}

milk <- reference_data("milk")
counties <- reference_data("counties")
on_milk <- function(B = 1000, threads = 1, ...) {
  pb_interval(yi ~ factor(MajorArea), milk, D = SD^2, B = B, seed = 1, threads = threads, ...)
}
on_counties <- function(B = 1000, threads = 1, D = (poverty_moe / 1.645)^2, ...) {
  pb_interval(
    poverty ~ no_diploma + over_65 + single_parent + no_vehicle + mobile_homes,
    counties,
    D = {{ D }},
    B = B,
    seed = 1,
    threads = threads,
    ...
  ) |>
    suppressMessages()
}
table_one <- function(threads) {
  design <- data.frame(D = rep(c(4, 0.6, 0.5, 0.4, 0.1), each = 3))
  intervals <- c("cox:pr", "mspe:fh", "mspe:pr", "equal_tailed:fh", "shortest:fh")
  pb_coverage(
    ~1,
    design,
    D = D,
    truth = c(A = 1),
    intervals = intervals,
    floor = 0.1,
    quantiles = "empirical",
    runs = 10000,
    seed = 1,
    threads = threads
  )
}

source("bench/whole-calls.R")
# These must not overwrite the variables of the `long_calls`, which run later.
source("bench/shrunk.R", local = new.env())
source("bench/per-replicate.R", local = new.env())

print_header("case", "one thread", "two threads", "speed-up")
if (wanted("threads, Fay-Herriot", counties)) {
  long_calls[["counties, B = 1,000"]] <- function(threads) on_counties(1000, threads)
  long_calls[["counties, B = 50,000"]] <- function(threads) on_counties(50000, threads)
  long_calls[["Table 1"]] <- table_one
}
for (name in if (wanted("threads")) names(long_calls)) {
  time <- seconds(function() long_calls[[name]](1), function() long_calls[[name]](2))
  print_row(name, duration(time[1]), duration(time[2]), figure(time[1] / time[2]))
}

print_header("`mc_se` of 0.1% of the half-width, on milk", "B", "time")
for (quantiles in if (wanted("precision", milk)) c("smooth", "empirical")) {
  run <- function() on_milk("auto", quantiles = quantiles, mc_tolerance = 0.001, B_max = 1e7)
  print_row(quantiles, figure(attr(run(), "B")), duration(seconds(run)))
}
