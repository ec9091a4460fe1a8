# Vectors and matrices that come with names. Names that are areas are matched. But R also names
# things after a data frame's rows, and those names are leftover numbers that mean "in order".

is_numbering <- function(names) {
  setequal(names, as.character(seq_along(names))) && !anyDuplicated(names)
}

warn_of_numbering <- function(what, taken) {
  warn_pbsae(
    "codes",
    "The names of {what} could be row numbers or areas, and the two are in different orders. \\
    They are taken as {taken}.",
    i = "Sort the data by area to remove the doubt, or use {.fn unname} to match by position."
  )
}

# For values with these `names`, the one for each row of `table`. NULL means in order.
rows_by_name <- function(names, table, what, area = NULL) {
  if (length(names) != length(table$row) || anyDuplicated(names)) {
    return(NULL)
  }
  names <- enc2utf8(names)
  areas <- if (!is.null(area)) id_text(area$values)
  if (identical(names, as.character(table$row_names)) || identical(names, areas)) {
    return(NULL)
  }
  if (identical(names, as.character(table$row))) {
    if (setequal(names, areas)) {
      warn_of_numbering(what, "row numbers")
    }
    return(NULL)
  }
  rows_by_label(names, table, what, areas)
}

rows_by_label <- function(names, table, what, areas) {
  # Without `area`, any column can name the rows, but numbers 1 to n may be there by chance.
  others <- if (!is_numbering(names)) {
    Filter(function(x) is.atomic(x) && NCOL(x) == 1, table$columns)
  }
  labels <- c(list(areas, as.character(table$row_names)), lapply(others, id_text))
  labels <- Filter(function(text) setequal(text, names), labels)
  if (length(labels) == 0) {
    refuse_near_names(names, areas, what)
  } else if (!any(vapply(labels, identical, TRUE, names))) {
    match(labels[[1]], names)
  }
}

# Names that are mostly areas, and out of order, cannot be meant by position.
refuse_near_names <- function(names, areas, what) {
  known <- names %in% areas
  if (mean(known) > 0.5 && any(names[known] != areas[known]) && !all(matches("^[0-9]+$", names))) {
    stop_pbsae(
      "codes",
      "{what} names unknown areas: {some(names[!known])}.",
      i = "It lacks {some(setdiff(areas, names))}."
    )
  }
}

# The target that each name stands for, in `contrast` or `null`.
match_targets <- function(names, targets, labels, argument, kind) {
  row_names <- as.character(if (length(targets$row_names) == length(labels)) targets$row_names)
  in_order <- identical(names, as.character(seq_along(labels)))
  are_row_numbers <- in_order && !setequal(names, labels)
  if (identical(names, labels) || identical(names, row_names) || are_row_numbers) {
    return(seq_along(labels))
  }
  if (in_order && length(row_names) == 0) {
    warn_of_numbering(backtick(argument), "areas")
  }
  by_row_name <- all(!names %in% labels & names %in% row_names & !matches("^[0-9]+$", names))
  match_labels(names, if (by_row_name) row_names else labels, argument, kind)
}

match_labels <- function(names, labels, argument, kind) {
  unknown <- names[!names %in% labels]
  if (length(unknown) > 0) {
    stop_pbsae(
      kind,
      "{.arg {argument}} names unknown areas: {some(unknown)}.",
      i = "The targets are {some(unique(labels))}."
    )
  }
  unclear <- names[duplicated(names) | names %in% labels[duplicated(labels)]]
  if (length(unclear) > 0) {
    stop_pbsae(
      kind,
      "These names in {.arg {argument}} are repeated, or fit several targets: \\
      {some(unique(unclear))}."
    )
  }
  match(names, labels)
}

# Some tables are put together here, in an order that the user has not seen. Their `unordered_by`
# names the areas' columns. `values`, which `evaluate` made from the columns, must then follow the
# rows when those are moved, or else be named by area.
in_table_order <- function(values, table, evaluate, what) {
  count <- length(table$row)
  if (is.null(table$unordered_by) || NROW(values) != count || count < 2) {
    return(values)
  }
  moved <- c(2:count, 1)
  again <- tryCatch(evaluate(lapply(table$columns, take_rows, moved)), condition = function(...) NA)
  is_square <- is_matrix(values) && ncol(values) == count
  follows <- if (is_square) {
    same_values(as.matrix(again), as.matrix(values[moved, moved]))
  } else {
    same_values(again, take_rows(values, moved))
  }
  if (follows) values else by_area_names(values, table, is_square, what)
}

# A square matrix is matched by its names later.
by_area_names <- function(values, table, is_square, what) {
  areas <- id_labels(table$columns[table$unordered_by])
  names <- rownames(values) %||% names(values)
  if (setequal(names, areas)) {
    return(if (is_square) values else take_rows(values, match(areas, names)))
  }
  stop_pbsae(
    "argument",
    "{what} would be matched to the areas by position, and they are in no order of yours.",
    i = "Make it a column of {.arg covariates}, or give it the areas as its names."
  )
}
