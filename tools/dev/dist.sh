#!/bin/sh
# Builds the source tarball, with its crates, in the given folder. Run by `make dist`.
set -eu
out=$1
rm -rf "$out"
mkdir -p "$out/pbsae"
git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$out/pbsae"
cd "$out/pbsae/src/rust"

cargo vendor --locked --quiet vendor >/dev/null
# Cargo checks only the files that a checksum file lists, so what no build reads can go.
for crate in vendor/*; do
  rm -rf "$crate/tests" "$crate/benches" "$crate/examples" "$crate/.github"
  sed -i -E 's/"files":\{[^}]*\}/"files":{}/' "$crate/.cargo-checksum.json"
done
tar -c --sort=name --owner=0 --group=0 vendor | xz -9 >vendor.tar.xz
(cd ../.. && Rscript tools/dev/credit-crates.R src/rust/vendor inst/AUTHORS)
rm -rf vendor

cd "$out"
# Only the vignettes need this install, so it may reuse the developer's build.
mv pbsae/src/rust/vendor.tar.xz .
R CMD build pbsae
tarball=$(ls pbsae_*.tar.gz)
mv pbsae source
tar -xzf "$tarball"
mv vendor.tar.xz pbsae/src/rust/
tar -czf "$tarball" --owner=0 --group=0 pbsae
[ "$(wc -c <"$tarball")" -lt 10000000 ] || { echo "The tarball is over 10 MB." >&2; exit 1; }
