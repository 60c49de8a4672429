"""Weighted moments that can be merged block by block.

Sums of powers about one pivot move to another by the binomial theorem, and then add.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlquad.support.checks import Array
from mlquad.support.scaling import binary_unit


@dataclass(frozen=True)
class Moments:
    """sums[k] = sum_i w_i ((y_i - pivot) / unit)^k.

    A pivot among the data avoids cancellation, and a unit near their spread keeps the powers in range.
    """

    pivot: Array
    unit: Array
    sums: Array
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, y: Array, weights: Array | None = None, highest_power: int = 4) -> Self:
        """Moments over the first axis of y."""
        pivot = y[0 if weights is None else weights.argmax()].copy()
        offsets = y - pivot
        lowest = y.min(axis=0)
        highest = y.max(axis=0)
        unit = binary_unit(np.maximum(highest - pivot, pivot - lowest))
        offsets /= unit
        terms = offsets.copy() if weights is None else (offsets.T * weights).T
        sums = [np.full_like(pivot, len(y) if weights is None else weights.sum()), terms.sum(axis=0)]
        for _ in range(highest_power - 1):
            terms *= offsets
            sums.append(terms.sum(axis=0))
        return cls(pivot, unit, np.array(sums), lowest, highest)

    def _moved(self, gap: Array, shrink: Array | float = 1.0) -> Array:
        """The sums of (shrink * offset + gap)^k."""
        sums = [each * shrink**k for k, each in enumerate(self.sums)]
        return np.array(
            [sum(math.comb(k, i) * gap ** (k - i) * sums[i] for i in range(k + 1)) for k in range(len(sums))]
        )

    def plus(self, other: "Moments | None") -> "Moments":
        if other is None:
            return self
        gap = self.pivot - other.pivot
        unit = np.maximum(np.maximum(self.unit, other.unit), binary_unit(np.abs(gap)))
        sums = other._moved(np.zeros_like(gap), other.unit / unit) + self._moved(gap / unit, self.unit / unit)
        ends = np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest)
        return Moments(other.pivot, unit, sums, *ends)

    @property
    def mean(self) -> Array:
        return self.pivot + self.unit * (self.sums[1] / self.sums[0])

    def _central(self, power: int) -> Array:
        return self._moved(-self.sums[1] / self.sums[0])[power] / self.sums[0]

    @property
    def variance(self) -> Array:
        """For display: it can overflow, and signed weights can make it negative."""
        with np.errstate(over="ignore"):
            return self._central(2) * self.unit * self.unit

    @property
    def deviation(self) -> Array:
        return np.sqrt(np.abs(self._central(2))) * self.unit

    @property
    def skewness(self) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._central(3) / self._central(2) ** 1.5, posinf=0, neginf=0)

    @property
    def kurtosis(self) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._central(4) / self._central(2) ** 2, nan=3, posinf=3)
