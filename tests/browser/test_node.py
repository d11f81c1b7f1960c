"""The WebAssembly plugin in Node, beside the native one."""

import hashlib
import json
import re
import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest

import deltarice

HERE = Path(__file__).parent
makers = runpy.run_path(HERE.parent / "plugin/kinds.py")


@pytest.fixture(params=["h5wasm", "h5wasm-0.8"])
def copy(request, run, tmp_path):
    def copy(path):
        words = "node", HERE / "copy.mjs", request.param, path, tmp_path / "copy.h5"
        return json.loads(run(*words).stdout)

    return copy


def digest(values):
    """h5wasm makes plain numbers little-endian."""
    values = values if values.dtype.names else values.astype(values.dtype.newbyteorder("<"))
    return hashlib.sha256(values.tobytes()).hexdigest()


@pytest.mark.parametrize(
    "name",
    ["original", "classic-v1", "adaptive-v1", "adaptive-v2", "adaptive-v2-rounding", "adaptive-v3"],
)
def test_the_frozen_files_read(copy, root, name):
    found = copy(path := root / f"tests/data/{name}.h5")
    with h5py.File(path) as file:
        assert len(found) >= 6
        assert found == {name: digest(file[name][...]) for name in found}


def test_it_writes_the_bytes_that_native_code_does(copy, tmp_path, waveforms):
    kinds = makers["kinds"](72_000) | makers["event_kinds"](72_000)
    cases = {name: (kind[1], [0]) for name, kind in kinds.items() if kind[1].dtype.kind in "iuf"}
    for options in [0], [8], [64, 1000], [4, 3000, 3, 1, 2**32 - 2, 1], [16, 2**32 - 1]:
        cases[f"waveforms {options}"] = waveforms(70, 3000, noise=20), options
    with h5py.File(tmp_path / "in.h5", "w") as file:
        for name, (data, options) in cases.items():
            data = data.astype(data.dtype.newbyteorder("<"))
            settings = {"compression": deltarice.FILTER_ID, "compression_opts": tuple(options)}
            dataset = file.create_dataset(name, data=data, chunks=data.shape, **settings)
            dataset.attrs["options"] = np.uint32(options)
    assert len(copy(tmp_path / "in.h5")) == len(cases)
    with h5py.File(tmp_path / "in.h5") as native, h5py.File(tmp_path / "copy.h5") as wasm:
        for name, dataset in native.items():
            chunk_offset = (0,) * dataset.ndim
            assert wasm[name].id.read_direct_chunk(chunk_offset) == dataset.id.read_direct_chunk(
                chunk_offset
            )


def test_damage_gives_what_it_gives_in_native_code_and_never_a_trap(copy, tmp_path, waveforms):
    """Lengths in a damaged chunk can overflow WebAssembly's 32-bit sizes."""
    rng, expected = np.random.default_rng(0), {}
    kinds = makers["kinds"](2400) | makers["event_kinds"](2400)
    cases = [(kind[1], deltarice.Adaptive()) for kind in kinds.values()]
    cases += [(waveforms(40, 60), deltarice.DeltaRice(8, 60))] * 6
    with h5py.File(tmp_path / "in.h5", "w") as file:
        for data, format in cases * 25:
            name = f"/{len(expected)}"
            dataset = file.create_dataset(name, data.shape, data.dtype, chunks=data.shape, **format)
            chunk = bytearray(deltarice.encode(data, dataset))
            # Not the classic format's count: HDF5 itself cannot bear a chunk that is too short.
            at = rng.integers(4, rng.choice([60, len(chunk) - 4]))
            chunk[at : at + 4] = [b"\xff\xff\xff\xff", b"\0\0\0\x40", rng.bytes(4)][at % 3]
            dataset.id.write_direct_chunk((0,) * data.ndim, chunk)
            try:
                expected[name] = digest(deltarice.decode(chunk, dataset))
            except ValueError:
                expected[name] = "error"
    assert list(expected.values()).count("error") > len(expected) / 2
    assert copy(tmp_path / "in.h5") == expected


def test_the_packages_own_example(run, root, tmp_path):
    (code,) = re.findall(r"```js\n(.*?)```", (root / "target/npm/README.md").read_text(), re.DOTALL)
    (tmp_path / "example.mjs").write_text(code)
    (tmp_path / "node_modules").symlink_to(HERE / "node_modules")
    assert "[ 2002, 2003, 2004, 2005 ]" in run("node", "example.mjs", cwd=tmp_path).stdout
