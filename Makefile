# Everything that is built goes under .build/.
BUILD := $(CURDIR)/.build
# Where `check-ports` keeps the Rust versions that it fetches.
TOOLCHAINS ?= $(BUILD)/toolchains
VERSION := $(shell sed -n 's/^Version: //p' DESCRIPTION)
TARBALL := pbsae_$(VERSION).tar.gz
MANIFEST := --manifest-path src/rust/Cargo.toml
# Quoted, since FILTER is a regular expression.
PATTERN = $(if $(FILTER),'$(value FILTER)')
# As in tools/config.R: AVX-512 needs rustc 1.89.
FEATURES = $(shell rustc --version | awk -F '[ .]' '$$3 >= 89 { print "--features avx512" }')
# With the flags of src/rust/build.sh, so that the code under test is the code that ships.
RUST_TESTS = RUSTFLAGS="-C no-vectorize-loops" cargo test $(MANIFEST) --release --locked -p pbsae-engine $(FEATURES)

export PATH := $(HOME)/.cargo/bin:$(PATH)
export CARGO_TARGET_DIR := $(BUILD)/cargo
export R_LIBS := $(BUILD)/library$(if $(R_LIBS),:$(R_LIBS))
export PBSAE_REFERENCE_DIR ?= $(wildcard $(abspath ../shared))

# Only `test` runs targets side by side. R and cargo choose their own numbers of jobs.
ifeq ($(MAKELEVEL),0)
.NOTPARALLEL:
else
unexport MAKEFLAGS MFLAGS
endif

.PHONY: demo install test test-configure test-rust test-r lint document dist check check-current check-ports bench studies site clean

# Runs the README's first example.
demo: setup-demo install
	sed -n '/^library(pbsae)/,/^pb_interval/p' README.md | R --no-echo --no-save

setup-%:
	@sh tools/dev/setup.sh $*

install: setup-run
	@mkdir -p "$(BUILD)/library"
	R CMD INSTALL --no-staged-install --library="$(BUILD)/library" .

# With its set-up done, the install starts first, and the engine's tests are built while R's run.
test: setup-test
	$(MAKE) --no-print-directory -j 2 --assume-old=setup-run test-r test-configure test-rust

test-configure:
	Rscript -e 'testthat::test_file("tools/dev/test-configure.R", reporter = "check", stop_on_failure = TRUE)'

# The second run takes the path for processors without vector instructions.
test-rust:
	$(RUST_TESTS)
	PBSAE_SIMD=off $(RUST_TESTS)

test-r: install
	NOT_CRAN=true Rscript tools/dev/test.R $(PATTERN)

lint: setup-ci install
	cargo fmt $(MANIFEST) --all --check
	cargo check $(MANIFEST) --workspace --locked
	cargo clippy $(MANIFEST) --workspace --all-targets --locked -- -D warnings
	Rscript -e 'lints <- lintr::lint_dir(); print(lints); quit(status = length(lints) > 0)'

document: setup-ci install
	Rscript -e 'roxygen2::roxygenise(load_code = "installed")'

dist: setup-test
	sh tools/dev/dist.sh "$(BUILD)/dist"
	mv "$(BUILD)/dist/$(TARBALL)" .

check: setup-ci dist
	sh tools/dev/check.sh "$(CURDIR)/$(TARBALL)" "$(BUILD)/check"

check-current: setup-root dist
	sh tools/dev/check-current.sh "$(CURDIR)/$(TARBALL)" "$(BUILD)/sid"

check-ports: setup-ports
	sh tools/dev/check-ports.sh "$(TOOLCHAINS)" "$(BUILD)/ports"

bench: setup-bench install
	OPENBLAS_NUM_THREADS=1 Rscript bench/speed.R $(PATTERN)
	$(if $(FILTER),,Rscript bench/growth.R)

studies: setup-test setup-bench setup-studies install
	Rscript data-raw/studies.R $(PATTERN)
	$(if $(FILTER),,PBSAE_LONG_TESTS=true NOT_CRAN=true Rscript tools/dev/test.R)

site: setup-site install
	Rscript -e 'pkgdown::build_site(install = FALSE, new_process = FALSE, preview = FALSE)'

clean:
	rm -rf "$(BUILD)" src/*.o src/*.so src/Makevars pbsae_*.tar.gz
