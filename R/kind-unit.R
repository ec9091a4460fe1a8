# Rows are units, whose error variance is estimated. Survey weights make a kind of their own.

unit_methods <- function() {
  list(
    name = "unit",
    has_units = TRUE,
    check_errors = check_weights,
    check_terms = check_residual_df,
    doubts = list(),
    cells = unit_cells
  )
}

weighted_methods <- function() {
  list(
    name = "weighted",
    check_terms = function(spec) {
      check_residual_df(spec)
      term <- spec$random[[1]]
      if (length(spec$random) == 1 && is_grouping(term) && identical(ncol(term$values), 1L)) {
        refuse_feature("design", "one random slope and no intercept")
      }
    },
    doubts = c(warn_of_few_clusters),
    scheme = "weighted",
    engine_fields = function(spec, targets) {
      fields <- list(survey_weights = spec$sampling$survey[spec$observed])
      fields$working <- if (!has_one_intercept(spec)) working_model(spec, FALSE)
      c(linear_design(spec), fields)
    },
    note = "Survey weights: in the coefficients and the groups' means"
  )
}

# Gives every row a variance.
check_weights <- function(errors, sampled, places) {
  weights <- errors$weights %||% rep(1, length(sampled))
  refuse_rows(
    sampled & !(is.finite(1 / weights) & is.finite(weights) & weights > 0),
    places,
    errors$what,
    "is not a positive number"
  )
  errors$weights <- errors$what <- NULL
  c(errors, list(variances = 1 / weights, names = "residual"))
}

check_variation <- function(spec, decomposition, weights) {
  y <- weights * (spec$response$y - spec$response$offset)[spec$observed]
  if (
    !is.null(spec$response$y) &&
      max(abs(qr.resid(decomposition, y))) <= 1e-13 * sqrt(length(y)) * max(abs(y))
  ) {
    stop_pbsae(
      "unidentifiable",
      "The covariates fit {.var {spec$response$name}} exactly, so there is no variance to estimate."
    )
  }
}

refuse_no_terms <- function() {
  stop_pbsae(
    "unidentifiable",
    "The model has no random part.",
    i = "Give the sampling variances as {.arg D}, or add a term such as (1 | area)."
  )
}

check_residual_df <- function(spec) {
  for (term in Filter(is_grouping, spec$random)) {
    if (length(unique(term$index[spec$observed])) * term_dim(term) >= length(spec$observed)) {
      stop_pbsae(
        "unidentifiable",
        "The term {.code {term$label}} has as many random effects as there are rows.",
        i = "They cannot be told from the errors unless you give their variances as {.arg D}."
      )
    }
  }
}

# Each row's area, or NULL if the rows are the areas. A pb_model() has no terms to name its groups.
unit_groups <- function(spec) {
  groups <- first_groups(spec)
  if (!is.null(groups)) {
    return(groups)
  }
  block <- spec$random[1][[1]]$block
  entries <- if (!is.null(block)) triplets(block)
  if (anyDuplicated(spec$places$area)) {
    id_text(spec$places$area)
  } else if (identical(sort(entries$i), seq_len(row_count(spec)))) {
    as.character(entries$j[order(entries$i)])
  }
}

# Many rows for each area of a nested-error model, with nothing to say that units are meant.
hint_of_areas <- function(spec, request, targets) {
  is_default <- length(given_among(request, c("by", "contrast", "target"))) == 0 &&
    !inherits(request$formula, c("pb_boot", "merMod"))
  term <- spec$random[1][[1]]
  is_nested_error <- length(written_terms(spec)) == 1 &&
    identical(term$slopes, 1) &&
    is.null(spec$sampling$links)
  if (has_units(spec) && is_default && is_nested_error) {
    areas <- targets$ids[intersect(names(targets$ids), names(term$keys))]
    count <- if (length(areas) > 0) length(group_codes(areas)$labels) else Inf
    if (target_count(targets) >= 3 * count) {
      by <- if (length(areas) == 1) names(areas) else paste0("c(", toString(names(areas)), ")")
      inform_pbsae(
        "units",
        "The result has a row for each of {format_count(target_count(targets))} units.",
        i = "For one in each of their {count} area{?s}, add {.code by = {by}}. To keep \\
        the units with no message, give {.arg target}."
      )
    }
  }
}
