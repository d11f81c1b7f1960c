"""Object headers in a file's own bytes, as the HDF5 file format (IV.A.1) lays them out."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import h5py

# Flags of a version 2 header.
HAS_TIMES, _HAS_ATTRIBUTE_LIMITS, _HAS_ORDER = 0x20, 0x10, 0x04
# Types of message, and the flag of a message that is stored elsewhere.
_PIPELINE, _CONTINUATION = 0x0B, 0x10
_IS_SHARED = 0x02


class Headers:
    def __init__(self, raw: BinaryIO, like: h5py.File) -> None:
        self.raw = raw
        self.base = like.userblock_size
        self.address_bytes, self.length_bytes = like.id.get_create_plist().get_sizes()

    def read(self, address: int, size: int) -> bytes:
        self.raw.seek(self.base + address)
        return self.raw.read(size)

    def number(self, address: int, size: int) -> int:
        return int.from_bytes(self.read(address, size), "little")

    def write(self, address: int, data: bytes) -> None:
        self.raw.seek(self.base + address)
        self.raw.write(data)

    def flags(self, header: int) -> int | None:
        """None for a header of version 1."""
        return self.number(header + 5, 1) if self.read(header, 4) == b"OHDR" else None

    def first_block(self, header: int) -> tuple[int, int]:
        """The address and the size of the first run of messages."""
        if (flags := self.flags(header)) is None:
            return header + 16, self.number(header + 8, 4)
        at = header + 6 + 16 * bool(flags & HAS_TIMES) + 4 * bool(flags & _HAS_ATTRIBUTE_LIMITS)
        width = 1 << (flags & 3)
        return at + width, self.number(at, width)

    def messages(self, header: int) -> Iterator[tuple[int, int, int]]:
        """The type, address and size of each message that the header itself holds."""
        flags = self.flags(header)
        prefix = struct.Struct(
            "<HHB3x" if flags is None else "<BHB" + "2x" * bool(flags & _HAS_ORDER)
        )
        # In version 2, a further block has a signature and a checksum.
        margin = 0 if flags is None else 4
        blocks = [self.first_block(header)]
        for at, size in blocks:
            end = at + size
            while at + prefix.size <= end:
                kind, length, message_flags = prefix.unpack(self.read(at, prefix.size))
                at += prefix.size
                if kind == _CONTINUATION:
                    next_size = self.number(at + self.address_bytes, self.length_bytes)
                    blocks.append(
                        (self.number(at, self.address_bytes) + margin, next_size - 2 * margin)
                    )
                elif not message_flags & _IS_SHARED:
                    yield kind, at, length
                at += length

    def has_nameless_filter(self, header: int) -> bool:
        """Whether a filter could have its name stored, and has none."""
        for kind, at, _ in self.messages(header):
            if kind != _PIPELINE:
                continue
            version, count = self.read(at, 2)
            at += 8 if version == 1 else 2
            for _ in range(count):
                # Version 2 has no name for HDF5's own filters, and no padding.
                has_name = version == 1 or self.number(at, 2) >= 256
                name_bytes = self.number(at + 2, 2) if has_name else 0
                if has_name and not name_bytes:
                    return True
                at += 6 + 2 * has_name
                options = self.number(at - 2, 2)
                at += name_bytes + 4 * (options + (options % 2 if version == 1 else 0))
        return False
