# Arguments that give a value for each row of a table.

# Evaluates an argument that is a bare column, a column's name, an expression or a vector.
# Returns its `values`, the `column` if it is one, and how to name it in a message.
eval_column <- function(quosure, table, argument) {
  if (is.null(quosure)) {
    return(NULL)
  }
  code <- rlang::quo_get_expr(quosure)
  check_unambiguous(table, all.vars(code))
  evaluate <- function(columns) rlang::eval_tidy(quosure, columns)
  values <- eval_in_table(code, table, evaluate, "argument", "{.arg {argument}}")
  column <- if (is.name(code) && as.character(code) %in% names(table$columns)) as.character(code)
  if (length(column) == 0 && rlang::is_string(values)) {
    column <- check_column_names(values, table, argument)
    values <- table$columns[[column]]
  }
  label <- column %||% if (is.language(code)) strtrim(code_text(code), 60)
  what <- paste0(backtick(argument), if (isTRUE(label != argument)) paste0(" (`", label, "`)"))
  if (length(column) == 0) {
    values <- in_table_order(values, table, evaluate, what)
  }
  if (!is.null(values)) {
    list(values = values, column = column, what = what, code = label)
  }
}

# The user's `code`. If it warns or fails, it runs again `under` some handler, and an error names it
# as `what`. A file read with the wrong separator or header shows itself in the list of columns.
eval_in_table <- function(code, table, evaluate, kind, what, under = identity) {
  values <- tryCatch(with_labels(code, table, evaluate), error = identity, warning = identity)
  if (!inherits(values, "condition")) {
    return(values)
  }
  refuse_text_inputs(code, table)
  columns <- escape(paste0("Its columns are ", some(names(table$columns), "`"), "."))
  message <- c(paste(what, "could not be evaluated in {.arg {table$name}}."), i = columns)
  blaming(under(evaluate(table$columns)), kind, message, parent.frame())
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
  if (!all(is.atomic(values), length(dim(values)) <= 1, length(values) %in% c(1, count))) {
    stop_pbsae(
      "argument",
      "{column$what} must be a vector with one value for each of the {count} rows of \\
      {.arg {table$name}}.",
      x = "It is {.cls {class(values)[1]}} of length {length(values)}."
    )
  }
  names <- if (is.numeric(values) && is.null(column$column)) names(values)
  rows <- rows_by_name(names, table, column$what, area) %||%
    if (length(values) < count) rep(1, count)
  if (is.null(rows)) values else values[rows]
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
  if (is.null(quosure)) {
    return(list())
  }
  quosures <- split_columns(quosure, table, argument)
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
