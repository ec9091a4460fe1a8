#!/bin/sh
# Installs what is missing on Debian or Ubuntu. Usage: setup.sh run|demo|test|ci|studies|bench|site|root|current|ports
set -eu

packages="r-base-dev r-cran-cli r-cran-generics r-cran-matrix r-cran-mgcv r-cran-rlang
  r-cran-tibble r-cran-tidyselect xz-utils"
suggested="r-cran-bit64 r-cran-callr r-cran-data.table r-cran-dplyr r-cran-future
  r-cran-future.batchtools r-cran-ggplot2 r-cran-haven r-cran-knitr r-cran-lme4 r-cran-maps
  r-cran-metafor r-cran-nlme r-cran-patchwork r-cran-readr r-cran-rmarkdown r-cran-sf
  r-cran-spdep r-cran-survey r-cran-testthat r-cran-tidyr r-cran-withr pandoc"
case "$1" in
  run) ;;
  demo) packages="$packages r-cran-survey" ;;
  test) packages="$packages $suggested" ;;
  ci) packages="$packages $suggested r-cran-lintr r-cran-remotes r-cran-roxygen2 devscripts qpdf" ;;
  studies) packages="$packages r-cran-aer r-cran-mlmrev" ;;
  bench) packages="$packages r-cran-callr r-cran-lme4 r-cran-mlmrev r-cran-sf r-cran-survey
    libopenblas0-pthread" ;;
  site) packages="$packages $suggested r-cran-pkgdown" ;;
  root) packages="debootstrap" ;;
  current) packages="$packages $suggested cargo rustc devscripts qpdf" ;;
  ports) packages="r-base-dev ca-certificates gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user" ;;
  *) echo "setup.sh: unknown purpose '$1'" >&2; exit 2 ;;
esac

if ! command -v apt-get >/dev/null; then
  echo "No apt here, so make sure that you have the equivalents of:" $packages
  exit 0
fi

missing=""
for package in $packages; do
  dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

sudo=""
[ "$(id -u)" = 0 ] || sudo=sudo
echo "Installing:$missing"
$sudo apt-get update -qq
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
