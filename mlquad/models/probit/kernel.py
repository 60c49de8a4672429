"""The normal CDF in one and in several dimensions, for 16 nodes at a time.

In several, it is Genz's product of conditional probabilities (see `normal_cdf`).
"""

from typing import Any

import numpy as np

from mlquad.compiler.kernels import helper, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes, ndtri, ndtri_exp, scaled_tail, total, where_positive
from mlquad.compiler.special import log_cdf_and_slope
from mlquad.support.checks import Array


@helper
def genz(size: int, bounds: Any, factor: Array, log_u: Any, t: Any, e: Any, slopes: Any) -> Any:
    """The log of Genz's integrand for P(factor @ e <= bounds). It leaves each step's limit in t and draw in e."""
    log_probability = 0.0
    for k in range(size):
        limit = bounds[k]
        for j in range(k):
            limit -= factor[k, j] * e[j]
        t[k] = limit * (1 / factor[k, k])
        log_cdf, slopes[k] = log_cdf_and_slope(t[k])
        log_probability += log_cdf
        if k < size - 1:
            e[k] = ndtri_exp(log_u[k] + log_cdf)
    return log_probability


@helper
def genz_gradient(
    size: int, factor: Array, log_u: Any, t: Any, e: Any, slopes: Any, pull: Any, gradient: Any
) -> None:
    """Reverse-mode derivatives of that log: in the bounds, then in the factor's lower triangle, row by row."""
    most = len(t)
    for k in range(size):
        pull[k] = 0.0
    for k in range(size - 1, -1, -1):
        slope = slopes[k]
        if k < size - 1:
            slope += pull[k] * np.exp(log_u[k] + 0.5 * (e[k] - t[k]) * (e[k] + t[k]))
        slope *= 1 / factor[k, k]
        row = most + k * (k + 1) // 2
        gradient[k] = slope
        gradient[row + k] = -slope * t[k]
        for j in range(k):
            gradient[row + j] = -slope * e[j]
            pull[j] -= slope * factor[k, j]


@kernel
def orthant_logs(
    bounds: Array,
    factors: Array,
    sizes: Array,
    log_u: Array,
    scratch: Array,
    logs: Array,
    gradients: Array,
    trail: Array,
) -> None:
    """For each case and outer node, the log of the mean of Genz's integrand over the inner nodes.

    `bounds` is (cases, blocks, dim) and `log_u` (cases or 1, blocks, inner nodes, dim - 1), in lanes. Either
    may have fewer blocks than `logs`, and each then serves an equal run. `gradients` may be empty. So may `trail`,
    (cases, blocks, inner nodes, 3 dim + 1), which keeps each node's limits, draws, slopes and log.
    """
    limits = as_lanes(bounds)
    draws = as_lanes(log_u)
    work = as_lanes(scratch)
    out = as_lanes(logs)
    out_gradients = as_lanes(gradients)
    kept = as_lanes(trail)
    most = factors.shape[1]
    pull = work[3 * most + 1 : 4 * most + 1]
    gradient = work[4 * most + 1 :]
    blocks = out.shape[1]
    count = draws.shape[2]
    for case in range(len(sizes)):
        for q in range(len(gradient)):
            gradient[q] = 0.0
        for block in range(blocks):
            own_limits = limits[case, block * limits.shape[1] // blocks]
            own_draws = draws[min(case, len(draws) - 1), block * draws.shape[1] // blocks]
            shift = 0.0
            mass = 1.0
            for node in range(count):
                steps = kept[case, block, node] if len(trail) else work
                t, e, slopes = steps[:most], steps[most : 2 * most], steps[2 * most : 3 * most]
                log_probability = genz(sizes[case], own_limits, factors[case], own_draws[node], t, e, slopes)
                steps[3 * most] = log_probability
                share = 1.0
                if node == 0:
                    shift = log_probability
                else:
                    # One exponential rescales either the sum so far or the new term, whichever is smaller.
                    gap = log_probability - shift
                    smaller = np.exp(-abs(gap))
                    mass = where_positive(gap, mass * smaller + 1, mass + smaller)
                    shift = max(shift, log_probability)
                    share = where_positive(gap, 1.0, smaller) / mass
                if len(gradients):
                    genz_gradient(sizes[case], factors[case], own_draws[node], t, e, slopes, pull, gradient)
                    for q in range(len(gradient)):
                        mean = out_gradients[case, q, block] if node else gradient[q]
                        out_gradients[case, q, block] = mean + share * (gradient[q] - mean)
            out[case, block] = shift + np.log(mass / count) if count > 1 else shift


@kernel
def logs_in_lanes(cube: Array, out: Array) -> None:
    """The logs of points (cases, outer nodes, dim, inner nodes), laid out as `orthant_logs` wants them."""
    lanes = as_lanes(out)
    last = cube.shape[1] - 1
    for case in range(len(cube)):
        for block in range(out.shape[1]):
            for lane in range(WIDTH):
                points = cube[case, min(block * WIDTH + lane, last)]
                for k in range(points.shape[0]):
                    for node in range(points.shape[1]):
                        out[case, block, node, k * WIDTH + lane] = points[k, node]
            for node in range(lanes.shape[2]):
                for k in range(lanes.shape[3]):
                    lanes[case, block, node, k] = np.log(lanes[case, block, node, k])


# Blocks that go through each step of `orthant_sums` together, which hides the long latency of a step.
RUN = 4


@helper
def _cdf(t: Any) -> Any:
    tail = scaled_tail(abs(t)) * np.exp(-0.5 * t * t)
    return where_positive(t, 1 - tail, tail)


@kernel
def orthant_sums(
    bounds: Array, factors: Array, cube: Array, weights: Array, scratch: Array, sums: Array
) -> None:
    """Weighted sums (cases, replicates) of Genz's integrand, over nodes (replicates, blocks, dim - 1) in lanes.

    It needs no logarithms: a factor can underflow only if the probability does.
    """
    u = as_lanes(cube)
    weight = as_lanes(weights)
    work = as_lanes(scratch)
    size = factors.shape[1]
    product = work[0]
    cdf = work[1]
    e = work[2:]
    for case in range(len(bounds)):
        factor = factors[case]
        e[0, 0] = bounds[case, 0] / factor[0, 0]
        first = _cdf(e[0, 0])
        for replicate in range(len(u)):
            lanes = 0.0
            for start in range(0, u.shape[1], RUN):
                for b in range(RUN):
                    product[b] = first * weight[replicate, start + b]
                    cdf[b] = first
                for k in range(1, size):
                    for b in range(RUN):
                        e[k - 1, b] = ndtri(max(u[replicate, start + b, k - 1] * cdf[b], 1e-305))
                    inverse = 1 / factor[k, k]
                    for b in range(RUN):
                        limit = bounds[case, k] - factor[k, 0] * e[0, b]
                        for j in range(1, k):
                            limit -= factor[k, j] * e[j, b]
                        cdf[b] = _cdf(limit * inverse)
                        product[b] *= cdf[b]
                for b in range(RUN):
                    lanes += product[b]
            sums[case, replicate] = total(lanes)


@kernel
def box_sums(
    lower: Array,
    upper: Array,
    factors: Array,
    tilts: Array,
    references: Array,
    cube: Array,
    weights: Array,
    scratch: Array,
    sums: Array,
) -> None:
    """Like `orthant_sums` with bounds on both sides, and with each draw's mean moved by its tilt (Botev 2017).

    It works in logarithms, and divides each case's integrand by exp(reference).
    """
    u = as_lanes(cube)
    weight = as_lanes(weights)
    e = as_lanes(scratch)
    size = factors.shape[1]
    for case in range(len(lower)):
        factor = factors[case]
        for replicate in range(len(u)):
            lanes = 0.0
            for block in range(u.shape[1]):
                log_value = 0 * weight[replicate, block] - references[case]
                for k in range(size):
                    tilt = tilts[case, k]
                    offset = 0 * log_value + tilt * factor[k, k]
                    for j in range(k):
                        offset += factor[k, j] * e[j]
                    low = (lower[case, k] - offset) / factor[k, k]
                    high = (upper[case, k] - offset) / factor[k, k]
                    # An interval in the upper tail is mirrored, since only the lower tail keeps its digits.
                    side = low + high
                    log_below = log_cdf_and_slope(where_positive(side, -high, low))[0]
                    log_within = log_cdf_and_slope(where_positive(side, -low, high))[0]
                    below = min(np.exp(log_below - log_within), 1 - 2.0**-53)
                    log_value += log_within + np.log1p(-below)
                    if k < size - 1:
                        place = where_positive(side, 1 - u[replicate, block, k], u[replicate, block, k])
                        draw = ndtri_exp(log_within + np.log(below + place * (1 - below)))
                        e[k] = tilt + where_positive(side, -draw, draw)
                        log_value += tilt * (0.5 * tilt - e[k])
                lanes += weight[replicate, block] * np.exp(log_value)
            sums[case, replicate] = total(lanes)
