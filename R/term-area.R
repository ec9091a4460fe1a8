# The unwritten term of a Fay-Herriot model: an effect for each row.

# Its levels follow `sorted`, not the rows' order.
area_term <- function(keys, sorted) {
  list(
    type = "area",
    label = "(1 | area)",
    name = "A",
    index = order(sorted),
    count = length(sorted),
    keys = keys
  )
}

# New rows are found by their keys, or else are new areas.
extend_areas <- function(term, values, base, spec) {
  codes <- seq_along(base$places$row)
  index <- NA * codes
  if (!is.null(term$keys) && all(names(term$keys) %in% names(values))) {
    codes <- id_labels(values[names(term$keys)])
    index <- term$index[match(codes, id_labels(term$keys))]
  }
  unseen <- unique(codes[is.na(index)])
  index[is.na(index)] <- term$count + match(codes[is.na(index)], unseen)
  term$count <- term$count + length(unseen)
  list(term = term, rows = list(index = index))
}

register_term("area", extend = extend_areas, is_own = TRUE)
