#!/bin/sh
# Checks the Rust code with the oldest Rust, for macOS on ARM, and on ARM Linux under qemu.
# Usage: check-ports.sh toolchains build. Both folders are kept, and a toolchain is fetched once.
set -eu
mkdir -p "$1" "$2"
toolchains=$(cd "$1" && pwd)
build=$(cd "$2" && pwd)
manifest=src/rust/Cargo.toml
oldest=$(sed -n 's/^rust-version = "\(.*\)"/\1.0/p' $manifest)
recent=1.94.0
mac=aarch64-apple-darwin
arm=aarch64-unknown-linux-gnu

# Usage: fetch version [package...]. The folder's last file says what it holds, and that it is whole.
fetch() {
  prefix=$toolchains/rust-$1
  [ "$(cat "$prefix/fetched" 2>/dev/null)" != "$*" ] || return 0
  if ! command -v micromamba >/dev/null; then
    echo "Rust $1 comes from conda-forge, by micromamba. Install micromamba and put it on the PATH." >&2
    exit 1
  fi
  echo "Fetching Rust $*"
  rm -rf "$prefix"
  micromamba create --yes --quiet --root-prefix "$toolchains/mamba" --prefix "$prefix" \
    --override-channels --channel conda-forge "rust=$@"
  echo "$*" >"$prefix/fetched"
}

# Usage: cargo_of version command [argument...]
cargo_of() {
  bin=$toolchains/rust-$1/bin
  target_dir=$build/$1
  command=$2
  shift 2
  "$bin/rustc" --version
  RUSTC=$bin/rustc "$bin/cargo" "$command" --manifest-path $manifest --locked --target-dir "$target_dir" "$@"
}

fetch "$oldest"
fetch $recent rust-std-$mac=$recent rust-std-$arm=$recent

# The flags are those of src/rust/build.sh, and the features those that tools/config.R would choose.
export RUSTFLAGS="-C no-vectorize-loops"

echo "== The oldest Rust"
cargo_of "$oldest" check --workspace --all-targets

echo "== Types for $mac"
cargo_of $recent check --workspace --all-targets --features avx512 --target $mac

echo "== The engine's tests on $arm"
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu"
cargo_of $recent test --release -p pbsae-engine --features avx512 --target $arm
