# The shapes that a result is mapped on: its own, or those of an sf table that is matched to it.

# A join may leave a column of shapes in a table that is not an sf object.
is_shapes <- function(column) {
  inherits(column, "sfc")
}

# One shape for each row, or NULL for a chart.
mapped_shapes <- function(object, map) {
  columns <- Filter(is_shapes, as.list(object))
  map <- map %||% (length(columns) > 0)
  if (inherits(map, "sf")) {
    check_installed("sf", "to draw maps")
    return(matched_shapes(result_ids(object), map))
  }
  if (!rlang::is_bool(map)) {
    refuse_argument("map", map, "TRUE, FALSE or an sf table of the areas")
  }
  if (map && length(columns) == 0) {
    stop_pbsae(
      "argument",
      "A map needs geometry, and this result has none.",
      i = "Give the areas' shapes as an sf table: {.code map = shapes}."
    )
  }
  if (map) {
    columns[[intersect(c(attr(object, "sf_column"), names(columns)), names(columns))[1]]]
  }
}

matched_shapes <- function(ids, map) {
  table <- read_table(map, "map")
  keys <- shape_keys(ids, table$columns)
  own <- lapply(ids[names(keys)], plain_column)
  for (name in names(keys)) {
    check_codes(own[[name]], table$columns[[keys[[name]]]], backtick(name), c("x", "map"))
  }
  theirs <- group_codes(table$columns[keys])
  at <- match(row_keys(own), theirs$labels)
  lacking <- unique(id_labels(own)[is.na(at)])
  if (all(is.na(at))) {
    stop_pbsae("argument", "{.arg map} has none of the result's areas: {some(lacking)}.")
  } else if (anyNA(at)) {
    warn_pbsae("data", "{.arg map} has no shape for {some(lacking)}.")
  }
  merge_geometry(table$geometry, theirs$index)[[1]][at]
}

# The columns of `map` that hold the result's identifiers: those of the same name, or else the one
# that has all the values of an identifier. Numbers could agree by chance.
shape_keys <- function(ids, columns) {
  shared <- intersect(names(ids), names(columns))
  if (length(shared) > 0) {
    return(stats::setNames(nm = shared))
  }
  for (name in names(Filter(Negate(is.numeric), ids))) {
    has_all <- function(values) is.atomic(values) && all(id_text(ids[[name]]) %in% id_text(values))
    found <- names(Filter(has_all, columns))
    if (length(found) == 1) {
      return(stats::setNames(found, name))
    }
  }
  stop_pbsae(
    "argument",
    "{.arg map} is matched by the result's identifiers, and has no column \\
    {.or {.var {names(ids)}}}.",
    i = "Give its column of areas that name."
  )
}

# sf's joins and stacks keep no class of ours, so such a table is known by its columns.
#' @exportS3Method ggplot2::autoplot
autoplot.sf <- function(object, ...) {
  own <- list(
    pb_intervals = c("lower", "upper", "level", "type", "method"),
    pb_ranks = c("rank", "rank_lower", "rank_upper"),
    pb_tests = c("null", "p.value", "adjust")
  )
  has <- function(columns) all(c("direct", "estimate", columns) %in% names(object))
  class <- names(Filter(has, own))
  if (length(class) > 0) {
    class(object) <- union(c("sf", class[1]), class(object))
  } else if (has("flag")) {
    stop_pbsae(
      "argument",
      "A table from {.fn pb_table} has no plot.",
      i = "Plot the result itself, and give its shapes as {.arg map}."
    )
  } else {
    return(NextMethod())
  }
  utils::getS3method("autoplot", class[1], envir = asNamespace("ggplot2"))(object, ...)
}
