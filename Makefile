# Needs Rust 1.89, a C compiler and Python 3.10. The targets install all else that they use, but
# for Node (the browser) and micromamba (Julia and conda). `make help` lists them.

PYTHON ?= python3
PREFIX ?= /usr/local
# Where HDF5 looks when HDF5_PLUGIN_PATH is not set. Debian's build has its own place.
# That folder need not exist yet, since only libhdf5-dev and the plugin packages create it.
DEBIAN_HDF5 := $(if $(wildcard /etc/debian_version),$(addsuffix /hdf5/serial,$(firstword \
    $(wildcard /usr/lib/$(shell uname -m)-linux-gnu /usr/lib/*-linux-gnu*))))
SYSTEM_PLUGINDIRS := /usr/local/hdf5/lib/plugin $(DEBIAN_HDF5:%=%/plugins)

# Passed to recipes through the environment, so that any file name stays text.
override FILE := $(value FILE)
BASELINE ?= HEAD
export BASELINE FILE WAVEFORMS SIGNALS PREFIX DESTDIR PLUGINDIR

BIN := .venv/bin
LIBRARY_NAME := libdeltarice.$(if $(filter Darwin,$(shell uname)),dylib,so)
LIBRARY := target/release/$(LIBRARY_NAME)
WITH_PLUGIN := HDF5_PLUGIN_PATH="$$PWD/target/plugin"

# Each new Rust brings new warnings, which must not stop a newcomer's `make test`.
DENY_WARNINGS := $(if $(CI),-- -D warnings)

# The tests of one file stay in one worker, because some share numba's cache or a build folder.
PARALLEL := -n 2 --dist loadfile
# SLOW=1 adds the slow tests to `make test`, so that CI builds everything and runs each test only once.
# Without it the unit tests are left out too, because they compile the whole crate a second time.
CARGO_TEST := cargo test --locked --features hdf5
RUST_TESTS := $(CARGO_TEST) $(if $(SLOW),,--test '*')
SLOW_RUST := --skip exhaustive_search --skip every_flipped_bit --skip every_failed_allocation
MARKED := $(if $(SLOW),,-m "not slow")

.NOTPARALLEL:
.PHONY: $(shell sed -n 's/^\([a-z0-9-]*\):.* \#\# .*/\1/p' Makefile)

# -C leaves an unchanged plugin alone, since a running program may be about to load it.
build: ## Build the plugin and the C library, in target/plugin
	cargo build --release --locked
	@mkdir -p target/plugin && install -C -m 755 $(LIBRARY) target/plugin

help: ## List these targets
	@awk -F ':.* \#\# ' '/^[a-z0-9-]*:.* \#\# / { printf "%-15s %s\n", $$1, $$2 }' Makefile

package: .venv/bench.done ## Install the Python package in .venv
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --force-reinstall .

demo: build .venv/demo.done ## Write and read waveforms through h5py; FILE= takes your own
	$(WITH_PLUGIN) $(BIN)/python examples/python/demo.py "$$FILE"

# Builds only if it must, because cargo is seldom on root's path.
install: $(if $(shell command -v cargo),build) ## Install the plugin, the library and the header
	-@[ "$$(id -u) $$(uname)" != "0 Linux" ] || scripts/apt-install patchelf
	scripts/install $(LIBRARY) $(SYSTEM_PLUGINDIRS)

# The library that the Rust tests build is used for the round trip too, so there is only one build.
quick: lint ## Check an edit: lint, a few seeds of the Rust tests, and a round trip on each route
	TEST_ONE_SEED_IN=40 $(RUST_TESTS) --quiet -- $(SLOW_RUST)
	@rm -rf target/quick && cp -r python target/quick && mkdir -p target/quick/deltarice/plugin
	@cp target/debug/deps/$(LIBRARY_NAME) target/quick/deltarice/plugin
	PYTHONPATH=target/quick $(BIN)/pytest tests/package/test_round_trip.py

test: tools lint test-rust test-plugin test-package ## Lint, and all but the slow tests; SLOW=1 adds those

# The builds for other systems take the time that the tests leave idle. Their own tests come last,
# and repeat any build that failed here, with its messages.
test-all: tools cross-tools ## Every test target; it also needs Node 20 and micromamba
	nice -n 19 $(MAKE) cross-builds >target/cross-builds.log 2>&1 & \
	$(MAKE) test SLOW=1 test-oldest OLDEST_TESTS= test-hdf5 test-hosts test-gpu test-fpga test-mpi; \
	status=$$?; wait; exit $$status
	$(MAKE) test-miri test-rust-user test-workflows test-browser test-wheels test-arm test-windows

# Downloading leaves the CPUs idle, so the compiler works meanwhile.
tools: ## Install what `make test` needs
	scripts/apt-install libhdf5-dev pkg-config
	$(RUST_TESTS) --no-run --quiet & compiler=$$!; \
	scripts/apt-install hdf5-tools netcdf-bin valgrind g++ git cmake patchelf && \
	$(MAKE) .venv/test.done .venv/bench.done .venv/old-h5py.done; \
	status=$$?; wait $$compiler && exit $$status

lint: .venv/test.done ## rustfmt, clippy, ruff and mypy
	scripts/apt-install libhdf5-dev pkg-config
	cargo fmt --check
	cargo fmt --check --manifest-path fuzz/Cargo.toml
	cargo fmt --check --manifest-path examples/gpu/Cargo.toml
	cargo clippy --locked --all-targets --all-features $(DENY_WARNINGS)
	$(if $(SLOW),cargo clippy --locked --manifest-path fuzz/Cargo.toml --target-dir target --all-targets $(DENY_WARNINGS))
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy

header: ## Write the header's table of HDF5's symbols
	WRITE_HEADER=1 $(CARGO_TEST) --lib the_header_lists_every_symbol

licences: ## Write LICENSE-THIRD-PARTY, after a change of dependencies
	$(PYTHON) scripts/licences.py >LICENSE-THIRD-PARTY

test-rust: ## Each kernel of this CPU against the reference, on a quarter of the seeds unless SLOW=1
	$(if $(SLOW),$(RUST_TESTS),TEST_ONE_SEED_IN=4 $(RUST_TESTS) -- $(SLOW_RUST))

test-plugin: build tools ## Real hosts through HDF5_PLUGIN_PATH, and C programs
	EXPECTED_HDF5=2. $(BIN)/pytest -n 2 $(MARKED) tests/plugin
	EXPECTED_HDF5=1.14 PYTHONPATH="$$PWD/.venv/old-h5py" $(BIN)/pytest tests/plugin -k h5py

test-package: package tools ## The installed package, and the command
	$(BIN)/pytest $(PARALLEL) $(MARKED) tests/package

test-slow: ## `make test` with every seed, the manual's snippets and the other slow tests
	$(MAKE) test SLOW=1

# Once test-mpi has run, Debian's "hdf5" is the parallel build, which has no page buffer.
SERIAL_HDF5 := $$(pkg-config --exists hdf5-serial && echo hdf5-serial || echo hdf5)

OLDEST_TESTS := -m "not slow"
OLDEST := .venv-oldest/bin
OTHERS_READERS := install legend manual readers zarr
ALONE = -n 2 --dist worksteal $(OLDEST_TESTS) tests/package $(OTHERS_READERS:%=--ignore=tests/package/test_%.py)
oldest-tools: .venv/system-h5py.done .venv/oldest-extras.done ## Install what test-oldest needs
	scripts/apt-install hdf5-tools
	test -x $(OLDEST)/pip || $(PYTHON) -m venv .venv-oldest
	$(OLDEST)/pip install --quiet --requirement requirements/oldest.txt

test-oldest: package .venv/test.done oldest-tools ## The package on the oldest versions that it declares, and on HDF5 1.10
	$(OLDEST)/pip install --quiet --no-deps --force-reinstall .
	EXPECTED_HDF5=1.14 $(OLDEST)/pytest $(ALONE)
	PYTHONPATH="$$PWD/.venv/oldest-extras" $(BIN)/pytest $(PARALLEL) \
	    $(OLDEST_TESTS) tests/package/test_legend.py tests/package/test_zarr.py -k "not parallel_workers"
	EXPECTED_HDF5=$$(pkg-config --modversion $(SERIAL_HDF5)) PYTHONPATH="$$PWD/.venv/system-h5py" \
	    $(BIN)/pytest $(ALONE) --ignore=tests/package/test_folders.py

wheels: .venv/platforms.done ## Build wheels and plugins for every system, in dist/
	scripts/apt-install patchelf
	$(BIN)/python platforms/dist.py

test-wheels: wheels package ## Check dist/, PyInstaller and the crate
	scripts/apt-install libhdf5-dev pkg-config g++ cmake
	$(BIN)/pytest tests/platforms/test_dist.py

ARM := aarch64-unknown-linux-gnu
ARM_TOOLS := scripts/apt-install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
ARM_CARGO := CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu" \
    platforms/cargo $(ARM)
ARM_TESTS := test --locked --lib --tests

cross-tools: .venv/platforms.done ## Install what cross-builds needs
	$(ARM_TOOLS)

cross-builds: wheels wasm ## Build for other systems all that their tests need
	$(ARM_CARGO) $(ARM_TESTS) --no-run

test-arm: package .venv/platforms.done ## The Rust tests and the wheel for aarch64, under qemu
	$(ARM_TOOLS)
	@# The skipped tests take minutes here, and do not judge the kernels.
	TEST_ONE_SEED_IN=8 $(ARM_CARGO) $(ARM_TESTS) -- \
	    --skip exhaustive_search --skip every_failed_allocation
	$(BIN)/python platforms/dist.py manylinux_2_17_aarch64
	platforms/arm-python --install
	@# Only a kernel that is set up for it can start an aarch64 worker process.
	FOREIGN_PYTHON=platforms/arm-python $(BIN)/pytest -n 2 tests/platforms/test_foreign.py -k "not worker"

test-windows: package .venv/platforms.done ## The wheel for Windows, under wine
	@# Without its preloader, wine fails to start whenever Linux puts the heap at an address it needs.
	scripts/apt-install wine wine64 wine64-preloader
	$(BIN)/python platforms/dist.py win_amd64
	platforms/windows-python --install
	FOREIGN_PYTHON=platforms/windows-python $(BIN)/pytest \
	    tests/platforms/test_foreign.py tests/platforms/test_windows_host.py
	@# The workflow's job for Windows runs pytest there too.
	@# Under wine, Python cannot start with its output redirected to a file, so this uses a pipe.
	true | FOREIGN_PYTHON="Z:$$PWD/target/platforms/windows/python.exe" bash -o pipefail -c \
	    'platforms/windows-python -m pytest -p no:cacheprovider tests/platforms/test_foreign.py 2>&1 | cat'

test-hosts: package .venv/test.done target/julia/bin/julia ## Julia, Fortran, Java, R, Octave, NCO and GDAL
	scripts/apt-install octave r-bioc-rhdf5 gfortran libhdf5-dev default-jdk-headless \
	    libhdf5-java nco gdal-bin
	$(BIN)/pytest -n 2 tests/platforms/test_hosts.py

# Debian has neither Julia nor rattler-build. CONDA=mamba or CONDA=conda will do too.
CONDA ?= micromamba
CONDA_CREATE = $(CONDA) create --quiet --yes --override-channels --channel conda-forge --prefix
target/julia/bin/julia:
	$(CONDA_CREATE) "$$PWD/target/julia" julia hdf5

# The direct route handles these versions and later ones, except the first, where it must fall back.
# Debian's 1.10.8 is in test-plugin and test-slow.
HDF5_PREFIXES := $(addprefix target/hdf5/,1.10.5 1.12.2 1.14.0 1.14.6 2.1.0 2.2.0)
test-hdf5: build .venv/test.done $(HDF5_PREFIXES) ## The direct route on each series of HDF5
	HDF5_PREFIXES="$(abspath $(HDF5_PREFIXES))" $(BIN)/pytest -n 2 tests/plugin/test_direct_route_in_c.py

$(HDF5_PREFIXES):
	$(CONDA_CREATE) "$$PWD/$@" "hdf5=$(@F)=nompi*"

test-rust-user: .venv/test.done .venv/cmake.done ## The typed Rust API from a new crate, with a shared and a static HDF5
	scripts/apt-install libhdf5-dev pkg-config
	CMAKE="$$PWD/$(BIN)/cmake" $(BIN)/pytest tests/platforms/test_rust_user.py

test-workflows: target/actionlint/bin/actionlint ## Check the GitHub workflows, without running them
	PATH="$(abspath $(<D)):$$PATH" actionlint

target/actionlint/bin/actionlint:
	$(CONDA_CREATE) "$$PWD/target/actionlint" actionlint shellcheck

target/rattler/bin/rattler-build:
	$(CONDA_CREATE) "$$PWD/target/rattler" rattler-build

# The recipe reads the version from Cargo.toml, which rattler-build calls experimental.
conda: target/rattler/bin/rattler-build ## Build and test the conda package, in target/conda
	$< build --experimental --recipe platforms/conda --channel conda-forge --output-dir target/conda

wasm: ## Build the plugin for h5wasm, as an npm package in target/npm
	platforms/wasm target/npm

# npm would keep its old copy of the plugin, whose version has not changed.
%/node_modules: wasm
	rm -rf $@/h5wasm-plugin-deltarice
	npm install --no-audit --no-fund --no-package-lock --install-links --prefix $*

browser: examples/browser/node_modules ## Serve the waveform viewer on this computer
	$(PYTHON) -m http.server --bind 127.0.0.1 --directory examples/browser

browser-tools: examples/browser/node_modules tests/browser/node_modules ## Install what test-browser needs
	scripts/apt-install chromium

test-browser: package .venv/test.done browser-tools ## The plugin in Node, and the viewer in Chromium
	tests/browser/node_modules/.bin/prettier --print-width 100 --check $(JAVASCRIPT)
	$(BIN)/pytest -n 2 tests/browser
JAVASCRIPT := examples/browser/*.js tests/browser/*.mjs platforms/npm/*.mjs benches/*.mjs

bench-arm: ## Count instructions on aarch64, under qemu
	$(ARM_TOOLS)
	$(ARM_CARGO) build --locked --release --example instructions
	platforms/count-instructions target/$(ARM)/release/examples/instructions

GPU := --locked --manifest-path examples/gpu/Cargo.toml
test-gpu: package .venv/test.done ## The OpenCL example, on PoCL
	scripts/apt-install libhdf5-dev pkg-config pocl-opencl-icd ocl-icd-opencl-dev
	cargo clippy $(GPU) --all-targets $(DENY_WARNINGS)
	cargo test $(GPU)
	cargo build $(GPU)
	$(BIN)/pytest tests/gpu

test-fpga: package .venv/test.done ## The Verilog encoder, in simulation
	scripts/apt-install iverilog verilator yosys nextpnr-ice40
	$(BIN)/pytest tests/fpga
	$(MAKE) -C examples/fpga

test-mpi: build .venv/test.done ## Parallel HDF5 on two ranks
	scripts/apt-install libhdf5-openmpi-dev openmpi-bin
	$(BIN)/pytest tests/mpi

test-miri: ## The portable kernel and the direct route's model tests, under Miri; it needs rustup
	rustup toolchain install nightly --no-self-update --profile minimal --component miri,rust-src
	MIRIFLAGS="-Zmiri-disable-isolation -Zmiri-ignore-leaks" cargo +nightly miri test --locked --lib direct::tests

FUZZ_RUNS ?= 10000000
FUZZ_TARGETS ?= classic adaptive encoder recovery
FUZZ = cargo +nightly fuzz run --no-trace-compares $$target $(1) -- \
    $${FUZZ_SECONDS:+-max_total_time=$$FUZZ_SECONDS} \
    -max_len=$$(test $$target = recovery && echo 16384 || echo 1024) -len_control=0
# AddressSanitizer is several times slower, so it goes second, from the corpus that the first run left.
fuzz: package ## Fuzz each target for FUZZ_RUNS, then a tenth of that under AddressSanitizer; it needs nightly Rust
	cargo fuzz --version || cargo install --locked cargo-fuzz
	cargo run --manifest-path fuzz/Cargo.toml --example seeds
	$(BIN)/python fuzz/recovery_seeds.py
	for target in $(FUZZ_TARGETS); do \
	    $(call FUZZ,--sanitizer none) -runs=$(FUZZ_RUNS) && \
	    $(call FUZZ,--sanitizer address --target-dir fuzz/target/address) -runs=$$(($(FUZZ_RUNS) / 10)) || exit; \
	done

bench: package ## Measure speeds and sizes; WAVEFORMS= and SIGNALS= name real data
	scripts/apt-install flac libhdf5-dev
	$(BIN)/python benches/through_hdf5.py --waveforms "$$WAVEFORMS" --signals "$$SIGNALS"

bench-rust: ## Measure the typed Rust API against the C route
	cargo bench --locked --features hdf5 --bench rust_route

bench-scale: package ## Measure the command on large files, and on many
	scripts/apt-install hdf5-tools
	$(BIN)/python benches/scale.py --waveforms "$$WAVEFORMS"

bench-baseline: build package ## Compare the coders with the fastest of the commits in BASELINE, oldest first
	rm -rf target/baseline && set -e && for commit in $$BASELINE; do \
	    folder="target/baseline/$$(git rev-parse --short "$$commit")" && mkdir -p "$$folder"; \
	    git archive "$$commit" | tar -x -C "$$folder"; \
	    cargo build --release --locked --manifest-path "$$folder/Cargo.toml"; \
	    set -- "$$@" "$$folder/$(LIBRARY)"; \
	done && $(BIN)/python benches/plugin_reads.py "$$folder/$(LIBRARY)" $(LIBRARY) --waveforms "$$WAVEFORMS" && \
	$(BIN)/python benches/baseline.py "$$@" $(LIBRARY) \
	    --waveforms "$$WAVEFORMS" --signals "$$SIGNALS"

bench-browser: package tests/browser/node_modules ## Measure reading through h5wasm
	$(BIN)/python benches/browser.py --waveforms "$$WAVEFORMS"

$(BIN)/pip:
	$(PYTHON) -m venv .venv || { scripts/apt-install python3-venv && $(PYTHON) -m venv .venv; }

.venv/%.done: requirements/%.txt $(wildcard requirements/*) | $(BIN)/pip
	$(BIN)/pip install --quiet --requirement $<
	@touch $@

.venv/oldest-extras.done: requirements/oldest-extras.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/oldest-extras --requirement $<
	@touch $@

# Unoptimised, which builds in a third of the time.
.venv/system-h5py.done: | $(BIN)/pip
	scripts/apt-install libhdf5-dev pkg-config python3-dev
	HDF5_PKGCONFIG_NAME=$(SERIAL_HDF5) CFLAGS="-O0 -g0" $(BIN)/pip install --quiet --no-deps \
	    --no-cache-dir --no-binary h5py --upgrade --target .venv/system-h5py h5py
	@touch $@

# The last h5py whose wheels hold HDF5 1.14.
.venv/old-h5py.done: | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/old-h5py h5py==3.15.1
	@touch $@
