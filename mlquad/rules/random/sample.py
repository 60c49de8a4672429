"""Observed rows as a rule, whose levels are growing subsets of one random permutation."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Exhaustive, ObservedRows
from mlquad.rules.quadrature import Quadrature
from mlquad.support.checks import Array, as_row_weights, as_rows
from mlquad.support.streams import Stream, resolve_seed


class Sample(Hierarchy):
    """The rows of `data` (n, dim): the integral is their mean, weighted by `weights` (n,) if given.

    Level l is a random subset of 2**l rows, with the weights rescaled to sum to 1. The last level
    holds every row and stands in for all finer ones.

    >>> mq.integrate(lambda x: x[:, 0], mq.Sample([1.0, 2.0, 6.0], seed=0), level=2).value
    3.0
    """

    nested = True
    random = True
    protocols = frozenset({Exhaustive, ObservedRows})
    stream: Stream
    max_level: int

    def __init__(self, data: ArrayLike, weights: ArrayLike | None = None, seed: int | None = None) -> None:
        self.rows = as_rows(data)
        self.row_weights = as_row_weights(weights, len(self.rows))
        self.dim = self.rows.shape[1]
        self.max_level = max((len(self.rows) - 1).bit_length(), 1)
        self.seed = resolve_seed(seed)
        self.stream = Stream(self.seed).child("Sample")
        self._freeze()

    @cached_property
    def _permutation(self) -> Array:
        shuffled = self.stream.generator().permutation(len(self.rows))
        # Rows of weight zero go last, so that every subset has weight.
        return shuffled[np.argsort(self.row_weights[shuffled] == 0, kind="stable")]

    def at(self, level: int) -> Quadrature:
        chosen = self._permutation[: self.size(self.checked_level(level))]
        weights = self.row_weights[chosen]
        return Quadrature.trusted(self.rows[chosen], weights / weights.sum())

    def size(self, level: int) -> int:
        return min(1 << min(level, self.max_level), len(self.rows))

    def __repr__(self) -> str:
        return f"Sample({len(self.rows):,} rows)"
