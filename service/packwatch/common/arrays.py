"""The arrays that pass between the stages."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Record = Any
"""A NumPy record. Kernels read its fields as attributes, at offsets fixed when they are compiled."""
Saved = dict[str, NDArray[Any]]
"""What a stage puts in a checkpoint: physical quantities, each named with its unit."""

_CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    array = aligned_empty(shape, dtype)
    array.view(np.uint8).fill(0)
    return array


class _ByAttribute:
    def __init__(self, record: np.void) -> None:
        vars(self)["_record"] = record

    def __getattr__(self, name: str) -> Any:
        value = self._record[name]
        return _ByAttribute(value) if isinstance(value, np.void) else value

    def __setattr__(self, name: str, value: Any) -> None:
        self._record[name] = value

    __getitem__, __setitem__ = __getattr__, __setattr__


def by_attribute(record: np.void) -> Record:
    """A record as kernels see it, so that their helpers can be called from Python.

    `np.record` will not do: its own methods hide fields such as `mean`.
    """
    return _ByAttribute(record)
