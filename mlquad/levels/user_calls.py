"""Calls the user's functions on blocks that fit the cache, and checks the shape and type of what comes back."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mlquad.compiler.compiled import is_compiled
from mlquad.support.checks import Array

# The most points in one call of phi. Smaller blocks leave threads waiting for the interpreter.
BLOCK = 2**18
# What NumPy says when an array meets code for numbers.
_NEEDS_SCALARS = re.compile("converted to Python scalars|truth value of an array")


def block_size(phi: Callable[..., Any], outer_dim: int, inner_dim: int) -> int:
    """Points in a call of phi, such that its likely temporaries, (n, m, width), stay in the cache."""
    width = 1 if is_compiled(phi) else max(inner_dim, outer_dim // inner_dim)
    if width <= 2:
        return BLOCK
    halvings = min(width.bit_length() - 1, 7)
    return max(BLOCK >> halvings, 1)


def broadcast_values(name: str, phi: Callable[..., Any], u: Array, z: Array, most_axes: int) -> Array:
    """phi(u, z) as (n, m, ...), with up to `most_axes` component axes, for u (1 or n, m, dim) and z (n, dim)."""
    n = len(z)
    m = u.shape[1]
    raw = _real(name, _called(name, phi, u, z[:, None, :]))
    padded_shape = (1,) * max(2 - raw.ndim, 0) + raw.shape
    rows, columns = padded_shape[:2]
    fits = raw.ndim <= 2 + most_axes and rows in (1, n) and columns in (1, m) and raw.size > 0
    if raw.shape == (n,) == (m,) and n > 1:
        # One value per outer node would pass for one per inner node; a second shape tells them apart.
        fits = np.shape(phi(u[:1], z[:1, None, :])) == (m,)
    if not fits:
        raise ValueError(
            f"{name} returned shape {raw.shape}, but expected something that broadcasts to ({n}, {m}), or "
            f"({n}, {m}, k) for k components. It was called with u of shape {u.shape} and z of shape "
            f"{(n, 1, z.shape[1])}; pick coordinates with u[..., 0] and z[..., 0]."
        )
    return raw if raw.shape[:2] == (n, m) else np.broadcast_to(raw, (n, m, *raw.shape[2:]))


def values_by_row(name: str, call: Callable[[slice], Any], n: int, arguments: str) -> Array:
    """What `call` gives for all n rows, as (n,) or (n, p)."""
    result = _real(name, _called(name, call, slice(None)))
    fits = result.ndim in (1, 2) and len(result) == n and result.size > 0
    if fits and result.shape == (n, n) and n > 1:
        # Shapes (n, 1) and (n,) broadcast to (n, n) by accident; true components do not follow n.
        fits = np.shape(call(slice(1))) == (1, n)
    if not fits:
        raise ValueError(
            f"{name} returned shape {result.shape}, but expected ({n},), or ({n}, p) for p components. "
            f"It was called with shapes {arguments}; pick a coordinate with [:, 0]."
        )
    return result


def _called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (TypeError, ValueError) as error:
        if not _NEEDS_SCALARS.search(str(error)):
            raise
        raise type(error)(
            f"{name} seems to be written for one point, but it gets many at once ({error}). Use NumPy's functions "
            "rather than math's, np.where rather than if, and np.maximum rather than max; pick a coordinate with "
            "[..., 0]. Or keep an integrand as it is, and mark it @mq.compiled."
        ) from error


def _real(name: str, returned: Any) -> Array:
    array = np.asarray(returned)
    if array.dtype.kind not in "fiub":
        got = "None" if returned is None else f"dtype {array.dtype}"
        raise TypeError(f"{name} must return real numbers, got {got}")
    return array.astype(float, copy=False)
