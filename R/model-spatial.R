# Spatial terms, bound to their neighbours.

spatial_types <- c("sar", "bym2")

# Every area of W is a level, so unsampled areas still pass on their neighbours' influence.
bind_neighbours <- function(term, table) {
  areas <- id_text(term$keys[[1]])
  graph <- neighbour_graph(term$neighbours, areas, names(term$keys))
  has_own_names <- inherits(term$neighbours, "sf") || is_pair_table(term$neighbours)
  if (has_own_names) {
    term$naming <- NULL
  } else {
    graph$names <- graph_areas(graph, areas, table, term)
  }
  report_gaps(graph)
  report_scattered(graph, names(term$keys))
  term$neighbours <- NULL
  if (anyDuplicated(graph$names)) {
    stop_pbsae(
      "codes",
      "{.arg W} names some areas twice: {some(unique(graph$names[duplicated(graph$names)]))}."
    )
  }
  if (!all(is.finite(graph$x)) || !any(graph$x != 0)) {
    stop_pbsae(
      "data",
      "{.arg W} must have finite weights, and at least one that is not 0.",
      x = if (length(graph$x) == 0) "No two of its areas are neighbours.",
      i = if (!is.null(graph$gaps)) {
        "To join polygons across gaps, see {.arg snap} in \\
      {.fn spdep::poly2nb}."
      }
    )
  }
  term$labels <- sort(graph$names, method = "radix")
  term$index <- match_neighbours(term$keys[[1]], term, "data")
  report_graph(graph, areas)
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

# An intrinsic autoregression needs symmetric weights. Rows that were standardised lose theirs.
# The engine has two levels for each area, and one for each connected part.
bind_intrinsic <- function(term) {
  weights <- term$weights
  links <- list(i = entry_rows(weights), j = weights$columns, x = weights$values)
  links <- lapply(links, `[`, links$i != links$j & links$x != 0)
  size <- length(term$labels)
  mirror <- mirror_links(links, size)
  refuse_links(is.na(mirror), links, term, "is a neighbour of", "but not the other way round")
  refuse_links(links$x < 0, links, term, "has a negative weight for", "which cannot be")
  differs <- function(others) abs(links$x - others) > 1e-6 * links$x
  if (!any(differs(links$x[match(links$i, links$i)]))) {
    links$x[] <- 1
  }
  refuse_links(differs(links$x[mirror]), links, term, "has one weight for", "and gets another")
  term$weights <- sparse_rows(links$i, links$j, (links$x + links$x[mirror]) / 2, size, size)
  term$parts <- connected_parts(links, size)
  if (max(term$parts) == 0) {
    stop_pbsae("data", "{.arg W} makes every area an island, so {.fn bym2} has no spatial part.")
  }
  term$count <- 2 * size + max(term$parts)
  term$radius <- NULL
  term
}

refuse_links <- function(bad, links, term, relation, problem) {
  if (any(bad)) {
    ends <- term$labels[c(links$i[bad][1], links$j[bad][1])]
    stop_pbsae(
      "data",
      "{.fn bym2} needs a symmetric {.arg W}, with no negative weight.",
      x = "{.val {ends[1]}} {relation} {.val {ends[2]}}, {problem}.",
      i = "Give {.arg W} as two columns of pairs, which count both ways."
    )
  }
}

# Numbers each area's connected part, with 0 for an island. Each round joins every tree to the
# least that it touches, and then flattens the trees.
connected_parts <- function(links, size) {
  root <- seq_len(size)
  while (any(root[links$i] != root[links$j])) {
    joins <- which(root[links$i] > root[links$j])
    joins <- joins[order(root[links$j[joins]], decreasing = TRUE)]
    root[root[links$i[joins]]] <- root[links$j[joins]]
    while (any(root != root[root])) {
      root <- root[root]
    }
  }
  match(root, unique(root[links$i]), nomatch = 0)
}
