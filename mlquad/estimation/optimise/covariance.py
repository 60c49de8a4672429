"""The parts of a covariance H^-1 S H^-1: inverses that tell what is not identified, and the scores' spread S."""

import numpy as np

from mlquad.support.arrays import sums_by
from mlquad.support.checks import Array

COVARIANCE_KINDS = ("hessian", "opg", "sandwich", "cluster")


def stable_inverse(matrix: Array, precision: float) -> tuple[Array, Array]:
    """The inverse on the directions of clearly positive curvature, and which parameters the others involve."""
    units = np.sqrt(np.abs(np.diag(matrix)))
    units[units == 0] = 1
    values, axes = np.linalg.eigh(matrix / np.outer(units, units))
    kept = values > 10 * precision
    inverse = (axes[:, kept] / values[kept]) @ axes[:, kept].T / np.outer(units, units)
    return inverse, (axes[:, ~kept] ** 2).sum(axis=1) > 1e-3


def inverse_on(matrix: Array, interior: Array, precision: float) -> tuple[Array, Array]:
    """The same, with the parameters that are not `interior` held where they are."""
    inverse = np.zeros_like(matrix)
    flat = np.zeros(len(matrix), dtype=bool)
    block = np.ix_(interior, interior)
    inverse[block], flat[interior] = stable_inverse(matrix[block], precision)
    return inverse, flat


def score_spread(
    scores: Array, weights: Array, clusters: Array | None, subjects: Array | None = None
) -> Array:
    """The covariance of the summed scores. A weight counts as repeats, which share a cluster.

    Without clusters, `subjects` may say which units belong together and are repeated together.
    """
    if clusters is not None:
        sums = sums_by(clusters, scores * weights[:, None])
        return sums.T @ sums
    if subjects is not None:
        scores = sums_by(subjects, scores)
        weights = np.bincount(subjects, weights) / np.bincount(subjects)
    return (scores * weights[:, None]).T @ scores


def standard_errors(covariance: Array) -> Array:
    return np.sqrt(np.abs(np.diag(covariance)))
