"""Observed rows as a rule."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mlquad.rules.base import Quadrature, Rule
from mlquad.support import checks
from mlquad.support.checks import Array, Frozen
from mlquad.support.streams import Stream, resolve_seed


class Sample(Frozen, Rule):
    """The rows of `data` (n, dim): the integral is their mean, weighted by `weights` (n,) if given.

    Level l is a random subset of 2**l rows, with the weights rescaled to sum to 1. The last level
    holds every row and stands in for all finer ones.

    >>> mq.integrate(lambda x: x[:, 0], mq.Sample([1.0, 2.0, 6.0], seed=0), level=2).value
    3.0
    """

    nested = True
    random = True
    _exhaustive = True
    _stream: Stream
    max_level: int

    def __init__(self, data: ArrayLike, weights: ArrayLike | None = None, seed: int | None = None) -> None:
        self._rows = as_rows(data)
        self._weights = as_row_weights(weights, len(self._rows))
        self.dim = self._rows.shape[1]
        self.max_level = max((len(self._rows) - 1).bit_length(), 1)
        self.seed = resolve_seed(seed)
        self._stream = Stream(self.seed).child("Sample")
        self._freeze()

    @cached_property
    def _order(self) -> Array:
        shuffled = self._stream.generator().permutation(len(self._rows))
        # Rows of weight zero go last, so that every subset has weight.
        return shuffled[np.argsort(self._weights[shuffled] == 0, kind="stable")]

    def at(self, level: int) -> Quadrature:
        chosen = self._order[: self._size(self._checked_level(level))]
        weights = self._weights[chosen]
        return Quadrature._trusted(self._rows[chosen], weights / weights.sum())

    def _size(self, level: int) -> int:
        return min(1 << min(level, self.max_level), len(self._rows))

    def __repr__(self) -> str:
        return f"Sample({len(self._rows):,} rows)"


def as_rows(data: ArrayLike) -> Array:
    rows = checks.finite_array("data", data)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(f"data must have shape (n, dim) with at least one row, got {rows.shape}")
    return rows


def as_row_weights(weights: ArrayLike | None, count: int) -> Array:
    if weights is None:
        return np.ones(count)
    masses = checks.finite_array("weights", weights)
    if masses.shape != (count,):
        raise ValueError(f"weights must have shape ({count},), one per row; got {masses.shape}")
    if (masses < 0).any():
        raise ValueError(f"weights must not be negative, but row {masses.argmin()} has {masses.min()}")
    if not masses.any():
        raise ValueError("weights are all zero; at least one must be positive")
    return masses
