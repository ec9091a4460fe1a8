# Pandoc's Markdown, in which labels stay text.

# Every character that could be markup becomes a numeric reference, which Pandoc reads as that
# character in every format. A backslash would not do, since `\(` starts a formula.
md_text <- function(text) {
  text <- valid_text(text)
  plain <- utf8ToInt(paste(c(letters, LETTERS, 0:9, " ", ","), collapse = ""))
  one <- function(label) {
    codes <- utf8ToInt(label)
    codes[codes < 32 | codes == 127] <- 32L
    pieces <- ifelse(codes %in% plain, intToUtf8(codes, multiple = TRUE), sprintf("&#%d;", codes))
    trimws(paste(pieces, collapse = ""))
  }
  distinct <- unique(text)
  vapply(distinct, one, "", USE.NAMES = FALSE)[match(text, distinct)]
}

valid_text <- function(text) {
  text <- iconv(enc2utf8(as.character(text)), "UTF-8", "UTF-8", sub = "byte")
  replace(text, is.na(text), "")
}

# Labels in a sentence, as "a", "b" and "c".
md_names <- function(labels, most = 15) {
  shown <- sprintf("&ldquo;%s&rdquo;", md_text(utils::head(labels, most)))
  in_words(c(shown, if (length(labels) > most) paste(length(labels) - most, "more")))
}

in_words <- function(items) {
  last <- length(items)
  if (last < 2) items else paste(toString(items[-last]), "and", items[last])
}

counted <- function(count, noun, plural = paste0(noun, "s")) {
  paste(format_count(count), if (count == 1) noun else plural)
}

md_blocks <- function(...) {
  blocks <- unlist(list(...), use.names = FALSE)
  paste(blocks[nzchar(blocks)], collapse = "\n\n")
}

md_paragraph <- function(...) {
  paste(c(...), collapse = " ")
}

# A tight list would get the small type of tables in Word, and so would a list of one item.
md_list <- function(items) {
  md_blocks(if (length(items) == 1) items else sprintf("* %s", items))
}

md_heading <- function(label) {
  if (nzchar(label)) paste("###", md_text(label))
}

# The fence is longer than any that the code holds.
md_code <- function(lines) {
  runs <- unlist(lapply(gregexpr("~+", lines), attr, "match.length"))
  fence <- strrep("~", max(3, runs + 1))
  paste(c(fence, enc2utf8(lines), fence), collapse = "\n")
}

# `columns` are plain text, under their headings. Those that `are_numbers` are aligned right.
md_table <- function(columns, are_numbers) {
  columns <- lapply(columns, valid_text)
  dashes <- strrep("-", round(4 * column_widths(columns)))
  rules <- ifelse(are_numbers, paste0(dashes, ":"), paste0(":", dashes))
  cells <- Map(
    function(heading, rule, text) c(md_text(heading), rule, md_text(text)),
    names(columns),
    rules,
    columns
  )
  lines <- paste("|", do.call(paste, c(unname(cells), sep = " | ")), "|")
  md_blocks("::: scrolls", paste(lines, collapse = "\n"), ":::")
}

# About this many characters of a table fit across a page in Word.
page_width <- 96

# Word takes its widths from a table's dashes. Each column has room for its longest word, and the
# columns of longer texts share what is left.
column_widths <- function(columns) {
  size <- function(text) 3 + max(nchar(text, "width"), 1)
  texts <- Map(c, names(columns), lapply(columns, unique))
  least <- pmin(vapply(texts, function(text) size(unlist(strsplit(text, " "))), 0), 24)
  wanted <- pmax(vapply(columns, size, 0) - least, 0)
  least + wanted * min(1, max(0, page_width - sum(least)) / max(1, sum(wanted)))
}

# Saves a plot in the report's `folder`. The sizes are in inches.
md_figure <- function(plot, folder, caption, height, width = 6.5) {
  path <- tempfile("figure", folder, ".png")
  ggplot2::ggsave(path, plot, width = width, height = height, dpi = 150, bg = "white")
  sprintf("![%s](%s){width=%sin}", md_text(caption), basename(path), width)
}
