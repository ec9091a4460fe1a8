# What is surprising in neighbours that could be read.

# Some corners of a real map nearly meet, but far fewer than one for every twenty links.
report_gaps <- function(graph) {
  gaps <- graph$gaps
  if (NROW(gaps) > 0) {
    pairs <- paste(graph$names[gaps$i], "-", graph$names[gaps$j])
    is_cut_off <- !all(c(gaps$i, gaps$j) %in% graph$i)
    (if (is_cut_off || 20 * nrow(gaps) > length(graph$i) / 2) warn_pbsae else inform_pbsae)(
      "neighbours",
      "In {.arg W}, {nrow(gaps)} pair{?s} of areas nearly touch{?es/}, but {?is/are} not taken as \\
      neighbours: {some(pairs)}.",
      i = "The widest gap is {signif(max(gaps$gap), 2)}, in the map's units. To join them, make \\
      {.arg W} by {.fn spdep::poly2nb} with a larger {.arg snap} than that."
    )
  }
}

report_scattered <- function(graph, column) {
  far <- graph$scattered$far
  areas <- graph$names[c(far, graph$scattered$near)]
  if (length(areas) > 0) {
    (if (length(far) > 0) warn_pbsae else inform_pbsae)(
      "neighbours",
      "In {.arg W}, polygons that lie apart have the same {.var {column}}, and are taken as one \\
      area: {some(areas)}.",
      i = "If they are different places, use a code that tells them apart.",
      i = "If they are one, join their rows with {.fn sf::st_union}."
    )
  }
}

report_graph <- function(graph, areas) {
  size <- length(graph$names)
  is_link <- graph$x != 0
  links <- standardised_graph(graph$i[is_link], graph$j[is_link], graph$names)
  parts <- connected_parts(links, size)
  islands <- graph$names[parts == 0]
  spare <- setdiff(graph$names, areas)
  # Whoever declares the islands knows that the map is in pieces.
  is_in_pieces <- if (length(islands) > 0) !all(islands %in% graph$declared) else max(parts) > 1
  # No map of five areas has a border between every two.
  is_complete <- all(size > 4, length(links$i) == size * (size - 1), graph$x == graph$x[1])
  is_useless <- is_complete || is_most(parts == 0)
  if (max(parts) > 0 && any(is_useless, is_in_pieces, length(spare) > 0)) {
    cut_off <- graph$names[parts > 0 & parts != which.max(tabulate(parts))]
    (if (is_useless) warn_pbsae else inform_pbsae)(
      "neighbours",
      "{.arg W} has {size} areas, with {length(links$i) %/% 2L} link{?s}, {length(islands)} \\
      island{?s} and {max(parts)} connected part{?s}.",
      x = if (is_complete) "Every area is a neighbour of every other.",
      i = if (length(islands) > 0) "Islands: {some(islands)}.",
      i = if (length(cut_off) > 0) "Apart from the largest part: {some(cut_off)}.",
      i = if (length(spare) > 0) "Not in the data, so taken as unsampled: {some(spare)}."
    )
  }
}
