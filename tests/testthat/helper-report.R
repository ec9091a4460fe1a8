# Runs the call that a result remembers, where the result was made.
expect_reproduced <- function(code) {
  result <- quietly(code)
  again <- quietly(eval(str2lang(summary(result)$call), parent.frame()))
  testthat::expect_identical(lapply(again, identity), lapply(result, identity))
  invisible(result)
}

# A result's method, as Markdown whose labels are written out again.
method_of <- function(code) {
  result <- quietly(code)
  text <- method_section(shown_origins(result), flagged_table(result, NULL), "all")
  found <- gregexpr("&#[0-9]+;", text)
  codes <- as.integer(gsub("\\D", "", regmatches(text, found)[[1]]))
  regmatches(text, found) <- list(intToUtf8(codes, multiple = TRUE))
  gsub("&[lr]dquo;", "'", text)
}

# The validated fit that gives each block of a result's estimates.
fits_of <- function(result, validation) {
  unname(validated_fits(validation, flagged_table(result, NULL)))
}

expect_says <- function(text, has, lacks = NULL) {
  holds <- function(pieces) vapply(pieces, grepl, TRUE, text, fixed = TRUE)
  wrong <- c(has[!holds(has)], lacks[holds(lacks)])
  testthat::expect(length(wrong) == 0, paste("Wrong about:", toString(wrong)))
}

skip_without_pandoc <- function() {
  testthat::skip_if_not_installed("rmarkdown")
  testthat::skip_if_not(rmarkdown::pandoc_available("2.0"), "Pandoc is not installed")
}

# What a reader sees in a report, with each paragraph on one line.
read_report <- function(file) {
  path <- withr::local_tempfile(fileext = ".txt")
  options <- c("--wrap=none", "--columns=10000", "--quiet")
  rmarkdown::pandoc_convert(file, "plain", output = path, options = options)
  paste(readLines(path, encoding = "UTF-8"), collapse = "\n")
}

report_text <- function(x, ..., ending = ".html") {
  file <- withr::local_tempfile(fileext = ending)
  read_report(quietly(pb_report(x, file, ...)))
}
