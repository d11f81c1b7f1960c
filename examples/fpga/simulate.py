"""Runs the encoder in Icarus Verilog and frames its words as an HDF5 chunk: simulate.py OUT.h5"""

import struct
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

import deltarice

SOURCES = [
    Path(__file__).resolve().with_name(name) for name in ("testbench.v", "deltarice_encoder.v")
]


def simulate(
    waveforms: Sequence[NDArray[np.int16]], m: int, idle: int = 0, busy: int = 0
) -> tuple[bytes, int]:
    """The chunk, and the number of clocks on which the encoder refused a sample."""
    lines = (
        f"{index == len(waveform) - 1:d} {sample:04x}\n"
        for waveform in waveforms
        for index, sample in enumerate(waveform.view(np.uint16).tolist())
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "samples.hex").write_text("".join(lines))
        subprocess.run(
            ["iverilog", "-g2012", f"-Ptestbench.M={m}", *SOURCES], cwd=folder, check=True
        )
        command = ["vvp", "a.out", f"+idle={idle}", f"+busy={busy}"]
        *transfers, stalls = subprocess.check_output(command, cwd=folder, text=True).splitlines()

    # The host's whole job: the sample count, then each segment's word count before its words.
    words, segment = [sum(map(len, waveforms))], []
    for transfer in transfers:
        last, count, word = (int(field, 16) for field in transfer.split())
        segment.append(word)
        if last:
            words += [count, *segment]
            segment = []
    return struct.pack(f"<{len(words)}I", *words), int(stalls.removeprefix("stalls "))


def main() -> None:
    waveforms = np.random.default_rng(0).normal(9000, 5, (8, 2000)).astype(np.int16)
    waveforms[:, 700:] += 1500
    chunk, stalls = simulate(list(waveforms), m=8)
    with h5py.File(sys.argv[1], "w") as file:
        filter = deltarice.DeltaRice(m=8, length=2000)
        dataset = file.create_dataset(
            "waveforms", (8, 2000), "i2", chunks=(8, 2000), compression=filter
        )
        dataset.id.write_direct_chunk((0, 0), chunk)
    with h5py.File(sys.argv[1]) as file:
        np.testing.assert_array_equal(file["waveforms"], waveforms)
    print(f"identical, at {len(chunk) / waveforms.nbytes:.1%} of the size, with {stalls} stalls")


if __name__ == "__main__":
    main()
