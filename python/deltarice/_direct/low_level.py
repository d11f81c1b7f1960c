"""`h5py.h5d.DatasetID.read` with the direct route tried first, as legend-lh5io needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from h5py import h5s, h5t

from .._hdf5 import LOCK, ObjectID
from .route import SmallDatasets, memory_type
from .transfer import Backoff, lacks_descriptors, raise_if_virtual, read_spaces


class _LastRead:
    """The backoff of the identifier that was read last. h5py's identifiers take no attributes."""

    def __init__(self) -> None:
        self.dataset = 0
        self.is_skipped = False
        self.bytes = 0
        self.backoff = Backoff()

    def skips(self, dataset: ObjectID, size: int) -> bool:
        if dataset.id != self.dataset:
            self.dataset, self.backoff = dataset.id, Backoff()
            self.is_skipped = SmallDatasets.skips(dataset)
        if self.backoff.skips and size <= self.bytes:
            self.backoff.skips -= 1
            return True
        self.bytes = size
        return self.is_skipped


def wrap_read(original: Callable[..., None]) -> Callable[..., None]:
    last = _LastRead()

    def read(
        self: ObjectID, mspace: Any, fspace: Any, arr_obj: Any, mtype: Any = None, dxpl: Any = None
    ) -> None:
        # h5py's high-level methods pass a transfer list, and have tried the route already.
        if dxpl is None and type(arr_obj) is np.ndarray:
            with LOCK:
                if (
                    not last.skips(self, arr_obj.nbytes)
                    and arr_obj.flags.c_contiguous
                    and arr_obj.flags.writeable
                    and not arr_obj.dtype.hasobject
                    and type(mspace) is type(fspace) is h5s.SpaceID
                    and isinstance(
                        datatype := memory_type(arr_obj.dtype) if mtype is None else mtype,
                        h5t.TypeID,
                    )
                    and read_spaces(self, (mspace, fspace), arr_obj, datatype, last.backoff)
                ):
                    return
        original(self, mspace, fspace, arr_obj, mtype, dxpl)
        if status := lacks_descriptors():
            raise_if_virtual(self, status)

    return read
