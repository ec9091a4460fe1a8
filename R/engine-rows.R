# The engine takes sparse matrices by rows, as plain lists, so simple models never load Matrix.

# Entries keep their order within a row.
sparse_rows <- function(i, j, x, height, width) {
  x <- rep_len(as.numeric(x), length(i))
  if (is.unsorted(i)) {
    sorted <- order(i, method = "radix")
    j <- j[sorted]
    x <- x[sorted]
  }
  list(starts = c(0L, cumsum(tabulate(i, height))), columns = j, values = x, width = width)
}

is_matrix <- function(x) {
  is.matrix(x) || (isS4(x) && requireNamespace("Matrix") && methods::is(x, "Matrix"))
}

as_sparse <- function(x) {
  if (is.matrix(x)) {
    return(triplet_matrix(triplets(x), dim(x), dimnames = dimnames(x)))
  }
  Matrix::drop0(methods::as(
    methods::as(methods::as(x, "dMatrix"), "generalMatrix"),
    "CsparseMatrix"
  ))
}

# The non-zero entries of any matrix, by column.
triplets <- function(x) {
  if (is.matrix(x)) {
    at <- unname(which(x != 0 | is.na(x), arr.ind = TRUE))
    return(list(i = at[, 1], j = at[, 2], x = as.numeric(x[at])))
  }
  x <- as_sparse(x)
  list(i = x@i + 1L, j = rep(seq_len(ncol(x)), diff(x@p)), x = x@x)
}

triplet_matrix <- function(entries, dims, ...) {
  Matrix::sparseMatrix(entries$i, entries$j, x = entries$x, dims = dims, ...)
}

row_triplets <- function(rows) {
  list(i = entry_rows(rows), j = rows$columns, x = rows$values)
}

matrix_rows <- function(x) {
  entries <- triplets(x)
  sparse_rows(entries$i, entries$j, entries$x, nrow(x), ncol(x))
}

as_matrix <- function(rows) {
  triplet_matrix(row_triplets(rows), c(length(rows$starts) - 1, rows$width))
}

sum_by <- function(values, group, count) {
  if (length(values) > 0 && isTRUE(min(values) == max(values))) {
    return(values[1] * tabulate(group, count))
  }
  sums <- numeric(count)
  sums[unique(group)] <- rowsum(values, group, reorder = FALSE)
  sums
}

same_rows <- function(count) {
  sparse_rows(seq_len(count), seq_len(count), 1, count, count)
}

# The number of each row's entries whose columns are `wanted`.
count_entries <- function(rows, wanted) {
  if (!is.null(rows[["means"]])) {
    wanted <- c(wanted, rest_of_groups(rows$means, wanted, 0))
  }
  diff(c(0, cumsum(wanted[rows$columns]))[rows$starts + 1])
}

entry_rows <- function(rows) {
  counts <- rows$starts[-1] - rows$starts[-length(rows$starts)]
  rep.int(seq_along(counts), counts)
}

# Each sparse row's sum of `values`, of which there is one for each entry.
sum_entries <- function(rows, values) {
  row <- entry_rows(rows)
  count <- length(rows$starts) - 1
  if (is.unsorted(row, strictly = TRUE)) {
    sum_by(values, row, count)
  } else {
    replace(numeric(count), row, values)
  }
}

# The product with a vector, with the entries raised to a `power`. For `means`, see
# targets-overall.R.
times <- function(rows, values, power = 1) {
  if (!is.null(rows[["means"]])) {
    values <- c(values, rest_of_groups(rows$means, values, power))
  }
  sum_entries(rows, rows$values^power * values[rows$columns])
}

absolute_times <- function(rows, values) {
  times(replace(rows, "values", list(abs(rows$values))), values)
}

# The matrix product. A row may name a column twice.
row_product <- function(left, right) {
  counts <- diff(right$starts)[left$columns]
  check_memory(40 * sum(counts + 0), "The targets")
  entries <- sequence(counts, right$starts[left$columns] + 1L)
  row <- rep(entry_rows(left), counts)
  values <- rep(left$values, counts) * right$values[entries]
  sparse_rows(row, right$columns[entries], values, length(left$starts) - 1, right$width)
}
