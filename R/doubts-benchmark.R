# Benchmarks that are probably not the figures that the user meant. See doubts-data.R.

# An outside figure is far from the model's own estimate beyond this many standard errors.
far_figure <- 5

warn_of_figures <- function(fit, targets) {
  benchmark <- targets$rows$sums$benchmark
  if (!is.null(benchmark$value)) {
    warn_of_far_figures(group_means(fit, targets, benchmark$weights), benchmark)
  } else if (!is.null(benchmark$survey)) {
    directs <- lapply(benchmark[c("weights", "survey")], function(weights) {
      group_means(fit, targets, weights)$direct
    })
    report_other_figures(directs$weights, directs$survey, benchmark$labels)
  }
}

# The intervals of the groups' means, before the benchmark.
group_means <- function(fit, targets, weights) {
  targets$ids <- list(targets$rows$sums$benchmark$labels)
  targets$rows$sums <- list(pool = targets$rows$sums$pool, average = weights)
  targets$rows$contrast <- NULL
  engine <- new_engine(1)
  type <- if (kind_of(fit$spec, targets)$has_mspe) "mspe" else "cox"
  interval_tables(engine, list(fit = fit, targets = targets), type, interval_options())[[1]]
}

warn_of_far_figures <- function(own, benchmark) {
  reach <- far_figure * sqrt(own$se^2 + benchmark$variance)
  far <- which(abs(benchmark$value - own$estimate) > reach & own$se > 0)
  if (length(far) == 0) {
    return(invisible())
  }
  shown <- function(values) signif((values * benchmark$sizes %||% 1)[far[1]], 4)
  is_great <- benchmark$value[far[1]] > max(1, 10 * abs(own$estimate[far[1]]))
  warn_pbsae(
    "benchmark",
    "{.arg benchmark} is far outside the model's own interval for {some(benchmark$labels[far])}.",
    x = "It is {shown(benchmark$value)}, against {shown(own$lower)} to {shown(own$upper)}.",
    i = paste(
      if (is.null(benchmark$sizes)) {
        "A figure is a mean, weighted by {.arg pop_size}."
      } else {
        "With {.code total = TRUE}, a figure is a total."
      },
      if (is_great && is.null(benchmark$sizes)) {
        "Is this one a total, or a percentage?"
      } else {
        "Is this one of the same population, and in the same units?"
      }
    )
  )
}

# Figures that differ in their first three digits would be published as different.
report_other_figures <- function(used, survey, labels) {
  gaps <- abs(used - survey) / (abs(used) + abs(survey))
  if (any(gaps > 5e-4, na.rm = TRUE)) {
    worst <- which.max(gaps)
    inform_pbsae(
      "benchmark",
      "{.arg benchmark} averages the areas' direct estimates by {.arg pop_size}, so its figures \\
      are not the survey's own: {signif(used[worst], 4)} against {signif(survey[worst], 4)} for \\
      {some(labels[worst])}.",
      i = "To match those, give their {.fn svyby} table as {.arg benchmark}."
    )
  }
}
