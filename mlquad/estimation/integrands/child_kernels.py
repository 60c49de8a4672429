"""The compiled steps between a child's nodes and its likelihood. Its inner nodes lie in lanes."""

import math
from typing import Any

import numpy as np

from mlquad.compiler.kernels import helper, kernel
from mlquad.compiler.lanes import as_lanes, largest, total, where_positive
from mlquad.support.checks import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@helper
def _log_logistic(values: Any) -> Any:
    """The log density of independent standard logistic variables."""
    log_density = 0.0
    product = 1.0
    for k in range(len(values)):
        size = abs(values[k])
        log_density = log_density - size
        product *= 1 + np.exp(-size)
    return log_density - 2 * np.log(product)


@helper
def _mixed_density(
    is_wide: Any, scale: float, centre: Array, factor: Array, log_volume: float, x: Any, v: Any, other: Any
) -> Any:
    """Moves the wide lanes of v to scale x, and gives the log density of the equal mixture of both kinds."""
    dim = len(x)
    for k in range(dim):
        v[k] = where_positive(is_wide, scale * x[k], v[k])
        left = v[k] - centre[k]
        for j in range(k):
            left -= factor[k, j] * other[j]
        other[k] = left * (1 / factor[k, k])
        x[k] = v[k] * (1 / scale)
    near = _log_logistic(other) - log_volume
    wide = _log_logistic(x) - dim * math.log(scale)
    return max(near, wide) + np.log(0.5 + 0.5 * np.exp(-abs(near - wide)))


@kernel
def place_children(
    cube: Array,
    outer: Array,
    centres: Array,
    factors: Array,
    scale: float,
    is_wide: Array,
    scratch: Array,
    points: Array,
    log_weights: Array,
) -> None:
    """Logistic nodes around `centres` (children, outer nodes, dim), from a cube (children, outer nodes, dim, size).

    `points` get u and then v. The nodes that `is_wide` marks lie around zero instead. It may be empty.
    """
    uniform = as_lanes(cube)
    wide = as_lanes(is_wide)
    work = as_lanes(scratch)
    placed = as_lanes(points)
    weights = as_lanes(log_weights)
    x = work[0]
    v = work[1]
    dim = cube.shape[2]
    blocks = uniform.shape[3]
    constant = -math.log(cube.shape[3]) - dim * _LOG_ROOT_TWO_PI
    for child in range(len(cube)):
        factor = factors[child]
        log_volume = 0.0
        for k in range(dim):
            log_volume += math.log(factor[k, k])
        for node in range(cube.shape[1]):
            centre = centres[child, node]
            for block in range(blocks):
                place = node * blocks + block
                log_density = -log_volume
                density = 1.0
                for k in range(dim):
                    p = uniform[child, node, k, block]
                    x[k] = np.log(p / (1 - p))
                    density *= p * (1 - p)
                    if k % 16 == 15:  # Sixteen factors cannot underflow.
                        log_density = log_density + np.log(density)
                        density = 1.0
                    v[k] = centre[k]
                    for j in range(k + 1):
                        v[k] += factor[k, j] * x[j]
                if len(wide):
                    log_density = _mixed_density(
                        wide[block], scale, centre, factor, log_volume, x, v, work[2]
                    )
                else:
                    log_density = log_density + np.log(density)
                log_weight = constant - log_density
                for k in range(outer.shape[1]):
                    placed[child, k, place] = outer[child, k, node]
                for k in range(dim):
                    placed[child, outer.shape[1] + k, place] = v[k]
                    log_weight -= 0.5 * v[k] * v[k]
                weights[child, place] = log_weight


@kernel
def sum_children(
    logs: Array, log_weights: Array, signs: Array, halves: Array, sums: Array, gaps: Array
) -> None:
    """The log of the sum over each outer node's inner ones, and the relative gap between that sum's halves.

    `signs` and `halves` hold 1 or -1 for each inner node. `sums` and `gaps` are (children, outer nodes).
    """
    values = as_lanes(logs)
    weights = as_lanes(log_weights)
    sign = as_lanes(signs)
    half = as_lanes(halves)
    blocks = len(sign)
    for child in range(len(sums)):
        own = weights[min(child, len(weights) - 1)]
        for node in range(sums.shape[1]):
            first = node * blocks
            top = values[child, first] + own[first]
            for block in range(first + 1, first + blocks):
                top = max(top, values[child, block] + own[block])
            shift = max(largest(top), -1e300)
            whole = 0.0
            gap = 0.0
            for block in range(blocks):
                term = np.exp(values[child, first + block] + own[first + block] - shift) * sign[block]
                whole += term
                gap += term * half[block]
            mass = total(whole)
            sums[child, node] = shift + np.log(mass)
            gaps[child, node] = total(gap) / mass if mass > 0 else 0.0
