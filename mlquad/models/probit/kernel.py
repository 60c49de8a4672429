"""The normal CDF in one and in several dimensions, for 16 nodes at a time."""

import math
from typing import Any

import numpy as np

from mlquad.compiler.kernels import helper, kernel
from mlquad.compiler.lanes import as_lanes, ndtri, ndtri_exp, scaled_tail, total, where_positive
from mlquad.support.checks import Array

_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


@helper
def log_cdf_and_slope(t: Any) -> tuple[Any, Any]:
    """log Phi(t) and its derivative. Neither underflows in the lower tail."""
    scaled, bell = scaled_tail(abs(t)), np.exp(-0.5 * t * t)
    ratio = where_positive(t, 1 - scaled * bell, scaled)
    return np.log(ratio) - where_positive(t, 0.0, 0.5 * t * t), where_positive(
        t, bell, 1.0
    ) * _DENSITY_AT_ZERO / ratio


@helper
def _genz(size: int, bounds: Any, factor: Array, log_u: Any, t: Any, e: Any, slopes: Any) -> Any:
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
def _genz_gradient(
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
        gradient[k], gradient[row + k] = slope, -slope * t[k]
        for j in range(k):
            gradient[row + j] = -slope * e[j]
            pull[j] -= slope * factor[k, j]


@kernel
def orthant_logs(
    bounds: Array, factors: Array, sizes: Array, log_u: Array, scratch: Array, logs: Array, gradients: Array
) -> None:
    """For each case and outer node, the log of the mean of Genz's integrand over the inner nodes.

    `bounds` is (cases, blocks, dim) and `log_u` (cases or 1, blocks, inner nodes, dim - 1), in lanes. Either
    may have fewer blocks than `logs`, and each then serves an equal run. `gradients` may be empty.
    """
    limits, draws, work = as_lanes(bounds), as_lanes(log_u), as_lanes(scratch)
    out, out_gradients, most = as_lanes(logs), as_lanes(gradients), factors.shape[1]
    t, e, slopes, pull = (
        work[:most],
        work[most : 2 * most],
        work[2 * most : 3 * most],
        work[3 * most : 4 * most],
    )
    gradient, blocks, count = work[4 * most :], out.shape[1], draws.shape[2]
    for case in range(len(sizes)):
        for q in range(len(gradient)):
            gradient[q] = 0.0
        for block in range(blocks):
            own_limits = limits[case, block * limits.shape[1] // blocks]
            own_draws = draws[min(case, len(draws) - 1), block * draws.shape[1] // blocks]
            shift, mass = 0.0, 1.0
            for node in range(count):
                log_probability = _genz(sizes[case], own_limits, factors[case], own_draws[node], t, e, slopes)
                share = 1.0
                if node == 0:
                    shift = log_probability
                else:
                    # One exponential rescales either the sum so far or the new term, whichever is smaller.
                    gap = log_probability - shift
                    smaller = np.exp(-abs(gap))
                    mass, shift = (
                        where_positive(gap, mass * smaller + 1, mass + smaller),
                        max(shift, log_probability),
                    )
                    share = where_positive(gap, 1.0, smaller) / mass
                if len(gradients):
                    _genz_gradient(sizes[case], factors[case], own_draws[node], t, e, slopes, pull, gradient)
                    for q in range(len(gradient)):
                        mean = out_gradients[case, q, block] if node else gradient[q]
                        out_gradients[case, q, block] = mean + share * (gradient[q] - mean)
            out[case, block] = shift + np.log(mass / count) if count > 1 else shift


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
    u, weight, work, size = as_lanes(cube), as_lanes(weights), as_lanes(scratch), factors.shape[1]
    product, cdf, e = work[0], work[1], work[2:]
    for case in range(len(bounds)):
        factor = factors[case]
        e[0, 0] = bounds[case, 0] / factor[0, 0]
        first = _cdf(e[0, 0])
        for replicate in range(len(u)):
            lanes = 0.0
            for start in range(0, u.shape[1], RUN):
                for b in range(RUN):
                    product[b], cdf[b] = first * weight[replicate, start + b], first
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
