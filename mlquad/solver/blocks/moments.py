"""Weighted moments that can be merged block by block.

Sums of powers about one pivot move to another by the binomial theorem, and then add.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from mlquad.support.checks import Array
from mlquad.support.scaling import binary_unit


@cache
def _binomials(count: int) -> Array:
    """Entry (k, i, j) is the coefficient of x^i y^j in (x + y)^k."""
    table = np.zeros((count, count, count))
    for k in range(count):
        for i in range(k + 1):
            table[k, i, k - i] = math.comb(k, i)
    return table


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
        """Moments over the first axis of y, up to the power 2 or 4."""
        pivot = y[0 if weights is None else weights.argmax()].copy()
        offsets = y - pivot
        lowest = y.min(axis=0)
        highest = y.max(axis=0)
        unit = binary_unit(np.maximum(highest - pivot, pivot - lowest))
        offsets /= unit
        terms = offsets if weights is None else (offsets.T * weights).T
        sums = [np.full_like(pivot, len(y) if weights is None else weights.sum()), terms.sum(axis=0)]
        sums.append(np.einsum("n...,n...->...", terms, offsets))
        if highest_power > 2:
            squares = offsets * offsets
            sums.append(np.einsum("n...,n...->...", terms, squares))
            sums.append(np.einsum("n...,n...->...", squares if weights is None else terms * offsets, squares))
        return cls(pivot, unit, np.array(sums), lowest, highest)

    def _moved(self, gap: Array, shrink: Array | float = 1.0) -> Array:
        """The sums of (shrink * offset + gap)^k."""
        orders = np.arange(len(self.sums)).reshape(-1, *[1] * np.ndim(gap))
        return np.einsum(
            "kij,i...,j...->k...", _binomials(len(orders)), self.sums * shrink**orders, gap**orders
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

    @cached_property
    def _central(self) -> Array:
        return self._moved(-self.sums[1] / self.sums[0]) / self.sums[0]

    @property
    def variance(self) -> Array:
        """For display: it can overflow, and signed weights can make it negative."""
        with np.errstate(over="ignore"):
            return self._central[2] * self.unit * self.unit

    @cached_property
    def deviation(self) -> Array:
        return np.sqrt(np.abs(self._central[2])) * self.unit

    @property
    def skewness(self) -> Array:
        return self._standardised(3, 0)

    @cached_property
    def kurtosis(self) -> Array:
        return self._standardised(4, 3)

    def _standardised(self, power: int, if_constant: float) -> Array:
        with np.errstate(all="ignore"):
            moment = self._central[power] / self._central[2] ** (power / 2)
        return np.where(np.isfinite(moment), moment, if_constant)
