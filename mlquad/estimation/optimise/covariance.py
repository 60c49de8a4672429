"""The parts of a covariance estimate: inverses that tell what is not identified, spreads and Jacobians."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlquad.support.arrays import sums_by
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
    sums = sums_by(clusters, weighted)
    return sums.T @ sums


def standard_errors(covariance: Array) -> Array:
    return np.sqrt(np.abs(np.diag(covariance)))


def complex_step_jacobian(function: Callable[[Array], Any], point: Array) -> Array:
    """The derivatives of an analytic function, exact to rounding, for the delta method."""
    return np.array([np.imag(function(point + 1e-30j * axis)) for axis in np.eye(len(point))]).T * 1e30
