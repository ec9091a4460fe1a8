# What a printed result says of its `p_top`. Attributes outlive filtering and stacking, so a result
# remembers its `rows`, and speaks only of rows that it finds among them.

with_selection <- function(result, top) {
  if (is.null(top)) {
    return(result)
  }
  # A column of the user's own may have a part's name. Then `p_top` does not add up within it.
  parts <- parts_among(result_ids(result))
  for (kept in rev(c(list(character()), Reduce(c, parts, accumulate = TRUE)))) {
    block <- part_labels(as.list(result)[kept], nrow(result))
    sizes <- tabulate(block)
    counts <- vapply(sizes, top_count, 0, top = top)
    if (all(abs(rowsum(result$p_top, block) - counts) < 1e-6)) {
      rows <- as.list(result)[c(kept, "estimate", "p_top")]
      attr(result, "selection") <- list(rows = rows, block = block, sizes = sizes, counts = counts)
      break
    }
  }
  result
}

# For each ranking that the table has rows of: its `name`, its `size`, the `count` in its top, and
# the rows' `p_top`. NULL if a row is foreign, changed or repeated.
selections <- function(x) {
  known <- attr(x, "selection", exact = TRUE)
  if (is.null(known) || !all(names(known$rows) %in% names(x))) {
    return(NULL)
  }
  keys <- function(columns) {
    exactly <- function(column) if (is.double(column)) sprintf("%a", column) else id_text(column)
    make.unique(do.call(paste, unname(lapply(columns, exactly))), " ")
  }
  at <- match(keys(as.list(x)[names(known$rows)]), keys(known$rows))
  if (anyNA(at)) {
    return(NULL)
  }
  chances <- split(x[["p_top"]], known$block[at])
  each <- function(name, size, count, p_top) {
    list(name = name, size = size, count = count, p_top = p_top)
  }
  unname(Map(each, names(chances), known$sizes, known$counts, chances))[lengths(chances) > 0]
}

selection_text <- function(own) {
  is_whole <- length(own$p_top) == own$size
  selected <- if (is_whole) sort(own$p_top, decreasing = TRUE)[seq_len(own$count)] else own$p_top
  sprintf(
    "%sOf the %s %s %s, we expect %s to be truly in the top %s of %s (the highest values).",
    if (nzchar(own$name)) paste0(own$name, ": ") else "",
    format_count(length(selected)),
    if (length(selected) == 1) "area" else "areas",
    if (is_whole) "selected by the greatest p_top" else "in this table",
    formatC(sum(selected), format = "f", digits = 1, big.mark = ","),
    format_count(own$count),
    format_count(own$size)
  )
}

#' @export
print.pb_ranks <- function(x, ...) {
  if (nrow(x) == 0 || !all(c("rank", "rank_lower", "rank_upper") %in% names(x))) {
    NextMethod()
  } else {
    print_result(x, c("level", "method"), c("level", "method"), ...)
  }
  writeLines(strwrap(vapply(selections(x), selection_text, ""), getOption("width"), exdent = 2))
  invisible(x)
}
