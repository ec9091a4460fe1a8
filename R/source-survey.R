# A design from the survey package as `data`.

is_design <- function(data) {
  inherits(
    data,
    c(
      "survey.design",
      "svyrep.design",
      "svyimputationList",
      "DBIsvydesign",
      "tbl_svy",
      "multiframe"
    )
  )
}

# The design's table, with only the rows that are in its domain, and their `weights`.
read_design <- function(design) {
  check_installed("survey", "to read its designs")
  is_readable <- inherits(design, c("survey.design2", "svyrep.design", "pps")) &&
    !inherits(design, c("DBIsvydesign", "DBIrepdesign")) &&
    is.data.frame(design$variables)
  if (!is_readable) {
    stop_pbsae(
      "unsupported",
      "A survey design of class {.cls {class(design)[1]}} cannot be read.",
      i = "Use one from {.fn svydesign} or {.fn svrepdesign} with its data in memory. Or give \\
      a table of its direct estimates, with {.code D = estimated(variance, n)}."
    )
  }
  # srvyr's methods for taking rows and columns are not needed, and may not be loaded.
  class(design) <- setdiff(class(design), c("grouped_svy", "tbl_svy"))
  weights <- as.vector(unlist(stats::weights(design, type = "sampling")))
  table <- read_table(tibble::new_tibble(as.list(design$variables), nrow = length(weights)), "data")
  list(design = design, table = table, weights = weights, rows = which(weights != 0))
}

# Without `area`: the units, and their weights.
units_from_design <- function(request) {
  kind <- sub("gaussian", "weighted", family_name(request))
  check_support("weighted", model_features(request))
  survey <- read_design(request$data)
  table <- survey$table
  refuse_rows(survey$weights < 0, list(row = table$row), "The survey weight", "is negative")
  design <- survey$design
  design[c("variables", "call")] <- NULL
  errors <- list(kind = kind, survey = survey$weights, row = table$row, design = design)
  list(table = table, errors = errors, rows = survey$rows)
}

# With `area`: a table of direct estimates as `data`, and the `sizes` that estimated() needs.
areas_from_design <- function(request, formula) {
  refuse_given(request, c("weights", "n_eff"), "a survey design, which has its own weights")
  survey <- read_design(request$data)
  table <- adopt_variables(survey$table, formula[1:2])
  area <- read_area(request$area, table)
  refuse_several_responses(rlang::f_lhs(formula))
  response <- if (is_ratio(formula, request$data)) {
    read_ratio(formula, table)
  } else {
    read_response(rlang::f_lhs(formula), table, rlang::f_env(formula), request)
  }
  if (is.null(response) || is.matrix(response$values) || is.null(area)) {
    stop_pbsae("formula", "Direct estimates from a design need one response and an {.arg area}.")
  }
  rows <- named_rows(survey$rows, area, request$na.action)
  codes <- group_codes(lapply(area$columns, `[`, rows))
  first <- rows[first_rows(codes$index, length(codes$labels))]
  index <- replace(rep(NA_integer_, length(table$row)), rows, codes$index)
  answered <- answered_rows(rows, response, area, request$whole_name %||% response$name)
  listed <- rows
  if (!is.null(response$base)) {
    listed <- ratio_rows(response, rows, answered, survey$weights, index, area)
    answered <- intersect(answered, listed)
  }
  areas <- list(index = codes$index, keys = lapply(area$columns, `[`, rows))
  survey$design <- below_areas(survey$design, rows, areas)

  of_answered <- replace(index, -answered, NA)
  direct <- direct_estimates(
    survey$design,
    response$values,
    of_answered,
    length(first),
    response$base
  )
  units <- list(rows = answered, index = index[answered], y = response$values[answered])
  units$weights <- survey$weights[answered]
  units$base <- response$base[answered] %||% rep(1, length(answered))
  units$totals <- sum_by(units$weights * units$base, units$index, length(first))
  units$listed <- sum_by(survey$weights[listed], index[listed], length(first))
  sizes <- domain_sizes(survey$design, units, direct)
  if (isTRUE(sizes$is_unclear) && !gives_sample_sizes(request$D)) {
    warn_of_unclear_units(size_hints[[family_name(request)]])
  }
  read <- if (family_name(request) == "binomial") {
    rates_from_design(units, direct$estimate, sizes, response)
  } else {
    list(estimate = direct$estimate, sizes = sizes)
  }
  overall <- overall_variances(survey$design, units, direct, length(index))
  elsewhere <- names(request$covariates %||% request$newdata)
  columns <- c(
    lapply(area$raw, `[`, first),
    stats::setNames(list(read$estimate), response$name),
    area_columns(table, rows, first[codes$index], first, formula, elsewhere),
    list(se = sqrt(direct$variance), n = sizes$n)[!c("se", "n") %in% elsewhere]
  )
  list(
    data = list2DF(columns[!duplicated(names(columns))]),
    area = names(area$columns),
    response = response$name,
    errors = list(
      kind = "area",
      sizes = read$sizes[c("variance", "n", "df", "most_df", "units", "plain_mean")],
      weights = read$n_eff,
      totals = units$totals,
      overall = c(
        overall,
        denominator = response$denominator,
        population = sum(survey$weights[rows]),
        counted = sum(sizes$df == Inf & sizes$units > 0),
        correction = read$correction
      )
    )
  )
}

# The variance of the areas' weighted mean by the `survey`, and by a `model` that takes their errors
# as independent. They differ where PSUs cross the areas.
overall_variances <- function(design, units, direct, count) {
  shares <- proportions(units$totals)
  errors <- units$y - units$base * direct$estimate[units$index]
  errors <- replace(numeric(count), units$rows, errors * sum(units$weights) / sum(units$totals))
  index <- replace(rep(NA, count), units$rows, 1)
  list(
    survey = suppressMessages(direct_estimates(design, errors, index, 1))$variance,
    model = sum(shares^2 * direct$variance, na.rm = TRUE),
    df = max(1, survey::degf(design))
  )
}

# svymean() reads a + b as two statistics, and a model as their sum.
refuse_several_responses <- function(code) {
  if (rlang::is_call(code, "+", n = 2) && all(lengths(lapply(code[-1], all.vars)) > 0)) {
    stop_pbsae(
      "formula",
      "The response {.code {code_text(code)}} could mean several statistics, or their sum.",
      i = "For several responses, write {.code c(a, b)}. For the sum, write \\
      {.code I({code_text(code)})}."
    )
  }
}

named_rows <- function(rows, area, na_action) {
  unnamed <- rows[is_blank(area$values[rows])]
  places <- list(row = unnamed)
  if (!omits_missing(na_action) || length(unnamed) == length(rows)) {
    refuse_rows(unnamed > 0, places, area$what, "is missing", omit_hint)
  } else if (length(unnamed) > 0) {
    inform_pbsae("dropped", "Dropping {name_rows(places, TRUE)}, where {area$what} is missing.")
  }
  setdiff(rows, unnamed)
}

answered_rows <- function(rows, response, area, name) {
  what <- paste("The response", backtick(name))
  values <- response$values[rows]
  places <- list(row = rows, area = area$values[rows])
  refuse_rows(is.infinite(values), places, what, "is infinite")
  if (all(is.na(values))) {
    stop_pbsae("data", "{what} is missing in every row.")
  }
  warn_of_codes(stats::setNames(list(values), response$name), places)
  if (anyNA(values)) {
    inform_pbsae(
      "dropped",
      "{what} is missing for {sum(is.na(values))} unit{?s}, in \\
      {name_rows(places, is.na(values))}. The direct estimates are those of the other units."
    )
  }
  rows[!is.na(values)]
}

# The design's columns that have one value in each area. `leaders` is each row's area's first row.
area_columns <- function(table, rows, leaders, first, formula, elsewhere) {
  is_constant <- function(x) {
    is.atomic(x) && is.null(dim(x)) && identical(unname(x[rows]), unname(x[leaders]))
  }
  own <- table$columns[!names(table$columns) %in% elsewhere]
  constant <- names(Filter(is_constant, own))
  varying <- setdiff(intersect(all.vars(rlang::f_rhs(formula)), names(own)), constant)
  if (length(varying) > 0) {
    stop_pbsae(
      "data",
      "{.var {varying}} var{?ies/y} within areas, and an area-level model needs one value each.",
      i = "Give the areas' population means in {.arg covariates}. Or leave out {.arg area}, and \\
      write a unit-level model with (1 | area)."
    )
  }
  lapply(table$raw[constant], `[`, first)
}

# The design's variance of each of `count` groups' means, for each column of `y`. `units` are places
# among the fitted rows, and their `shares` may be weighted further. One PSU gives no variance.
design_variances <- function(spec, y, units, shares, group, count) {
  sizes <- lapply(spec$sampling[c("survey", "row", "psu")], `[`, spec$observed[units])
  psus <- tabulate(group[distinct_rows(list(group, sizes$psu))$first], count)
  y <- as.matrix(y)
  if (all(psus < 2)) {
    return(rep(NaN, count * ncol(y)))
  }
  means <- rowsum(y * shares, group)[match(group, sort(unique(group))), , drop = FALSE]
  further <- shares * sum_by(sizes$survey, group, count)[group] / sizes$survey
  check_installed("survey", "for a design's direct estimates")
  design <- spec$sampling$design
  at <- match(seq_along(unlist(stats::weights(design, type = "sampling"))), sizes$row)
  errors <- further * (y - means)
  is_unknown <- psus < 2 | is.na(apply(errors, 2, sum_by, group, count))
  errors[is.na(errors)] <- 0
  replace(direct_estimates(design, errors[at, ], group[at], count)$variance, is_unknown, NaN)
}
