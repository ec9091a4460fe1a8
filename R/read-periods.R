# Periods that arrived as text, such as "wave10", "Q1 2020" or "Feb".

# Text, or a factor whose order may be only that of its spelling.
is_alphabetical <- function(values) {
  is.character(values) || (is.factor(values) && !is.ordered(values) && !is.unsorted(levels(values)))
}

period_names <- c(
  tolower(month.name),
  paste0(c("mon", "tues", "wednes", "thurs", "fri", "satur", "sun"), "day"),
  c("spring", "summer", "autumn", "fall", "winter")
)

# The order that a reader would give them: by the year, a name, and then other numbers. Read
# `backwards`, the last of these counts most, unless the labels' form rules that out. Where the two
# differ, as for "3/1/2020" or "Jan-20", the text does not settle the order.
period_ranks <- function(text, backwards = FALSE) {
  if (!anyNA(time_numbers(text))) {
    return(order(order(time_numbers(text))))
  }
  text <- tolower(ascii(text))
  first_match <- function(pattern) {
    at <- regexpr(pattern, text, perl = TRUE)
    substring(text, at, at + attr(at, "match.length") - 1)
  }
  years <- "(?<![0-9])(18|19|20)[0-9]{2}(?![0-9])"
  year <- time_numbers(first_match(years))
  starts <- paste(substr(period_names, 1, 3), collapse = "|")
  word <- first_match(paste0("(?<![a-z])(", starts, ")[a-z]*"))
  named <- pmatch(word, period_names, duplicates.ok = TRUE)
  number <- "(?<![0-9])[0-9]{1,3}(?![0-9])"
  numbers <- lapply(paste0(number, c("", paste0("(?!.*", number, ")"))), first_match)
  keys <- Filter(Negate(anyNA), c(list(named), lapply(numbers, time_numbers)))
  is_settled <- !anyNA(year) && (!anyNA(named) || all(matches(paste0("^[^0-9]*", years), text)))
  keys <- c(if (!anyNA(year)) list(year), if (backwards && !is_settled) rev(keys) else keys)
  order(do.call(order, c(keys, list(seq_along(text)))))
}
