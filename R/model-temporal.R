# Time for ar1() terms. A `clock` turns times into whole `steps`; a correlation is for one step.
# It counts a factor's `levels`, or plain numbers, or dates in the `unit` that they are spaced by.

# Dates read from a file are often still text.
as_time <- function(time) {
  is_iso <- is.character(time) && all(matches("^[0-9]{4}-[0-9]{2}-[0-9]{2}$", time))
  if (is_iso) as.Date(time, "%Y-%m-%d") else time
}

is_date <- function(time) {
  inherits(time, c("Date", "POSIXt"))
}

new_clock <- function(time) {
  if (!is_date(time)) {
    return(list(levels = if (is.factor(time) && anyNA(time_numbers(levels(time)))) levels(time)))
  }
  zone <- if (inherits(time, "Date")) "UTC" else c(attr(time, "tzone"), "")[1]
  dates <- calendar(unique(time), zone)
  if (!isTRUE(all(dates$second == dates$second[1]))) {
    return(list(unit = "second"))
  }
  clock <- list(unit = "month", zone = zone, second = dates$second[1], day = max(dates$day))
  clock$at_month_end <- all(dates$day == dates$month_length)
  if (!all(is_on_day(dates, clock))) {
    clock$unit <- "day"
  }
  clock
}

calendar <- function(time, zone) {
  parts <- if (inherits(time, "Date")) as.POSIXlt(time) else as.POSIXlt(time, tz = zone)
  days <- as.numeric(as.Date(parts))
  later <- days - parts$mday + 32
  list(
    days = days,
    months = 12 * parts$year + parts$mon,
    day = parts$mday,
    month_length = 32 - as.POSIXlt(.Date(later))$mday,
    second = 3600 * parts$hour + 60 * parts$min + parts$sec
  )
}

# A short month's last day stands for the days that it lacks.
is_on_day <- function(dates, clock) {
  dates$day == pmin(clock$day, dates$month_length) |
    (clock$at_month_end & dates$day == dates$month_length)
}

time_numbers <- function(text) {
  suppressWarnings(as.numeric(ascii(text)))
}

# A factor whose levels are not numbers counts its levels; new data may add levels at the end.
read_times <- function(time, clock, name, places) {
  if (!is.null(clock$levels)) {
    extended <- identical(utils::head(levels(time), length(clock$levels)), clock$levels)
    numbers <- match(as.character(time), if (extended) levels(time) else clock$levels)
  } else if (is_date(time) != !is.null(clock$unit)) {
    stop_pbsae("data", "{.var {name}} must hold dates in both tables, or in neither.")
  } else if (is_date(time)) {
    numbers <- count_dates(time, clock)
  } else {
    numbers <- if (is.factor(time) || is.character(time)) time_numbers(time) else as.numeric(time)
  }
  hint <- "Times are numbers, dates, or a factor whose levels are all the periods in order."
  refuse_rows(!is.finite(numbers), places, backtick(name), "is not a known time", hint)
  numbers
}

# A date between two of the clock's months or days counts as a half.
count_dates <- function(time, clock) {
  if (clock$unit == "second") {
    return(as.numeric(as.POSIXct(time)))
  }
  dates <- calendar(time, clock$zone)
  on_time <- dates$second == clock$second
  if (clock$unit == "day") {
    dates$days + 0.5 * !on_time
  } else {
    dates$months + 0.5 * !(on_time & is_on_day(dates, clock))
  }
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

longer_units <- list(
  month = c(year = 12, quarter = 3, month = 1),
  day = c(week = 7, day = 1),
  second = c(hour = 3600, minute = 60, second = 1)
)

show_step <- function(clock) {
  units <- if (is.null(clock$levels)) longer_units[[clock$unit %||% "none"]] else c(level = 1)
  if (is.null(units)) {
    return(format(clock$step))
  }
  unit <- units[c(which(clock$step %% units == 0), length(units))[1]]
  paste0(format(clock$step / unit), " ", names(unit), if (clock$step != unit) "s")
}

# A series' time variable: its `name`, its `clock`, and its distinct `periods` in order.
describe_series <- function(term) {
  name <- code_text(term$time)
  periods <- as_time(unique(term$keys[[name]]))
  numbers <- read_times(periods, term$clock, name, list())
  list(name = name, clock = term$clock, periods = periods[order(numbers)])
}

time_series <- function(spec) {
  series <- lapply(Filter(function(term) !is.null(term$time), spec$random), describe_series)
  unique(c(series, if (!is.null(spec$sampling$time)) list(spec$sampling$time)))
}

show_series <- function(series) {
  periods <- trimws(format(series$periods))
  if (length(periods) > 5) {
    periods <- c(periods[1:3], "...", periods[length(periods)])
  }
  paste0("Time: ", series$name, ", in steps of ", show_step(series$clock), ": ", toString(periods))
}
