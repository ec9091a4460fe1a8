# A census as the engine takes it. It may have many millions of rows, so whatever can be done once
# for each `run` is: a run is the units that one `by` group has in one of the model's cells.

# What a row costs the engine at its peak, beside 4 bytes for each covariate and 24 for a count.
bytes_per_unit <- 64

# `table` and `values` are of all rows. `runs` is like new_rows(), with a row for each run.
read_census <- function(spec, request) {
  newdata <- request$newdata
  count <- if (is.data.frame(newdata)) nrow(newdata) else row_count(spec)
  width <- min(ncol(spec$x), length(spec$variables))
  check_memory(
    count * (bytes_per_unit + 4 * width + 24 * has_cells(request)),
    paste("A census of", format_count(count), "rows")
  )
  census <- if (has_cells(request)) {
    cell_values(spec, request)
  } else if (is.null(newdata)) {
    own_values(spec)
  } else {
    new_values(spec, request)
  }
  columns <- id_columns(request$by, census$whole, "by")
  keys <- census$values[names(term_keys(spec))]
  is_key <- vapply(columns, function(column) isTRUE(column$column %in% names(keys)), TRUE)
  distinct <- if (length(columns) == 0) {
    list(index = seq_along(census$kept), first = seq_along(census$kept))
  } else {
    distinct_rows(c(keys, lapply(columns[!is_key], function(by) census_rows(by$values, census))))
  }
  census$run <- distinct$index
  first <- distinct$first
  runs <- list(
    table = subset_table(census$table, first),
    kept = census$kept[first],
    places = lapply(census$places, `[`, first),
    keys = lapply(keys, take_rows, first)
  )
  extended <- lapply(spec$random, extend_term, runs$keys, runs, spec)
  runs$indices <- lapply(extended, function(term) term$rows$index)
  runs$loadings <- lapply(extended, function(term) term$rows$values)
  runs$by <- group_rows(columns, runs)
  c(census, list(runs = runs))
}

# The rows of `data`, or only those `kept`.
own_values <- function(spec, kept = NULL) {
  table <- spec$table
  values <- eval_variables(target_variables(spec, table), table, rlang::f_env(spec$formula))
  census <- list(
    table = table,
    whole = table,
    kept = seq_along(table$row),
    places = spec$places,
    values = values,
    shrunk = spec$shrunk
  )
  if (!is.null(kept)) {
    census[c("table", "kept")] <- list(subset_table(table, kept), kept)
    census[c("places", "values")] <- lapply(census[c("places", "values")], lapply, take_rows, kept)
    census$shrunk <- if (!is.null(spec$shrunk)) lapply(spec$shrunk, subset_fields, "index", kept)
  }
  census
}

census_rows <- function(values, census) {
  if (length(values) %in% c(1, length(census$kept))) values else values[census$kept]
}

# Numbers the distinct combinations of some columns in order of appearance, with their `first` rows.
distinct_rows <- function(columns) {
  found <- distinct_values(columns[[1]])
  for (column in columns[-1]) {
    own <- distinct_values(column)
    count <- length(own$first)
    one <- if (as.numeric(count) * length(found$first) < 2^31) 1L else 1
    found <- distinct_values((found$index - one) * count + own$index)
  }
  index <- if (is.unsorted(found$first)) order(order(found$first))[found$index] else found$index
  list(index = index, first = sort(found$first))
}

# A number for each unit, or one for all. `of_sample` is the same for the rows of `data`, if it has
# the columns.
unit_values <- function(quosure, argument, census, spec) {
  column <- eval_column(quosure, census$whole, argument)
  if (is.null(column)) {
    return(NULL)
  }
  is_single <- length(column$values) == 1 && is.null(column$column)
  values <- if (is_single) column$values else per_row(column, census$whole)
  values <- as_numbers(plain_column(values), column$what)
  column$values <- census_rows(values, census)
  used <- column$column %||% intersect(all.vars(quosure), names(census$whole$columns))
  column$of_sample <- if (is_single || census$table$name == "data") {
    rep_len(values, row_count(spec))
  } else if (length(used) > 0 && all(used %in% names(spec$table$columns))) {
    numeric_column(quosure, spec$table, argument)$values
  }
  column
}

# The covariates without their matrix, which could be many times the size of the table. A numeric
# variable is passed as it is, and categories as codes with each one's row of the matrix.
census_covariates <- function(spec, census) {
  recipe <- spec$recipe
  assign <- attr(census_matrix(spec, census, 1), "assign")
  factors <- attr(recipe$terms, "factors")
  numbers <- categories <- list()
  for (term in setdiff(assign, c(0, NA))) {
    names <- names(term_variables(recipe$terms))[factors[, term] > 0]
    at <- which(assign == term)
    if (all(names %in% names(recipe$levels))) {
      categories <- c(categories, list(term_categories(spec, census, names, at)))
    } else {
      is_plain <- length(names) == 1 && !is.matrix(census$values[[names]])
      columns <- if (is_plain) census$values[names] else term_columns(spec, census, at)
      numbers <- c(numbers, Map(about_sample, columns, at, list(spec)))
    }
  }
  if (!is.null(spec$columns$aliases)) {
    term_columns(spec, census, integer())
  }
  shrunk <- shrunk_covariates(spec, census)
  has_offset <- !is.null(attr(recipe$terms, "offset"))
  list(
    intercept = if (0 %in% assign) which(assign == 0),
    numbers = c(numbers, shrunk$numbers),
    categories = c(categories, shrunk$categories),
    offsets = if (has_offset) extend_response(spec, census$values, length(census$kept))$offset
  )
}

# Shrunk coefficients follow the fixed ones. The points of a written term are its categories, unless
# there are so many that their table would cost more than their columns.
shrunk_covariates <- function(spec, census) {
  widths <- vapply(spec$shrunk, term_width, 0)
  before <- ncol(spec$x) + cumsum(widths) - widths
  out <- list()
  for (terms in written_places(spec)) {
    own <- census$shrunk[terms]
    fixed <- do.call(cbind, lapply(own, `[[`, "fixed"))
    is_kept <- colnames(fixed) %in% colnames(spec$x)
    x <- do.call(cbind, c(list(fixed[, is_kept, drop = FALSE]), lapply(own, `[[`, "block")))
    at <- c(
      match(colnames(fixed)[is_kept], colnames(spec$x)),
      sequence(widths[terms], before[terms] + 1)
    )
    index <- own[[1]]$index
    if (nrow(x) > max(1e4, length(index) / 64)) {
      check_memory(
        12 * length(index) * ncol(x),
        paste("The census's columns of", spec$shrunk[[terms[1]]]$label)
      )
      number <- function(j) list(values = x[index, j], column = at[j], centre = 0, unit = 1)
      out$numbers <- c(out$numbers, lapply(seq_along(at), number))
    } else {
      rows <- matrix(0, max(at), nrow(x))
      rows[at, ] <- t(x)
      out$categories <- c(out$categories, list(list(codes = index, rows = rows)))
    }
  }
  out
}

# The matrix of some rows, with each column's term as `assign`.
census_matrix <- function(spec, census, rows) {
  places <- lapply(census$places, `[`, rows)
  values <- lapply(census$values[names(spec$recipe$widths)], take_rows, rows)
  x <- fixed_columns(spec, values, places, census$shrunk, rows, has_assign = TRUE)
  structure(
    estimable_columns(x, spec$columns, places),
    assign = attr(x, "assign")[spec$columns$kept]
  )
}

about_sample <- function(values, column, spec) {
  sampled <- range(spec$x[spec$observed, column])
  unit <- if (diff(sampled) > 0) diff(sampled) else abs(sampled[1])
  list(values = values, column = column, centre = mean(sampled), unit = unit)
}

term_categories <- function(spec, census, names, at) {
  codes <- 1L
  for (name in names) {
    levels <- spec$recipe$levels[[name]]
    own <- as.integer(as_categories(census$values[[name]], levels))
    if (anyNA(own)) {
      refuse_categories(census$values[[name]], is.na(own), census$places, name)
    }
    codes <- if (identical(name, names[1])) own else (codes - 1L) * length(levels) + own
  }
  first <- first_rows(codes, max(codes))
  rows <- matrix(0, ncol(spec$x), length(first))
  rows[at, first > 0] <- t(census_matrix(spec, census, first[first > 0])[, at, drop = FALSE])
  list(codes = codes, rows = rows)
}

# Some columns of the matrix, which is made and checked in blocks of rows.
term_columns <- function(spec, census, at) {
  count <- length(census$kept)
  columns <- lapply(at, function(j) numeric(count))
  for (from in seq(1, count, by = 1e5)) {
    rows <- from:min(count, from + 1e5 - 1)
    x <- census_matrix(spec, census, rows)
    for (j in seq_along(at)) {
      columns[[j]][rows] <- x[, at[j]]
    }
  }
  columns
}

# The columns of a census that are the same throughout each group, with a row for each group.
group_columns <- function(table, group) {
  first <- first_rows(group, max(group))
  is_constant <- function(column, rows) {
    identical(take_rows(column, rows), take_rows(column, first[group[rows]]))
  }
  # Most columns show that they vary in a few rows.
  few <- unique(round(seq(1, length(group), length.out = 2000)))
  columns <- Filter(function(column) is.atomic(column) && is_constant(column, few), table$columns)
  names <- names(Filter(function(column) is_constant(column, seq_along(group)), columns))
  table[c("columns", "raw")] <- lapply(table[c("columns", "raw")], `[`, names)
  table$geometry <- NULL
  subset_table(table, first)
}
