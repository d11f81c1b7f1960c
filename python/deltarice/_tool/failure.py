"""Errors as one line that names the place and the cause."""

import errno
import os
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

# How disks refuse locks. The last is the Linux kernel's own number, which Lustre lets through.
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, 524


class Failure(Exception):
    """An expected failure. `blame` adds the places that lead to its cause."""

    def __init__(self, cause: str, errno: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.errno = errno
        self.places: list[str] = []

    def __str__(self) -> str:
        return ": ".join([*self.places, self.cause])


class HDF5Failure(Failure):
    """HDF5 or the system has refused a call. With no `errno`, the file is likely to be damaged."""


class Damaged(Failure):
    """Some values cannot be read, which `--salvage` gets past."""


class Unfaithful(Failure):
    """The file holds something that no copy made through HDF5 can keep."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} cannot be copied faithfully")


class Differs(Failure):
    """A copy is not like its source."""

    def __str__(self) -> str:
        return f"{super().__str__()}, so it was discarded"


def require(same: object, what: str) -> None:
    if not same:
        raise Differs(f"the copy differs in its {what}")


def require_extra(extra: str, package: str, purpose: str) -> None:
    if not find_spec(package):
        raise Failure(f"{purpose} needs the package {package}: pip install 'deltarice[{extra}]'")


def printable(name: object) -> str:
    """A name on one line, with odd bytes and control characters escaped."""
    text = name.decode(errors="backslashreplace") if isinstance(name, bytes) else str(name)
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def one_line(message: object) -> str:
    return " ".join(str(message).removeprefix("deltarice: ").split()) or type(message).__name__


def _typed(error: Exception) -> Failure | None:
    """None for an error that shows a fault in this program."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__", "")
    text = one_line(error.args[0] if isinstance(error, KeyError) and error.args else error)
    # h5py raises errors of many kinds, depending on where in HDF5 a call failed.
    if not (module.startswith("h5py.") or isinstance(error, OSError)):
        is_expected = isinstance(error, ValueError | RuntimeError | MemoryError | OverflowError)
        return Failure(text) if is_expected else None
    # HDF5 gives a system error's number only within several lines of offsets and addresses.
    in_text = re.search(r"errno = (\d+),", text)
    number = getattr(error, "errno", None) or (int(in_text[1]) if in_text else None)
    if module == "h5py.h5f" and number in _NO_LOCKS:
        return Failure("this disk cannot lock files: set HDF5_USE_FILE_LOCKING=FALSE")
    kind = Failure if isinstance(error, MemoryError) else HDF5Failure
    return kind(os.strerror(number) if number else text, number)


@contextmanager
def blame(place: object = None) -> Iterator[None]:
    """Turns an expected error into a Failure, and puts `place` before its cause."""
    try:
        yield
    except Exception as error:
        # Closing a file after a failure often fails too, and must not hide the first cause.
        first: BaseException | None = error
        while first and not isinstance(first, Failure):
            first = first.__context__
        failure = error if isinstance(error, Failure) else _typed(error)
        if not failure:
            raise
        failure = first if isinstance(first, Failure) else failure
        failure.places[:0] = [] if place is None else [printable(place)]
        raise failure from None


@contextmanager
def caught(kind: type[Failure] = HDF5Failure) -> Iterator[list[Failure]]:
    """Ends the block at a failure of this kind, and puts that in the list."""
    failures: list[Failure] = []
    try:
        with blame():
            yield failures
    except kind as failure:
        failures.append(failure)
