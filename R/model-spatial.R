# Neighbour structures for sar() terms.

# Every area of W is a level, so unsampled areas still pass on their neighbours' influence.
bind_neighbours <- function(term, table) {
  areas <- id_text(term$keys[[1]])
  graph <- neighbour_graph(term$neighbours, areas)
  if (identical(graph$names, as.character(table$row_names)) && !anyDuplicated(areas)) {
    # W was made from this very table, and named after its rows.
    graph$names <- if (setequal(graph$names, areas) && !is_numbering(areas)) graph$names else areas
  } else if (is_named_by_spdep(term$neighbours)) {
    warn_of_sorted_map(graph$names, unique(areas), term)
  }
  term$neighbours <- NULL
  if (anyDuplicated(graph$names)) {
    stop_pbsae(
      "codes",
      "{.arg W} names some areas twice: {some(unique(graph$names[duplicated(graph$names)]))}."
    )
  }
  if (!all(is.finite(graph$x)) || !any(graph$x != 0)) {
    stop_pbsae("data", "{.arg W} must have finite weights, and at least one that is not 0.")
  }
  term$labels <- sort(graph$names, method = "radix")
  term$index <- match_neighbours(term$keys[[1]], term, "data")
  place <- match(graph$names, term$labels)
  size <- length(place)
  sorted <- order(place[graph$i], place[graph$j])
  term$weights <- sparse_rows(
    place[graph$i][sorted],
    place[graph$j][sorted],
    graph$x[sorted],
    size,
    size
  )
  term$radius <- spectral_radius(graph, size)
  term
}

match_neighbours <- function(areas, term, table) {
  what <- backtick(names(term$keys))
  check_codes(areas, term$labels, what, c(table, "W"), same_type = FALSE)
  areas <- id_text(areas)
  index <- match(areas, term$labels)
  if (anyNA(index)) {
    spare <- setdiff(term$labels, areas)
    stop_pbsae(
      "codes",
      "Areas in {what} of {.arg {table}} are not among the names of {.arg W}: \\
      {some(unique(areas[is.na(index)]))}.",
      i = if (length(spare) > 0) "Names that only {.arg W} has: {some(spare)}.",
      i = if (!is.null(term$naming)) "To name its areas, from the table that it was made of:",
      " " = if (!is.null(term$naming)) "{.code {term$naming}}"
    )
  }
  index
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

# Unless it is told otherwise, spdep names areas after the map's rows. nb2mat() passes those on.
is_named_by_spdep <- function(neighbours) {
  call <- attr(if (inherits(neighbours, "listw")) neighbours$neighbours else neighbours, "call")
  if (!is.call(call) || "row.names" %in% names(call)) {
    return(FALSE)
  }
  grepl("poly2nb|knn2nb|knearneigh|dnearneigh|tri2nb|nb2mat", code_text(call[[1]]))
}

warn_of_sorted_map <- function(names, areas, term) {
  is_doubtful <- all(areas %in% names) && !identical(names, areas)
  if (is_doubtful && is_numbering(names) && is.unsorted(as.numeric(names))) {
    warn_pbsae(
      "codes",
      "The areas of {.arg W} are named {some(names)}, which look like the row numbers that a \
      map had before it was sorted. They are matched to {.var {names(term$keys)}} by name.",
      i = "If that is not what they mean, name them from the map:",
      " " = "{.code {term$naming}}"
    )
  }
}

# Entries `i`, `j`, `x`, and the areas' `names`, which are 1, 2, ... if there are none.
neighbour_graph <- function(neighbours, areas) {
  if (inherits(neighbours, "nb")) {
    return(graph_from_spdep(neighbours))
  }
  if (is.data.frame(neighbours)) {
    neighbours <- as.matrix(neighbours)
  }
  if (!is_matrix(neighbours) || is.character(neighbours) || nrow(neighbours) != ncol(neighbours)) {
    refuse_argument("W", neighbours, "a square numeric matrix, or an nb or listw object from spdep")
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

# An upper bound by power iteration on |W|, which is 1 at once if rows sum to 1.
spectral_radius <- function(graph, size) {
  vector <- rep(1, size)
  bound <- Inf
  for (iteration in 1:200) {
    image <- sum_by(abs(graph$x) * vector[graph$j], graph$i, size)
    ratios <- (image / vector)[image > 0]
    bound <- min(bound, max(ratios))
    if (min(ratios) > (1 - 1e-4) * bound) {
      break
    }
    vector <- pmax((image + bound * vector) / (2 * bound), 1e-200)
  }
  bound
}
