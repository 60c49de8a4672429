"""The loops over a mixture's nodes: placing and weighting them, and the sums of a step of EM."""

from typing import Any

import numpy as np

from mlquad.compiler.kernels import helper, kernel
from mlquad.compiler.lanes import as_lanes, largest, ndtri, total
from mlquad.support.checks import Array

# The error comes from the largest weights, so EM counts them by more than their size where there are nodes enough.
_EMPHASIS = 1.5


@helper
def _stretched_log_density(square: Any, dim: int, stretch: float) -> Any:
    """Of x = z sqrt(1 + stretch |z|^2) at |x|^2 = square, without the normal's constant."""
    normal_square = 2 * square / (1 + np.sqrt(1 + 4 * stretch * square))
    across = 1 + stretch * normal_square
    along = (1 + 2 * stretch * normal_square) / across
    squared_volume = along * along
    for _ in range(dim):
        squared_volume *= across
    return -0.5 * (normal_square + np.log(squared_volume))


@kernel
def place_nodes(
    cube: Array,
    lane_centres: Array,
    lane_factors: Array,
    centres: Array,
    inverse_factors: Array,
    log_constants: Array,
    stretch: float,
    scratch: Array,
    points: Array,
    log_weights: Array,
    log_densities: Array,
) -> None:
    """The first two parameters are by lane, and the next three by component."""
    uniform = as_lanes(cube)
    own_centre = as_lanes(lane_centres)
    own_factor = as_lanes(lane_factors)
    placed = as_lanes(points)
    weights = as_lanes(log_weights)
    densities = as_lanes(log_densities)
    work = as_lanes(scratch)
    normal = work[0]
    logs = work[1]
    dim = cube.shape[1]
    for i in range(len(cube)):
        for block in range(weights.shape[1]):
            square = 0.0
            for k in range(dim):
                normal[k] = ndtri(uniform[i, k, block])
                square += normal[k] * normal[k]
            radial = np.sqrt(1 + stretch * square)
            log_population = 0.0
            for k in range(dim):
                offset = 0.0
                for j in range(k + 1):
                    offset += own_factor[i, k, j, 0] * normal[j]
                point = own_centre[i, k, 0] + radial * offset
                placed[i, k, block] = point
                log_population -= 0.5 * point * point
            top = -1e300
            for c in range(centres.shape[1]):
                square = 0.0
                for k in range(dim):
                    normal[k] = placed[i, k, block] - centres[i, c, k]
                    standard = 0.0
                    for j in range(k + 1):
                        standard += inverse_factors[i, c, k, j] * normal[j]
                    square += standard * standard
                logs[c] = max(_stretched_log_density(square, dim, stretch), -1e300) + log_constants[i, c]
                top = max(top, logs[c])
            mixed = 0.0
            for c in range(centres.shape[1]):
                mixed += np.exp(logs[c] - top)
            for c in range(densities.shape[1]):
                densities[i, c, block] = logs[c]
            weights[i, block] = log_population - top - np.log(mixed)


@helper
def _effective_number(logs: Any, top: float, power: float) -> float:
    mass = 0.0
    squares = 0.0
    for block in range(len(logs)):
        weight = np.exp(power * (logs[block] - top))
        mass += weight
        squares += weight * weight
    return total(mass) ** 2 / total(squares)


@kernel
def weighted_moments(
    points: Array,
    node_logs: Array,
    log_densities: Array,
    centres: Array,
    fewest: float,
    scratch: Array,
    sums: Array,
    effective: Array,
) -> None:
    """For each component, the sums of its part w of the weights: w, w^2, w d and w d d', with d = u - centre.

    The weights are raised to a power below 1 until `fewest` nodes are effective, so that a poor mixture moves
    part of the way instead of onto its one best node.
    """
    nodes = as_lanes(points)
    logs = as_lanes(node_logs)
    densities = as_lanes(log_densities)
    work = as_lanes(scratch)
    components = centres.shape[1]
    dim = centres.shape[2]
    parts = work[components]
    offsets = work[components + 1]
    for i in range(len(points)):
        top = -1e300
        for block in range(logs.shape[1]):
            top = max(top, largest(logs[i, block]))
        power = 1.0
        effective[i] = reached = _effective_number(logs[i], top, power)
        if _effective_number(logs[i], top, _EMPHASIS) > fewest / 2:
            power = _EMPHASIS
        while reached < fewest and power > 1e-3:
            power *= 0.7
            reached = _effective_number(logs[i], top, power)
        for c in range(components):
            for k in range(work.shape[1]):
                work[c, k] = 0.0
        for block in range(logs.shape[1]):
            nearest = densities[i, 0, block]
            for c in range(1, components):
                nearest = max(nearest, densities[i, c, block])
            whole = 0.0
            for c in range(components):
                parts[c] = np.exp(densities[i, c, block] - nearest)
                whole += parts[c]
            weight = np.exp(power * (logs[i, block] - top)) / whole
            for c in range(components):
                own = weight * parts[c]
                work[c, 0] += own
                work[c, 1] += own * own
                for k in range(dim):
                    offsets[k] = nodes[i, k, block] - centres[i, c, k]
                    weighted = own * offsets[k]
                    work[c, 2 + k] += weighted
                    for j in range(k + 1):
                        work[c, 2 + dim * (k + 1) + j] += weighted * offsets[j]
        for c in range(components):
            for k in range(2 + dim):
                sums[i, c, k] = total(work[c, k])
            for k in range(dim):
                for j in range(k + 1):
                    entry = total(work[c, 2 + dim * (k + 1) + j])
                    sums[i, c, 2 + dim * (k + 1) + j] = sums[i, c, 2 + dim * (j + 1) + k] = entry
