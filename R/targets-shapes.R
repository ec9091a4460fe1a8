# The shapes of groups of rows. A list of shapes is far quicker to take apart than an sfc.

# For each shape, the place of the first one that is identical.
first_copies <- function(shapes) {
  # Joined tables repeat one object, which need not be read again.
  addresses <- vapply(shapes, rlang::obj_address, "")
  distinct <- which(!duplicated(addresses))
  hashes <- vapply(unclass(shapes)[distinct], rlang::hash, "")
  distinct[match(hashes, hashes)][match(addresses, addresses[distinct])]
}

# Each `group` has the union of its rows' shapes. Most have one shape, on all their rows.
merge_geometry <- function(geometry, group) {
  if (is.null(geometry)) {
    return(NULL)
  }
  check_installed("sf", "to keep the geometry")
  lapply(geometry, function(shapes) {
    distinct <- distinct_rows(list(group, first_copies(shapes)))$first
    parts <- unname(split(unclass(shapes)[distinct], group[distinct]))
    sf::st_sfc(lapply(parts, join_shapes), crs = sf::st_crs(shapes))
  })
}

# With no CRS the union is made in the plane, where neighbours meet at the same points as on the
# sphere. Invalid polygons have no union, but can still be drawn together.
join_shapes <- function(shapes) {
  if (length(shapes) == 1) {
    return(shapes[[1]])
  }
  shapes <- sf::st_sfc(shapes)
  tryCatch(sf::st_union(shapes), error = function(error) sf::st_combine(shapes))[[1]]
}
