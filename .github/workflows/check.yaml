name: check

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  dist:
    name: The release tarball
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: dtolnay/rust-toolchain@stable
      - run: make dist
      - uses: actions/upload-artifact@v4
        with:
          name: tarball
          path: pbsae_*.tar.gz

  check:
    name: ${{ matrix.os }}, Rust ${{ matrix.rust }}
    needs: dist
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, rust: stable }
          - { os: ubuntu-latest, rust: "1.84" }
          - { os: macos-latest, rust: stable }
          - { os: windows-latest, rust: stable, targets: x86_64-pc-windows-gnu }
    steps:
      - uses: actions/checkout@v4
      - uses: dtolnay/rust-toolchain@master
        with:
          toolchain: ${{ matrix.rust }}
          targets: ${{ matrix.targets }}
      - uses: r-lib/actions/setup-pandoc@v2
      - uses: r-lib/actions/setup-r@v2
        with:
          use-public-rspm: true
      - uses: r-lib/actions/setup-r-dependencies@v2
        with:
          extra-packages: any::rcmdcheck
          needs: check
      - run: cargo test --release --locked -p pbsae-engine --manifest-path src/rust/Cargo.toml
      - uses: actions/download-artifact@v4
        with:
          name: tarball
          path: release
      - name: Check the tarball
        shell: Rscript {0}
        run: |
          rcmdcheck::rcmdcheck(
            Sys.glob("release/pbsae_*.tar.gz"),
            args = c("--as-cran", "--no-manual"),
            error_on = "warning"
          )
