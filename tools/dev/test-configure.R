# Runs configure and the Makevars' Rust step on mock machines. Run by `make test-configure`.

root <- normalizePath("../..")

write_script <- function(path, ...) {
  dir.create(dirname(path), recursive = TRUE, showWarnings = FALSE)
  writeLines(c("#!/bin/sh", ...), path)
  Sys.chmod(path, "755")
}

# This machine's commands, without Rust's or any that could unpack the crates.
commands <- withr::local_tempdir()
paths <- list.files(c("/usr/bin", "/bin"), full.names = TRUE)
paths <- paths[!duplicated(basename(paths)) & !grepl("^(cargo|rust|tar$)|xz", basename(paths))]
stopifnot(file.symlink(paths, commands))

# A copy of the build files, with a `system` folder first on the PATH and an empty home.
new_machine <- function(uname = "Linux", envir = parent.frame()) {
  folder <- normalizePath(withr::local_tempdir(.local_envir = envir))
  machine <- list(
    package = file.path(folder, "pbsae"),
    system = file.path(folder, "system"),
    home = file.path(folder, "Ann O'Neil"),
    rustup = file.path(folder, "Ann O'Neil", ".cargo", "bin")
  )
  files <- c(
    c("DESCRIPTION", "configure", "configure.win", "tools/config.R", "tools/toolchain.R"),
    file.path("src", c("Makevars.in", "Makevars.win.in")),
    file.path("src/rust", c("build.sh", "document.c", "vendor-config.toml"))
  )
  for (file in files) {
    copy <- file.path(machine$package, file)
    dir.create(dirname(copy), recursive = TRUE, showWarnings = FALSE)
    stopifnot(file.copy(file.path(root, file), copy))
  }
  # R itself asks `uname -a`, and must hear the truth.
  write_script(
    file.path(machine$system, "uname"),
    paste("[ $# = 0 ] && echo", uname, "|| exec", file.path(commands, "uname"), "\"$@\"")
  )
  machine
}

# `link` is what the toolchain does to link a program for its host.
add_rust <- function(folder, version, host = "x86_64-unknown-linux-gnu", link = "true") {
  write_script(
    file.path(folder, "cargo"),
    paste0("[ \"$1\" = --version ] && echo cargo ", version, " && exit"),
    paste0("[ \"$1\" = check ] && { ", link, "; exit; }"),
    paste0("echo \"built by cargo ", version, " and $(\"$RUSTC\" --version): $*\""),
    "[ ! -f .cargo/config.toml ] || cat rust/vendor/crate/lib.rs"
  )
  write_script(
    file.path(folder, "rustc"),
    paste0("[ \"$1\" = --version ] && echo rustc ", version, " && exit"),
    paste0("[ \"$1\" = -vV ] && echo host: ", host, " && exit"),
    "echo \"$(dirname \"$0\")/rustlib/$4\""
  )
}

# This machine's own toolchain, past rustup's proxies, which would look in the empty home.
add_real_rust <- function(folder) {
  bin <- file.path(system2("rustc", c("--print", "sysroot"), stdout = TRUE), "bin")
  for (tool in c("cargo", "rustc")) {
    write_script(file.path(folder, tool), paste("exec", shQuote(file.path(bin, tool)), "\"$@\""))
  }
}

arm <- grepl("aarch64", R.version$platform)
target <- if (arm) "aarch64-pc-windows-gnullvm" else "x86_64-pc-windows-gnu"

add_target <- function(folder) write_script(file.path(folder, "rustlib", target, "libstd-0.rlib"))

# rustup's default. It calls the first `link` on the PATH, which here as in Rtools is coreutils'.
add_msvc_rust <- function(folder) {
  add_rust(folder, "1.90.0", "x86_64-pc-windows-msvc", "link /NOLOGO main.o /OUT:main.exe")
  add_target(folder)
}

add_crates <- function(machine) {
  withr::local_dir(withr::local_tempdir())
  dir.create("vendor/crate", recursive = TRUE)
  writeLines("the crate's code", "vendor/crate/lib.rs")
  archive <- file.path(machine$package, "src/rust/vendor.tar.xz")
  utils::tar(archive, "vendor", compression = "xz", tar = "internal")
}

all_files <- function(machine) {
  list.files(dirname(machine$package), all.files = TRUE, recursive = TRUE, include.dirs = TRUE)
}

run <- function(machine, command, ...) {
  variables <- c(
    PATH = paste0(machine$system, ":", commands),
    HOME = machine$home,
    USERPROFILE = machine$home,
    CARGO_HOME = NA,
    RUSTUP_HOME = NA,
    CARGO_TARGET_DIR = NA,
    DEBUG = NA
  )
  withr::local_envvar(c(variables, ...))
  withr::local_dir(machine$package)
  output <- suppressWarnings(system2("sh", c("-c", shQuote(command)), stdout = TRUE, stderr = TRUE))
  list(failed = !is.null(attr(output, "status")), text = paste(output, collapse = "\n"))
}

build <- function(machine, ...) run(machine, "./configure && make -s -C src -f Makevars rust", ...)

configure_windows <- function(machine, ...) {
  rscript <- paste("R_HOME= exec", shQuote(file.path(R.home("bin"), "Rscript")), "\"$@\"")
  write_script(file.path(machine$system, "bin", "Rscript.exe"), rscript)
  run(machine, "sh configure.win", R_HOME = machine$system, ...)
}

test_that("an old cargo on the PATH does not hide a newer one of rustup's", {
  machine <- new_machine()
  add_rust(machine$system, "1.63.0")
  refused <- build(machine)
  expect_true(refused$failed)
  expect_match(refused$text, "system/cargo is too old: it is version 1.63.0")
  add_rust(machine$rustup, "1.90.0")
  expect_match(build(machine)$text, "built by cargo 1.90.0 and rustc 1.90.0: .*avx512")
})

test_that("the PATH's cargo is taken if it is new enough", {
  machine <- new_machine()
  add_rust(machine$system, "1.84.0")
  add_rust(machine$rustup, "1.90.0")
  expect_match(build(machine)$text, "built by cargo 1.84.0 and rustc 1.84.0: .*-j 2$")
})

test_that("a missing or broken Rust is named", {
  machine <- new_machine()
  expect_match(build(machine)$text, "`cargo` was not found")
  write_script(file.path(machine$rustup, "cargo"), "exit 1")
  expect_match(build(machine)$text, "`rustc` was not found")
  write_script(file.path(machine$rustup, "rustc"), "exit 1")
  expect_match(build(machine)$text, "cargo --version` failed")
})

test_that("a release builds from its own crates on a Mac with no xz", {
  machine <- new_machine("Darwin")
  add_rust(machine$rustup, "1.84.0")
  add_crates(machine)
  expect_identical(run(machine, "command -v xz || echo none")$text, "none")
  expect_match(build(machine)$text, "--offline\nthe crate's code")
  makevars <- run(machine, "cat src/Makevars")$text
  expect_match(makevars, "-dead_strip")
  expect_false(grepl("--gc-sections|@", makevars))
})

test_that("Windows is told which target to add", {
  machine <- new_machine()
  add_rust(machine$rustup, "1.90.0")
  refused <- configure_windows(machine)
  expect_true(refused$failed)
  expect_match(refused$text, paste0("run:\n\n +rustup target add ", target, "\n"))
  add_target(machine$rustup)
  expect_false(configure_windows(machine)$failed)
  makevars <- run(machine, "cat src/Makevars.win")$text
  expect_match(makevars, paste("TARGET =", target))
  expect_false(grepl("@", makevars))
})

test_that("Windows without Microsoft's linker is told both remedies, and the first works", {
  machine <- new_machine()
  add_msvc_rust(machine$rustup)
  refused <- configure_windows(machine, LC_ALL = "C")
  expect_true(refused$failed)
  expect_match(refused$text, "bin/rustc could not link a trivial program.*link: extra operand")
  expect_match(refused$text, "Visual Studio Build Tools")
  expect_match(refused$text, paste0("run:\n\n +rustup toolchain install stable-", target, "\n"))
  expect_false(grepl("rustup update", refused$text))
  write_script(file.path(machine$system, "link"), "exit 0")
  expect_false(configure_windows(machine)$failed)
})

test_that("Windows goes on to rustup's GNU toolchain, which links without Rtools' libgcc_eh", {
  machine <- new_machine()
  add_msvc_rust(machine$rustup)
  gnu <- file.path(machine$home, ".rustup", "toolchains", paste0("stable-", target), "bin")
  add_rust(gnu, "1.91.0", target, "test -f \"${LIBRARY_PATH##*:}/libgcc_eh.a\"")
  add_target(gnu)
  expect_match(configure_windows(machine)$text, "Using rustc 1.91.0")
  makevars <- run(machine, "cat src/Makevars.win")$text
  expect_match(makevars, paste0("CARGO=.*/stable-", target, "/bin/cargo"))
  moved <- file.path(machine$home, "elsewhere")
  file.rename(file.path(machine$home, ".rustup"), moved)
  expect_true(configure_windows(machine)$failed)
  expect_match(configure_windows(machine, RUSTUP_HOME = moved)$text, "Using rustc 1.91.0")
})

test_that("a GNU toolchain that cannot link is sent to Rtools, whatever its linker's encoding", {
  machine <- new_machine()
  add_rust(machine$rustup, "1.90.0", target, "printf 'ung\\374ltig\\n'; false")
  add_target(machine$rustup)
  refused <- configure_windows(machine, LC_ALL = "C.UTF-8")
  expect_match(refused$text, "ung\\?ltig\n\n.*Install the Rtools")
  expect_false(grepl("Visual Studio", refused$text))
})

test_that("a toolchain that cannot link does not hide one that can", {
  machine <- new_machine()
  add_rust(machine$system, "1.91.0", link = "false")
  expect_true(build(machine)$failed)
  add_rust(machine$rustup, "1.90.0")
  expect_match(build(machine)$text, "built by cargo 1.90.0 and rustc 1.90.0")
})

test_that("real Rust is refused without a linker, and taken with the one in cargo's settings", {
  machine <- new_machine()
  add_real_rust(machine$rustup)
  for (linker in c("cc", "gcc", "x86_64-linux-gnu-gcc", "aarch64-linux-gnu-gcc")) {
    write_script(file.path(machine$system, linker), "echo no linker here >&2", "exit 1")
  }
  refused <- run(machine, "./configure")
  expect_true(refused$failed)
  expect_match(refused$text, "could not link a trivial program.*no linker here.*build-essential")
  expect_identical(dir(file.path(machine$package, "src"), "link"), character())
  settings <- c("[target.'cfg(unix)']", paste0("linker = '", Sys.which("cc"), "'"))
  writeLines(settings, file.path(machine$home, ".cargo", "config.toml"))
  expect_false(run(machine, "./configure")$failed)
})

test_that("a release's link check leaves nothing in the package or the home", {
  machine <- new_machine()
  add_real_rust(machine$rustup)
  add_crates(machine)
  before <- all_files(machine)
  expect_false(run(machine, "./configure")$failed)
  expect_setequal(
    setdiff(all_files(machine), before),
    paste0("pbsae/src/", c("Makevars", paste0("rust/vendor", c("", "/crate", "/crate/lib.rs"))))
  )
})

test_that("only a developer's build writes the wrappers", {
  machine <- new_machine()
  add_rust(machine$rustup, "1.90.0")
  plan <- function(...) run(machine, "./configure && make -n -C src -f Makevars all rust", ...)$text
  expect_match(plan(DEBUG = "true"), "extendr-wrappers.R")
  expect_match(plan(), "build.sh")
  expect_false(grepl("document", plan()))
})
