"""Weighted moments that can be merged block by block.

Sums of powers about one pivot move to another by the binomial theorem, and then add.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlquad.support.checks import Array


@dataclass(frozen=True)
class Moments:
    """sums[k] = sum_i w_i (y_i - pivot)^k. A pivot among the data avoids cancellation."""

    pivot: Array
    sums: Array

    @classmethod
    def of(cls, y: Array, weights: Array | None = None, highest_power: int = 4) -> Self:
        """Moments over the first axis of y."""
        pivot = y[0 if weights is None else weights.argmax()].copy()
        offsets = y - pivot
        terms = offsets.copy() if weights is None else (offsets.T * weights).T
        sums = [np.full_like(pivot, len(y) if weights is None else weights.sum()), terms.sum(axis=0)]
        for _ in range(highest_power - 1):
            terms *= offsets
            sums.append(terms.sum(axis=0))
        return cls(pivot, np.array(sums))

    def about(self, pivot: Array) -> Array:
        gap = self.pivot - pivot
        return np.array(
            [
                sum(math.comb(k, i) * gap ** (k - i) * self.sums[i] for i in range(k + 1))
                for k in range(len(self.sums))
            ]
        )

    def plus(self, other: "Moments | None") -> "Moments":
        return self if other is None else Moments(other.pivot, other.sums + self.about(other.pivot))

    @property
    def mean(self) -> Array:
        return self.pivot + self.sums[1] / self.sums[0]

    def central(self, power: int) -> Array:
        return self.about(self.mean)[power] / self.sums[0]
