#!/bin/sh
# Builds the static library. Run from src/, with cargo's extra arguments.
set -e
if [ -f rust/vendor.tar.xz ]; then
  # A release builds from its own crates, and writes nothing outside this folder.
  xz -dc rust/vendor.tar.xz | tar -x -f - -C rust
  mkdir -p .cargo
  cp rust/vendor-config.toml .cargo/config.toml
  CARGO_HOME="$(pwd)/.cargo"
  export CARGO_HOME
fi
# Kernels are already eight wide. Widening their loops again only adds shuffles.
RUSTFLAGS="${RUSTFLAGS:+$RUSTFLAGS }-C no-vectorize-loops"
export RUSTFLAGS
cargo --version
rustc --version
cargo build --lib --release --locked --manifest-path rust/Cargo.toml "$@"
