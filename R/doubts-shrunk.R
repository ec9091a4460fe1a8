# New values that a basis was not learnt for. See doubts-data.R.

# `found` has the distinct `points` of a term's variables in `newdata`, and each row's `index`.
check_points <- function(found, term, places) {
  blanks <- lapply(Filter(may_have_blanks, found$points), function(x) is_blank(x)[found$index])
  refuse_missing(blanks, places, list(name = "covariates"))
  notes <- unlist(Map(unlike_sample, found$points, term$points, term$variables))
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

# A sentence on a variable's `new` values, if some are beyond the `own` by more than their range, or
# most are beyond them at all.
unlike_sample <- function(new, own, name) {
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
  if (
    diff(ends) > 0 && (max(beyond) > diff(ends) || (length(new) >= 10 && mean(beyond > 0) > 0.5))
  ) {
    shown <- function(x) paste(signif(range(x), 4), collapse = " to ")
    escape(paste0(backtick(name), " is ", shown(new), " there, and ", shown(ends), " in `data`."))
  }
}
