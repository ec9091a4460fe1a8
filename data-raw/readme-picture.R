# Draws the README's picture, by running the README's own example, and prints its intervals.

lines <- readLines("README.md")
first <- match("library(pbsae)", lines)
last <- first + match("```", lines[-seq_len(first)]) - 1

grDevices::png("man/figures/README-maps.png", width = 7.2, height = 3.4, units = "in", res = 100)
source(exprs = parse(text = lines[first:last]), print.eval = TRUE)
invisible(grDevices::dev.off())
