# A census of cells: each row stands for `pop_size` units, as if it were repeated. The census then
# has their `counts`, and leaves out the rows that have none.

# `pop_size = 1` only says that the rows are a census.
has_cells <- function(request) {
  !is.null(request$pop_size) && !code_text(rlang::get_expr(request$pop_size)) %in% c("1", "1L")
}

# A variable that holds NULL gives no `pop_size`.
without_null_size <- function(request, spec) {
  if (!has_cells(request)) {
    return(request)
  }
  size <- eval_column(request$pop_size, census_table(spec, request), "pop_size")
  if (is.null(size)) with_values(request, pop_size = NULL) else request
}

census_table <- function(spec, request) {
  if (is.null(request$newdata)) spec$table else read_table(request$newdata, "newdata")
}

check_cells_request <- function(spec, request) {
  if (is.null(request$by)) {
    stop_pbsae(
      "argument",
      "Under a unit-level {.arg transform}, {.arg pop_size} needs {.arg by}.",
      i = "It counts the units in each row of a census, and {.arg by} names the groups to estimate."
    )
  }
  if (is.null(request$newdata) && !is.null(spec$sampling$survey)) {
    stop_pbsae(
      "argument",
      "With a survey design, {.arg pop_size} needs a census as {.arg newdata}."
    )
  }
}

# Like own_values() or new_values(). An empty cell of `newdata` may lack its covariates.
cell_values <- function(spec, request) {
  is_own <- is.null(request$newdata)
  whole <- census_table(spec, request)
  kept <- if (is_own) seq_along(whole$row) else filled_rows(whole)
  size <- numeric_column(request$pop_size, whole, "pop_size")
  if (is_own) {
    check_sampled_cells(spec, size)
  }
  is_empty <- size$values[kept] %in% 0
  if (all(is_empty)) {
    stop_pbsae("data", "{size$what} is 0 in every row.")
  }
  census <- if (is_own) {
    own_values(spec, if (any(is_empty)) kept[!is_empty])
  } else {
    new_values(spec, request, whole, kept[!is_empty])
  }
  check_empty_groups(request$by, census, kept[is_empty], size)
  size$values <- size$values[census$kept]
  c(census, list(counts = whole_counts(size, census$places), size = size))
}

check_sampled_cells <- function(spec, size) {
  refuse_rows(
    seq_along(size$values) %in% spec$observed & !size$values %in% 1,
    spec$places,
    size$what,
    "is not 1 for a sampled unit",
    "With no `newdata`, `data` is the census: a row with a response is one unit, and rows with \\
    none count the rest. If `data` is only the survey, give the census's cells as `newdata`."
  )
}

# A group whose rows are all `empty` has no indicator, and must not vanish unseen.
check_empty_groups <- function(by, census, empty, size) {
  columns <- if (length(empty) > 0) id_columns(by, census$whole, "by")
  if (length(columns) == 0) {
    return(invisible())
  }
  is_named <- Reduce(`&`, lapply(columns, function(column) !is_blank(column$values[empty])))
  rows <- c(census$kept, empty[is_named])
  first <- distinct_rows(lapply(columns, function(column) column$values[rows]))$first
  ids <- lapply(columns, function(column) column$raw[rows[first]])
  refuse_rows(
    first > length(census$kept),
    list(area = id_labels(ids)),
    size$what,
    "adds up to 0",
    "A group with no units has nothing to estimate. Leave out its rows."
  )
}

whole_counts <- function(size, places) {
  values <- size$values
  refuse_rows(!is.finite(values) | values < 0, places, size$what, "is not a count of 0 or more")
  counts <- round(values)
  refuse_rows(
    abs(values - counts) > 1e-9 * counts,
    places,
    size$what,
    "is not a whole number",
    "Each unit is simulated, so round the sizes `N`. With the rows sorted by area, \\
    `diff(c(0, round(cumsum(N))))` keeps each area's total to within 1."
  )
  if (sum(counts) > .Machine$integer.max) {
    stop_pbsae(
      "too_large",
      "{size$what} adds up to {format_count(sum(counts))} units, and each would be simulated.",
      x = "The limit is {format_count(.Machine$integer.max)}.",
      i = "Give each row's own number of units, and not its area's."
    )
  }
  as.integer(counts)
}

# The number of units in each of `count` groups, from each row's `group`.
unit_counts <- function(census, group, count) {
  if (is.null(census$counts)) tabulate(group, count) else sum_by(census$counts, group, count)
}

# The rows of at most `most` evenly spaced units.
spaced_rows <- function(census, most) {
  count <- sum(census$counts %||% length(census$kept))
  units <- unique(round(seq(1, count, length.out = min(count, most))))
  if (is.null(census$counts)) units else findInterval(units - 1, cumsum(census$counts)) + 1
}
