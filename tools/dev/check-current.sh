#!/bin/sh
# Runs R CMD check --as-cran and every test on a tarball, under the R, packages and Rust of Debian
# sid. Usage: check-current.sh tarball folder. The folder is kept, and brought up to date each time.
set -eu
[ "$(id -u)" = 0 ] || exec sudo --preserve-env=PBSAE_REFERENCE_DIR,DEBIAN_MIRROR sh "$0" "$@"
tarball=$1
root=$2

if [ ! -x "$root/usr/bin/apt-get" ]; then
  rm -rf "$root"
  debootstrap --variant=minbase sid "$root" ${DEBIAN_MIRROR:-}
fi
# Sid's index expires in a week, which a snapshot or a cache outlives. Signatures are still checked.
echo 'Acquire::Check-Valid-Until "false";' >"$root/etc/apt/apt.conf.d/snapshots"
cp -L /etc/resolv.conf /etc/hosts "$root/etc/"
rm -rf "$root/pbsae"
mkdir -p "$root/pbsae/reference"
cp "$tarball" tools/dev/setup.sh tools/dev/check.sh "$root/pbsae/"
[ -z "${PBSAE_REFERENCE_DIR:-}" ] || cp -r "$PBSAE_REFERENCE_DIR/." "$root/pbsae/reference"

cat >"$root/pbsae/run.sh" <<END
set -eu
export DEBIAN_FRONTEND=noninteractive LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin HOME=/root
cd /pbsae
apt-get update -qq
apt-get full-upgrade -y -qq >/dev/null
sh setup.sh current
R --version | head -n 1
sh check.sh "/pbsae/$(basename "$tarball")" /pbsae/check
# The check runs the tests that CRAN would. These are all of them, on the package that it installed.
cd check/pbsae.Rcheck/tests
${PBSAE_REFERENCE_DIR:+export PBSAE_REFERENCE_DIR=/pbsae/reference}
NOT_CRAN=true TESTTHAT_PARALLEL=true R_LIBS=/pbsae/check/pbsae.Rcheck Rscript testthat.R
END

# The mounts are in a namespace of their own, so they end with the check.
unshare --mount sh -c 'mount --rbind /proc "$0/proc" && mount --rbind /dev "$0/dev" &&
  exec chroot "$0" /usr/bin/env -i /bin/sh /pbsae/run.sh' "$root"
