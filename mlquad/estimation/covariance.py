"""Inverses that tell which parameters are not identified, and the spread of scores."""

import numpy as np

from mlquad.support.checks import Array

KINDS = ("hessian", "opg", "sandwich", "cluster")


def stable_inverse(matrix: Array, precision: float) -> tuple[Array, Array]:
    """The inverse on the directions of clearly positive curvature, and which parameters the others involve."""
    units = np.sqrt(np.abs(np.diag(matrix)))
    units[units == 0] = 1
    values, axes = np.linalg.eigh(matrix / np.outer(units, units))
    kept = values > 10 * precision
    inverse = (axes[:, kept] / values[kept]) @ axes[:, kept].T / np.outer(units, units)
    return inverse, (axes[:, ~kept] ** 2).sum(axis=1) > 1e-3


def inverse_on(matrix: Array, free: Array, precision: float) -> tuple[Array, Array]:
    """The same, with parameters that are not `free` held fixed."""
    inverse, flat = np.zeros_like(matrix), np.zeros(len(matrix), dtype=bool)
    inverse[np.ix_(free, free)], flat[free] = stable_inverse(matrix[np.ix_(free, free)], precision)
    return inverse, flat


def spread(scores: Array, weights: Array, clusters: Array | None) -> Array:
    """The covariance of the summed scores. A weight counts as repeats, which share a cluster."""
    weighted = scores * weights[:, None]
    if clusters is None:
        return weighted.T @ scores
    sums = np.stack([np.bincount(clusters, column) for column in weighted.T], axis=1)
    return sums.T @ sums
