"""Compiles the library's own kernels, and caches them on disk wherever that is possible."""

import contextlib
import functools
import hashlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from mlquad.compiler.cache import KernelCache
from mlquad.compiler.lane_math import WIDTH
from mlquad.support.checks import Array

# Kernels allocate nothing, so they can do without numba's reference counting and its atomic operations.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
HELPER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}

JIT_IS_DISABLED = bool(numba.config.DISABLE_JIT)

_PACKAGE = Path(__file__).parents[1]


def watched_sources() -> dict[Path, bytes]:
    """Every file that can hold compiled code: the compiler, and whatever imports it or a kernel, at any depth."""
    sources = {path: path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))}
    return {
        path: text
        for path, text in sources.items()
        if path.parent.name == "compiler"
        or b"mlquad.compiler" in text
        or re.search(rb"(kernel|row_density) import", text)
    }


_SHARED_CODE = hashlib.sha256(b"".join(watched_sources().values())).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Any:
    """A function for Python to call. It releases the interpreter lock, so threads run it in parallel."""
    if JIT_IS_DISABLED:
        return _refusing(function)
    # numba's cache watches only a kernel's own file, but a kernel also holds the code of its helpers.
    function.__qualname__ += f"_{_SHARED_CODE}"
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    with contextlib.suppress(RuntimeError, OSError):  # No folder for the cache is writable.
        dispatcher._cache = KernelCache(function)
    return dispatcher


def _refusing(function: Callable[..., Any]) -> Any:
    """Lanes exist only in compiled code. The refusal waits for a call, so that whatever needs no kernel still works."""

    @functools.wraps(function)
    def refuse(*arguments: Any, **keywords: Any) -> None:
        raise RuntimeError(
            "this computation needs mlquad's compiled kernels, but NUMBA_DISABLE_JIT turns numba's compiler off; "
            "unset it, or set it to 0"
        )

    return refuse


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call. It may take lanes, and so cannot be called from Python."""
    return numba.njit(function, **HELPER_OPTIONS)


def aligned(shape: int | tuple[int, ...]) -> Array:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    size = shape if isinstance(shape, int) else math.prod(shape)
    buffer = np.empty(size + 8)
    start = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[start : start + size].reshape(shape)


def in_blocks(array: Array) -> Array:
    """(..., k, m) as (..., blocks, k * WIDTH): k lanes a block, padded with the last node."""
    *leading, count, size = array.shape
    blocks = -(-size // WIDTH)
    if size % WIDTH:
        array = np.concatenate([array, np.repeat(array[..., -1:], -size % WIDTH, axis=-1)], axis=-1)
    result = aligned((*leading, blocks, count, WIDTH))
    result[...] = array.reshape(*leading, count, blocks, WIDTH).swapaxes(-2, -3)
    return result.reshape(*leading, blocks, count * WIDTH)
