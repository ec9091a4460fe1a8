# Area codes are compared as text, and near misses between two tables are errors.

id_text <- function(x) {
  x <- plain_column(x)
  if (is.double(x) && !is.object(x)) {
    text <- sprintf("%.17g", x + 0)
    short <- which(x != round(x))
    text[short] <- sprintf("%.15g", x[short])
    text[is.na(x)] <- NA
    return(text)
  }
  enc2utf8(as.character(x))
}

# Numbers the distinct combinations of some columns, in the order of their text.
group_codes <- function(columns) {
  for (at in seq_along(columns)) {
    values <- columns[[at]]
    if (NCOL(values) > 1) {
      stop_pbsae("data", "{.var {names(columns)[at]}} must be a single column of codes.")
    }
    found <- distinct_values(values)
    text <- id_text(found$values)
    own <- sort(unique(text), method = "radix")
    own_index <- match(text, own)[found$index]
    if (at == 1) {
      index <- own_index
      labels <- own
    } else {
      pair <- (index - 1) * length(own) + own_index - 1
      pairs <- sort(unique(pair))
      index <- match(pair, pairs)
      labels <- paste(
        labels[pairs %/% length(own) + 1],
        own[pairs %% length(own) + 1],
        sep = "\x1f"
      )
    }
  }
  list(index = index, labels = labels)
}

# Factors and small whole numbers index a table, which is quicker than hashing millions of rows.
distinct_values <- function(x) {
  codes <- unclass(x)
  is_index <- is.integer(codes) && length(codes) > 0
  if (is_index && isTRUE(min(codes) > 0 && max(codes) <= length(codes))) {
    rows <- first_rows(codes, max(codes))
    return(list(values = x[rows], first = rows[rows > 0], index = cumsum(rows > 0)[codes]))
  }
  rows <- which(!duplicated(codes))
  list(values = x[rows], first = rows, index = match(codes, codes[rows]))
}

# The first row with each code, or 0.
first_rows <- function(codes, count) {
  rows <- integer(count)
  rows[rev(codes)] <- rev(seq_along(codes))
  rows
}

# Each row's combination of some columns, as text.
row_keys <- function(columns) {
  codes <- group_codes(columns)
  codes$labels[codes$index]
}

show_keys <- function(keys) {
  gsub("\x1f", ":", keys, fixed = TRUE)
}

loose_text <- function(text) {
  text <- iconv(text, "UTF-8", "UTF-8", sub = "byte")
  text <- gsub("[[:space:]\u00a0\ufeff]", "", tolower(text))
  sub("^([0-9]+)\\.0+$", "\\1", sub("^0+(?=[0-9])", "", text, perl = TRUE))
}

# Stops if a code in `new` would match one in `known` but for its spelling.
check_codes <- function(new, known, what, tables, same_type = TRUE) {
  known_text <- id_text(unique(known))
  new_text <- id_text(unique(new))
  unmatched <- setdiff(new_text, known_text)
  twin <- if (length(unmatched) > 0) match(loose_text(unmatched), loose_text(known_text))
  near <- which(!is.na(twin))
  if (length(near) > 0) {
    stop_pbsae(
      "codes",
      "Codes in {what} differ between {.arg {tables}} only by type, leading zeros, case \\
      or spaces.",
      x = "{.arg {tables[1]}} has {some(unmatched[near])}.",
      x = "{.arg {tables[2]}} has {some(known_text[twin[near]])}.",
      i = "Spell them the same way in both."
    )
  }
  if (same_type && setequal(c(text_or_number(new), text_or_number(known)), c("text", "numbers"))) {
    stop_pbsae(
      "codes",
      "Codes in {what} differ in type: {text_or_number(new)} in {.arg {tables[1]}}, \\
      {text_or_number(known)} in {.arg {tables[2]}}.",
      i = "Give them one type. Codes read as numbers lose their leading zeros."
    )
  }
}

# The same for the columns that two tables are matched by.
check_key_codes <- function(new, known, tables) {
  for (name in names(new)) {
    check_codes(new[[name]], known[[name]], backtick(name), tables)
  }
}

text_or_number <- function(x) {
  if (is.character(x)) {
    "text"
  } else if (is.numeric(x)) {
    "numbers"
  } else {
    "other"
  }
}
