"""Arithmetic that works alike from 1e-300 to 1e300, where plain squares would underflow or overflow."""

import numpy as np
from numpy.typing import ArrayLike

from mlquad.support.checks import Array

TINY = float(np.finfo(float).tiny)


def binary_unit(sizes: ArrayLike) -> Array:
    """A power of two near each size. Dividing by it is exact, so no result depends on the unit."""
    return np.ldexp(0.5, np.frexp(np.maximum(sizes, TINY))[1])


def norm(terms: ArrayLike, power: int = 2, axis: int = 0) -> Array:
    """(sum |term|^power)^(1 / power)."""
    sizes = np.abs(terms)
    unit = binary_unit(sizes.max(axis=axis, keepdims=True))
    return ((sizes / unit) ** power).sum(axis=axis) ** (1 / power) * unit.squeeze(axis)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """Of two sizes. It is 0 for 0 / 0, and may be infinite."""
    with np.errstate(all="ignore"):
        return np.where(np.equal(numerator, 0), 0.0, np.divide(numerator, denominator))
