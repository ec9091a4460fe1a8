# Numbers that arrived as text must never pass for categories.

missing_marks <- "^\\s*(n/?\\.?a\\.?|nan|null|none|missing|#[a-z/0!?]+|[-.*?x:]+)\\s*$"
number_like <- "^\\s*[-+(<>~]?\\s*[^[:alnum:]]{0,3}[0-9][0-9.,' ]*(e[-+]?[0-9]+)?[^[:alnum:]]{0,4}$"

# Text that regular expressions can take, whatever its encoding.
ascii <- function(text) {
  iconv(enc2utf8(as.character(text)), "UTF-8", "ASCII", sub = " ")
}

matches <- function(pattern, text) {
  grepl(pattern, ascii(text), ignore.case = TRUE, perl = TRUE)
}

# "<5", "1-4" or "suppressed": a number that is known to lie in a range.
is_censored <- function(text) {
  bound <- "^\\s*(<|>|\u2264|\u2265)=?\\s*[0-9][0-9.,]*\\s*$"
  words <- "^\\s*((less|fewer) than|under) [0-9]+\\s*$|^\\s*[01] ?(-|to) ?[0-9]+\\s*$"
  grepl(bound, enc2utf8(text), useBytes = TRUE) |
    matches(paste0(words, "|suppress|withheld|censor|redact"), text)
}

censored_advice <- "That value is suppressed or censored, not missing. To make it missing would \\
  leave out the most extreme rows, and bias the results. Get the true values, or merge areas or \\
  periods until none is withheld, or compare the results with its least and its greatest value."

withheld_marks <- "^\\s*(\\*+|[[(]?[cdsx][])]?)\\s*$"

refuse_text <- function(values, what, hint = NULL) {
  text <- as.character(values)
  filled <- !is_blank(text)
  unreadable <- function(text) filled & is.na(suppressWarnings(as.numeric(text)))
  with_points <- unreadable(ascii(text))
  with_commas <- unreadable(sub(",", ".", ascii(text), fixed = TRUE))
  # Where a decimal comma explains all but a few values, those few are why the file was misread.
  first <- c(which(with_points & with_commas), which(with_points), which(filled), 1L)[1]
  censored <- which(is_censored(text))
  first <- c(censored, first)[1]
  advice <- if (length(censored) > 0) {
    censored_advice
  } else if (any(with_points) && !any(matches("[0-9]", unique(text)))) {
    "It holds categories. To count one of them, write it as a comparison, with `==`."
  } else if (any(with_points)) {
    "Convert it, or read the file again with the right decimal mark and missing-value codes."
  } else if (is.factor(values)) {
    "All its values are numbers stored as text: convert it with as.numeric(as.character())."
  } else {
    "All its values are numbers stored as text: convert it with as.numeric()."
  }
  stop_pbsae(
    "data",
    "{what} is text, not numbers: row {first} holds {some(text[first])}.",
    i = advice,
    i = if (length(censored) == 0 && matches(withheld_marks, text[first])) {
      "If that mark means a count that was withheld for being small, do not make it missing: \\
      that would bias the results upwards."
    },
    i = hint
  )
}

as_numbers <- function(values, what) {
  if (is.character(values) || is.factor(values)) {
    refuse_text(values, what)
  }
  if (!is.numeric(values) && !is.logical(values)) {
    stop_pbsae("data", "{what} must be numeric, not {.cls {class(values)[1]}}.")
  }
  as.numeric(values)
}

# Codes such as "01" to "56" are categories; measurements have decimals or many values.
looks_numeric <- function(values) {
  if (!is.character(values) && !(is.factor(values) && !is.ordered(values))) {
    return(FALSE)
  }
  distinct <- as.character(unique(values))
  distinct <- distinct[!is_blank(distinct)]
  marks <- matches(missing_marks, distinct)
  numbers <- distinct[matches(number_like, distinct) & !marks]
  if (length(numbers) <= 0.6 * sum(!marks)) {
    return(FALSE)
  }
  one_each <- length(numbers) > max(5, length(values) / 2)
  untidy <- any(marks, matches("[0-9][.,][0-9]|%", numbers))
  many <- length(numbers) > 20 && !any(matches("^0[0-9]", numbers))
  is_measured <- if (is.factor(values)) all(untidy, length(numbers) > 10) else any(untidy, many)
  any(one_each, is_measured) && !are_bands(distinct)
}

# make.names() and some files write the band 40-59 as "40.59". Each band starts where the last ends.
are_bands <- function(labels) {
  labels <- ascii(labels)
  ends <- Filter(length, lapply(regmatches(labels, gregexpr("[0-9]+", labels)), as.numeric))
  low <- vapply(ends, `[`, 0, 1)
  high <- vapply(ends, function(own) own[length(own)], 0)
  sorted <- order(low, high)
  gaps <- low[sorted][-1] - high[sorted][-length(sorted)]
  is_open <- any(lengths(ends) == 1 & is.na(time_numbers(labels[matches("[0-9]", labels)])))
  all(low <= high, gaps %in% 0:1) && sum(high > low + 1) >= if (is_open) 1 else 3
}

# When `code` fails on a table, text in a column that it uses is the likely cause.
refuse_text_inputs <- function(code, table) {
  for (name in intersect(all.vars(code), names(table$columns))) {
    values <- table$columns[[name]]
    if (looks_numeric(values) || has_censored_numbers(values)) {
      refuse_text(values, backtick(name))
    }
  }
}

has_censored_numbers <- function(values) {
  text <- if (is.character(values) || is.factor(values)) as.character(unique(values))
  censored <- is_censored(as.character(text))
  any(censored) && !anyNA(time_numbers(text[!censored & !is_blank(text)])) && !all(censored)
}
