# Nested-error models: the ones that a unit-level transform and a census's indicators need.

# Returns the term of the smallest groups that a census has, which are the engine's cells. Until the
# census is known, a third term may be one of clusters.
check_nested_errors <- function(spec, may_lack = FALSE) {
  if (is.null(spec$formula)) {
    stop_pbsae("unsupported", "A {.fn pb_model} has no {kind_labels[['census']]}. Write a formula.")
  }
  used <- c(
    residual = !is.null(spec$sampling$links),
    weights = any(spec$sampling$variances[spec$observed] != 1),
    ols = spec$beta == "ols"
  )
  check_support("census", names(which(used)))
  sized <- Filter(is_sized, spec$random)
  spec$random <- Filter(Negate(is_sized), spec$random)
  sizes <- vapply(spec$random, term_levels, 0)
  is_cluster <- vapply(spec$random, is_implicit, TRUE)
  is_cluster[which.max(sizes)[may_lack && sum(!is_cluster) == 3]] <- TRUE
  check_term_support("census", spec$random[!is_cluster])
  term <- which.max(sizes * !is_cluster)
  are_nested <- vapply(spec$random[is_cluster], lies_within, TRUE, outer = spec$random[[term]])
  if (length(are_nested) > 1 || !all(are_nested)) {
    refuse_feature(
      "terms",
      kind_labels[["census"]],
      "more than one term of clusters within the areas"
    )
  }
  is_of_cells <- function(own) {
    lies_within(own, spec$random[[term]]) && lies_within(spec$random[[term]], own)
  }
  if (length(sized) > 1 || !all(vapply(sized, is_of_cells, TRUE))) {
    refuse_feature("terms", kind_labels[["census"]], "sized() for any but the smallest areas")
  }
  term
}

# Each cell's region, from rows' cells and regions, or NULL if a cell lies in several.
cell_regions <- function(cells, regions) {
  own <- regions[first_rows(cells, max(cells))]
  if (all(own[cells] == regions)) own
}

# Adds `scale`: the power and the shift, and the estimated one's `values` at the normal `scores` of
# its profile likelihood. The rest of the fit is that of a linear model of `y`.
transform_units <- function(spec, engine = NULL) {
  what <- paste0("`transform = \"", spec$response$transform, "\"`")
  check_nested_errors(spec, may_lack = TRUE)
  incomes <- spec$response$values[spec$observed]
  if (spec$response$transform != "log" && any(spec$response$offset != 0)) {
    stop_pbsae("unsupported", "An offset has no known scale under {what}, which is estimated.")
  }
  if (min(incomes) == max(incomes)) {
    stop_pbsae("unidentifiable", "{.var {spec$response$name}} has the same value in every row.")
  }
  if (spec$response$transform == "box_cox" && mean(incomes == min(incomes)) > 0.5) {
    # The likelihood would only pull the ties together, by a power whose back-transform explodes.
    inform_pbsae(
      "shift",
      "Most values of {.var {spec$response$name}} are {min(incomes)}, so no power makes it \\
      normal. The log is used."
    )
    spec$response$transform <- "log"
  }
  spec$observed <- canonical_order(spec, spec$observed, NULL)
  engine <- engine %||% new_engine(1, environment())
  engine$spec <- spec
  model <- list(design = hold_design(engine, spec), y = spec$response$values[spec$observed])
  found <- run_task(engine, "transformation", c(model, spec$response["transform"]), threads = 1)
  check_finite(found$y)
  spec$response$y[spec$observed] <- found$y
  spec$response$scale <- found[c("power", "shift", "scores", "values")]
  if (diff(range(found$y)) < 1e-9 * max(abs(found$y))) {
    stop_pbsae(
      "numerical",
      "Under {what}, the values of {.var {spec$response$name}} differ only by rounding.",
      i = "Give it in other units, or subtract a constant."
    )
  }
  report_shift(spec, incomes)
  spec
}

report_shift <- function(spec, incomes) {
  shift <- spec$response$scale$shift
  reason <- if (min(incomes) <= 0) {
    cli::pluralize("is zero or negative in {sum(incomes <= 0)} row{?s}")
  } else if (shift > 0 && spec$response$transform != "log_shift") {
    paste("comes as near to zero as", signif(min(incomes), 2))
  }
  if (!is.null(reason)) {
    inform_pbsae(
      "shift",
      "{.var {spec$response$name}} {reason}, so it is shifted by {signif(shift, 4)} before the \\
      transform. Results are on the original scale.",
      i = if (min(incomes) == 0) {
        "For means of amounts that are often 0, use {.code family = \"two_part\"} instead."
      }
    )
  }
}

untransformed <- list(power = 1, shift = 0, scores = numeric(), values = numeric())

has_estimated_scale <- function(spec) {
  length(spec$response$scale$scores) > 0
}

# The mean log slope of a unit-level transform, which takes a likelihood to the original scale.
mean_log_slope <- function(spec) {
  scale <- spec$response$scale
  if (is.null(scale)) {
    0
  } else {
    (scale$power - 1) * mean(log(spec$response$values[spec$observed] + scale$shift))
  }
}

# The transform's estimated parameter, if it has one, with the limits of its profile likelihood.
scale_parameter <- function(spec, level = 0.95) {
  scale <- spec$response$scale
  if (has_estimated_scale(spec)) {
    scores <- stats::qnorm((1 + c(0, -level, level)) / 2)
    values <- stats::approx(scale$scores, scale$values, scores, rule = 2)$y
    name <- if (spec$response$transform == "box_cox") "lambda" else "shift"
    list(name = name, estimate = values[1], limits = values[2:3])
  }
}

describe_scale <- function(spec, digits) {
  own <- scale_parameter(spec)
  shift <- spec$response$scale$shift
  number <- function(x) vapply(x, format, "", digits = digits)
  paste0(
    spec$response$transform,
    if (!is.null(own)) {
      limits <- paste(number(own$limits), collapse = " to ")
      paste0(", ", own$name, " = ", number(own$estimate), " (REML; 95% limits ", limits, ")")
    },
    if (isTRUE(shift != 0) && spec$response$transform != "log_shift") {
      paste(", shifted by", number(shift))
    }
  )
}
