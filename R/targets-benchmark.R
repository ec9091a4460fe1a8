#' Estimates that add up
#'
#' `benchmark` adjusts the estimates so that their mean, weighted by `pop_size`, equals a given
#' figure, overall or in each region. It works for every model and scale, and the intervals allow
#' for the adjustment.
#'
#' @section The figures:
#' `benchmark` may be any of these.
#' * **The same survey's published estimates:** a table from `survey::svyby()` or srvyr, or one
#'   figure from `svymean()`, `svytotal()`, `svyciprop()`, `svyratio()` or `svycontrast()`. All
#'   areas are adjusted, sampled or not. Such a figure shares its sampling error with the areas'
#'   direct estimates, and the intervals allow for that. If its stated variance is greater than
#'   those errors explain, the excess is added as an independent error. For [indicators], name each
#'   statistic after its indicator. If a statistic has another name than the response, and its
#'   values do not match the direct estimates, there is a warning. Quantiles are refused.
#' * **`~1` or `~region`:** the mean of the direct estimates, weighted by `pop_size`, overall or
#'   within each region. Only sampled areas enter that mean, and only they are adjusted. A design's
#'   own estimate weights the areas by their survey weights instead, and a message says so if the
#'   two differ.
#' * **A number:** the mean of all the areas, known exactly from outside the survey.
#' * **A data frame** of figures from outside the survey. It has a row for each group, with the
#'   grouping columns, the group's mean as `value`, and optionally the `variance` of that figure.
#'   Such figures must be independent of the survey.
#'
#' Figures are means or rates, on the original scale. With `total = TRUE`, figures from outside the
#' survey are read as totals. A `svyby()` table records whether it holds means or totals, but
#' `subset()` drops that record. Such a table is then also read as totals with `total = TRUE`, and
#' as means otherwise.
#'
#' Without `pop_size`, the rows have equal weights. The areas are benchmarked first, and `by` and
#' `contrast` then combine them. Each of several [responses] has its own figures.
#'
#' @section What is done:
#' Let area \eqn{i} have the share \eqn{w_i} of its group's population, the estimate \eqn{t_i}, and
#' the conditional variance \eqn{g_i}. For the figure \eqn{F}, the benchmarked estimate is
#' \deqn{t_i + \frac{w_i g_i}{\sum_j w_j^2 g_j} (F - \sum_j w_j t_j).}{
#' t_i + w_i g_i / sum(w^2 g) * (F - sum(w t)).}
#' So large and uncertain areas move most. Under a transform or a family, the adjustment is made on
#' the model's scale, so rates stay within their range.
#'
#' Each bootstrap replicate is benchmarked too, to its own direct estimates or to its own true mean.
#' So an exact figure from outside shortens the intervals, and the survey's own figures lengthen
#' them. The replicates of [indicators] have no direct estimates. There, a benchmark from the same
#' survey is not repeated in each replicate. Each replicate instead gets a normal error, whose
#' standard deviation is the adjustment that was made to the real estimates.
#'
#' The limits are quantiles of joint bootstrap draws, as they are for sums under a transform or a
#' family. This keeps `B` numbers in memory for each area, and `mc_se` is about 3% of the half-width
#' at `B` = 1,000.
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
