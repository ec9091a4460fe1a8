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
  check_key_codes(own, stats::setNames(table$columns[keys], names(keys)), c("x", "map"))
  theirs <- group_codes(table$columns[keys])
  at <- match(row_keys(own), theirs$labels)
  lacking <- unique(id_labels(own)[is.na(at)])
  if (all(is.na(at))) {
    stop_pbsae(
      "argument",
      "{.arg map} has none of the result's areas: {some(lacking)}.",
      i = "It is matched by {.var {keys}}."
    )
  } else if (anyNA(at)) {
    warn_pbsae("data", "{.arg map} has no shape for {some(lacking)}.")
  }
  merge_geometry(table$geometry, theirs$index)[[1]][at]
}

# The columns of `map` that hold the result's identifiers. A map may use an identifier's name for
# something else, such as its own year or its polygons' area. So a time counts only if it tells an
# area's shapes apart, and a column with none of the result's values only if the rest lack an area.
shape_keys <- function(ids, columns) {
  shared <- stats::setNames(nm = intersect(names(ids), names(columns)))
  times <- Filter(function(name) is_time(ids[[name]], name), shared)
  loose <- function(values) loose_text(id_text(unique(values)))
  is_foreign <- function(name) !any(loose(ids[[name]]) %in% loose(columns[[name]]))
  places <- shared[!shared %in% times]
  keys <- Filter(Negate(is_foreign), places)
  if (length(keys) == 0) {
    keys <- key_by_values(ids[!names(ids) %in% times], columns)
  }
  if (length(keys) > 0) {
    areas <- row_keys(columns[keys])
    if (!all(row_keys(ids[names(keys)]) %in% areas)) {
      keys <- places
    }
    return(c(keys, shared[names(varying_ids(columns[times], areas))]))
  }
  if (length(shared) > 0) {
    return(shared)
  }
  stop_pbsae(
    "argument",
    "{.arg map} is matched by the result's identifiers, and has no column \\
    {.or {.var {names(ids)}}}.",
    i = "Give its column of areas that name."
  )
}

# The one column that has all the values of an identifier. Numbers could agree by chance.
key_by_values <- function(ids, columns) {
  for (name in names(Filter(Negate(is.numeric), ids))) {
    has_all <- function(values) is.atomic(values) && all(id_text(ids[[name]]) %in% id_text(values))
    found <- names(Filter(has_all, columns))
    if (length(found) == 1) {
      return(stats::setNames(found, name))
    }
  }
}

#' @exportS3Method ggplot2::autoplot
autoplot.pb_map <- function(object, ...) {
  plot_as(result_class(object) %||% "pb_intervals", object, ...)
}

# sf's joins and stacks keep no class of ours, so such a table is known by its columns.
result_class <- function(object) {
  own <- list(
    table = c("direct_cv", "cv", "flag"),
    pb_intervals = c("lower", "upper", "level", "type", "method"),
    pb_ranks = c("rank", "rank_lower", "rank_upper"),
    pb_tests = c("null", "p.value", "adjust")
  )
  has <- function(columns) all(c("direct", "estimate", columns) %in% names(object))
  classes <- names(Filter(has, own))
  if (length(classes) > 0) classes[1]
}

plot_as <- function(class, object, ...) {
  if (class == "table") {
    stop_pbsae(
      "argument",
      "A table from {.fn pb_table} has no plot.",
      i = "Plot the result itself, and give its shapes as {.arg map}."
    )
  }
  class(object) <- union(c(intersect(class(object), "sf"), class), class(object))
  autoplot_method(class)(object, ...)
}

autoplot_method <- function(class) {
  utils::getS3method("autoplot", class, optional = TRUE, envir = asNamespace("ggplot2"))
}

# R keeps one method for a class, and sf is not ours. So this one takes only pbsae's results, and
# passes other tables to the method that it replaces.
share_autoplot <- function(...) {
  theirs <- autoplot_method("sf")
  shared <- function(object, ...) {
    class <- result_class(object)
    if (!is.null(class)) {
      plot_as(class, object, ...)
    } else if (!is.null(theirs)) {
      theirs(object, ...)
    } else {
      NextMethod()
    }
  }
  if (!identical(body(shared), if (!is.null(theirs)) body(theirs))) {
    registerS3method("autoplot", "sf", shared, envir = asNamespace("ggplot2"))
  }
}
