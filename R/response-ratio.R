#' The ratio of two totals
#'
#' `ratio(a, b)` on the left of a formula estimates each area's total of `a` divided by its total of
#' `b`. An unemployment rate is `ratio(unemployed, active)`. `ratio()` has a meaning only inside a
#' formula, alone or among several [responses], and is not a function that you can call. If you have
#' defined a function called `ratio`, the formula uses yours: write `pbsae::ratio(a, b)` for this
#' one.
#'
#' @section From a design:
#' Give the design as `data`, with `area`. `a` and `b` are numeric or logical, as columns or
#' expressions. `direct` is the estimate of `survey::svyratio()`, and its variance is linearised. A
#' row with either value missing is left out of both totals. An area whose total of `b` is 0 has no
#' direct estimate, and is predicted as unsampled.
#'
#' If `a` lies between 0 and `b` in every row, the ratio is a share, and its limits are between 0
#' and 1. Unless you give `family` or `transform`, the model is:
#'
#' | `a` and `b` | model |
#' | --- | --- |
#' | a share, of logicals or 0s and 1s | binomial, for `a` among the units where `b` is true |
#' | any other share, or one with `D` | Fay-Herriot with [estimated()] variances and the arcsine |
#' | not a share | Fay-Herriot with [estimated()] variances |
#'
#' If the rows are households, and `a` counts the few of their `b` members who have some trait,
#' `family = binomial` may give shorter intervals.
#'
#' The population of a ratio is its denominator. So `pop_size` is each area's total of `b`, such as
#' its labour force, and `total = TRUE` estimates the total of `a`. If `pop_size` is used to weight
#' or to multiply the estimates, there is a warning when its sum is far from the design's estimate
#' of the total of `b`.
#'
#' @section From a table:
#' If `data` is the result of `svyby(~a, ~area, design, svyratio, denominator = ~b)`, then
#' `ratio(a, b)` means its column `a/b`, with the standard errors. Such a table does not show
#' whether `a` is a part of `b`. For limits between 0 and 1, give `transform = "arcsine"`. If some
#' areas' shares are 0, also give `D = estimated(n = )`. Such a table may also be a [benchmark].
#' @examplesIf requireNamespace("survey", quietly = TRUE)
#' design <- survey::svydesign(~1, strata = ~county, weights = ~weight, data = ca_schools)
#'
#' # Among the schools where most pupils get meals, the share that score under 600
#' pb_interval(ratio(meals > 50 & api < 600, meals > 50) ~ 1, design,
#'   area = county, B = 200, seed = 1
#' )
#' @name ratio
NULL

# A user's own ratio(), or a column with the whole name, comes first.
is_ratio <- function(formula, data) {
  code <- ratio_code(rlang::f_lhs(formula))
  rlang::is_call(code, "ratio", ns = c("", "pbsae")) &&
    (is.call(code[[1]]) || !exists("ratio", rlang::f_env(formula), mode = "function")) &&
    !code_text(rlang::f_lhs(formula)) %in% names(rows_of(data))
}

# The package's ratio(), whatever functions the user has.
ratio_call <- function(numerator, denominator) {
  rlang::call2("ratio", numerator, denominator, .ns = "pbsae")
}

ratio_code <- function(code) {
  if (rlang::is_call(code, "c", n = 1)) code[[2]] else code
}

ratio_parts <- function(code) {
  code <- ratio_code(code)
  parts <- looking_ahead(as.list(match.call(function(numerator, denominator) NULL, code))[-1])
  if (length(parts) == 2) parts
}

# What survey calls the response of this `name`.
statistic_name <- function(name) {
  code <- ratio_code(parsed_code(name))
  parts <- if (rlang::is_call(code, "ratio")) ratio_parts(code)
  if (is.null(parts)) name else paste(vapply(parts, code_text, ""), collapse = "/")
}

# The request, with a share's default family or transform.
with_ratio <- function(request, formula) {
  data <- request$data
  if (is.null(data) || !is_ratio(formula, data)) {
    return(request)
  }
  if (is.null(ratio_parts(rlang::f_lhs(formula)))) {
    stop_pbsae("formula", "{.fn ratio} takes a numerator and a denominator: {.code ratio(a, b)}.")
  }
  if (inherits(data, "svyby")) {
    return(request)
  }
  if (!is_design(data) || is.null(request$area)) {
    stop_pbsae(
      "unsupported",
      "{.fn ratio} needs a survey design with {.arg area}, or a {.fn svyby} table of ratios.",
      i = "For a share from units or counts, write {.code cbind(a, b - a)} with \\
      {.code family = binomial}. For a table's column over another, write {.code I(a / b)}."
    )
  }
  is_chosen <- length(given_among(request, c("family", "transform"))) > 0
  if (is_chosen) request else with_share_defaults(request, formula)
}

with_share_defaults <- function(request, formula) {
  survey <- read_design(request$data)
  ratio <- read_ratio(formula, adopt_variables(survey$table, formula[1:2]))
  rows <- survey$rows[!is.na(ratio$values[survey$rows])]
  if (!all(is_part(ratio$values[rows], ratio$base[rows]), na.rm = TRUE)) {
    request
  } else if (is.null(request$D) && all(c(ratio$values[rows], ratio$base[rows]) %in% 0:1)) {
    with_values(request, family = "binomial")
  } else {
    # A binomial's finite population would take each unit of money for a trial.
    with_values(request, transform = "arcsine")
  }
}

# But for rounding, as where the whole is a sum of its parts.
is_part <- function(part, whole) {
  part >= 0 & part <= whole * (1 + 1e-12)
}

# As read_response(): the numerator's `values`, and their `base`. A row that lacks either, or has
# either infinite, has that in its `values`.
read_ratio <- function(formula, table) {
  code <- rlang::f_lhs(formula)
  parts <- ratio_parts(code)
  names <- vapply(parts, code_text, "")
  values <- Map(
    function(part, name, role) {
      is_constant <- !any(c(name, all.vars(part)) %in% names(table$columns))
      constant <- if (is_constant) looking_ahead(eval(part, rlang::f_env(formula)))
      values <- if (is_number(constant)) {
        rep(constant, length(table$row))
      } else {
        eval_variables(stats::setNames(list(part), name), table, rlang::f_env(formula))[[1]]
      }
      if (NCOL(values) > 1) {
        stop_pbsae("unsupported", "The {role} {.var {name}} must be a single column.")
      }
      as_numbers(values, paste("The", role, backtick(name)))
    },
    parts,
    names,
    names(parts)
  )
  base <- values$denominator
  list(
    name = code_text(code),
    values = ifelse(is.finite(base), values$numerator, base),
    base = base,
    denominator = names[["denominator"]]
  )
}

# The `rows` that may add to a ratio: not those with nothing in either total, nor those of an area
# whose denominator is 0. `index` and `weights` are for all the design's rows.
ratio_rows <- function(ratio, rows, answered, weights, index, area) {
  totals <- sum_by((weights * ratio$base)[answered], index[answered], max(index[rows]))
  what <- paste("The total of the denominator", backtick(ratio$denominator))
  places <- list(row = answered, area = area$values[answered])
  totals <- totals[index[answered]]
  refuse_rows(totals < 0, places, what, "is negative")
  if (all(totals == 0)) {
    stop_pbsae("data", "{what} is 0 in every area.")
  } else if (any(totals == 0)) {
    inform_pbsae(
      "dropped",
      "{what} is 0 in {name_rows(places, totals == 0)}, so there is no direct estimate."
    )
  }
  setdiff(rows[!is_in_neither_total(ratio$values, ratio$base)[rows]], answered[totals == 0])
}

is_in_neither_total <- function(numerator, denominator) {
  denominator %in% 0 & numerator %in% c(0, NA)
}

# A svyby() table, in which the response of this `name` is a column.
with_ratio_column <- function(table, name, request, layout) {
  statistic <- statistic_name(name)
  if (!statistic %in% layout$statistics) {
    stop_pbsae(
      "formula",
      "This {.fn svyby} result has no ratio {.var {statistic}}, only {.var {layout$statistics}}.",
      i = "Make it with {.code svyby(~a, ~area, design, svyratio, denominator = ~b)}."
    )
  }
  values <- table$raw[[name]] <- table$columns[[name]] <- table$columns[[statistic]]
  is_unbounded <- length(given_among(request, c("family", "transform"))) == 0
  if (is_unbounded && all(is_part(values, 1), na.rm = TRUE)) {
    inform_pbsae(
      "design",
      "The table does not say whether {.var {statistic}} is a share, so limits may leave [0, 1].",
      i = "For a share, give the design itself, or {.code transform = \"arcsine\"}."
    )
  }
  table
}

# A survey's total is seldom off by this factor, and a labour force is well under its population.
far_population <- 1.25

warn_of_ratio_sizes <- function(spec, request) {
  denominator <- spec$sampling$overall[["denominator"]]
  if (is.null(denominator) || is.null(request$pop_size) || !is.null(request$newdata)) {
    return(invisible())
  }
  is_used <- needs_sizes(request) ||
    isTRUE(request$weighs) ||
    length(given_among(request, c("by", "benchmark"))) > 0
  given <- sum(looking_ahead(numeric_column(request$pop_size, spec$table, "pop_size")$values))
  estimated <- sum(spec$sampling$totals, na.rm = TRUE)
  gap <- function(total) abs(log(given / total))
  # Or it is the whole population, of which the denominator is most.
  is_whole <- isTRUE(gap(spec$sampling$overall[["population"]] %||% NA) < gap(estimated) / 4)
  warn_if(
    is_used && isTRUE(given > 0 && gap(estimated) > log(far_population) / if (is_whole) 4 else 1),
    "targets",
    "{.arg pop_size} adds up to {format_count(round(given))}, but the design's total of \\
    {.var {denominator}} is {format_count(round(estimated))}.",
    i = "A ratio's population is its denominator. Among several responses, give {.arg pop_size} \\
    as a list by response."
  )
}
