# Numbers as text, for messages, printouts and the report.

format_count <- function(count) {
  format(count, big.mark = ",", scientific = FALSE, trim = TRUE)
}

p_text <- function(p) {
  ifelse(p < 0.001, "< 0.001", sprintf("%.3f", p))
}

rounded <- function(values, digits = 3) {
  text <- vapply(values, format, "", digits = digits, big.mark = ",", scientific = 4)
  replace(unname(text), is.na(values), NA)
}

gain_text <- function(gains) {
  ifelse(is.na(gains), NA, sprintf(ifelse(gains < 1, "%.2f", "%.1f"), gains))
}

percent_text <- function(shares) {
  ifelse(is.finite(shares), sprintf("%.1f%%", 100 * shares), NA)
}
