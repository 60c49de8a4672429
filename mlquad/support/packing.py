"""Pickles for other processes. An array of equal steps, such as unit numbers or weights of 1, goes as its rule."""

import io
from typing import Any

import cloudpickle
import numpy as np

from mlquad.support.checks import Array

_FEWEST_ENTRIES = 64


def _progression(first: int, step: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return (first + step * np.arange(np.prod(shape), dtype=np.int64)).view(dtype).reshape(shape)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is not np.ndarray:
            return super().reducer_override(value)
        if value.size < _FEWEST_ENTRIES or value.dtype not in (np.int64, np.float64):
            return NotImplemented
        if not value.flags.c_contiguous:
            return NotImplemented
        # Bits are compared, so that every float comes back exactly.
        bits = value.reshape(-1).view(np.int64)
        steps = np.diff(bits[:3])
        if steps[0] != steps[1] or (np.diff(bits) != steps[0]).any():
            return NotImplemented
        return _progression, (int(bits[0]), int(steps[0]), value.shape, value.dtype)


def pack(value: Any) -> bytes:
    """`pickle.loads` reads the result."""
    file = io.BytesIO()
    _Packer(file, protocol=5).dump(value)
    return file.getvalue()
