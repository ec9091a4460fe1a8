# The records that stand between a request and the engine. Their constructors check every
# field, so a slip in the code that builds them stops here, by name.

# A `spec` is a response, terms and sampling, with their data, as plain R values.
# Each check sees the field and the whole.
spec_fields <- list(
  kind = function(x, spec) is_one_of(x, names(kinds)),
  fay_herriot = function(x, spec) rlang::is_bool(x),
  beta = function(x, spec) is_one_of(x, c("gls", "ols")),
  # The user's columns, and the rows' names in messages and in results.
  table = function(x, spec) is.list(x$columns) && is.list(x$raw) && is.integer(x$row),
  has_lost_census = function(x, spec) is.null(x) || isTRUE(x),
  # The table that is joined to `newdata` too. See read-covariates.R.
  covariates = function(x, spec) is.null(x) || is.list(x),
  places = function(x, spec) length(x$row) == row_count(spec),
  ids = function(x, spec) is_column_list(x, row_count(spec)),
  area_name = function(x, spec) is.null(x) || is.character(x),
  # Whether `newdata` may lack the area, and whether results keep the columns they have without it.
  area_is_optional = function(x, spec) rlang::is_bool(x),
  area_is_extra = function(x, spec) rlang::is_bool(x),
  x = function(x, spec) is.double(x) && identical(nrow(x), row_count(spec)),
  # See response.R and sampling.R.
  response = function(x, spec) is.list(x),
  sampling = function(x, spec) is.list(x),
  # The rows that are fitted, in an order that ignores the user's.
  observed = function(x, spec) is.integer(x) && length(x) > 0 && max(x) <= row_count(spec),
  # See model-terms.R, model-shrunk.R and model-parameters.R.
  random = function(x, spec) {
    is.list(x) && all(vapply(x, function(term) !is.null(methods_of(term)), TRUE))
  },
  shrunk = function(x, spec) is.null(x) || has_indices(x, row_count(spec)),
  parameters = function(x, spec) is_column_list(x, length(x$name)) && is.character(x$name),
  # What it takes to make `x` for new rows. A pb_model() has only `columns`.
  columns = function(x, spec) identical(length(x$kept), ncol(spec[["x"]])),
  formula = function(x, spec) inherits(x, "formula") != is.null(spec[["recipe"]]),
  variables = function(x, spec) is.list(x) != is.null(spec[["formula"]]),
  recipe = function(x, spec) inherits(x$terms, "terms") != is.null(spec[["formula"]])
)

# `targets` says what to predict.
target_fields <- list(
  # The engine's sparse rows. A census has only those that lead on from its indicators.
  rows = function(x, targets) is.list(x) && has_whole_rows(x, targets),
  # What the engine needs of a census, and what R needs of its groups: see census-targets.R.
  census = function(x, targets) is.null(x) || (is.list(x) && is.list(x$indicators)),
  groups = function(x, targets) is.list(x) == is.list(targets$census) && !is.function(x),
  # Those of a multinomial response, each of which has all the targets: see parts-targets.R.
  categories = function(x, targets) typeof(x) %in% c("NULL", "character"),
  # The spec's random terms, with any levels that `newdata` adds.
  random = function(x, targets) is.list(x),
  # For results. With a contrast, `signal_ids` names what it combines.
  ids = function(x, targets) {
    rows <- targets$rows
    last <- rows$contrast %||% rows$sums$average %||% rows$sums$pool %||% rows$direct
    own <- if (is.list(targets$groups)) {
      length(targets$groups$sizes) * length(targets$census$indicators)
    }
    is_column_list(x, if (is.null(last)) own %||% 0 else length(last$starts) - 1)
  },
  geometry = function(x, targets) is.null(x) || is_column_list(x, target_count(targets)),
  contrast = function(x, targets) {
    is_one_of(x, c("pairwise", "given", "along")) != is.null(targets$rows$contrast)
  },
  signal_ids = function(x, targets) is.null(x) == is.null(targets[["contrast"]]),
  signal_geometry = function(x, targets) is.null(x) || is.list(x),
  # The population of each target before any contrast, where that is known.
  sizes = function(x, targets) is.null(x) || is.numeric(x),
  row_names = function(x, targets) is.null(x) || is.atomic(x),
  # Set if `newdata` is unlike the sample. See survey-population.R.
  doubt = function(x, targets) is.null(x) || identical(x, "newdata"),
  # What made them, for a `pb_boot` to keep.
  newdata = function(x, targets) is.null(x) || is.list(x),
  arguments = function(x, targets) is.list(x) && all(names(x) %in% target_arguments)
)

new_spec <- function(fields) {
  new_record(fields, spec_fields, "spec")
  fields$response <- new_part(fields$response, response_fields, "response", row_count(fields))
  fields$sampling <- new_part(fields$sampling, sampling_fields, "sampling", row_count(fields))
  fields
}

# Its fields are put in order, so that the same part is identical however it was built.
new_part <- function(fields, checks, name, count) {
  fields <- new_record(fields[lengths(fields) > 0], checks, name, count)
  fields[names(checks)[names(checks) %in% names(fields)]]
}

# A census and a product of parts have no rows of Z.
has_whole_rows <- function(rows, targets) {
  is.list(targets$census) || is.list(rows[["given"]]) || length(rows$z$starts) == nrow(rows$x) + 1
}

new_targets <- function(fields) {
  new_record(fields, target_fields, "set of targets")
}

# Each check is given its field and `context`.
new_record <- function(fields, checks, name, context = fields) {
  bad <- names(fields)[is.na(match(names(fields), names(checks)))]
  for (field in names(checks)) {
    if (!identical(checks[[field]](fields[[field]], context), TRUE)) {
      bad <- c(bad, field)
    }
  }
  if (length(bad) > 0) {
    stop_pbsae(
      "internal",
      "Not valid in a {name}: {.field {bad}}.",
      i = "This is a bug in pbsae."
    )
  }
  fields
}

row_count <- function(spec) {
  length(spec$table$row)
}

is_one_of <- function(x, choices) {
  is.character(x) && length(x) == 1 && any(x == choices)
}

has_indices <- function(terms, count) {
  is.list(terms) && is_column_list(lapply(terms, `[[`, "index"), count)
}

is_numbers <- function(x, count) {
  is.numeric(x) && length(x) == count
}

is_column_list <- function(x, count) {
  is.list(x) && length(x) > 0 && all(vapply(x, NROW, 0) == count)
}

# Checks of a part's fields, which are given the number of rows.
is_per_row <- function(x, count) {
  is.null(x) || NROW(x) == count
}

is_optional <- function(test) {
  function(x, count) is.null(x) || test(x)
}
