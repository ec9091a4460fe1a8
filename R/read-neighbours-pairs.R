# Neighbours as a table of pairs.

# Numbers in many columns are a matrix, even one that has lost a row, or has a column of names.
is_pair_table <- function(x) {
  if (!any(is.data.frame(x), is.matrix(x)) || inherits(x, "sf") || ncol(x) < 2) {
    return(FALSE)
  }
  is_number <- function(values) is.numeric(values) || is.logical(values)
  has_text <- if (is.matrix(x)) is.character(x) else !all(vapply(x, is_number, TRUE))
  if (ncol(x) == 2) {
    return(nrow(x) != 2 | has_text)
  }
  is_narrow <- ncol(x) <= 5
  if (has_text) is_narrow | ncol(x) != nrow(x) + 1 else is_narrow & nrow(x) > ncol(x)
}

# Each row is a pair of neighbours. Without `areas`, this gives only the names that it could hold.
graph_from_pairs <- function(pairs, areas, column) {
  table <- read_pairs(pairs)
  if (is.null(areas)) {
    return(list(names = unique(unlist(table$columns, use.names = FALSE))))
  }
  areas <- unique(areas)
  table <- subset_table(table, filled_rows(table))
  is_weight <- tolower(names(table$columns)) %in% c("weight", "weights") & ncol(pairs) > 2
  ends <- table$columns[pair_columns(table$columns[!is_weight], areas, column)]
  ends[] <- list(filled_down(ends[[1]], ends[[2]]), filled_down(ends[[2]], ends[[1]]))
  listed <- listed_areas(ends[[2]], c(areas, ends[[1]]))
  rows <- rep(seq_along(listed), lengths(listed))
  if (anyDuplicated(rows)) {
    lists <- ends[[2]][lengths(listed) > 1]
    inform_pbsae("neighbours", "These cells of {.arg W} are read as lists of areas: {some(lists)}.")
  }
  ends[] <- list(ends[[1]][rows], unlist(listed))
  check_pair_names(ends, areas, column)
  given <- setdiff(c(ends[[1]], ends[[2]]), NA)
  names <- c(given, unpaired_areas(areas, given))
  links <- list(i = match(ends[[1]], names), j = match(ends[[2]], names))
  is_half <- is.na(links$i + links$j)
  warn_of_half_pairs(links, is_half, table$row[rows])
  links <- lapply(links, `[`, !is_half)
  graph <- if (any(is_weight)) {
    weighted_graph(links, table$raw[is_weight][[1]][rows][!is_half], names)
  } else {
    standardised_graph(links$i, links$j, names)
  }
  c(graph, list(declared = given))
}

# Its `columns` are text, with NA for a blank.
read_pairs <- function(pairs) {
  # spdep::listw2sn() gives positions.
  ids <- if (inherits(pairs, "spatial.neighbour")) attr(pairs, "region.id")
  pairs <- as.data.frame(pairs)
  names(pairs) <- make.unique(replace(names(pairs), !nzchar(names(pairs)), "unnamed"))
  if (!is.null(ids)) {
    pairs[1:2] <- lapply(pairs[1:2], function(at) ids[at])
  }
  table <- read_table(pairs, "W")
  table$columns <- lapply(table$columns, function(values) {
    text <- if (is.list(values)) {
      vapply(values, function(cell) paste(setdiff(id_text(cell), NA), collapse = "|"), "")
    } else {
      id_text(values)
    }
    replace(text, is_blank(text), NA)
  })
  table
}

# The two columns whose values are most like the areas. Small whole numbers can be areas by chance,
# so any third column must be far less like them.
pair_columns <- function(columns, areas, column) {
  if (length(columns) == 2) {
    return(names(columns))
  }
  known <- unique(loose_text(areas))
  likeness <- vapply(columns, FUN.VALUE = 0, function(values) {
    values <- loose_text(unique(unlist(listed_areas(unique(values), areas))))
    length(intersect(values, known)) / length(union(values, known))
  })
  ranked <- sort(likeness, decreasing = TRUE)
  if (!isTRUE(ranked[2] > 2 * ranked[3])) {
    stop_pbsae(
      "codes",
      "{.arg W} has the columns {.var {names(columns)}}, and it is not clear which two hold the \\
      areas of {.var {column}}.",
      i = "Give only those two, or a square matrix."
    )
  }
  used <- names(columns)[likeness >= ranked[2]]
  inform_pbsae(
    "dropped",
    "The pairs of {.arg W} are in {.var {used}}. Ignoring {.var {setdiff(names(columns), used)}}.",
    i = "To use a column as weights, name it {.var weight}."
  )
  used
}

# A blank may stand for the name above it. It does if the pairs that this makes are also listed the
# other way round.
filled_down <- function(own, other) {
  above <- c(NA, own[!is.na(own)])[cumsum(!is.na(own)) + 1]
  names <- unique(own[!is.na(own)])
  links <- list(i = match(above, names), j = match(other, names))
  can_tell <- is.na(own) & !is.na(links$i + links$j) & links$i != links$j
  if (is_most(!is.na(mirror_links(links, length(names))[can_tell]))) above else own
}

# A cell that is not a `known` name, but is made of them, lists several areas.
listed_areas <- function(cells, known) {
  listed <- as.list(cells)
  for (mark in c("|", ";", ",", " ")) {
    at <- which(lengths(listed) == 1 & !cells %in% known & grepl(mark, cells, fixed = TRUE))
    pieces <- strsplit(cells[at], mark, fixed = TRUE)
    cell <- rep(seq_along(at), lengths(pieces))
    pieces <- trimws(unlist(pieces))
    is_piece <- nzchar(pieces)
    # Some of an area's neighbours may be named nowhere else.
    found <- tabulate(cell[pieces %in% known], length(at))
    is_list <- found > 1 | (found == 1 & (mark == "|" || (mark != " " && any(found > 1))))
    listed[at[is_list]] <- split(pieces[is_piece], factor(cell[is_piece], seq_along(at)))[is_list]
  }
  listed
}

# Any spelling makes an area of its own, which would take the links of the true one.
check_pair_names <- function(ends, areas, column) {
  check_codes(unlist(ends, use.names = FALSE), areas, backtick(column), c("W", "data"), FALSE)
  has_areas <- vapply(ends, function(end) any(end %in% areas), TRUE)
  if (sum(has_areas) == 1) {
    others <- setdiff(ends[!has_areas][[1]], NA)
    stop_pbsae(
      "codes",
      "The column {.var {names(ends)[!has_areas]}} of {.arg W} has no area of {.var {column}}.",
      x = if (length(others) > 0) "It has {some(others)}.",
      i = "Give one pair in each row, with the same codes in both columns."
    )
  }
}

# The areas that are in no pair, and so are islands. If they are half or more, they are spelt
# another way, and matching will say so.
unpaired_areas <- function(areas, names) {
  absent <- setdiff(areas, names)
  spare <- setdiff(names, areas)
  if (length(absent) > 0 && 2 * length(absent) < length(areas)) {
    (if (length(spare) > 0) warn_pbsae else inform_pbsae)(
      "codes",
      "No pair in {.arg W} has {some(absent)}, so {cli::qty(length(absent))}{?it is/each is} an \\
      island.",
      x = if (length(spare) > 0) "Names that only {.arg W} has: {some(spare)}.",
      i = "To say that an area is an island, pair it with itself."
    )
    absent
  }
}

# A name beside a blank declares an island, unless it has neighbours in other rows.
warn_of_half_pairs <- function(links, is_half, rows) {
  linked <- unlist(lapply(links, `[`, !is_half & links$i != links$j))
  lost <- unique(rows[is_half & (links$i %in% linked | links$j %in% linked)])
  if (length(lost) > 0) {
    warn_pbsae(
      "dropped",
      "Ignoring {length(lost)} row{?s} of {.arg W} with only one area: {some(lost, '')}.",
      i = "If a blank stands for the name above it, fill it in, as {.fn tidyr::fill} does."
    )
  }
}

weighted_graph <- function(links, weights, names) {
  weights <- plain_column(weights)
  links$x <- suppressWarnings(as.numeric(if (is.factor(weights)) id_text(weights) else weights))
  links <- lapply(links, `[`, links$i != links$j)
  links <- lapply(links, `[`, !duplicated(do.call(paste, links)))
  twice <- anyDuplicated(paste(links$i, links$j))
  if (twice > 0) {
    pair <- names[c(links$i[twice], links$j[twice])]
    stop_pbsae("data", "{.arg W} has several weights for the pair {some(pair)}.")
  }
  if (all(is.na(mirror_links(links, length(names))))) {
    links <- list(i = c(links$i, links$j), j = c(links$j, links$i), x = rep(links$x, 2))
  }
  c(lapply(links, `[`, !links$x %in% 0), list(names = names))
}
