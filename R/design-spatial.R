# Neighbour structures for sar() terms.

# Every area of W is a level, so unsampled areas still pass on their neighbours' influence.
bind_neighbours <- function(term) {
  graph <- neighbour_graph(term$neighbours)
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
      c(
        "Areas in {what} of {.arg {table}} are not among the names of {.arg W}: \\
        {some(unique(areas[is.na(index)]))}.",
        i = if (length(spare) > 0) "Names that only {.arg W} has: {some(spare)}.",
        i = "Name its rows and columns, or set the {.field region.id} of an {.cls nb}."
      )
    )
  }
  index
}

# Entries `i`, `j`, `x`, and the areas' `names`, which are 1, 2, ... if there are none.
neighbour_graph <- function(neighbours) {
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
  graph$names <- id_text(
    rownames(neighbours) %||% colnames(neighbours) %||% seq_len(nrow(neighbours))
  )
  if (!is.null(colnames(neighbours))) {
    graph$j <- match_columns(colnames(neighbours), graph$names)[graph$j]
  }
  graph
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
