"""Uses the filter from h5py with nothing but HDF5_PLUGIN_PATH: plugin_path.py OUT.h5"""

import sys

import h5py
import numpy as np

waveforms = np.random.default_rng(0).normal(15000, 5, (256, 7000)).astype(np.int16)

with h5py.File(sys.argv[1], "w") as file:
    file.create_dataset(
        "waveforms",
        data=waveforms,
        chunks=(128, 7000),
        compression=32025,
        compression_opts=(8,),  # m; the filter chooses l
        fletcher32=True,
    )

with h5py.File(sys.argv[1]) as file:
    np.testing.assert_array_equal(file["waveforms"], waveforms)
    size = file["waveforms"].id.get_storage_size()
print(f"identical, at {size / waveforms.nbytes:.1%} of the size")
