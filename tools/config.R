# Prepares src/ for a build: unpacks a release's crates, and writes Makevars from its template.
# The argument is the system: "Windows", or as `uname` names it.

source("tools/toolchain.R")

system_name <- commandArgs(TRUE)[1]
windows <- system_name == "Windows"
target <- if (windows) {
  if (grepl("aarch64", R.version$platform)) {
    "aarch64-pc-windows-gnullvm"
  } else {
    "x86_64-pc-windows-gnu"
  }
}
requirements <- read.dcf("DESCRIPTION", "SystemRequirements")
oldest <- sub(".*rustc >= ([0-9.]+).*", "\\1", requirements)
crates <- "src/rust/vendor.tar.xz"
release <- file.exists(crates)
tools <- find_toolchain(oldest, target, release)
for (tool in tools) {
  message("Using ", first_line(tool, "--version"), " from ", dirname(tool))
}

# R reads the format itself. Some systems' `tar` needs an `xz` command, which others lack.
if (release) {
  utils::untar(crates, exdir = "src/rust", tar = "internal")
}

# A developer's build keeps cargo's work, may use every core, and writes the R wrappers.
# devtools sets DEBUG, and the Makefile CARGO_TARGET_DIR.
own_target <- Sys.getenv("CARGO_TARGET_DIR")
developing <- nzchar(own_target) || Sys.getenv("DEBUG") == "true"
cargo_flags <- c(
  if (!developing) "-j 2",
  if (release) "--offline",
  if (numeric_version(tool_version(tools[["rustc"]])) >= "1.89") "--features avx512"
)

# R calls one function by name, so the linker may drop all that this one cannot reach. On Windows,
# pbsae-win.def names it. Functions keep their names, as CRAN's policy asks.
link_flags <- switch(
  system_name,
  Linux = ,
  FreeBSD = "-Wl,--gc-sections -Wl,--exclude-libs,ALL",
  Darwin = "-Wl,-dead_strip -Wl,-exported_symbol,_R_init_pbsae",
  Windows = "-Wl,--gc-sections",
  ""
)

for_recipe <- function(path) gsub("$", "$$", shQuote(path, "sh"), fixed = TRUE)
values <- c(
  CARGO = for_recipe(tools[["cargo"]]),
  RUSTC = for_recipe(tools[["rustc"]]),
  TARGET_DIR = if (nzchar(own_target)) own_target else "rust/target",
  CARGO_FLAGS = paste(cargo_flags, collapse = " "),
  LINK_FLAGS = link_flags,
  WRAPPERS = if (developing && file.exists("src/rust/document.c")) "wrappers" else "",
  CLEAN_TARGET = if (developing) "" else "rust/target",
  WINDOWS_TARGET = target
)

makevars <- if (windows) "src/Makevars.win" else "src/Makevars"
lines <- readLines(paste0(makevars, ".in"))
for (name in names(values)) {
  lines <- gsub(paste0("@", name, "@"), values[[name]], lines, fixed = TRUE)
}
connection <- file(makevars, "wb")
writeLines(lines, connection)
close(connection)
