# `ar1(0 + t | area)`: an autoregression in each group, whose levels have a `series` and `steps`.
# `residual` takes the same term. See model-temporal.R.

parse_ar1 <- function(code, env) {
  usage <- "Write ar1(0 + time | area)."
  if (!rlang::is_call(code, "ar1", n = 1) || !rlang::is_call(code[[2]], "|")) {
    refuse_term(code, usage)
  }
  terms <- one_sided_terms(code[[2]][[2]])
  if (attr(terms, "intercept") == 1 || length(term_variables(terms)) != 1) {
    refuse_term(code, usage)
  }
  list(list(
    type = "ar1",
    label = code_text(code),
    groups = single_grouping(code),
    time = term_variables(terms)[[1]]
  ))
}

bind_series <- function(term, values, spec) {
  name <- code_text(term$time)
  time <- as_time(term$keys[[name]])
  term$clock <- new_clock(time)
  numbers <- read_times(time, term$clock, name, spec$places)
  term$clock[c("origin", "step")] <- list(min(numbers), common_step(numbers, name))
  list(add_steps(term, term$keys, match(seq_along(term$labels), term$index), spec$places))
}

# Gives the levels that first appear in these `rows` of `keys` their series and steps.
add_steps <- function(term, keys, rows, places) {
  name <- code_text(term$time)
  clock <- term$clock
  steps <- (read_times(as_time(keys[[name]]), clock, name, places) - clock$origin) / clock$step
  refuse_rows(
    abs(steps - round(steps)) > 1e-4 | abs(steps) > 1e9,
    places,
    backtick(name),
    paste("is not a whole number of steps of", show_step(clock), "from the times of `data`")
  )
  term$series <- c(term$series, row_keys(keys[names(keys) != name])[rows])
  term$steps <- c(term$steps, round(steps[rows]))
  if (anyDuplicated(paste(term$series, term$steps))) {
    stop_pbsae("codes", "{.var {name}} spells the same time in more than one way.")
  }
  term
}

series_links <- function(series, steps, unit_innovation) {
  sorted <- order(series, steps, method = "radix")
  earlier <- sorted[-length(sorted)]
  later <- sorted[-1]
  linked <- series[earlier] == series[later]
  list(
    earlier = earlier[linked],
    later = later[linked],
    gap = (steps[later] - steps[earlier])[linked],
    unit_innovation = unit_innovation
  )
}

check_repeated <- function(term, spec) {
  if (!anyDuplicated(term$series[unique(term$index[spec$observed])])) {
    stop_pbsae(
      "unidentifiable",
      "No group in {.code {term$label}} was sampled at two times, so its correlation cannot \\
      be estimated."
    )
  }
}

register_term(
  "ar1",
  usage = "ar1(0 + t | area)",
  parse = parse_ar1,
  bind = bind_series,
  extend = function(term, values, base, spec) {
    new <- extend_levels(term, values)
    new$term <- add_steps(new$term, values[names(term$keys)], new$first, base$places)
    new
  },
  check = check_repeated,
  parameters = c("ar1_innovation_variance", "ar1_rho"),
  structure = "ar1",
  to_engine = function(term) series_links(term$series, term$steps, unit_innovation = TRUE)
)
