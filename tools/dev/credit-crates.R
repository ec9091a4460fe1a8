# Lists the authors and licence of each vendored crate. Arguments: their folder, and the output.

describe <- function(folder) {
  manifest <- paste(readLines(file.path(folder, "Cargo.toml"), encoding = "UTF-8"), collapse = "\n")
  field <- function(name) {
    pattern <- paste0("(?s)\n", name, " = (\\[.*?\"\\s*,?\\s*\\]|\\[\\]|\"[^\"]*\")")
    value <- regmatches(manifest, regexpr(pattern, manifest, perl = TRUE))
    gsub("\"| *<[^>]*>", "", unlist(regmatches(value, gregexpr("\"[^\"]*\"", value))))
  }
  authors <- field("authors")
  stopifnot(length(field("license")) == 1)
  c(
    paste(field("name"), field("version")),
    paste("  Licence:", field("license")),
    paste(
      "  Authors:",
      if (length(authors) > 0) toString(authors) else paste("the", field("name"), "developers")
    ),
    if (length(field("repository")) > 0) paste("  Source:", field("repository")),
    ""
  )
}

paths <- commandArgs(TRUE)
heading <- c(
  "pbsae is by the pbsae authors. Its source package bundles the Rust crates below in",
  "src/rust/vendor.tar.xz, each with its own licence files.",
  ""
)
crates <- unlist(lapply(list.dirs(paths[1], recursive = FALSE), describe))
writeLines(c(heading, utils::head(crates, -1)), paths[2], useBytes = TRUE)
