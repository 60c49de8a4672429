"""Small tools for ranges and ragged arrays, and NumPy's settings while we compute."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mlquad.support.checks import Array


@contextmanager
def numpy_settings() -> Iterator[None]:
    """For this thread while it evaluates: no floating-point warnings, as we raise better errors."""
    with np.errstate(all="ignore"):
        # With its default buffer NumPy copies broadcast rows shorter than 4,096, at twice the time.
        np.setbufsize(256)
        yield


def chunks(span: range, size: int) -> Iterator[range]:
    return (span[first : first + size] for first in range(0, len(span), size))


def as_slice(numbers: Array) -> Array | slice:
    """A slice in place of consecutive row numbers. It is far quicker, and gives a view."""
    is_run = (
        len(numbers) > 1 and numbers[-1] - numbers[0] == len(numbers) - 1 and (np.diff(numbers) == 1).all()
    )
    return slice(numbers[0], numbers[-1] + 1) if is_run else numbers


def rows_of(starts: Array, units: Array) -> Array:
    """The rows starts[u] to starts[u + 1] of each unit, one unit after another."""
    lengths = starts[units + 1] - starts[units]
    return np.repeat(starts[units] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def sums_by(codes: Array, rows: Array) -> Array:
    """The sum of the rows that share each code."""
    sums = np.empty((codes.max() + 1, rows.shape[1]))
    for k, column in enumerate(rows.T):
        sums[:, k] = np.bincount(codes, column)
    return sums
