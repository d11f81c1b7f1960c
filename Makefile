# Needs Rust 1.89, a C compiler and Python 3.10. The targets install all else that they use.

PYTHON ?= python3
PREFIX ?= /usr/local
# Where HDF5 looks when HDF5_PLUGIN_PATH is not set. Debian's build has its own place.
DEBIAN_HDF5 := $(firstword $(wildcard /usr/lib/*/hdf5/serial))
SYSTEM_PLUGINDIRS := /usr/local/hdf5/lib/plugin $(DEBIAN_HDF5:%=%/plugins)

# Passed to recipes through the environment, so that any file name stays text.
override FILE := $(value FILE)
export FILE WAVEFORMS SIGNALS PREFIX DESTDIR PLUGINDIR

BIN := .venv/bin
LIBRARY := target/release/libdeltarice.so
WITH_PLUGIN := HDF5_PLUGIN_PATH="$$PWD/target/plugin"

PARALLEL := -n 2 --dist loadfile

.NOTPARALLEL:
.PHONY: build package demo install lint fuzz bench bench-scale bench-arm wheels
.PHONY: test-arm test-windows test-wheels test-hosts
.PHONY: test test-rust test-plugin test-package test-oldest test-gpu test-fpga test-mpi

build:
	cargo build --release --locked
	@mkdir -p target/plugin && install -m 755 $(LIBRARY) target/plugin

package: .venv/bench.done
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --force-reinstall .

demo: build .venv/demo.done
	$(WITH_PLUGIN) $(BIN)/python examples/python/demo.py "$$FILE"

# Builds only if it must, because cargo is seldom on root's path.
install: $(if $(shell command -v cargo),build)
	scripts/install $(LIBRARY) $(SYSTEM_PLUGINDIRS)

test: lint test-rust test-plugin test-package

lint: .venv/test.done
	scripts/apt-install libhdf5-dev pkg-config
	cargo fmt --check
	cargo fmt --check --manifest-path fuzz/Cargo.toml
	cargo fmt --check --manifest-path examples/gpu/Cargo.toml
	cargo clippy --locked --all-targets --all-features -- -D warnings
	cargo clippy --locked --manifest-path fuzz/Cargo.toml --all-targets -- -D warnings
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy

test-rust:
	scripts/apt-install libhdf5-dev pkg-config
	cargo test --locked --all-features

test-plugin: build .venv/test.done .venv/old-h5py.done
	scripts/apt-install libhdf5-dev hdf5-tools netcdf-bin valgrind pkg-config g++
	EXPECTED_HDF5=2. $(BIN)/pytest tests/plugin
	EXPECTED_HDF5=1.14 PYTHONPATH="$$PWD/.venv/old-h5py" $(BIN)/pytest tests/plugin -k h5py

test-package: package .venv/test.done
	scripts/apt-install hdf5-tools git
	$(BIN)/pytest $(PARALLEL) tests/package

# Once test-mpi has run, Debian's "hdf5" is the parallel build, which has no page buffer.
SERIAL_HDF5 := $$(pkg-config --exists hdf5-serial && echo hdf5-serial || echo hdf5)

# The package's tests again: on the oldest versions that it declares, and on the system's HDF5.
OLDEST := .venv-oldest/bin
OTHERS_READERS := install legend readers zarr
ALONE := tests/package $(OTHERS_READERS:%=--ignore=tests/package/test_%.py)
test-oldest: package .venv/test.done .venv/system-h5py.done .venv/oldest-extras.done
	scripts/apt-install hdf5-tools
	test -x $(OLDEST)/pip || $(PYTHON) -m venv .venv-oldest
	$(OLDEST)/pip install --quiet --requirement requirements/oldest.txt
	$(OLDEST)/pip install --quiet --no-deps --force-reinstall .
	EXPECTED_HDF5=1.14 $(OLDEST)/pytest $(PARALLEL) $(ALONE)
	PYTHONPATH="$$PWD/.venv/oldest-extras" $(BIN)/pytest $(PARALLEL) \
	    tests/package/test_legend.py tests/package/test_zarr.py -k "not parallel_workers"
	EXPECTED_HDF5=$$(pkg-config --modversion $(SERIAL_HDF5)) PYTHONPATH="$$PWD/.venv/system-h5py" \
	    $(BIN)/pytest $(PARALLEL) $(ALONE) --ignore=tests/package/test_folders.py

wheels: .venv/platforms.done
	$(BIN)/python platforms/dist.py

test-wheels: wheels package
	$(BIN)/pytest tests/platforms/test_dist.py

ARM := aarch64-unknown-linux-gnu
ARM_TOOLS := scripts/apt-install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
ARM_CARGO := CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu" \
    platforms/cargo $(ARM)
test-arm: package .venv/platforms.done
	$(ARM_TOOLS)
	@# The exhaustive search takes a minute here, and judges the tuner rather than the kernels.
	TEST_ONE_SEED_IN=4 $(ARM_CARGO) test --locked --lib --tests -- --skip exhaustive_search
	$(BIN)/python platforms/dist.py manylinux_2_17_aarch64
	platforms/arm-python --install
	@# Only a kernel that is set up for it can start an aarch64 worker process.
	FOREIGN_PYTHON=platforms/arm-python $(BIN)/pytest -n 2 tests/platforms/test_foreign.py -k "not worker"

test-windows: package .venv/platforms.done
	scripts/apt-install wine wine64
	$(BIN)/python platforms/dist.py win_amd64
	platforms/windows-python --install
	FOREIGN_PYTHON=platforms/windows-python $(BIN)/pytest \
	    tests/platforms/test_foreign.py tests/platforms/test_windows_host.py

test-hosts: package .venv/test.done
	scripts/apt-install octave r-bioc-rhdf5
	$(BIN)/pytest tests/platforms/test_hosts.py

bench-arm:
	$(ARM_TOOLS)
	$(ARM_CARGO) build --locked --release --example instructions
	platforms/count-instructions target/$(ARM)/release/examples/instructions

GPU := --locked --manifest-path examples/gpu/Cargo.toml
test-gpu: package .venv/test.done
	scripts/apt-install libhdf5-dev pkg-config pocl-opencl-icd ocl-icd-opencl-dev
	cargo clippy $(GPU) --all-targets -- -D warnings
	cargo test $(GPU)
	cargo build $(GPU)
	$(BIN)/pytest tests/gpu

test-fpga: package .venv/test.done
	scripts/apt-install iverilog verilator yosys nextpnr-ice40
	$(BIN)/pytest tests/fpga
	$(MAKE) -C examples/fpga

test-mpi: build .venv/test.done
	scripts/apt-install libhdf5-openmpi-dev openmpi-bin
	$(BIN)/pytest tests/mpi

FUZZ_RUNS ?= 10000000
fuzz:
	cargo fuzz --version || cargo install --locked cargo-fuzz
	cargo run --manifest-path fuzz/Cargo.toml --example seeds
	for target in $$(cargo fuzz list); do \
	    cargo fuzz run --sanitizer none --no-trace-compares $$target -- -runs=$(FUZZ_RUNS) \
	        $${FUZZ_SECONDS:+-max_total_time=$$FUZZ_SECONDS} -max_len=1024 -len_control=0 || exit; \
	done

bench: package
	scripts/apt-install flac
	$(BIN)/python benches/through_hdf5.py --waveforms "$$WAVEFORMS" --signals "$$SIGNALS"

bench-scale: package
	scripts/apt-install hdf5-tools
	$(BIN)/python benches/scale.py --waveforms "$$WAVEFORMS"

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
