# Pandoc's Markdown, in which labels stay text.

# Every character that could be markup becomes a numeric reference, which Pandoc reads as that
# character in every format. A backslash would not do, since `\(` starts a formula.
md_text <- function(text) {
  text <- iconv(enc2utf8(as.character(text)), "UTF-8", "UTF-8", sub = "byte")
  text[is.na(text)] <- ""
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

md_list <- function(items) {
  paste(sprintf("* %s", items), collapse = "\n")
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
  columns <- lapply(columns, function(text) replace(text, is.na(text), ""))
  # Word takes its widths from the dashes. A long text may wrap, and a word or a number may not.
  width <- function(heading, text) {
    words <- unlist(strsplit(c(heading, unique(text)), " ", fixed = TRUE, useBytes = FALSE))
    size <- function(text) max(nchar(text, "width", allowNA = TRUE), 1, na.rm = TRUE)
    3 + max(min(size(words), 24), min(ceiling(size(text)^0.85), 48))
  }
  dashes <- strrep("-", 4 * mapply(width, names(columns), columns))
  rules <- ifelse(are_numbers, paste0(dashes, ":"), paste0(":", dashes))
  cells <- Map(
    function(heading, rule, text) c(md_text(heading), rule, md_text(text)),
    names(columns),
    rules,
    columns
  )
  lines <- paste("|", do.call(paste, c(unname(cells), sep = " | ")), "|")
  md_blocks('::: {.scrolls custom-style="Table Text"}', paste(lines, collapse = "\n"), ":::")
}

# Saves a plot in the report's `folder`. The sizes are in inches.
md_figure <- function(plot, folder, caption, height, width = 6.5) {
  path <- tempfile("figure", folder, ".png")
  ggplot2::ggsave(path, plot, width = width, height = height, dpi = 150, bg = "white")
  sprintf("![%s](%s){width=%sin}", md_text(caption), basename(path), width)
}
