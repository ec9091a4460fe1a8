# Joins a table of covariates to the direct estimates, by area.

# Areas that only the covariates list become unsampled rows. An area-level model takes
# covariates that `data` lacks from `newdata` in the same way.
join_covariates <- function(inputs, request, needed) {
  area <- inputs$area
  name <- joined_table(inputs, request, needed)
  if (is.null(name)) {
    return(inputs)
  }
  if (!isTRUE(area$is_in_table)) {
    stop_pbsae(
      "argument",
      "{.arg covariates} is joined by {.arg area}, which must be a column of both tables."
    )
  }
  other <- read_table(request[[name]], name)
  quietly <- if (name == "newdata") suppressMessages else identity
  other <- subset_table(other, quietly(filled_rows(other)))
  keys <- check_column_names(names(area$columns), other, "area")
  codes <- new_area(other$columns[keys], other$raw[keys])$values
  what <- paste(toString(backtick(keys)), "of", backtick(name))
  refuse_rows(is_blank(codes), list(row = other$row), what, "is missing")
  refuse_rows(duplicated(codes), list(area = codes), what, "is duplicated")
  check_key_codes(area$columns, other$columns, c("data", name))
  partner <- match(id_text(area$values), id_text(codes))
  places <- list(area = area$values)
  refuse_rows(is.na(partner), places, backtick(name), "has no row for what `data` holds")

  rows <- c(partner, if (name == "covariates") setdiff(seq_along(codes), partner))
  if (!is.null(inputs$design_response)) {
    # A design's areas have no order of their own, and it alone gives the response.
    rows <- sort(rows)
    other$columns[[inputs$design_response]] <- other$raw[[inputs$design_response]] <- NULL
  }
  joined <- subset_table(other, rows)
  own <- match(rows, partner)
  inputs$errors <- pad_errors(inputs$errors, own)
  inputs$table <- merge_tables(subset_table(inputs$table, own), joined, keys)
  is_in_order <- identical(rows, seq_along(codes)) ||
    (is.null(inputs$design_response) && !anyNA(own))
  inputs$table$unordered_by <- if (!is_in_order) keys
  inputs$area <- new_area(joined$columns[keys], joined$raw[keys], area)
  inputs
}

# The name of the argument that is to be joined, if any.
joined_table <- function(inputs, request, needed) {
  lacking <- setdiff(needed, names(inputs$table$columns))
  borrows <- !kinds[[inputs$errors$kind]]$has_units &&
    isTRUE(inputs$area$is_in_table) &&
    any(lacking %in% names(request$newdata))
  if (!is.null(request$covariates)) {
    "covariates"
  } else if (borrows) {
    "newdata"
  }
}

# Rows that are NA are new, and unsampled.
pad_errors <- function(errors, rows) {
  if (!is.null(errors$covariance)) {
    count <- nrow(errors$covariance)
    errors$covariance <- Matrix::bdiag(errors$covariance, Matrix::Diagonal(sum(is.na(rows))))
    rows[is.na(rows)] <- count + seq_len(sum(is.na(rows)))
  }
  subset_errors(errors, rows)
}

# A column that both tables have could mean either, so the model may not use it.
merge_tables <- function(table, other, key) {
  shared <- setdiff(intersect(names(table$columns), names(other$columns)), key)
  own <- !is.na(table$row)
  text_of <- function(table) lapply(table$columns[shared], function(x) id_text(x[own]))
  same <- as.logical(Map(identical, text_of(table), text_of(other)))
  taken <- setdiff(names(other$columns), shared[!same])
  table$columns[taken] <- other$columns[taken]
  table$raw[taken] <- other$raw[taken]
  table$twice <- c(table$twice, other$twice, shared[!same])
  table$geometry <- other$geometry %||% table$geometry
  table$row <- seq_along(own)
  table["row_names"] <- list(if (all(own)) table$row_names)
  table
}
