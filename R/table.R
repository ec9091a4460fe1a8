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
  twice <- unique(names(raw)[duplicated(names(raw))])
  raw <- raw[!duplicated(names(raw))]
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
  if (inherits(x, "haven_labelled")) {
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

# The rows to keep: spreadsheets often end in rows with nothing in them.
filled_rows <- function(table) {
  empty <- if (length(table$columns) > 0) table$row
  for (column in table$columns) {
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
  twice <- intersect(used, table$twice)
  if (length(twice) > 0) {
    stop_pbsae("data", "{.arg {table$name}} has more than one column named {.var {twice}}.")
  }
}

# Evaluates an argument that is a bare column, a column's name, an expression or a vector.
# Returns its `values`, the `column` if it is one, and how to name it in a message.
eval_column <- function(quosure, table, argument) {
  if (is.null(quosure)) {
    return(NULL)
  }
  code <- rlang::quo_get_expr(quosure)
  check_unambiguous(table, all.vars(code))
  values <- tryCatch(rlang::eval_tidy(quosure, table$columns), error = identity, warning = identity)
  if (inherits(values, "condition")) {
    refuse_text_inputs(code, table)
    values <- blaming(
      rlang::eval_tidy(quosure, table$columns),
      "argument",
      c("{.arg {argument}} could not be evaluated in {.arg {table$name}}.", i = list_columns(table))
    )
  }
  column <- if (is.name(code)) intersect(as.character(code), names(table$columns))
  if (length(column) == 0 && rlang::is_string(values)) {
    column <- check_column_names(values, table, argument)
    values <- table$columns[[column]]
  }
  label <- if (length(column) == 1) {
    column
  } else if (is.language(code)) {
    strtrim(code_text(code), 60)
  }
  what <- paste0(
    backtick(argument),
    if (!is.null(label) && label != argument) paste0(" (", backtick(label), ")")
  )
  if (!is.null(values)) list(values = values, column = if (length(column) == 1) column, what = what)
}

# A file read with the wrong separator or header shows itself here.
list_columns <- function(table) {
  escape(paste0("Its columns are ", some(names(table$columns), "`"), "."))
}

check_column_names <- function(names, table, argument) {
  unknown <- setdiff(names, names(table$columns))
  if (length(unknown) > 0) {
    stop_pbsae(
      "argument",
      "{.arg {argument}} names {.var {unknown}}, which {.arg {table$name}} lacks."
    )
  }
  names
}

# One value for each row; a single value serves all.
per_row <- function(column, table, area = NULL) {
  values <- column$values
  if (is.matrix(values) && ncol(values) == 1) {
    values <- drop(values)
  }
  count <- length(table$row)
  if (!is.atomic(values) || length(dim(values)) > 1 || !length(values) %in% c(1, count)) {
    stop_pbsae(
      "argument",
      c(
        "{column$what} must be a vector with one value for each of the {count} rows of \\
        {.arg {table$name}}.",
        x = "It is {.cls {class(values)[1]}} of length {length(values)}."
      )
    )
  }
  is_named_vector <- is.numeric(values) && !is.null(names(values)) && is.null(column$column)
  rows <- if (is_named_vector) rows_by_name(names(values), table, column$what, area)
  if (!is.null(rows)) {
    return(values[rows])
  }
  if (length(values) == count) values else rep(values, count)
}

numeric_column <- function(quosure, table, argument, area = NULL) {
  column <- eval_column(quosure, table, argument)
  if (!is.null(column)) {
    column$values <- as_numbers(plain_column(per_row(column, table, area)), column$what)
  }
  column
}

# An identifier: `values` to compute with, and `raw` to show under `name`.
id_column <- function(quosure, table, argument) {
  column <- eval_column(quosure, table, argument)
  if (!is.null(column)) {
    column$values <- per_row(list(values = unname(column$values), what = column$what), table)
    column$raw <- if (is.null(column$column)) column$values else table$raw[[column$column]]
    column$values <- plain_column(column$values)
    column$name <- column$column %||% argument
  }
  column
}

# An argument that may be several identifiers, given as c(a, b) or as their names.
id_columns <- function(quosure, table, argument) {
  quosures <- if (!is.null(quosure)) split_columns(quosure, table, argument)
  columns <- Filter(length, lapply(quosures, id_column, table, argument))
  stats::setNames(columns, make.unique(vapply(columns, function(column) column$name, "")))
}

split_columns <- function(quosure, table, argument) {
  code <- rlang::quo_get_expr(quosure)
  env <- rlang::quo_get_env(quosure)
  if (is.name(code) && as.character(code) %in% names(table$columns)) {
    return(list(quosure))
  }
  if (rlang::is_call(code, "c") && all(vapply(code[-1], code_text, "") %in% names(table$columns))) {
    return(lapply(as.list(code)[-1], rlang::new_quosure, env))
  }
  column <- eval_column(quosure, table, argument)
  names <- column$values
  several <- is.character(names) && is.null(column$column) && length(names) != length(table$row)
  if (several && all(names %in% names(table$columns))) {
    lapply(names, rlang::new_quosure, env)
  } else {
    list(quosure)
  }
}

# The rows' names: one or more `columns`, their `raw` forms, and one of `values` for each row.
read_area <- function(quosure, table) {
  columns <- id_columns(quosure, table, "area")
  if (length(columns) == 0) {
    return(NULL)
  }
  area <- new_area(lapply(columns, `[[`, "values"), lapply(columns, `[[`, "raw"))
  area$what <- if (length(columns) == 1) columns[[1]]$what else "`area`"
  area$is_in_table <- !any(vapply(columns, function(column) is.null(column$column), TRUE))
  area
}

new_area <- function(columns, raw, like = list()) {
  values <- columns[[1]]
  if (length(columns) > 1) {
    values <- id_labels(columns)
    values[Reduce(`|`, lapply(columns, is_blank))] <- NA
  }
  like[c("columns", "raw", "values")] <- list(columns, raw, values)
  like
}

# Whether two columns hold the same numbers, but for rounding, or the same text.
same_values <- function(a, b) {
  if (is.numeric(a) && is.numeric(b)) {
    a <- as.vector(unclass(a))
    b <- as.vector(unclass(b))
    close <- length(a) == length(b) && all(abs(a - b) <= 1e-9 * (abs(b) + mean(abs(b))))
    return(isTRUE(close))
  }
  identical(as.character(a), as.character(b))
}
