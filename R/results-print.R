# A printed result has the estimates first. Settings that all its rows share go in its header.

# In the order in which they are printed, where they differ between rows.
setting_columns <- c("doubt", "type", "method", "level", "direct_se", "mc_se", "cv_factor")

#' @export
print.pb_intervals <- function(x, ...) {
  if (nrow(x) == 0 || !all(c("estimate", "lower", "upper") %in% names(x))) {
    return(NextMethod())
  }
  constant <- c("level", "type", "method", "doubt", "cv_factor")
  is_simulated <- !all(is.na(x[["mc_se"]]))
  print_result(x, c(constant, if (!is_simulated) "mc_se"), setting_columns, ...)
}

#' @export
print.pb_tests <- function(x, ...) {
  if (nrow(x) == 0 || !all(c("estimate", "p.value") %in% names(x))) {
    return(NextMethod())
  }
  print_result(x, c("null", "alternative", "adjust", "method"), character(), ...)
}

# `settings` go in the header if they are constant. The columns `last` end the table, in that order.
print_result <- function(x, settings, last, ...) {
  columns <- lapply(x, identity)
  candidates <- intersect(c(if (nrow(x) > 1) part_columns, settings), names(x))
  is_constant <- function(values) is.atomic(values) && vctrs::vec_unique_count(values) == 1
  constant <- Filter(is_constant, columns[candidates])
  shown <- columns[!names(columns) %in% names(constant)]
  shown <- shown[order(match(names(shown), last, 0))]
  values <- vapply(constant, function(values) shown_value(values[1]), "")
  header <- c(
    `A tibble` = paste(
      format_count(nrow(x)),
      if (cli::is_utf8_output()) "\u00d7" else "x",
      length(x)
    ),
    `In every row` = if (length(values) > 0) toString(paste0(names(values), "=", values))
  )
  print(tibble::new_tibble(shown, header = header, nrow = nrow(x), class = "pb_printed"), ...)
  invisible(x)
}

shown_value <- function(value) {
  if (is.character(value) || is.factor(value)) some(value) else format(value)
}

#' @importFrom tibble tbl_sum
#' @export
tbl_sum.pb_printed <- function(x, ...) {
  attr(x, "header")
}
