# Users' tables, as plain columns.

# `columns` are for computing, and `raw` keeps the user's types for the identifiers of results.
read_table <- function(data, name) {
  if (!is.data.frame(data)) {
    lengths <- if (is.list(data) && rlang::is_named(data)) unique(lengths(data))
    if (length(lengths) != 1) {
      refuse_argument(name, data, "a data frame")
    }
    data <- list2DF(data)
  }
  load_column_methods(data)
  raw <- as.list(data)[nzchar(names(data)) & !is.na(names(data))]
  geometry <- if (inherits(data, "sf")) raw[attr(data, "sf_column")]
  raw[names(geometry)] <- NULL
  if (nrow(data) == 0) {
    stop_pbsae("data", "{.arg {name}} has no rows.")
  }
  is_repeat <- duplicated(names(raw))
  twice <- unique(names(raw)[is_repeat])
  raw <- raw[!is_repeat]
  list(
    name = name,
    columns = lapply(raw, plain_column),
    raw = raw,
    row = seq_len(nrow(data)),
    row_names = if (.row_names_info(data) > 0) attr(data, "row.names"),
    geometry = geometry,
    twice = twice
  )
}

column_packages <- c(
  sfc = "sf",
  integer64 = "bit64",
  haven_labelled = "haven",
  units = "units",
  hms = "hms",
  IDate = "data.table",
  yearmon = "zoo",
  yearqtr = "zoo"
)

# Without its package's methods, a column loses its class when rows are taken from it.
load_column_methods <- function(columns) {
  classes <- unlist(lapply(columns, oldClass), use.names = FALSE)
  for (package in column_packages[names(column_packages) %in% classes]) {
    requireNamespace(package, quietly = TRUE)
  }
}

plain_column <- function(x) {
  if (is.null(attributes(x))) {
    x
  } else if (inherits(x, "haven_labelled")) {
    values <- as.vector(unclass(x))
    range <- attr(x, "na_range")
    values[values %in% attr(x, "na_values")] <- NA
    if (!is.null(range)) {
      values[which(values >= range[1] & values <= range[2])] <- NA
    }
    values
  } else if (inherits(x, "integer64")) {
    check_installed("bit64", "to read integer64 columns")
    text <- as.character(x)
    numbers <- as.numeric(text)
    if (any(abs(numbers) >= 2^53, na.rm = TRUE)) text else numbers
  } else if (inherits(x, c("units", "difftime")) || length(dim(x)) == 1) {
    as.vector(unclass(x))
  } else {
    x
  }
}

# Code such as haven::as_factor(x) asks for a column's labels, which the plain column has lost. So
# code sees them, if they change its values.
with_labels <- function(code, table, evaluate) {
  used <- if (is.call(code)) names(table$raw)[names(table$raw) %in% all.vars(code)]
  used <- used[vapply(table$raw[used], has_labels, TRUE)]
  if (length(used) == 0) {
    return(evaluate(table$columns))
  }
  columns <- table$columns
  columns[used] <- Map(`attributes<-`, columns[used], lapply(table$raw[used], attributes))
  values <- tryCatch(evaluate(columns), error = function(error) NULL)
  if (is.factor(values) || is.character(values)) {
    return(values)
  }
  plain <- tryCatch(
    evaluate(table$columns),
    error = function(error) NULL,
    warning = function(warning) NULL
  )
  reads_labels <- length(values) > 0 && is.atomic(values) && !same_values(values, plain)
  if (reads_labels && !has_labels(values)) values else plain %||% evaluate(table$columns)
}

has_labels <- function(x) {
  !is.null(attr(x, "labels", exact = TRUE))
}

take_rows <- function(x, rows) {
  if (length(dim(x)) == 2) x[rows, , drop = FALSE] else x[rows]
}

subset_table <- function(table, rows) {
  for (part in c("columns", "raw", "geometry")) {
    table[part] <- list(if (!is.null(table[[part]])) lapply(table[[part]], take_rows, rows))
  }
  table$row <- table$row[rows]
  table["row_names"] <- list(table$row_names[rows])
  table
}

is_blank <- function(x) {
  if (length(dim(x)) == 2) {
    return(rowSums(is.na(x)) > 0)
  }
  blank <- is.na(x)
  if (is.character(x) || is.factor(x)) {
    values <- if (is.factor(x)) levels(x) else unique(x)
    empty <- values[!grepl("[^ \t\r\n]", values, useBytes = TRUE)]
    if (length(empty) > 0) {
      blank <- blank | x %in% empty
    }
  }
  blank
}

# Quick for a long column with none.
may_have_blanks <- function(x) {
  anyNA(x) || is.character(x) || (is.factor(x) && any(is_blank(levels(x))))
}

# The rows to keep: spreadsheets often end in rows with nothing in them.
filled_rows <- function(table) {
  is_full <- !is.na(Position(Negate(may_have_blanks), table$columns))
  empty <- if (length(table$columns) > 0 && !is_full) table$row
  for (column in if (!is_full) table$columns) {
    empty <- empty[is_blank(take_rows(column, empty))]
  }
  if (length(empty) == length(table$row)) {
    stop_pbsae("data", "Every row of {.arg {table$name}} is empty.")
  }
  if (length(empty) > 0) {
    inform_pbsae(
      "dropped",
      "Ignoring {length(empty)} empty row{?s} of {.arg {table$name}}: {some(empty, '')}."
    )
  }
  if (length(empty) > 0) table$row[-empty] else table$row
}

check_unambiguous <- function(table, used) {
  twice <- if (length(table$twice) > 0) intersect(used, table$twice)
  if (length(twice) > 0) {
    stop_pbsae(
      "data",
      "{.arg {table$name}} has more than one column named {.var {twice}}.",
      i = if (any(twice %in% table$in_both)) {
        "One is from the table of covariates, and has other values. Rename one of them."
      }
    )
  }
}

# Whether two columns hold the same numbers, but for rounding, or the same text.
same_values <- function(a, b) {
  if (is.numeric(a) && is.numeric(b)) {
    a <- as.vector(unclass(a))
    b <- as.vector(unclass(b))
    if (!identical(is.na(a), is.na(b))) {
      return(FALSE)
    }
    size <- mean(abs(b[is.finite(b)]))
    return(all(a == b | abs(a - b) <= 1e-9 * (abs(b) + size), na.rm = TRUE))
  }
  identical(as.character(a), as.character(b))
}
