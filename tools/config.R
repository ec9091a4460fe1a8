# Checks the Rust toolchain, and writes src/Makevars from its template.

requirements <- read.dcf("DESCRIPTION", "SystemRequirements")
oldest <- sub(".*rustc >= ([0-9.]+).*", "\\1", requirements)

refuse <- function(problem) {
  message(
    "\n",
    problem,
    "\n",
    "pbsae needs the Rust toolchain (cargo and rustc), version ",
    oldest,
    " or later.\n",
    "Install it from https://www.rust-lang.org/tools/install, or run `rustup update`.\n",
    "Some systems package it: cargo-web on Debian 12, cargo on Fedora, rust in Homebrew.\n"
  )
  quit(status = 1)
}

# rustup's folder is often missing from the PATH that R sees.
windows <- .Platform$OS.type == "windows"
rustup <- file.path(Sys.getenv(if (windows) "USERPROFILE" else "HOME"), ".cargo", "bin")
Sys.setenv(PATH = paste(Sys.getenv("PATH"), rustup, sep = .Platform$path.sep))

tool_version <- function(tool) {
  if (!nzchar(Sys.which(tool))) {
    refuse(paste0("`", tool, "` was not found."))
  }
  text <- suppressWarnings(system2(tool, "--version", stdout = TRUE))[1]
  version <- regmatches(text, regexpr("[0-9]+\\.[0-9]+\\.[0-9]+", text))
  if (length(version) == 0) {
    refuse(paste0("`", tool, " --version` failed."))
  }
  if (numeric_version(version) < oldest) {
    refuse(paste0("`", tool, "` ", version, " is too old."))
  }
  message("Using ", text)
  numeric_version(version)
}
versions <- lapply(c(cargo = "cargo", rustc = "rustc"), tool_version)

# A developer's build keeps cargo's work, and may use every core.
own_target <- Sys.getenv("CARGO_TARGET_DIR")
developing <- nzchar(own_target) || Sys.getenv("DEBUG") == "true"
flags <- c(
  if (!developing) "-j 2",
  if (file.exists("src/rust/vendor.tar.xz")) "--offline",
  if (versions$rustc >= "1.89") "--features avx512"
)
arm <- grepl("aarch64", R.version$platform)
values <- c(
  TARGET_DIR = if (nzchar(own_target)) own_target else "rust/target",
  CARGO_FLAGS = paste(flags, collapse = " "),
  CLEAN_TARGET = if (developing) "" else "rust/target",
  WINDOWS_TARGET = if (arm) "aarch64-pc-windows-gnullvm" else "x86_64-pc-windows-gnu"
)

makevars <- if (windows) "src/Makevars.win" else "src/Makevars"
lines <- readLines(paste0(makevars, ".in"))
for (name in names(values)) {
  lines <- gsub(paste0("@", name, "@"), values[[name]], lines, fixed = TRUE)
}
connection <- file(makevars, "wb")
writeLines(lines, connection)
close(connection)
