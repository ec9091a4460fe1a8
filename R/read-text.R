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

refuse_text <- function(values, what, hint = NULL) {
  text <- as.character(values)
  filled <- !is_blank(text)
  unreadable <- function(text) filled & is.na(suppressWarnings(as.numeric(text)))
  with_points <- unreadable(ascii(text))
  with_commas <- unreadable(sub(",", ".", ascii(text), fixed = TRUE))
  # Where a decimal comma explains all but a few values, those few are why the file was misread.
  first <- c(which(with_points & with_commas), which(with_points), which(filled), 1L)[1]
  advice <- if (any(with_points) && !any(matches("[0-9]", unique(text)))) {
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
  untidy <- any(marks) || any(matches("[0-9][.,][0-9]|%", numbers))
  many <- length(numbers) > 20 && !any(matches("^0[0-9]", numbers))
  one_each || if (is.factor(values)) untidy && length(numbers) > 10 else untidy || many
}

# When `code` fails on a table, text in a column that it uses is the likely cause.
refuse_text_inputs <- function(code, table) {
  for (name in intersect(all.vars(code), names(table$columns))) {
    if (looks_numeric(table$columns[[name]])) {
      refuse_text(table$columns[[name]], backtick(name))
    }
  }
}
