#!/bin/sh
# Runs R CMD check --as-cran on a tarball, in the given folder, as a user would build it.
set -eu
tarball=$1
rm -rf "$2"
mkdir -p "$2"
cd "$2"
unset CARGO_TARGET_DIR R_LIBS PBSAE_REFERENCE_DIR NOT_CRAN
# These two checks need the network. The manual needs LaTeX.
export _R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=false
# The engine takes the package over the usual limit of 5 MB.
export _R_CHECK_PKG_SIZES_THRESHOLD_=10
# The test files run side by side, as in tools/dev/test.R.
export TESTTHAT_PARALLEL=true TESTTHAT_CPUS=2 OPENBLAS_NUM_THREADS=1
R CMD check --as-cran --no-manual "$tarball"

if grep -E '(ERROR|WARNING|NOTE)$' pbsae.Rcheck/00check.log | grep -v -E '^Status|CRAN incoming feasibility ... NOTE'; then
  exit 1
fi
grep '^rustc [0-9]' pbsae.Rcheck/00install.out
