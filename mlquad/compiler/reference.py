"""The user's function as Python runs it, which is what every compiled form has to match."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mlquad.compiler.tracing.trace import Argument
from mlquad.support.checks import Array
from mlquad.support.named import named

# Sums may be reordered and fused, which matters where the function's terms cancel.
_RELATIVE_GAP = 1e-6
_GAP_FOR_LARGEST = 1e-9


class Reference:
    def __init__(self, function: Callable[..., Any], name: str, arguments: Sequence[Argument]) -> None:
        self._function = function
        self.name = name
        self._arguments = arguments

    def at(self, *point: Array) -> Array:
        """It gets copies, which it may change."""
        given = [named(np.array(each), own.names) for each, own in zip(point, self._arguments, strict=True)]
        try:
            with np.errstate(all="ignore"):
                returned = self._function(*given)
        except IndexError as error:
            sizes = ", ".join(f"{each.name} has {each.size}" for each in self._arguments)
            raise ValueError(
                f"{self.name} indexes out of bounds, or with something that is no whole number ({error}). It gets one "
                f"point, as 1-D arrays: {sizes} entries"
            ) from error
        values = np.asarray(returned)
        if values.dtype.kind not in "fiub":
            raise TypeError(
                f"cannot compile {self.name}: it must return real numbers, got {type(returned).__name__}"
            )
        if values.ndim > 1:
            raise ValueError(
                f"{self.name} returned shape {values.shape}, but expected a real number or k of them"
            )
        return values.astype(float)

    def at_each(self, points: Sequence[Sequence[Array]]) -> Array:
        """(points, ...). Where Python's own arithmetic raises, as math.exp can, it is NaN."""
        results: list[Array | None] = []
        for point in points:
            try:
                results.append(self.at(*point))
            except (ArithmeticError, ValueError) as error:
                is_last_chance = point is points[-1] and all(each is None for each in results)
                if is_last_chance or not (isinstance(error, ArithmeticError) or "math domain" in str(error)):
                    raise
                results.append(None)
        shapes = {each.shape for each in results if each is not None}
        if len(shapes) > 1:
            raise ValueError(
                f"{self.name} must return as many components at every point, got shapes {shapes}"
            )
        (shape,) = shapes
        return np.array([np.full(shape, np.nan) if each is None else each for each in results])


def first_disagreement(expected: Array, found: Array) -> int | None:
    """The first point at which compiled code is not Python's number. Where Python has NaN, anything goes."""
    largest = np.abs(np.where(np.isfinite(expected), expected, 0)).max(axis=0)
    with np.errstate(invalid="ignore"):
        is_close = (
            np.abs(found - expected) <= _RELATIVE_GAP * np.abs(expected) + _GAP_FOR_LARGEST * largest + 1e-14
        )
    agrees = (is_close & np.isfinite(expected)) | (found == expected) | np.isnan(expected)
    wrong = np.flatnonzero(~agrees.reshape(len(expected), -1).all(axis=1))
    return int(wrong[0]) if len(wrong) else None
