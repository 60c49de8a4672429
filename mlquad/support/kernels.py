"""Compiles the library's own kernels, and caches them on disk wherever that is possible."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# numba's cache watches only a kernel's own file, but kernels also hold code from these.
_SHARED_CODE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("lane*.py")))
).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Any:
    """A function for Python to call. It releases the interpreter lock, so threads run it in parallel."""
    function.__qualname__ += f"_{_SHARED_CODE}"
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # Neither the package's folder nor the user's cache folder is writable.
        return numba.njit(function, nogil=True, **_OPTIONS)


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call. It may take lanes, and so cannot be called from Python."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
