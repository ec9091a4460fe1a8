# The names of a matrix or of spdep's lists, which may stand for areas or for the rows of a table.

# The area that each of the graph's names stands for.
graph_areas <- function(graph, areas, table, term) {
  names <- graph$names
  if (identical(names, unique(areas))) {
    return(names)
  }
  is_each_row <- function(rows) identical(names, as.character(rows)) & !anyDuplicated(areas)
  has_row_names <- is_each_row(table$row_names)
  could_be <- c(areas = all(areas %in% names), rows = has_row_names | is_each_row(seq_along(areas)))
  source <- neighbour_source(term$neighbours)
  may_be_sorted <- could_be[["areas"]] && is_sorted_map(names, source)
  if (!could_be[["rows"]] && !may_be_sorted) {
    return(names)
  }
  readings <- list(areas = match(names, areas), rows = seq_along(areas))[could_be]
  touches <- lapply(readings, touch_test(graph, table$geometry[[1]]))
  shown <- names(Filter(function(links) isTRUE(all(links)), touches))
  meaning <- if (length(shown) > 0) {
    shown[1]
  } else if (has_row_names) {
    meaning_of_row_names(names, could_be[["areas"]], source, touches$rows, term)
  } else {
    if (may_be_sorted) {
      doubt <- "look like the row numbers that a map had before it was sorted."
      doubt_names(warn_pbsae, names, term, doubt, "They are matched to {.var {column}} by name.")
    }
    "areas"
  }
  if (meaning == "rows") areas else names
}

is_sorted_map <- function(names, source) {
  source == "rows" && is_numbering(names) && is.unsorted(as.numeric(names))
}

# Whether names that are also the data's row names mean "areas" or "rows". Any two tables may share
# the row names 1, 2, ..., so those alone show nothing.
meaning_of_row_names <- function(names, could_be_areas, source, touches, term) {
  if (could_be_areas && (source == "file" || !is_numbering(names))) {
    return("areas")
  }
  if (!identical(names, as.character(seq_along(names)))) {
    return("rows")
  }
  if (!could_be_areas) {
    # A wide band of neighbours has many that do not touch, but also enough to join the map.
    is_denied <- isTRUE(is_most(!touches) & sum(touches) < 2 * length(names))
    doubt_names(
      if (is_denied) warn_pbsae else inform_pbsae,
      names,
      term,
      "are not those of {.var {column}}.",
      "They are taken as the rows of the data, in order.",
      x = if (is_denied) "In that order, most neighbours do not touch on the data's map."
    )
    return("rows")
  }
  by_row <- source %in% c("rows", "positions")
  doubt <-
    "could be row numbers or the values of {.var {column}}, and the two are in different orders."
  taken <- if (by_row) "They are taken as row numbers." else "They are taken as its values."
  doubt_names(warn_pbsae, names, term, doubt, taken)
  if (by_row) "rows" else "areas"
}

doubt_names <- function(signal, names, term, doubt, taken, ...) {
  column <- names(term$keys)
  signal(
    "codes",
    paste("The areas of {.arg W} are named {some(names)}, which", doubt, taken),
    ...,
    i = "To leave no doubt, name them from the map:",
    " " = "{.code {term$naming}}"
  )
}

# A function of the row that each name stands for. It says whether the two shapes of each link are
# close enough to touch, or NA if the data have no polygons.
touch_test <- function(graph, shapes) {
  if (!inherits(shapes, c("sfc_POLYGON", "sfc_MULTIPOLYGON", "sfc_GEOMETRY"))) {
    return(function(rows) rep(NA, length(graph$i)))
  }
  check_installed("sf", "to keep the geometry")
  boxes <- shape_boxes(shapes)
  reach <- thin_gap * box_sizes(boxes)
  function(rows) box_gaps(boxes, rows[graph$i], rows[graph$j]) <= reach[rows[graph$i]]
}

# Where the names come from. Unless it is told otherwise, spdep names areas after the map's "rows",
# and nb2mat() passes those on. knn2nb() gives "positions", and does not record whether it was told.
neighbour_source <- function(neighbours) {
  lists <- if (inherits(neighbours, "listw")) neighbours$neighbours else neighbours
  call <- attr(lists, "call")
  maker <- if (is.call(call) && !"row.names" %in% names(call)) code_text(call[[1]]) else ""
  if (!is.null(attr(lists, "GeoDa"))) {
    "file"
  } else if (grepl("poly2nb|dnearneigh|tri2nb|nb2mat", maker)) {
    "rows"
  } else if (grepl("knn2nb|knearneigh", maker)) {
    "positions"
  } else {
    "user"
  }
}

# The line of code that names the areas of these neighbours.
naming_code <- function(neighbours, code, area) {
  object <- if (is.name(code)) code_text(code) else "W"
  names <- paste0("as.character(map$", if (is.name(area)) code_text(area) else "area", ")")
  if (inherits(neighbours, "nb")) {
    list <- paste0(object, if (inherits(neighbours, "listw")) "$neighbours")
    paste0("attr(", list, ", \"region.id\") <- ", names)
  } else {
    paste0("rownames(", object, ") <- colnames(", object, ") <- ", names)
  }
}
