"""Writes sources, and virtual datasets that stack them."""

import h5py


def write(path, data, name="x", **storage):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=data, **storage)


def stack(path, names, shape, **keywords):
    layout = h5py.VirtualLayout((len(names) * shape[0], *shape[1:]), "i2")
    for at, name in enumerate(names):
        layout[at * shape[0] : (at + 1) * shape[0]] = h5py.VirtualSource(str(name), "x", shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("x", layout, **keywords)
