"""From the compiled loop's sums to each unit's posterior means, in one kernel that releases the interpreter lock.

The maps from the loop's terms to derivatives are mostly zeros, so they are applied entry by entry.
"""

from typing import NamedTuple

import numpy as np

from mlquad.compiler.kernels import helper, kernel
from mlquad.estimation.integrands.index_kernel import LoopOutput
from mlquad.support.checks import Array


class NonZeros(NamedTuple):
    """Those of an array that are not zero."""

    places: Array  # (count, axes), unsigned so that the kernel need not check for negative ones
    values: Array

    @classmethod
    def of(cls, array: Array) -> "NonZeros":
        places = np.nonzero(array)
        return cls(np.stack(places, axis=1).astype(np.uint32), array[places])


class UnitMeans(NamedTuple):
    """For T terms and Q derivatives. The matrices have no units if only scores are wanted."""

    masses: Array  # (n,)
    shares: Array  # (n, groups)
    scores: Array  # (n, groups, Q)
    mean: Array  # (n, T)
    covariance: Array  # (n, T, T)
    score_covariance: Array  # (n, Q, Q)
    hessian: Array  # (n, Q, Q)


def unit_means(out: LoopOutput, to_scores: Array, bends: Array, wants_curvature: bool) -> UnitMeans:
    """`to_scores` and `bends` are those of `Mixing.derivative_maps`."""
    units, groups = out.first.shape[:2]
    size, terms = to_scores.shape
    kept = units if wants_curvature else 0
    means = UnitMeans(
        masses=np.empty(units),
        shares=np.empty((units, groups)),
        scores=np.zeros((units, groups, size)),
        mean=np.zeros((units, terms)),
        covariance=np.empty((kept, terms, terms)),
        score_covariance=np.zeros((kept, size, size)),
        hessian=np.zeros((kept, size, size)),
    )
    _fill(out, NonZeros.of(to_scores), NonZeros.of(bends), np.empty((size, terms)), means)
    return means


@helper
def _add_sandwich(matrix: Array, factor: float, bread: NonZeros, half: Array, result: Array) -> None:
    """Adds factor B matrix B', for as many of B's columns as the matrix has."""
    size = len(matrix)
    for row in range(len(half)):
        for k in range(size):
            half[row, k] = 0.0
    for e in range(len(bread.values)):
        row, column = bread.places[e, 0], bread.places[e, 1]
        value = factor * bread.values[e]
        for k in range(size if column < size else 0):
            half[row, k] += value * matrix[column, k]
    for e in range(len(bread.values)):
        row, column = bread.places[e, 0], bread.places[e, 1]
        value = bread.values[e]
        for k in range(len(half) if column < size else 0):
            result[row, k] += value * half[k, column]


@kernel
def _fill(out: LoopOutput, to_scores: NonZeros, bends: NonZeros, half: Array, means: UnitMeans) -> None:
    units, groups, terms = means.scores.shape[0], means.scores.shape[1], means.mean.shape[1]
    for i in range(units):
        mass = 0.0
        for group in range(groups):
            mass += out.first[i, group, terms]
        means.masses[i] = mass
        mean = means.mean[i]
        for group in range(groups):
            first = out.first[i, group]
            means.shares[i, group] = first[terms] / mass
            for b in range(terms):
                mean[b] += first[b] / mass
            for e in range(len(to_scores.values)):
                row, column = to_scores.places[e, 0], to_scores.places[e, 1]
                means.scores[i, group, row] += to_scores.values[e] * (first[column] / mass)
        if i >= len(means.hessian):
            continue
        inverse = 1 / mass
        for b in range(terms):
            for c in range(terms):
                means.covariance[i, b, c] = out.second[i, b, c] * inverse - mean[b] * mean[c]
        _add_sandwich(means.covariance[i], 1.0, to_scores, half, means.score_covariance[i])
        _add_sandwich(out.curvature[i], inverse, to_scores, half, means.hessian[i])
        for e in range(len(bends.values)):
            pair, row, column = bends.places[e, 0], bends.places[e, 1], bends.places[e, 2]
            means.hessian[i, row, column] += bends.values[e] * mean[pair]
