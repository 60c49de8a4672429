"""Signed sums of terms known by their logs: sum_k s_k exp(l_k) = exp(shift) sum_k s_k exp(l_k - shift).

With the largest l_k as the shift, nothing overflows and the largest term never underflows.
"""

from typing import NamedTuple

import numpy as np

from mlquad.support.checks import Array

# A finite shift for sums of nothing but exp(-inf), so that subtracting it gives no NaN.
_NO_SHIFT = -1e300


class ScaledSum(NamedTuple):
    """total * exp(shift). `shift` is None outside log space."""

    total: Array
    shift: Array | None = None

    def plus(self, other: "ScaledSum") -> "ScaledSum":
        if self.shift is None or other.shift is None:
            return ScaledSum(self.total + other.total)
        shift = np.maximum(self.shift, other.shift)
        total = self.total * np.exp(self.shift - shift) + other.total * np.exp(other.shift - shift)
        return ScaledSum(total, shift)

    def result(self) -> Array:
        """The sums, or in log space their logs: NaN where a sum is negative."""
        return self.total if self.shift is None else np.log(self.total) + self.shift


def _scaled_terms(logs: Array, factors: Array | None, starts: Array) -> tuple[Array, Array]:
    """Each term over exp(shift), and the shift of each segment of the last axis."""
    if len(starts) == 1:
        shifts = by_term = np.maximum(logs.max(axis=-1, keepdims=True), _NO_SHIFT)
    else:
        shifts = np.maximum(np.maximum.reduceat(logs, starts, axis=-1), _NO_SHIFT)
        by_term = np.repeat(shifts, np.diff(starts, append=logs.shape[-1]), axis=-1)
    terms = np.exp(logs - by_term)
    return terms if factors is None else terms * factors, shifts


def segment_sums(logs: Array, factors: Array | None, starts: Array) -> ScaledSum:
    """The sums of factors * exp(logs) over the segments of the last axis that begin at `starts`."""
    terms, shifts = _scaled_terms(logs, factors, starts)
    return ScaledSum(np.add.reduceat(terms, starts, axis=-1), shifts)


def log_sum(logs: Array, factors: Array | None = None) -> ScaledSum:
    """The sum of factors * exp(logs) over the last axis. The factors may be negative."""
    terms, shifts = _scaled_terms(logs, factors, np.zeros(1))
    return ScaledSum(terms.sum(axis=-1), shifts[..., 0])


def log_sum_and_shares(logs: Array, factors: Array | None = None) -> tuple[Array, Array]:
    """The log of that sum, and each term's share of it."""
    terms, shifts = _scaled_terms(logs, factors, np.zeros(1))
    total = terms.sum(axis=-1, keepdims=True)
    return ScaledSum(total, shifts).result()[..., 0], terms / total
