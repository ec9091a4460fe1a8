# Neighbours from polygons. They are found in the plane, which needs no projection nor valid shapes.

# A gap is too thin to see on a map if it is this share of the smaller polygon's size, or less.
thin_gap <- 1e-3

graph_from_shapes <- function(shapes, column) {
  check_installed("sf", "to find neighbours")
  table <- read_table(shapes, "W")
  if (!isTRUE(column %in% names(table$columns))) {
    stop_pbsae("codes", "{.arg W} is an sf table, so it needs the areas' column {.var {column}}.")
  }
  areas <- table$columns[[column]]
  refuse_rows(is_blank(areas), table["row"], paste(backtick(column), "of `W`"), "is missing")
  names <- unique(id_text(areas))
  place <- match(id_text(areas), names)
  geometry <- sf::st_geometry(shapes)
  rows <- which(!duplicated(paste(place, first_copies(geometry))) & lengths(geometry) > 0)
  geometry <- sf::st_set_crs(geometry[rows], NA)
  place <- place[rows]
  is_other <- !sf::st_is(geometry, c("POLYGON", "MULTIPOLYGON"))
  refuse_rows(is_other, list(area = areas[rows]), "`W`", "is not a polygon")
  boxes <- shape_boxes(geometry)
  close <- close_shapes(sf::st_zm(geometry), boxes)
  links <- close[close$gap <= snap_distance(sf::st_crs(shapes)), ]
  graph <- standardised_graph(place[links$i], place[links$j], names)
  gaps <- data.frame(i = place[close$i], j = place[close$j], gap = close$gap)
  is_open <- gaps$i < gaps$j & !paste(gaps$i, gaps$j) %in% paste(graph$i, graph$j)
  graph$gaps <- gaps[is_open, ][!duplicated(gaps[is_open, 1:2]), ]
  c(graph, list(scattered = scattered_areas(links, place, boxes)))
}

# About 1 cm, in the map's units.
snap_distance <- function(crs) {
  if (is.na(crs)) {
    return(sqrt(.Machine$double.eps))
  }
  metres <- c(km = 1000, mi = 1609, "us-mi" = 1609, ft = 0.3048, "us-ft" = 0.3048)[crs$units]
  if (isTRUE(sf::st_is_longlat(crs))) 1e-7 else 0.01 / c(stats::na.omit(metres), 1)[[1]]
}

# Rows of xmin, ymin, xmax and ymax.
shape_boxes <- function(geometry) {
  t(vapply(geometry, function(shape) as.numeric(sf::st_bbox(shape)), numeric(4)))
}

box_sizes <- function(boxes) {
  sqrt((boxes[, 3] - boxes[, 1])^2 + (boxes[, 4] - boxes[, 2])^2)
}

# How far apart the boxes `i` and `j` are, along the axis that parts them most.
box_gaps <- function(boxes, i, j) {
  beyond <- function(from, to) pmax(boxes[to, 1] - boxes[from, 3], boxes[to, 2] - boxes[from, 4])
  pmax(beyond(i, j), beyond(j, i), 0)
}

# The polygons `i` and `j` that meet or have a thin `gap`, both ways round. sf's search by distance
# tries every pair, so only those whose boxes nearly meet are measured.
close_shapes <- function(geometry, boxes) {
  meeting_pairs <- function(shapes) {
    meeting <- sf::st_intersects(shapes)
    pairs <- data.frame(
      i = rep(seq_along(meeting), lengths(meeting)),
      j = c(0L, unlist(meeting))[-1]
    )
    pairs[pairs$i < pairs$j, ]
  }
  reach <- thin_gap * box_sizes(boxes)
  wider <- boxes + outer(reach, c(-1, -1, 1, 1))
  frames <- lapply(seq_along(geometry), function(at) {
    corners <- matrix(wider[at, c(1, 3, 3, 1, 1, 2, 2, 4, 4, 2)], 5)
    structure(list(corners), class = c("XY", "POLYGON", "sfg"))
  })
  pairs <- meeting_pairs(sf::st_sfc(frames))
  apart <- which(!do.call(paste, pairs) %in% do.call(paste, meeting_pairs(geometry)))
  pairs$gap <- numeric(nrow(pairs))
  for (rows in split(apart, pairs$i[apart])) {
    pairs$gap[rows] <- sf::st_distance(geometry[pairs$i[rows[1]]], geometry[pairs$j[rows]])
  }
  pairs <- pairs[which(pairs$gap <= pmin(reach[pairs$i], reach[pairs$j])), ]
  data.frame(i = c(pairs$i, pairs$j), j = c(pairs$j, pairs$i), gap = rep(pairs$gap, 2))
}

# The areas that are in several pieces among other areas, and whether those are further apart than
# the largest is wide. An area's islands touch no other area, or lie near it on other land.
scattered_areas <- function(links, place, boxes) {
  is_within <- place[links$i] == place[links$j]
  piece <- connected_parts(links[is_within, ], length(place))
  piece[piece == 0] <- -which(piece == 0)
  land <- connected_parts(links, length(place))
  inland <- which(piece %in% piece[links$i[!is_within]])
  several <- Filter(function(rows) length(unique(piece[rows])) > 1, split(inland, place[inland]))
  found <- vapply(several, FUN.VALUE = c(TRUE, TRUE), function(rows) {
    pieces <- t(vapply(split(rows, piece[rows]), FUN.VALUE = numeric(4), function(own) {
      c(min(boxes[own, 1]), min(boxes[own, 2]), max(boxes[own, 3]), max(boxes[own, 4]))
    }))
    sizes <- box_sizes(pieces)
    c(
      max(box_gaps(pieces, which.max(sizes), seq_along(sizes))) > max(sizes),
      anyDuplicated(land[rows[!duplicated(piece[rows])]]) > 0
    )
  })
  areas <- as.integer(names(several))
  list(far = areas[found[1, ]], near = areas[!found[1, ] & found[2, ]])
}
