# Part of a sample: a model of some of its rows, as if the others had never been in the table.

# Its terms keep their levels, and a design its clusters, so the other rows can still be predicted.
# Any of the `rows` that are `unsampled` stay, and lose their responses.
subset_spec <- function(spec, rows, unsampled = NULL) {
  is_kept <- spec$observed %in% setdiff(rows, unsampled)
  if (length(unsampled) > 0) {
    spec$response$values[unsampled] <- spec$response$y[unsampled] <- NA
  }
  spec$table <- subset_table(spec$table, rows)
  spec[c("places", "ids")] <- lapply(spec[c("places", "ids")], lapply, take_rows, rows)
  spec$x <- take_rows(spec$x, rows)
  spec$observed <- match(spec$observed[is_kept], rows)
  spec$response <- subset_response(spec$response, rows)
  spec$sampling <- subset_sampling(spec$sampling, rows, is_kept)
  spec$random <- Filter(length, lapply(spec$random, subset_term, rows, spec$observed))
  spec$shrunk <- if (!is.null(spec$shrunk)) lapply(spec$shrunk, subset_fields, "index", rows)
  if (all(is_kept)) {
    return(spec)
  }
  if (
    qr(spec$x[spec$observed, , drop = FALSE])$rank < ncol(spec$x) || sum(is_kept) <= ncol(spec$x)
  ) {
    stop_pbsae("unidentifiable", "These rows are too few to estimate every coefficient.")
  }
  spec <- relearn_shrunk(spec)
  check_terms(spec)
  spec$parameters <- outline_of(spec, residual_structure(spec))$parameters
  spec$fay_herriot <- is_fay_herriot(spec)
  finish_spec(smooth_again(spec))
}

# The same targets for a `spec` that subset_spec() has cut to these `rows`. Those of `newdata` stay,
# and those of the data follow its rows. A census's estimates stand if its whole sample does.
subset_targets <- function(targets, spec, rows) {
  census <- targets$census
  if (!is.null(census$kept) && all(census$sample %in% rows)) {
    targets$census$sample <- match(census$sample, rows)
    return(replace(targets, "random", list(spec$random)))
  }
  table <- targets$groups$table
  if (identical(table$name, "newdata")) {
    targets$newdata <- tibble::new_tibble(table$raw, nrow = length(table$row))
  } else if (is.null(targets$newdata)) {
    count <- nrow(targets$rows$x) %||% length(table$row)
    targets$arguments <- lapply(targets$arguments, subset_argument, rows, count)
  }
  if (is.null(census)) {
    return(inherited_targets(spec, targets, new_request()))
  }
  if (is.null(census$units)) {
    refuse_without_census("the targets of another sample")
  }
  indicators <- if (targets$groups$shows_indicator) census$indicators[targets$groups$shown]
  with_census_again(spec, targets, new_request(indicator = indicators))
}

# A vector from outside the table follows its `count` rows. See freeze_argument().
subset_argument <- function(frozen, rows, count) {
  own <- function(x) if (!is.language(x) && NROW(x) == count) take_rows(x, rows) else x
  if (isTRUE(frozen$is_for_these_rows)) {
    frozen[c("code", "variables")] <- list(own(frozen$code), lapply(frozen$variables, own))
  }
  frozen
}

subset_fields <- function(record, names, rows) {
  names <- intersect(names, names(Filter(length, record)))
  replace(record, names, lapply(record[names], take_rows, rows))
}
