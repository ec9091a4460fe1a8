# What is made from indicators' draws with no census: a choice of indicators, larger groups,
# benchmarks, and the same contrast within each indicator.

# The columns of the census that are constant within its groups, with a row for each.
group_table <- function(targets) {
  census <- targets$census$units
  table <- targets$groups$table
  if (is.null(census)) table else group_columns(table, census$groups[census$run])
}

# Gives `targets` their identifiers, and the sums that lead from the engine's own to them.
arrange_indicators <- function(targets, spec, chosen = NULL, by = NULL, benchmark = NULL) {
  targets$groups$linked <- targets$groups$linked %||% linked_counts(targets)
  groups <- targets$groups
  count <- length(groups$sizes)
  all <- targets$census$indicators
  indicators <- all[chosen %||% names(all)]
  cells <- c(outer(seq_len(count), count * (match(names(indicators), names(all)) - 1), `+`))
  larger <- if (!is.null(by)) read_larger_groups(by, targets, indicators)
  copies <- length(indicators)
  sums <- new_sums(
    sparse_rows(seq_along(cells), cells, 1, length(cells), count * length(all)),
    rep(groups$sizes, copies),
    tabulate(targets$census$members$group, count) > 0,
    if (!is.null(benchmark)) indicator_benchmark(targets, spec, indicators, benchmark),
    if (!is.null(by)) {
      shifts <- max(larger$group) * (seq_len(copies) - 1L)
      list(
        group = c(outer(larger$group, shifts, `+`)),
        ids = list(rep(id_labels(larger$ids), copies))
      )
    }
  )
  if (!is.null(by)) {
    # An inside benchmark is made of the areas' own direct estimates.
    if (!rlang::is_formula(benchmark)) {
      sums$direct <- pooled_directs(spec, targets$census, indicators, larger$group)
      sums$direct$variances <- in_finite_groups(sums$direct$variances, groups, larger$group)
    }
    groups$ids <- larger$ids
    groups$sizes <- sum_by(groups$sizes, larger$group, max(larger$group))
    groups$geometry <- merge_geometry(groups$geometry, larger$group)
  }
  targets$rows$sums <- if (length(sums) > 1 || !identical(names(indicators), names(all))) sums
  targets <- without_contrast(targets)
  targets$sizes <- if (!targets$census$is_averaged) rep(groups$sizes, copies)
  targets$groups$shown <- names(indicators)
  targets$groups$by <- by
  targets$arguments$benchmark <- if (!is.null(benchmark)) list(value = benchmark)
  targets$ids <- within_indicators(groups$ids, targets)
  targets$geometry <- if (!is.null(groups$geometry)) each_indicator(groups$geometry, targets)
  new_targets(targets)
}

# Each group's share of the larger one that it is averaged into, if any. The areas of a larger group
# have correlated misses, as they do when it comes from the census.
larger_shares <- function(targets) {
  average <- targets$rows$sums$average
  if (!is.null(average)) {
    count <- length(targets$groups$sizes)
    is_first <- average$columns <= count
    larger <- rep(seq_along(average$starts[-1]), diff(average$starts))[is_first]
    sparse_rows(larger, average$columns[is_first], average$values[is_first], max(larger), count)
  }
}

# The direct `values` of larger groups, and their `variances`, from all their sampled units.
pooled_directs <- function(spec, census, indicators, larger) {
  members <- census$members
  group <- larger[members$group]
  shares <- members$weight / sum_by(members$weight, group, max(larger))[group]
  y <- spec$response$values[census$sample][members$unit]
  line <- members$thresholds[members$unit]
  of_kind <- function(kind) {
    power <- match(kind, poverty_indicators) - 1
    if (is.na(power)) y else ifelse(y < line, (1 - y / line)^power, 0)
  }
  values <- lapply(unname(indicator_kinds(indicators)), of_kind)
  direct <- do.call(Map, c(c, lapply(values, sample_means, shares, group, max(larger))))
  if (!is.null(spec$sampling$design)) {
    spec$observed <- census$sample
    values <- do.call(cbind, values)
    direct$variances <- design_variances(spec, values, members$unit, shares, group, max(larger))
  }
  direct
}

# The number of each group's units that were sampled, if the census is linked to the sample.
linked_counts <- function(targets) {
  census <- targets$census$units
  if (length(census$sampled) > 0) {
    tabulate(census$groups[census$run[census$sampled > 0]], length(targets$groups$units))
  }
}

# A linked sample is part of its census, so direct `variances` have the correction 1 - n / N.
in_finite_groups <- function(variances, groups, larger = seq_along(groups$units)) {
  if (is.null(groups$linked)) {
    return(variances)
  }
  total <- function(values) sum_by(values, larger, max(larger))
  unsampled <- rep_len(1 - total(groups$linked) / total(groups$units), length(variances))
  ifelse(unsampled == 0, 0, unsampled * variances)
}

# Targets come in blocks, one for each indicator or category. This names them, where results do.
block_labels <- function(targets) {
  if (isTRUE(targets$groups$shows_indicator)) {
    list(indicator = targets$groups$shown)
  } else if (!is.null(targets$categories) && !is_across_categories(targets)) {
    list(category = targets$categories)
  }
}

indicator_count <- function(targets) {
  max(1, length(targets$groups$shown), lengths(block_labels(targets)))
}

each_indicator <- function(columns, targets) {
  lapply(columns, take_rows, rep(seq_len(NROW(columns[[1]])), indicator_count(targets)))
}

# The identifiers of the same groups or contrasts, for each indicator in turn.
within_indicators <- function(ids, targets) {
  labels <- block_labels(targets)
  if (is.null(labels)) {
    return(ids)
  }
  names(ids)[names(ids) == names(labels)] <- paste0(names(labels), "_id")
  c(each_indicator(ids, targets), lapply(labels, rep, each = NROW(ids[[1]])))
}

without_indicators <- function(ids, targets) {
  if (is.null(block_labels(targets))) {
    return(ids)
  }
  lapply(ids[-length(ids)], take_rows, seq_len(NROW(ids[[1]]) / indicator_count(targets)))
}

# A block-diagonal matrix of `times` copies.
repeat_rows <- function(rows, times) {
  if (times == 1) {
    return(rows)
  }
  list(
    starts = c(0L, cumsum(rep(diff(rows$starts), times))),
    columns = c(outer(rows$columns, rows$width * (seq_len(times) - 1), `+`)),
    values = rep(rows$values, times),
    width = rows$width * times
  )
}

refuse_without_census <- function(what, hint = NULL) {
  stop_pbsae(
    "argument",
    "A {.cls pb_boot} keeps its indicators' draws and not its census, so it cannot give {what}.",
    i = hint,
    i = "Give the census again as {.arg newdata}. If it was {.arg data}, call with the formula."
  )
}

read_larger_groups <- function(frozen, targets, indicators) {
  table <- group_table(targets)
  others <- names(indicators)[!indicator_kinds(indicators) %in% additive_indicators]
  if (length(others) > 0) {
    hint <- "Only the mean, headcount, gap and severity can be averaged."
    refuse_without_census(paste(some(others), "for another `by`"), hint)
  }
  base <- list(table = table, kept = seq_along(table$row), places = list(row = table$row))
  tryCatch(read_by(thaw_argument(frozen), base), pbsae_error_argument = function(error) {
    refuse_without_census("this `by`", "Each new group must be made of whole old ones.")
  })
}

indicator_benchmark <- function(targets, spec, indicators, benchmark) {
  names <- benchmarked_indicators(indicators, benchmark)
  table <- group_table(targets)
  count <- length(table$row)
  lacking <- setdiff(benchmark_columns(benchmark), c(names(table$columns), "indicator"))
  if (length(lacking) > 0) {
    stop_pbsae(
      "benchmark",
      "{.arg benchmark} groups by {.var {lacking}}, which is not a column of the census that is \\
      the same throughout each {.arg by} group."
    )
  }
  table <- subset_table(table, rep(seq_len(count), length(names)))
  table$columns$indicator <- rep(names, each = count)
  if (length(names) > 1 && !is.data.frame(benchmark)) {
    benchmark[[2]] <- call("+", benchmark[[2]], quote(indicator))
  }
  base <- list(table = table, places = list(row = table$row))
  read <- read_benchmark(benchmark, base, spec, rep(targets$groups$sizes, length(names)))
  if (!is.null(spec$sampling$design)) {
    members <- targets$census$members
    read$survey <- rep(sum_by(members$weight, members$group, count), length(indicators))
  }
  places <- outer(seq_len(count), count * (match(names, names(indicators)) - 1), `+`)
  read$group <- replace(rep(NA_integer_, count * length(indicators)), places, read$group)
  read
}

benchmarked_indicators <- function(indicators, benchmark) {
  additive <- names(indicators)[indicator_kinds(indicators) %in% additive_indicators]
  named <- if (is.data.frame(benchmark)) unique(as.character(benchmark[["indicator"]]))
  wanted <- if (length(named) > 0) named else additive
  if (length(wanted) == 0 || !all(wanted %in% additive)) {
    others <- setdiff(c(named, names(indicators)), additive)
    stop_pbsae(
      "unsupported",
      "{.arg benchmark} does not work with {.val {others}}.",
      i = "Only a mean, headcount, gap or severity in {.arg indicator} adds up."
    )
  }
  if (length(named) == 0) {
    report_unnamed(additive, setdiff(names(indicators), additive), benchmark)
  }
  wanted
}

# For a benchmark that does not say which indicators it is of.
report_unnamed <- function(additive, others, benchmark) {
  if (length(additive) > 1 && is.data.frame(benchmark)) {
    stop_pbsae(
      "benchmark",
      "With {.val {additive}}, {.arg benchmark} must be a table with a column {.var indicator}.",
      i = "In {.fn svyby}, name each statistic after its indicator."
    )
  }
  if (length(others) > 0) {
    inform_pbsae("benchmark", "{.val {others}} do{?es/} not add up, and {?is/are} not benchmarked.")
  }
}

# The targets of a later call on a `pb_boot` of indicators.
kept_indicators <- function(spec, kept, request) {
  if (!is.null(request$newdata)) {
    return(with_census_again(spec, kept, request))
  }
  chosen <- names(request$indicator) %||% kept$groups$shown
  changed <- c(
    if (
      !is.null(request$indicator) && !identical(request$indicator, kept$census$indicators[chosen])
    ) {
      "indicator"
    },
    given_among(request, c("threshold", "pop_weights", "pop_size", "errors", "target"))
  )
  if (length(changed) > 0) {
    refuse_without_census(paste("another", backtick(changed[1])))
  }
  by <- if (!is.null(request$by)) {
    freeze_argument(request$by, kept$groups$table)
  } else {
    kept$groups[["by"]]
  }
  if (identical(by$code, kept$arguments[["by"]]$code)) {
    by <- NULL
  }
  benchmark <- request$benchmark %||% kept$arguments$benchmark$value
  targets <- arrange_indicators(kept, spec, chosen, by, benchmark)
  targets$arguments$contrast <- NULL
  targets <- with_total(targets, wants_total(request, kept))
  with_kept_contrast(targets, request$contrast, kept$arguments$contrast)
}

with_census_again <- function(spec, kept, request) {
  indicators <- kept$census$indicators[kept$groups$shown]
  if (is.null(request$indicator) && "function" %in% indicator_kinds(indicators)) {
    stop_pbsae("argument", "A {.cls pb_boot} keeps no functions, so give {.arg indicator} again.")
  }
  kept$arguments$by <- kept$groups[["by"]] %||% kept$arguments[["by"]]
  values <- list(errors = if (kept$census$is_empirical) "empirical" else "normal")
  values$newdata <- kept$newdata
  values$indicator <- if (kept$groups$shows_indicator) indicators
  inherited_targets(spec, kept, request, values)
}
