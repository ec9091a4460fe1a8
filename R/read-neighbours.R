#' Neighbours
#'
#' `W` says which areas are neighbours, in `sar(1 | area, W)`, `bym2(1 | area, W)` and
#' [pb_diagnose()]. It is matched to the areas by name. It may have islands, which are areas with no
#' neighbours. It may also have areas that the data lack. Those are taken as unsampled, and stay in
#' the map, so that their neighbours remain connected through them.
#'
#' @section Pairs:
#' A table with a row for each pair of neighbours, in either order. To declare an island, pair it
#' with itself.
#' * If the table has more than two columns, the two that hold the areas' names are used.
#' * A column named `weight` or `weights` gives \eqn{W_{ij}}, where \eqn{i} is the row's first area
#'   and \eqn{j} its second. If no pair is listed in both orders, \eqn{W_{ji}} gets the same weight.
#' * The first column may be blank where it would repeat the row above, as in the US Census Bureau's
#'   adjacency file. The pairs must then be listed in both orders.
#' * A cell may list several neighbours, with commas, semicolons, bars or spaces between them.
#'
#' @section Polygons:
#' An sf table with the column that names the areas. Polygons that share a point are neighbours. So
#' are polygons within about 1 cm of each other, as in `spdep::poly2nb()`, or within 1.5e-8 if the
#' map has no coordinate system. Polygons with a wider gap are not neighbours, but pbsae reports the
#' gaps that are under a thousandth of a polygon's size.
#'
#' Rows with the same name are one area: for example its separate islands, or its rows for several
#' years. If other areas lie between such polygons, they may be two places that share a name, and
#' pbsae says so.
#'
#' @section Lists and matrices:
#' An `nb` or `listw` object from spdep, or a square matrix, dense or sparse. The areas' names are
#' its `region.id`, or its row and column names. Without names they are 1, 2, and so on. To leave
#' areas out of an `nb`, use `subset()`, which numbers the neighbours again.
#'
#' By default spdep names the areas by the row names of the map, such as 1, 2, 3. If those names are
#' also the row names of the data, then "3" could mean the row named 3 or the area whose code is 3.
#' pbsae decides in this order:
#'
#' 1. If the data have polygons, it takes the meaning under which all neighbours touch.
#' 2. The ids of a GAL or GWT file are codes of areas.
#' 3. Row names that are not 1, 2, 3, ... in order, as in a sorted or filtered table, mean rows.
#' 4. In any other case, pbsae says which meaning it took.
#'
#' To leave no doubt, name the areas: `attr(W, "region.id") <- as.character(map$area)`.
#'
#' @section Weights:
#' `sar()` uses the weights of a matrix, a `listw` or a column `weight` as they are. For any other
#' form of `W`, it scales each row to add up to 1. `bym2()` needs symmetric weights. It reads a
#' row-standardised `W` as weights of 1 for all neighbours.
#'
#' @section What is reported:
#' If `W` has areas that the data lack, or if the map is not connected, a message counts the areas,
#' links, islands and connected parts. A table of pairs that declares all its islands gets no
#' message for being in several parts. There is a warning if most areas are islands, or if every
#' area is a neighbour of every other.
#'
#' @seealso [pb_fit()] for the terms.
#' @examples
#' towns <- data.frame(town = c("a", "b", "c", "d", "e", "f"), y = c(1, 2, 4, 7, 8, 3))
#' # Five towns lie along a road, and "f" is an island.
#' W <- data.frame(from = c("a", "b", "c", "d", "f"), to = c("b", "c", "d", "e", "f"))
#' pb_fit(y ~ bym2(1 | town, W), towns, D = 1)
#' @name neighbours
NULL

# Entries `i`, `j`, `x`, and the areas' `names`, which are 1, 2, ... if there are none. Pairs add
# the islands that are `declared`, and polygons add their `gaps` and their `scattered` areas.
neighbour_graph <- function(neighbours, areas, column) {
  if (inherits(neighbours, "nb")) {
    return(graph_from_spdep(neighbours))
  }
  if (inherits(neighbours, "sf")) {
    return(graph_from_shapes(neighbours, column))
  }
  if (is_pair_table(neighbours)) {
    return(graph_from_pairs(neighbours, areas, column))
  }
  if (is.data.frame(neighbours)) {
    neighbours <- as.matrix(neighbours)
  }
  check_square(neighbours)
  graph <- triplets(neighbours)
  rows <- rownames(neighbours)
  columns <- column_areas(colnames(neighbours), rows %||% unique(areas))
  graph$names <- id_text(rows %||% columns %||% seq_len(nrow(neighbours)))
  if (!is.null(columns)) {
    graph$j <- match_columns(columns, graph$names)[graph$j]
  }
  graph
}

check_square <- function(x) {
  wanted <- "a square numeric matrix, a table of pairs, an sf table, or an nb or listw object"
  if (!is_matrix(x)) {
    refuse_argument("W", x, wanted)
  }
  if (is.character(x) || nrow(x) != ncol(x)) {
    stop_pbsae(
      "argument",
      "{.arg W} must be {wanted}.",
      x = "It has {nrow(x)} row{?s} and {ncol(x)} column{?s}.",
      i = if (ncol(x) == nrow(x) + 1) "If a column names the areas, make it the row names."
    )
  }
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
  graph <- list(
    i = rep(seq_along(to), counts),
    j = as.integer(unlist(to)),
    x = if (weighted) as.numeric(unlist(object$weights[counts > 0])) else rep(1 / counts, counts),
    names = id_text(attr(lists, "region.id") %||% seq_along(to))
  )
  check_lists(graph, length(to), isTRUE(attr(lists, "sym")))
  graph
}

# Lists hold positions, which filtering or sorting their table does not renew.
check_lists <- function(graph, size, was_symmetric) {
  problem <- if (length(graph$names) != size) {
    "It has {size} list{?s} of neighbours and {length(graph$names)} name{?s}."
  } else if (!all(graph$j %in% seq_len(size))) {
    "It has {size} list{?s} of neighbours, which point to area {max(graph$j)}."
  } else if (length(graph$x) != length(graph$j)) {
    "It has {length(graph$j)} neighbour{?s} and {length(graph$x)} weight{?s}."
  } else if (was_symmetric && is_most(is.na(mirror_links(graph, size)))) {
    "It is marked as symmetric, but most of its links go one way."
  }
  if (!is.null(problem)) {
    stop_pbsae(
      "data",
      "{.arg W} seems to have been filtered or sorted after it was made.",
      x = problem,
      i = "Make it again from the rows that you use, or give the whole of it with its areas' names."
    )
  }
}

is_most <- function(holds) {
  2 * sum(holds) > length(holds)
}

# For each link, the place of the one that goes the other way.
mirror_links <- function(links, size) {
  match(links$j + size * as.numeric(links$i), links$i + size * as.numeric(links$j))
}

# Links both ways, with weights that add up to 1 in each row, as for an `nb`.
standardised_graph <- function(from, to, names) {
  i <- c(from, to)
  j <- c(to, from)
  used <- i != j & !duplicated(i + length(names) * as.numeric(j))
  list(i = i[used], j = j[used], x = 1 / tabulate(i[used])[i[used]], names = names)
}
