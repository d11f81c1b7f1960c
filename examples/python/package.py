"""Tunes, writes and reads waveforms with the package: package.py OUT.h5"""

import sys

import h5py
import numpy as np

import deltarice

waveforms = np.random.default_rng(0).normal(15000, 40, (256, 7000)).astype(np.uint16)
best = deltarice.tune(waveforms)
print(f"m = {best.m}, taps {best.taps}: {best.bits_per_sample:.2f} bits a sample")

with h5py.File(sys.argv[1], "w") as file:
    common = {"data": waveforms, "chunks": (128, 7000)}
    file.create_dataset("classic", compression=best.filter, fletcher32=True, **common)
    file.create_dataset(
        "adaptive", compression=deltarice.Adaptive(), **common
    )  # It has a checksum.

with h5py.File(sys.argv[1]) as file:
    for dataset in file.values():
        np.testing.assert_array_equal(dataset, waveforms)
print("identical")
