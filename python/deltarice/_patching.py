"""Replaces attributes of h5py's classes and modules."""

import ctypes
import functools
import gc
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any


def set_attribute(owner: object, name: str, value: object) -> None:
    """`setattr`, which also works on a compiled class.

    A subclass would miss the objects that exist already, and could not be undone.
    """
    try:
        setattr(owner, name, value)
    except TypeError:
        (attributes,) = gc.get_referents(vars(owner))
        attributes[name] = value
        ctypes.pythonapi.PyType_Modified(ctypes.py_object(owner))


def run_before(owner: object, name: str, hook: Callable[..., None], lock: Any = None) -> None:
    """Makes each call of a function run `hook` first, with the same arguments."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def hooked(*arguments: Any, **keywords: Any) -> Any:
        with lock or nullcontext():
            hook(*arguments, **keywords)
            return original(*arguments, **keywords)

    set_attribute(owner, name, hooked)
