# The forms that `W` takes.

# Entries `i`, `j`, `x`, and the areas' `names`, which are 1, 2, ... if there are none.
neighbour_graph <- function(neighbours, areas, column) {
  if (inherits(neighbours, "nb")) {
    return(graph_from_spdep(neighbours))
  }
  if (inherits(neighbours, "sf")) {
    return(graph_from_shapes(neighbours, column))
  }
  if (is_pair_table(neighbours)) {
    return(graph_from_pairs(as.data.frame(neighbours), areas))
  }
  if (is.data.frame(neighbours)) {
    neighbours <- as.matrix(neighbours)
  }
  if (!is_matrix(neighbours) || is.character(neighbours) || nrow(neighbours) != ncol(neighbours)) {
    wanted <- "a square numeric matrix, two columns of pairs, an sf table, or an nb or listw object"
    refuse_argument("W", neighbours, wanted)
  }
  graph <- triplets(neighbours)
  rows <- rownames(neighbours)
  columns <- column_areas(colnames(neighbours), rows %||% unique(areas))
  graph$names <- id_text(rows %||% columns %||% seq_len(nrow(neighbours)))
  if (!is.null(columns)) {
    graph$j <- match_columns(columns, graph$names)[graph$j]
  }
  graph
}

is_pair_table <- function(x) {
  is_table <- is.data.frame(x) || is.matrix(x)
  is_table && ncol(x) == 2 && (nrow(x) != 2 || is.character(as.matrix(x)))
}

# The areas that columns name, which data.frame() may have respelt as X37009 or Los.Angeles.
# NULL for the default names V1, V2, ... or X1, X2, ...
column_areas <- function(columns, areas) {
  if (is.null(columns) || all(areas %in% columns)) {
    return(columns)
  }
  respelt <- match(columns, make.names(iconv(areas, "UTF-8", "UTF-8", sub = "byte")))
  is_default <- any(vapply(
    c("V", "X"),
    function(x) identical(columns, paste0(x, seq_along(columns))),
    TRUE
  ))
  if (is_default && anyNA(respelt)) {
    return(NULL)
  }
  ifelse(is.na(respelt), sub("^X(?=[0-9])", "", columns, perl = TRUE), areas[respelt])
}

match_columns <- function(columns, rows) {
  place <- match(id_text(columns), rows)
  odd <- is.na(place) | (duplicated(place) & !anyDuplicated(rows))
  if (any(odd)) {
    stop_pbsae("codes", "The columns of {.arg W} do not match its rows: {some(columns[odd])}.")
  }
  place
}

# A bare `nb` is row-standardised, as spdep::nb2listw() would.
graph_from_spdep <- function(object) {
  weighted <- inherits(object, "listw")
  lists <- if (weighted) object$neighbours else object
  to <- lapply(unclass(lists), function(areas) areas[areas > 0])
  counts <- lengths(to)
  list(
    i = rep(seq_along(to), counts),
    j = as.integer(unlist(to)),
    x = if (weighted) as.numeric(unlist(object$weights[counts > 0])) else rep(1 / counts, counts),
    names = id_text(attr(lists, "region.id") %||% seq_along(to))
  )
}

# Each row is a pair of neighbours, in either order. An area that is in no pair is an island.
graph_from_pairs <- function(pairs, areas) {
  ends <- lapply(read_table(pairs, "W")$columns, id_text)
  is_lone <- is_blank(pairs[[1]]) | is_blank(pairs[[2]])
  names <- unique(c(ends[[1]][!is_blank(pairs[[1]])], ends[[2]][!is_blank(pairs[[2]])]))
  absent <- setdiff(areas, names)
  spare <- setdiff(names, areas)
  # If most are absent, they are spelt another way, and matching will say so.
  if (length(absent) > 0 && 2 * length(absent) < length(unique(areas))) {
    (if (length(spare) > 0) warn_pbsae else inform_pbsae)(
      "codes",
      "No pair in {.arg W} has {some(absent)}, so {cli::qty(length(absent))}{?it is/each is} an \\
      island.",
      x = if (length(spare) > 0) "Names that only {.arg W} has: {some(spare)}.",
      i = "To say that an area is an island, pair it with itself."
    )
    names <- c(names, absent)
  }
  standardised_graph(match(ends[[1]], names)[!is_lone], match(ends[[2]], names)[!is_lone], names)
}

# Polygons that share a point are neighbours. That needs no projection, nor valid shapes.
graph_from_shapes <- function(shapes, column) {
  check_installed("sf", "to find neighbours")
  table <- read_table(shapes, "W")
  if (!isTRUE(column %in% names(table$columns))) {
    stop_pbsae("codes", "{.arg W} is an sf table, so it needs the areas' column {.var {column}}.")
  }
  areas <- table$columns[[column]]
  refuse_rows(is_blank(areas), table["row"], paste(backtick(column), "of `W`"), "is missing")
  geometry <- sf::st_set_crs(sf::st_geometry(shapes), NA)
  is_other <- !sf::st_is(geometry, c("POLYGON", "MULTIPOLYGON")) & !sf::st_is_empty(geometry)
  refuse_rows(is_other, list(area = areas), "`W`", "is not a polygon")
  meeting <- sf::st_intersects(geometry)
  names <- unique(id_text(areas))
  place <- match(id_text(areas), names)
  standardised_graph(rep(place, lengths(meeting)), place[unlist(meeting)], names)
}

# Links both ways, with weights that add up to 1 in each row, as for an `nb`.
standardised_graph <- function(from, to, names) {
  i <- c(from, to)
  j <- c(to, from)
  used <- i != j & !duplicated(i + length(names) * as.numeric(j))
  list(i = i[used], j = j[used], x = 1 / tabulate(i[used])[i[used]], names = names)
}
