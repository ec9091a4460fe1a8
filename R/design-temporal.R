# Time for ar1() terms. A `clock` turns times into whole `steps`; a correlation is for one step.

bind_series <- function(term, places) {
  name <- code_text(term$time)
  time <- term$keys[[name]]
  term$clock <- list(
    levels = if (is.factor(time) && anyNA(time_numbers(levels(time)))) levels(time)
  )
  numbers <- read_times(time, term$clock, name, places)
  term$clock[c("origin", "step")] <- list(min(numbers), common_step(numbers, name))
  extend_series(term, term$keys, match(seq_along(term$labels), term$index), places)
}

# Gives the levels that first appear in these `rows` of `keys` their series and steps.
extend_series <- function(term, keys, rows, places) {
  name <- code_text(term$time)
  steps <- (read_times(keys[[name]], term$clock, name, places) - term$clock$origin) /
    term$clock$step
  problem <- paste("is not a whole number of steps of", term$clock$step, "from", term$clock$origin)
  refuse_rows(abs(steps - round(steps)) > 1e-4 | abs(steps) > 1e9, places, backtick(name), problem)
  term$series <- c(term$series, row_keys(keys[names(keys) != name])[rows])
  term$steps <- c(term$steps, round(steps[rows]))
  if (anyDuplicated(paste(term$series, term$steps))) {
    stop_pbsae("codes", "{.var {name}} spells the same time in more than one way.")
  }
  term
}

time_numbers <- function(text) {
  suppressWarnings(as.numeric(ascii(text)))
}

# A factor whose levels are not numbers counts its levels; new data may add levels at the end.
read_times <- function(time, clock, name, places) {
  if (!is.null(clock$levels)) {
    extended <- identical(utils::head(levels(time), length(clock$levels)), clock$levels)
    numbers <- match(as.character(time), if (extended) levels(time) else clock$levels)
  } else {
    numbers <- if (is.factor(time) || is.character(time)) time_numbers(time) else as.numeric(time)
  }
  hint <- "Times are numbers, dates, or a factor whose levels are all the periods in order."
  refuse_rows(!is.finite(numbers), places, backtick(name), "is not a known time", hint)
  numbers
}

# The longest step that divides every gap.
common_step <- function(numbers, name) {
  gaps <- unique(diff(sort(unique(numbers))))
  if (length(gaps) == 0) {
    stop_pbsae(
      "unidentifiable",
      "{.var {name}} has a single value, so no correlation over time can be estimated."
    )
  }
  for (step in min(gaps) / 1:400) {
    if (all(abs(gaps / step - round(gaps / step)) < 1e-6)) {
      return(step)
    }
  }
  stop_pbsae(
    "data",
    "The times in {.var {name}} are not multiples of a common step. Round them to one."
  )
}

series_links <- function(series, steps, unit_innovation) {
  sorted <- order(series, steps, method = "radix")
  earlier <- sorted[-length(sorted)]
  later <- sorted[-1]
  linked <- series[earlier] == series[later]
  list(
    structure = "ar1",
    earlier = earlier[linked],
    later = later[linked],
    gap = (steps[later] - steps[earlier])[linked],
    unit_innovation = unit_innovation
  )
}

check_repeated <- function(term, observed) {
  if (!anyDuplicated(term$series[unique(term$index[observed])])) {
    stop_pbsae(
      "unidentifiable",
      "No group in {.code {term$label}} was sampled at two times, so its correlation cannot \\
      be estimated."
    )
  }
}
