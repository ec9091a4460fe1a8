# New values that a basis was not learnt for. See doubts-data.R.

# `found` has the distinct `points` of a term's variables in `newdata`, and each row's `index`.
check_points <- function(found, term, places) {
  blanks <- lapply(Filter(may_have_blanks, found$points), function(x) is_blank(x)[found$index])
  refuse_missing(blanks, places, list(name = "covariates"))
  notes <- notes_on_points(found, term)
  if (length(notes) > 0) {
    warn_pbsae(
      c("data", "survey"),
      "{.arg newdata} lies far outside the sample in {.code {term$label}}.",
      stats::setNames(utils::head(notes, 3), rep("x", min(3, length(notes)))),
      i = "The intervals do not allow for what the sample cannot show. Check that both tables use \\
      the same units and codes."
    )
  }
}

notes_on_points <- function(found, term) {
  unlist(Map(unlike_sample, found$points, term$points, term$variables, methods_of(term)$reach))
}

# A sentence on a variable's `new` values, if one is beyond the `own` by so many `ranges`, or many
# are by one range, or most are beyond them at all.
unlike_sample <- function(new, own, name, ranges) {
  if (is_category(own)) {
    unseen <- setdiff(as.character(new), as.character(own))
    return(
      if (length(unseen) > 0) escape(paste(backtick(name), "has new categories:", some(unseen)))
    )
  }
  if (is_category(new)) {
    as_numbers(new, paste(backtick(name), "of `newdata`"))
  }
  ends <- range(as.numeric(own))
  new <- as.numeric(new)
  beyond <- pmax(ends[1] - new, new - ends[2])
  is_far <- c(
    max(beyond) > ranges * diff(ends),
    mean(beyond > diff(ends)) > allowed_unseen(length(own)),
    length(new) >= 10 && mean(beyond > 0) > 0.5
  )
  if (diff(ends) > 0 && any(is_far)) {
    shown <- function(x) paste(signif(range(x), 4), collapse = " to ")
    escape(paste0(backtick(name), " is ", shown(new), " there, and ", shown(ends), " in `data`."))
  }
}

# The values of the terms' variables at some `rows` of their `loadings`.
shrunk_values <- function(spec, loadings, rows) {
  is_first <- !duplicated(lapply(spec$shrunk, `[[`, "variables"))
  values <- lapply(loadings[is_first], function(own) lapply(own$points, take_rows, own$index[rows]))
  do.call(c, values)[shrunk_variables(spec)]
}

# "newdata" if the variables in some `rows` of the new `loadings` fail the checks of fixed
# covariates. `differs` makes those, from the matrices of the data and of the new rows.
shrunk_doubt <- function(spec, loadings, rows, differs) {
  if (is.null(spec$shrunk)) {
    return(NULL)
  }
  own <- shrunk_values(spec, spec$shrunk, TRUE)
  theirs <- shrunk_values(spec, loadings, rows)
  is_named <- vapply(own, is_category, TRUE)
  is_unseen <- function(new, old) mean(!new %in% old) > allowed_unseen(length(spec$observed))
  is_number <- !is_named & !vapply(own, is.matrix, TRUE)
  numbers <- function(values) do.call(cbind, lapply(values[is_number], as.numeric))
  # check_points() may have warned already.
  notes <- Map(notes_on_points, loadings, spec$shrunk)
  once <- if (length(unlist(notes)) > 0) suppressWarnings else identity
  is_doubted <- any(unlist(Map(is_unseen, theirs[is_named], own[is_named]))) ||
    (any(is_number) && once(differs(numbers(own), numbers(theirs))))
  if (is_doubted) "newdata"
}

# A row for a whole area holds means, and these terms are not linear.
warn_of_shrunk_means <- function(spec, base, size) {
  is_of_areas <- length(base$keys) > 0 && !anyDuplicated(row_keys(base$keys))
  if (is.null(spec$shrunk) || !is_of_areas || all(size$values <= 1)) {
    return(invisible())
  }
  rows <- utils::head(spec$observed, 10000)
  group <- row_keys(lapply(term_keys(spec), take_rows, rows))
  varies <- function(x) any(x != take_rows(x, match(group, group)))
  names <- names(Filter(varies, shrunk_values(spec, spec$shrunk, rows)))
  warn_if(
    length(names) > 0,
    "data",
    "{some(names, '`')} {cli::qty(length(names))}var{?ies/y} within areas, and {.fn many} and \\
    {.fn s} are not linear. Their value at an area's means is not their mean over its units.",
    i = "Give {.arg newdata} a row for each unit or cell, with {.arg by}. Or shrink only the \\
    areas' means, and keep the units' own values as fixed effects."
  )
}
