"""Argument checks, immutability, and the library's one warning."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]


class AccuracyWarning(UserWarning):
    """A tolerance was missed, or a reported error cannot be trusted."""


class Frozen:
    """Refuses attribute assignment once `_freeze` has been called."""

    def _freeze(self) -> None:
        self.__dict__["_frozen"] = True

    def __setattr__(self, name: str, value: object) -> None:
        if "_frozen" in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one to change {name!r}")
        super().__setattr__(name, value)


def warn(message: str) -> None:
    """Issue an AccuracyWarning that points at the caller's line, however deep it arose."""
    frame: Any = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "mlquad":
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, AccuracyWarning, stacklevel=depth)


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def at_most(what: str, size: int, limit: int, remedy: str = "") -> int:
    """Refuses a size that would exhaust memory or patience. docs/limits.md lists the limits."""
    if size > limit:
        raise ValueError(f"{what} is {count_text(size)}, but the limit is {limit:,}. {remedy}".rstrip())
    return size


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        wanted = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be {wanted} and finite, got {value}")
    return number


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {type(value).__name__}")


def finite_array(name: str, value: Any) -> Array:
    """A read-only float copy of `value`; names the first entry that is not finite."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex values")
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers only ({error})") from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        place = f"row {where[0]}, column {where[1]}" if array.ndim == 2 else f"position {where[-1]}"
        raise ValueError(f"{name} holds {np.atleast_1d(array)[tuple(where)]} at {place}; it must be finite")
    return read_only(array)


def vector(name: str, value: Any, length: int) -> Array:
    """A finite vector of the given length; a scalar is repeated."""
    array = finite_array(name, value)
    if array.shape not in ((), (length,)):
        raise ValueError(f"{name} must be a number or have shape ({length},), got shape {array.shape}")
    return read_only(np.broadcast_to(array, (length,)).copy())


def cholesky(name: str, matrix: Array) -> Array:
    """The lower Cholesky factor of a covariance matrix, or of a stack of them."""
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    if (np.abs(matrix - matrix.mT) > 1e-10 * scale[..., None] * scale[..., None, :]).any():
        raise ValueError(f"{name} must be symmetric and positive definite, but it is not symmetric")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        smallest = np.linalg.eigvalsh(matrix).min()
        raise ValueError(
            f"{name} is not positive definite: its smallest eigenvalue is {smallest:.3g}"
        ) from None


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def count_text(count: float) -> str:
    """A count for a message, also when it is too large for a float."""
    if count < 1e15:
        return f"{round(count):,}"
    exponent = math.floor(math.log10(count))
    return f"{10 ** (math.log10(count) - exponent):.1f}e+{exponent}"


def as_rows(data: Any) -> Array:
    rows = finite_array("data", data)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(f"data must have shape (n, dim) with at least one row, got {rows.shape}")
    return rows


def as_row_weights(weights: ArrayLike | None, count: int) -> Array:
    if weights is None:
        return np.ones(count)
    masses = finite_array("weights", weights)
    if masses.shape != (count,):
        raise ValueError(f"weights must have shape ({count},), one per row; got {masses.shape}")
    if (masses < 0).any():
        raise ValueError(f"weights must not be negative, but row {masses.argmin()} has {masses.min()}")
    if not masses.any():
        raise ValueError("weights are all zero; at least one must be positive")
    return masses


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)
