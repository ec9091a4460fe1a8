# Joins a table of covariates by area, to the sample and to `newdata` alike.

# Areas that only the covariates list become unsampled rows. An area-level model takes
# covariates that `data` lacks from `newdata` in the same way. With no `area`, the rows stay as they
# are, and are joined by the `groups` of the random terms.
join_covariates <- function(inputs, request, needed, groups = NULL) {
  area <- inputs$area
  name <- joined_table(inputs, request, needed)
  if (is.null(name)) {
    return(inputs)
  }
  other <- read_table(request[[name]], name)
  quietly <- if (name == "newdata") suppressMessages else identity
  other <- subset_table(other, quietly(filled_rows(other)))
  other$keys <- keys <- join_keys(inputs, other, groups)
  codes <- new_area(other$columns[keys], other$raw[keys])$values
  what <- paste(toString(backtick(keys)), "of", backtick(name))
  refuse_rows(is_blank(codes), list(row = other$row), what, "is missing")
  refuse_rows(duplicated(codes), list(area = codes), what, "is duplicated")
  partner <- covariate_rows(other, inputs$table)
  if (name == "covariates") {
    inputs$covariates <- other[c("name", "keys", "columns", "raw")]
  }
  if (is.null(area)) {
    other$geometry <- NULL
    own <- inputs$table[c("row", "row_names")]
    inputs$table <- replace(
      merge_tables(inputs$table, subset_table(other, partner), keys),
      names(own),
      own
    )
    return(inputs)
  }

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

join_keys <- function(inputs, other, groups) {
  if (isTRUE(inputs$area$is_in_table)) {
    return(check_column_names(names(inputs$area$columns), other, "area"))
  }
  keys <- Reduce(intersect, list(groups, names(other$columns), names(inputs$table$columns)))
  if (length(keys) == 0 || !is.null(inputs$area)) {
    stop_pbsae(
      "argument",
      "{.arg covariates} is joined by {.arg area}, which must be a column of both tables.",
      i = "With no {.arg area}, it is joined by the groups of a term such as (1 | area)."
    )
  }
  keys
}

# The row of `covariates` for each row of a `table`.
covariate_rows <- function(covariates, table) {
  own <- table$columns[check_column_names(covariates$keys, table, "area")]
  found <- distinct_rows(own)
  own <- lapply(own, take_rows, found$first)
  check_key_codes(own, covariates$columns, c(table$name, covariates$name))
  codes <- lapply(list(own, covariates$columns[names(own)]), function(x) new_area(x, x)$values)
  rows <- match(id_text(codes[[1]]), id_text(codes[[2]]))
  problem <- paste("has no row for what", backtick(table$name), "holds")
  refuse_rows(is.na(rows), list(area = codes[[1]]), backtick(covariates$name), problem)
  rows[found$index]
}

# Gives `newdata` the columns of `covariates` that it lacks and the request needs. Those that only
# many() and s() use are left to extend_shrunk(), as a census would grow manyfold.
with_joined_covariates <- function(request, spec) {
  newdata <- request$newdata
  covariates <- spec$covariates
  if (!is.data.frame(newdata) || !all(covariates$keys %in% names(newdata)) || is.null(covariates)) {
    return(request)
  }
  arguments <- Filter(length, mget(column_arguments, request, ifnotfound = list(NULL)))
  is_plain <- vapply(spec$variables, is.name, TRUE) &
    names(spec$variables) %in% setdiff(shrunk_variables(spec), unshrunk_variables(spec))
  wanted <- c(
    lapply(c(spec$variables[!is_plain], Filter(is.language, list(request$benchmark))), all.vars),
    lapply(arguments, function(own) freeze_argument(own, covariates)$columns),
    lapply(spec$random, function(term) term[["size"]]$columns),
    list(
      spec$sampling$estimated$N_code$columns,
      if (is.data.frame(request$benchmark)) names(request$benchmark)
    )
  )
  wanted <- setdiff(intersect(unlist(wanted), names(covariates$raw)), names(newdata))
  rows <- if (length(wanted) > 0) covariate_rows(covariates, read_table(newdata, "newdata"))
  for (name in wanted) {
    newdata[[name]] <- take_rows(covariates$raw[[name]], rows)
  }
  with_values(request, newdata = newdata)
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
  table$in_both <- c(table$in_both, shared[!same])
  table$geometry <- other$geometry %||% table$geometry
  table$row <- seq_along(own)
  table["row_names"] <- list(if (all(own)) table$row_names)
  table
}
