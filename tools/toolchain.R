# Finds a Rust toolchain that can build the package, or says what to install.

# rustup's folder is often missing from the PATH that R sees, or comes after a system's old cargo.
tool_folders <- function(target) {
  home <- Sys.getenv(if (is.null(target)) "HOME" else "USERPROFILE")
  cargo_homes <- c(Sys.getenv("CARGO_HOME"), file.path(home, ".cargo"))
  path <- strsplit(Sys.getenv("PATH"), .Platform$path.sep, fixed = TRUE)[[1]]
  folders <- c(path[nzchar(path)], file.path(cargo_homes[nzchar(cargo_homes)], "bin"))
  if (!is.null(target)) {
    # A toolchain whose host is the target needs no Visual Studio, and need not be rustup's default.
    store <- file.path(Sys.getenv("RUSTUP_HOME", file.path(home, ".rustup")), "toolchains")
    gnu <- list.files(store, paste0("-", target, "$"), full.names = TRUE)
    folders <- c(folders, file.path(rev(gnu), "bin"))
  }
  # Only folders are resolved: rustup's tools are links to one program, which reads its own name.
  unique(normalizePath(folders, winslash = "/", mustWork = FALSE))
}

find_tool <- function(name, folders) {
  paths <- file.path(rep(folders, each = 2), paste0(name, c(".exe", "")))
  paths[utils::file_test("-f", paths)]
}

first_line <- function(tool, ...) {
  output <- tryCatch(
    suppressWarnings(system2(tool, c(...), stdout = TRUE)),
    error = function(error) character()
  )
  c(output, "")[1]
}

# NA if the tool does not run.
tool_version <- function(tool) {
  text <- first_line(tool, "--version")
  regmatches(text, regexpr("[0-9]+\\.[0-9]+\\.[0-9]+", text))[1]
}

version_problem <- function(tool, oldest) {
  version <- tool_version(tool)
  if (is.na(version)) {
    paste0("`", tool, " --version` failed.")
  } else if (numeric_version(version) < oldest) {
    paste0(tool, " is too old: it is version ", version, ".")
  }
}

# rustc names a target's folder whether or not the target is installed.
target_problem <- function(rustc, target) {
  folder <- first_line(rustc, "--print", "target-libdir", "--target", target)
  if (length(list.files(folder, "^libstd-")) == 0) {
    paste0(
      rustc,
      " lacks the target that Rtools links with. In a terminal, run:\n\n",
      "    rustup target add ",
      target
    )
  }
}

toolchain_problem <- function(tools, oldest, target) {
  if (is.na(tools[["rustc"]])) {
    return("`rustc` was not found.")
  }
  problems <- unlist(lapply(tools, version_problem, oldest))
  if (is.null(problems) && !is.null(target)) target_problem(tools[["rustc"]], target) else problems
}

with_variables <- function(values, code) {
  old <- Sys.getenv(names(values), unset = NA, names = TRUE)
  on.exit({
    Sys.unsetenv(names(old))
    if (!all(is.na(old))) do.call(Sys.setenv, as.list(old[!is.na(old)]))
  })
  do.call(Sys.setenv, as.list(values))
  code
}

# Crates' build scripts and macros are linked for rustc's host, whatever the target. This builds an
# empty build script, by cargo so that a linker in the user's settings counts as it does later.
# The result is cargo's output, with a "status" if it failed.
try_linking <- function(tools, target, release) {
  # The script is run too, which some systems forbid in their temporary folder.
  folder <- file.path("src", "link-check")
  on.exit(unlink(folder, recursive = TRUE))
  dir.create(folder, showWarnings = FALSE)
  manifest <- file.path(folder, "Cargo.toml")
  package <- c('name = "link-check"', 'version = "0.0.0"', 'edition = "2021"')
  writeLines(c("[package]", package, "[lib]", 'path = "lib.rs"', "[workspace]"), manifest)
  writeLines("fn main() {}", file.path(folder, "build.rs"))
  # As in Makevars.win.in, an empty libgcc_eh stands for the one that Rtools lacks.
  file.create(file.path(folder, c("lib.rs", "libgcc_eh.a")))
  absolute <- normalizePath(folder, winslash = "/")
  libraries <- paste(Sys.getenv("LIBRARY_PATH"), absolute, sep = .Platform$path.sep)
  variables <- c(
    RUSTC = tools[["rustc"]],
    LIBRARY_PATH = if (!is.null(target)) libraries,
    # As in build.sh, a release neither reads nor writes the user's cargo folder.
    CARGO_HOME = if (release) file.path(absolute, "home")
  )
  arguments <- c(
    c("check", "--quiet", "--offline", "--manifest-path", manifest),
    c("--target-dir", file.path(folder, "target")),
    if (!is.null(target)) c("--target", target)
  )
  with_variables(
    variables,
    suppressWarnings(system2(tools[["cargo"]], arguments, stdout = TRUE, stderr = TRUE))
  )
}

link_remedy <- function(rustc, target) {
  if (is.null(target)) {
    c(
      "Rust links with the C compiler `cc`, unless cargo's settings name another linker.",
      "It comes with build-essential on Debian, gcc on Fedora, `xcode-select --install` on macOS."
    )
  } else if (any(grepl("^host: .*-msvc", system2(rustc, "-vV", stdout = TRUE)))) {
    c(
      "This toolchain needs Microsoft's linker. Rtools' `link.exe` is an unrelated program.",
      "Either install the Visual Studio Build Tools, with \"Desktop development with C++\",",
      "or add Rust's GNU toolchain, which pbsae then finds. For that, in a terminal, run:",
      "",
      paste0("    rustup toolchain install stable-", target)
    )
  } else {
    "This toolchain links with Rtools' compiler. Install the Rtools for your version of R."
  }
}

link_problem <- function(tools, target, release) {
  output <- try_linking(tools, target, release)
  if (!is.null(attr(output, "status"))) {
    # A linker's words may be in any encoding, and its command line fills a screen.
    said <- strtrim(iconv(output, "latin1", "ASCII", sub = "?"), 160)
    lines <- c(
      paste(tools[["rustc"]], "could not link a trivial program. Cargo said:"),
      "",
      paste0("    ", said[nzchar(said)]),
      "",
      link_remedy(tools[["rustc"]], target)
    )
    paste(lines, collapse = "\n")
  }
}

install_advice <- function(oldest, target) {
  c(
    paste0("pbsae needs the Rust toolchain (cargo and rustc), version ", oldest, " or later."),
    "Install it from https://www.rust-lang.org/tools/install, or run `rustup update`.",
    if (is.null(target)) {
      "Some systems package it: cargo-web on Debian 12, cargo on Fedora, rust in Homebrew."
    } else {
      paste0("On Windows it also needs `rustup target add ", target, "`.")
    }
  )
}

# The paths of the first cargo and rustc that will do. Only Windows has a `target`, and a `release`
# has its own crates.
find_toolchain <- function(oldest, target, release) {
  folders <- tool_folders(target)
  problems <- character()
  unlinked <- character()
  for (cargo in find_tool("cargo", folders)) {
    tools <- c(cargo = cargo, rustc = find_tool("rustc", c(dirname(cargo), folders))[1])
    found <- toolchain_problem(tools, oldest, target)
    problems <- union(problems, found)
    if (is.null(found)) {
      failure <- link_problem(tools, target, release)
      if (is.null(failure)) {
        return(tools)
      }
      unlinked <- c(unlinked, failure)
    }
  }
  # Someone whose Rust lacks only a linker is not told to install Rust.
  lines <- if (length(unlinked) > 0) {
    c(problems, unlinked[1])
  } else {
    c(
      if (length(problems) == 0) "`cargo` was not found." else problems,
      "",
      install_advice(oldest, target)
    )
  }
  message(paste(c("", lines, ""), collapse = "\n"))
  quit(status = 1)
}
