#' Estimates that add up
#'
#' `benchmark` moves the estimates until their means, weighted by `pop_size`, are given figures. It
#' works for every model and scale, and the intervals allow for it.
#'
#' @section The figures:
#' * A table from `survey::svyby()` or srvyr, or one figure from `svymean()`, `svytotal()`,
#'   `svyciprop()`, `svyratio()` or `svycontrast()`: what the same survey has published. Its errors
#'   are those of the areas' own direct estimates, and more if its variances say so. All areas move.
#'   For [indicators], name each statistic after its indicator. A statistic with another name than
#'   the response's gets a warning if its figures are not the response's. Quantiles are refused.
#' * `~1` or `~region`: the mean of the direct estimates, weighted by `pop_size`, overall or within
#'   each group. Only sampled areas count, and only they move. A design's own figures weight the
#'   areas otherwise, and a message says so if they differ.
#' * A number: an exact mean of all the areas, from outside the survey.
#' * A data frame: a row for each group, with its grouping columns, its mean as `value`, and
#'   optionally that figure's `variance`. Outside figures must be independent of the survey.
#'
#' Figures are means or rates, on the original scale. With `total = TRUE`, outside figures are
#' totals. So are those of a table that does not say which it holds, as after `subset()`. Without
#' `pop_size`, rows count equally. Areas are benchmarked first, and `by` and `contrast` then combine
#' them. Several [responses] each have their own figures.
#'
#' @section What is done:
#' An area's share of its group's gap is in proportion to its weight times its conditional variance.
#' Under a transform or a family the move is made on the model's scale, so rates stay in range.
#' Each replicate is benchmarked too, to its own direct estimates or its own true mean. So an exact
#' outside figure shortens the intervals, and the survey's own figures lengthen them. The replicates
#' of [indicators] have no direct estimates. There an inside benchmark is not redone, and adds a
#' normal error of the size of its own move.
#'
#' These intervals come from joint draws, as do sums under a transform or a family. They keep `B`
#' numbers for each area, and their `mc_se` is about 3% of the half-width at `B` = 1,000.
#' @examples
#' state <- weighted.mean(ca_counties$true_api, ca_counties$schools)
#' result <- pb_interval(api ~ meals, ca_counties,
#'   D = variance, area = county, pop_size = schools, benchmark = state, seed = 1
#' )
#' c(state, weighted.mean(result$estimate, ca_counties$schools))
#' @name benchmark
NULL

check_benchmark <- function(value) {
  if (inherits(value, survey_estimates)) {
    return(as_svyby(value))
  }
  if (rlang::is_formula(value, lhs = FALSE)) {
    # Only its columns' names are used, so a saved object need not hold its environment.
    return(rlang::new_formula(NULL, value[[2]], baseenv()))
  }
  if (!is.data.frame(value) && !is_number(value)) {
    wanted <- "a formula, one number, a svyby() table, or a data frame with a column `value`"
    refuse_argument("benchmark", value, wanted)
  }
  if (is.data.frame(value)) as_published(value) else data.frame(value = as.numeric(value))
}

# The request's benchmark. A table says whether its figures `are_totals`, since a `pb_boot` keeps it
# for calls with another `total`, and whether it `is_published` from the same survey.
as_figures <- function(request, model) {
  benchmark <- request$benchmark
  if (!is.data.frame(benchmark)) {
    return(benchmark)
  }
  kept <- model$boot$targets
  if (inherits(benchmark, "svyby") && length(svyby_layout(benchmark)$errors) > 0) {
    has_indicators <- !is.null(request$indicator) || isTRUE(kept$groups$shows_indicator)
    response <- model$spec$response
    benchmark <- if (is.null(response[["categories"]])) {
      svyby_figures(benchmark, statistic_name(response$name), has_indicators)
    } else {
      category_figures(benchmark, response)
    }
  }
  attr(benchmark, "are_totals") <- attr(benchmark, "are_totals") %||% wants_total(request, kept)
  benchmark
}

benchmark_columns <- function(benchmark) {
  if (is.data.frame(benchmark)) {
    setdiff(names(benchmark), c("value", "variance", attr(benchmark, "sf_column")))
  } else {
    names(term_variables(one_sided_terms(benchmark[[2]])))
  }
}

# Each row's `group`, the groups' `labels`, and their outside `value` and `variance`, if any.
# `sizes` are the rows' populations.
read_benchmark <- function(benchmark, base, spec, sizes) {
  if (is.null(benchmark)) {
    return(NULL)
  }
  names <- gsub("`", "", benchmark_columns(benchmark))
  lacking <- setdiff(names, names(base$table$columns))
  if (length(lacking) > 0) {
    stop_pbsae(
      "argument",
      "{.arg benchmark} groups by {.var {lacking}}, which {.arg {base$table$name}} lacks.",
      i = if (is.data.frame(benchmark)) "All its columns but `value` and `variance` are groups."
    )
  }
  check_unambiguous(base$table, names)
  columns <- base$table$columns[names]
  refuse_missing(lapply(columns, is_blank), base$places, base$table)
  codes <- group_codes(
    if (length(names) > 0) columns else list(rep("all areas", length(base$table$row)))
  )
  groups <- list(group = codes$index, labels = show_keys(codes$labels), columns = columns)
  if (!is.data.frame(benchmark)) {
    return(groups)
  }
  if (isTRUE(attr(benchmark, "are_totals"))) {
    sizes <- sizes %||% refuse_without_sizes("A `benchmark` of totals")
    groups$sizes <- sum_by(sizes, groups$group, length(groups$labels))
  }
  c(groups, read_figures(benchmark, groups, base, spec))
}

read_figures <- function(benchmark, groups, base, spec) {
  table <- read_table(benchmark, "benchmark")
  table <- subset_table(table, filled_rows(table))
  check_unambiguous(table, names(table$columns))
  if (is.null(table$columns[["value"]])) {
    stop_pbsae("argument", "{.arg benchmark} needs a column {.var value}, with each group's mean.")
  }
  keys <- table$columns[names(groups$columns)]
  check_key_codes(keys, groups$columns, c("benchmark", base$table$name))
  labels <- if (length(keys) > 0) {
    show_keys(row_keys(keys))
  } else {
    rep(groups$labels, length(table$row))
  }
  value <- as_numbers(table$columns[["value"]], "`value` of `benchmark`")
  variance <- as_numbers(table$columns[["variance"]] %||% (0 * value), "`variance` of `benchmark`")
  range <- transforms[[link_of(spec)]]$range
  refuse_groups(labels[duplicated(labels)], "has more than one figure for")
  refuse_groups(setdiff(groups$labels, labels), "is missing the figure for")
  refuse_groups(setdiff(labels, groups$labels), "has nothing to adjust: no area is in")
  refuse_groups(labels[!is.finite(value)], "has a missing or infinite `value` for")
  refuse_groups(labels[!is.finite(variance) | variance < 0], "has no `variance` of 0 or more for")
  at <- match(groups$labels, labels)
  sizes <- groups$sizes %||% 1
  value <- value[at] / sizes
  refuse_groups(
    groups$labels[value <= range[1] | value >= range[2]],
    paste0("is outside the estimates' range, (", toString(range), "), for"),
    figures_hint(groups)
  )
  is_published <- isTRUE(attr(benchmark, "is_published"))
  list(value = value, variance = variance[at] / sizes^2, is_published = is_published)
}

figures_hint <- function(benchmark) {
  if (is.null(benchmark$sizes)) {
    "Give means or proportions, not percentages. For totals, add `total = TRUE`."
  } else {
    "With `total = TRUE`, give totals: means or proportions times `pop_size`."
  }
}

refuse_groups <- function(labels, problem, hint = NULL) {
  if (length(labels) > 0) {
    stop_pbsae("benchmark", "{.arg benchmark} {problem} {some(unique(labels))}.", hints(hint))
  }
}

# The engine's benchmark. An area in no group is left alone. `survey` has the areas' weights in the
# survey's own figures.
benchmark_rows <- function(benchmark, weights, has_direct) {
  is_inside <- is.null(benchmark$value)
  weights <- weights * (has_direct | !is_inside) * !is.na(benchmark$group)
  group <- replace(benchmark$group, is.na(benchmark$group), 1L)
  refuse_groups(
    benchmark$labels[sum_by(weights, group, length(benchmark$labels)) == 0],
    paste("has nothing to adjust: no", if (is_inside) "sampled", "area has any weight in")
  )
  list(
    weights = mean_rows(list(group = group, ids = list(benchmark$labels)), weights, NULL),
    labels = benchmark$labels,
    value = benchmark$value,
    variance = benchmark$variance,
    sizes = benchmark$sizes,
    survey = if (isTRUE(benchmark$is_published) || (is_inside && !is.null(benchmark$survey))) {
      own <- (benchmark$survey %||% weights) * has_direct * !is.na(benchmark$group)
      share_rows(own, group, sum_by(own, group, length(benchmark$labels)))
    }
  )
}

# The survey weights of the sample that each of the rows stands for, or NULL with no design.
survey_totals <- function(spec, base, benchmark) {
  errors <- spec$sampling
  weights <- errors$totals %||% (errors$survey * spec$response$trials %||% 1)
  if (length(weights) == 0) {
    return(NULL)
  }
  row <- match(seq_along(spec$observed), base$sample)
  if (all(is.na(row)) && length(base$keys) > 0) {
    met <- meet_sample(spec, base, benchmark)
    row <- match(met$cell, met$cells$index)
  }
  sum_by(weights[spec$observed][!is.na(row)], row[!is.na(row)], length(base$sample))
}

# For the engine's failures.
refuse_benchmark <- function(failure, targets) {
  label <- targets$rows$sums$benchmark$labels[failure$group] %||% failure$group
  if (failure$failure == "nothing_to_adjust") {
    refuse_groups(label, "has nothing to adjust: the data fix every estimate in")
  }
  refuse_groups(
    label,
    "cannot be met by estimates within their range, for",
    if (is.null(targets$rows$sums$benchmark$value)) {
      "A group whose direct estimates are all 0 needs an outside figure, or merging with another."
    } else {
      figures_hint(targets$rows$sums$benchmark)
    }
  )
}
