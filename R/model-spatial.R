# What the spatial terms share: their syntax, and their neighbours.

neighbour_variables <- function(code) {
  all.vars(code[-2])
}

parse_spatial <- function(code, env) {
  type <- rlang::call_name(code)
  if (length(code) != 3 || !rlang::is_call(code[[2]], "|") || !identical(code[[2]][[2]], 1)) {
    refuse_term(code, paste0("Write ", type, "(1 | area, W)."))
  }
  groups <- single_grouping(code)
  if (length(groups) > 1) {
    refuse_term(code, "Its areas must be one column.")
  }
  neighbours <- blaming(
    eval(code[[3]], env),
    "formula",
    "The neighbours in {.fn {type}} could not be evaluated."
  )
  label <- paste0(type, "(", code_text(code[[2]]), ")")
  term <- list(type = type, label = label, groups = groups, neighbours = neighbours)
  list(c(term, naming = naming_code(neighbours, code[[3]], groups[[1]])))
}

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

extend_spatial <- function(term, values, base, spec) {
  index <- match_neighbours(values[[names(term$keys)]], term, "newdata")
  list(term = term, rows = list(index = index))
}

check_map_size <- function(term, spec) {
  most <- positive_option("pbsae.max_areas", 50000)
  if (!is.null(spec$response$trials) && length(term$labels) > most) {
    stop_pbsae(
      "too_large",
      "{.code {term$label}} has {format_count(length(term$labels))} areas.",
      x = "The limit for counts is {format_count(most)}.",
      i = "Fit parts of the map in turn, or raise {.code options(pbsae.max_areas = )}."
    )
  }
}
