# Needs Rust 1.89, a C compiler and Python 3.10. The targets install all else that they use.

PYTHON ?= python3
PREFIX ?= /usr/local
# Where HDF5 looks when HDF5_PLUGIN_PATH is not set. Debian's build has its own place.
DEBIAN_HDF5 := $(firstword $(wildcard /usr/lib/*/hdf5/serial))
SYSTEM_PLUGINDIRS := /usr/local/hdf5/lib/plugin $(DEBIAN_HDF5:%=%/plugins)

# Passed to recipes through the environment, so that any file name stays text.
override FILE := $(value FILE)
export FILE WAVEFORMS PREFIX DESTDIR PLUGINDIR

BIN := .venv/bin
LIBRARY := target/release/libdeltarice.so
WITH_PLUGIN := HDF5_PLUGIN_PATH="$$PWD/target/plugin"

.NOTPARALLEL:
.PHONY: build demo install test lint test-rust test-plugin fuzz bench

build:
	cargo build --release --locked
	@mkdir -p target/plugin && install -m 755 $(LIBRARY) target/plugin

demo: build .venv/demo.done
	$(WITH_PLUGIN) $(BIN)/python examples/python/demo.py "$$FILE"

# Builds only if it must, because cargo is seldom on root's path.
install: $(if $(shell command -v cargo),build)
	scripts/install $(LIBRARY) $(SYSTEM_PLUGINDIRS)

test: lint test-rust test-plugin

lint: .venv/test.done
	scripts/apt-install libhdf5-dev pkg-config
	cargo fmt --check
	cargo fmt --check --manifest-path fuzz/Cargo.toml
	cargo clippy --locked --all-targets --all-features -- -D warnings
	cargo clippy --locked --manifest-path fuzz/Cargo.toml -- -D warnings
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

FUZZ_SECONDS ?= 120
fuzz:
	cargo fuzz --version || cargo install --locked cargo-fuzz
	for target in $$(cargo fuzz list); do \
	    cargo fuzz run --sanitizer none $$target -- \
	        -max_total_time=$(FUZZ_SECONDS) -max_len=8192 -len_control=0 || exit; \
	done

bench: build .venv/bench.done
	scripts/apt-install flac
	$(WITH_PLUGIN) $(BIN)/python benches/through_hdf5.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv || { scripts/apt-install python3-venv && $(PYTHON) -m venv .venv; }

.venv/%.done: requirements/%.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --requirement $<
	@touch $@

# The last h5py whose wheels hold HDF5 1.14.
.venv/old-h5py.done: | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/old-h5py h5py==3.15.1
	@touch $@
