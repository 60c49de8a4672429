"""Nodes u = centre + factor x, with the weights that keep them a rule for the standard normal distribution.

If x has density q, each weight gains the factor N(u; 0, I) det(factor) / q(x).
"""

import math

import numpy as np

from mlquad.compiler.kernels import aligned, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes
from mlquad.support.checks import Array


def _log_volume(factor: Array) -> Array:
    return np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)


def place_normal(centre: Array, factor: Array, standard: Array) -> tuple[Array, Array]:
    """For standard normal nodes x (n or 1, dim, m): the points, and the logs (n, m) of their weights' factors."""
    points = centre[..., None] + factor @ standard
    log_ratios = ((standard**2).sum(axis=1) - (points**2).sum(axis=1)) / 2
    return points, log_ratios + _log_volume(factor)[:, None]


def logistic_scale(dim: int) -> float:
    # Logistic tails outlast any posterior's, so the weights are bounded. A scale of 0.55 would match the
    # variance; a wider one suits skewed posteriors, but wastes more nodes in more dimensions.
    return 0.6 + 0.5 / dim


def _widened(factor: Array) -> Array:
    return np.ascontiguousarray(logistic_scale(factor.shape[-1]) * factor)


def log_logistic_density(centre: Array, factor: Array, points: Array) -> Array:
    """(n, m): the density from which `place_logistic` draws, at points (n, dim, m)."""
    widened = _widened(factor)
    sizes = np.abs(np.linalg.inv(widened) @ (points - centre[..., None]))
    return -(sizes + 2 * np.log1p(np.exp(-sizes))).sum(axis=1) - _log_volume(widened)[:, None]


def place_logistic(centre: Array, factor: Array, cube: Array) -> tuple[Array, Array]:
    """For x = scale logit(cube), with equally weighted points (n, dim, m): the points, and their log weights."""
    count, dim, size = cube.shape
    widened = _widened(factor)
    constant = _log_volume(widened) - math.log(size) - dim * math.log(2 * math.pi) / 2
    points = aligned(cube.shape)
    log_weights = aligned((count, size))
    _place_logistic(
        cube, np.array(centre, order="C"), widened, constant, aligned(dim * WIDTH), points, log_weights
    )
    return points, log_weights


@kernel
def _place_logistic(
    cube: Array,
    centre: Array,
    factor: Array,
    constant: Array,
    scratch: Array,
    points: Array,
    log_weights: Array,
) -> None:
    uniform = as_lanes(cube)
    logistic = as_lanes(scratch)
    placed = as_lanes(points)
    weights = as_lanes(log_weights)
    for i in range(len(cube)):
        for block in range(weights.shape[1]):
            log_weight = constant[i]
            density = 1.0
            for k in range(len(logistic)):
                u = uniform[i, k, block]
                logistic[k] = np.log(u / (1 - u))
                density *= u * (1 - u)
                if k % 16 == 15:  # Sixteen factors cannot underflow.
                    log_weight = log_weight - np.log(density)
                    density = 1.0
                point = centre[i, k]
                for j in range(k + 1):
                    point += factor[i, k, j] * logistic[j]
                placed[i, k, block] = point
                log_weight -= 0.5 * point * point
            weights[i, block] = log_weight - np.log(density)
