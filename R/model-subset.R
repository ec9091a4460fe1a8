# Part of a sample: a model of some of its rows, as if the others had never been in the table.

# Its terms keep their levels, and a design its clusters, so the other rows can still be predicted.
subset_spec <- function(spec, rows) {
  is_kept <- spec$observed %in% rows
  spec$table <- subset_table(spec$table, rows)
  spec[c("places", "ids")] <- lapply(spec[c("places", "ids")], lapply, take_rows, rows)
  spec$x <- take_rows(spec$x, rows)
  spec$observed <- match(spec$observed[is_kept], rows)
  spec$response <- subset_response(spec$response, rows)
  spec$sampling <- subset_sampling(spec$sampling, rows, is_kept)
  spec$random <- Filter(length, lapply(spec$random, subset_term, rows, spec$observed))
  if (all(is_kept)) {
    return(spec)
  }
  if (
    qr(spec$x[spec$observed, , drop = FALSE])$rank < ncol(spec$x) || sum(is_kept) <= ncol(spec$x)
  ) {
    stop_pbsae("unidentifiable", "These rows are too few to estimate every coefficient.")
  }
  check_terms(spec)
  spec$parameters <- outline_of(spec, residual_structure(spec))$parameters
  spec$fay_herriot <- is_fay_herriot(spec)
  finish_spec(smooth_again(spec))
}

subset_fields <- function(record, names, rows) {
  names <- intersect(names, names(Filter(length, record)))
  replace(record, names, lapply(record[names], take_rows, rows))
}
