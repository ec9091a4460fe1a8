# Benchmarks that are probably not the figures that the user meant. See doubts-data.R.

# An outside figure is far from the model's own estimate beyond this many standard errors.
far_figure <- 5

# Returns whether it warned.
warn_of_figures <- function(fit, targets) {
  benchmark <- targets$rows$sums$benchmark
  if (!is.null(benchmark$value)) {
    own <- group_means(fit, targets, benchmark$weights)
    table <- targets$arguments$benchmark$value
    return(
      warn_of_totals(own, benchmark, table) ||
        warn_of_other_statistic(fit, targets, table) ||
        warn_of_far_figures(own, benchmark)
    )
  }
  if (!is.null(benchmark$survey)) {
    directs <- lapply(benchmark[c("weights", "survey")], function(weights) {
      group_means(fit, targets, weights)$direct
    })
    report_other_figures(directs$weights, directs$survey, benchmark$labels)
  }
  FALSE
}

# The intervals of the groups' means, before the benchmark.
group_means <- function(fit, targets, weights) {
  targets$ids <- list(targets$rows$sums$benchmark$labels)
  targets$rows$sums <- list(pool = targets$rows$sums$pool, average = weights)
  targets$rows$contrast <- NULL
  engine <- new_engine(1)
  type <- if (is.null(targets$census)) "mspe" else "cox"
  interval_tables(engine, list(fit = fit, targets = targets), type, interval_options())[[1]]
}

# A total and its error are a mean's times the population's size, which is at least this.
least_population <- 10

# For totals that are taken as means, or the reverse.
warn_of_totals <- function(own, benchmark, table) {
  errors <- sum(sqrt(benchmark$variance))
  ratios <- c(
    (sum(abs(benchmark$value)) + errors) / sum(abs(own$estimate) + own$se),
    errors / sum(own$se)
  )
  is_total <- !is.null(benchmark$sizes)
  is_far <- isTRUE(all((if (is_total) 1 / ratios else ratios) > least_population))
  warn_if(
    is_far && isTRUE(attr(table, "may_be_totals")),
    "benchmark",
    "{.arg benchmark} does not say if it holds means or totals, and its figures are far from \\
    the {if (is_total) 'totals' else 'means'} that this call needs.",
    x = against_figure(benchmark, own$estimate, 1),
    i = "{.fn subset} drops that from a {.fn svyby} table. Take its rows with \\
    {.code table[rows, ]}, or {if (is_total) 'leave out' else 'add'} {.code total = TRUE}."
  )
}

against_figure <- function(benchmark, means, group) {
  shown <- function(values) signif((values * benchmark$sizes %||% 1)[group], 4)
  label <- some(benchmark$labels[group])
  escape(sprintf("It is %s for %s, against %s.", shown(benchmark$value), label, shown(means)))
}

# A statistic of unknown kind, or with another name, may still be the response's mean. Then it is
# the mean of the direct estimates: to three digits with the survey's own weights, and otherwise
# within about its standard error. Returns whether it warned.
warn_of_other_statistic <- function(fit, targets, table) {
  names <- attr(table, "other_names")
  benchmark <- targets$rows$sums$benchmark
  if (is.null(names) && (is.null(attr(table, "may_be_totals")) || !is.null(benchmark$sizes))) {
    return(FALSE)
  }
  errors <- fit$spec$sampling
  direct <- group_means(fit, targets, benchmark$survey)$direct
  gaps <- replace(benchmark$value - direct, diff(benchmark$survey$starts) == 0, NA)
  has_weights <- !is.null(errors$totals) || !is.null(errors$design)
  differs <- if (has_weights && !is.null(names) && is.null(benchmark$sizes)) {
    any(relative_gaps(direct, direct + gaps) > printed_gap, na.rm = TRUE)
  } else {
    sum(gaps^2 - benchmark$variance, na.rm = TRUE) > 0
  }
  warn_if(
    differs,
    "benchmark",
    "{.arg benchmark} holds {if (is.null(names)) 'figures' else toString(backtick(names))}, \\
    which the direct estimates of {.var {fit$spec$response$name}} do not match.",
    x = against_figure(benchmark, direct, which.max(abs(gaps))),
    i = "The estimates are moved to meet it. Is it the mean or the total of the same variable?"
  )
}

warn_of_far_figures <- function(own, benchmark) {
  reach <- far_figure * sqrt(own$se^2 + benchmark$variance)
  far <- which(abs(benchmark$value - own$estimate) > reach & own$se > 0)
  shown <- function(values) signif((values * benchmark$sizes %||% 1)[far[1]], 4)
  is_great <- benchmark$value[far[1]] > max(1, 10 * abs(own$estimate[far[1]]))
  same <- "Is this one of the same population, and in the same units?"
  warn_if(
    length(far) > 0,
    "benchmark",
    "{.arg benchmark} is far outside the model's own interval for {some(benchmark$labels[far])}.",
    x = "It is {shown(benchmark$value)}, against {shown(own$lower)} to {shown(own$upper)}.",
    i = if (is.null(benchmark$sizes)) {
      question <- if (is_great) "Is this one a total, or a percentage?" else same
      paste("A figure is a mean, weighted by {.arg pop_size}.", question)
    } else {
      paste("With {.code total = TRUE}, a figure is a total.", same)
    }
  )
}

# Figures that differ in their first three digits would be published as different.
printed_gap <- 5e-4

relative_gaps <- function(a, b) {
  abs(a - b) / (abs(a) + abs(b))
}


report_other_figures <- function(used, survey, labels) {
  if (any(relative_gaps(used, survey) > printed_gap, na.rm = TRUE)) {
    worst <- which.max(relative_gaps(used, survey))
    inform_pbsae(
      "benchmark",
      "{.arg benchmark} averages the areas' direct estimates by {.arg pop_size}, so its figures \\
      are not the survey's own: {signif(used[worst], 4)} against {signif(survey[worst], 4)} for \\
      {some(labels[worst])}.",
      i = "To match those, give their {.fn svyby} table as {.arg benchmark}."
    )
  }
}
