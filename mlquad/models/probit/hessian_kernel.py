"""Second derivatives of Genz's integrand p, in the bounds and in the factor's lower triangle.

Each such parameter a moves only the bound of its own row k, by a multiple v_a: 1, or minus a draw or a limit. So
p_ac / p = R[a, row of c] v_c + R[c, row of a] v_a, where R[a, l] = v_a p_kl / (2 p) + (p_k / p) dv_a / d bound_l.
"""

from typing import Any, NamedTuple

import numpy as np

from mlquad.compiler.kernels import aligned, helper, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes, total
from mlquad.models.probit.kernel import genz_gradient
from mlquad.support.checks import Array


class HessianSpace(NamedTuple):
    """Working memory in lanes, for K bounds, Q parameters and F weights."""

    pull: Array  # (K,): as `genz_gradient` fills it
    gradient: Array  # (Q,)
    moves: Array  # (3 K, K): of the limits, the draws and the gradient, for each bound
    multiples: Array  # (Q,): v
    halves: Array  # (Q, K): R
    at_block: Array  # (Q (Q + 1) / 2,)
    sums: Array  # (F, Q (Q + 1) / 2)

    @classmethod
    def of(cls, dim: int, weights: int) -> "HessianSpace":
        count = dim * (dim + 3) // 2
        pairs = count * (count + 1) // 2
        shapes = [(dim,), (count,), (3 * dim, dim), (count,), (count, dim), (pairs,), (weights, pairs)]
        return cls(*(aligned((*shape[:-1], shape[-1] * WIDTH)) for shape in shapes))


@helper
def _bound_derivatives(
    size: int, factor: Array, log_u: Any, steps: Any, pull: Any, gradient: Any, moves: Any
) -> None:
    """d t_k / d bound_l, then d e_k / d bound_l, then p_kl / (2 p)."""
    most = len(pull)
    t, e, slopes = steps[:most], steps[most : 2 * most], steps[2 * most :]
    for k in range(size):
        for other in range(size):
            moves[2 * most + k, other] = 0.5 * gradient[k] * gradient[other]
    for k in range(size):
        bend = -slopes[k] * (t[k] + slopes[k])
        ratio = 0 * bend
        if k < size - 1:
            ratio = np.exp(log_u[k] + 0.5 * (e[k] - t[k]) * (e[k] + t[k]))
            bend += pull[k] * ratio * (e[k] * ratio - t[k])
        for other in range(size):
            move = 0 * bend + (1.0 if other == k else 0.0)
            for j in range(other, k):
                move -= factor[k, j] * moves[most + j, other]
            moves[k, other] = move * (1 / factor[k, k])
            moves[most + k, other] = ratio * moves[k, other]
        for one in range(k + 1):
            scaled = 0.5 * bend * moves[k, one]
            for other in range(k + 1):
                moves[2 * most + one, other] += scaled * moves[k, other]


@helper
def _halves(size: int, steps: Any, gradient: Any, moves: Any, multiples: Any, halves: Any) -> None:
    most = halves.shape[1]
    for k in range(size):
        multiples[k] = 1.0
        for other in range(size):
            halves[k, other] = moves[2 * most + k, other]
        for j in range(k + 1):
            a = most + k * (k + 1) // 2 + j
            multiples[a] = -steps[most * int(j < k) + j]
            source = most + j if j < k else k
            for other in range(size):
                halves[a, other] = multiples[a] * halves[k, other] - gradient[k] * moves[source, other]


@helper
def _add_pairs(size: int, rows: Array, share: Any, multiples: Any, halves: Any, sums: Any) -> None:
    for a in range(len(rows)):
        if rows[a] >= size:
            continue
        place = a * (a + 1) // 2
        own = multiples[a]
        for c in range(a + 1):
            if rows[c] < size:
                sums[place + c] += share * (halves[a, rows[c]] * multiples[c] + halves[c, rows[a]] * own)


@kernel
def orthant_hessians(
    trail: Array,
    factors: Array,
    sizes: Array,
    log_u: Array,
    rows: Array,
    weights: Array,
    owners: Array,
    logs: Array,
    gradients: Array,
    space: HessianSpace,
    out: Array,
) -> None:
    """Sums (cases, F, Q, Q) over the outer nodes, with weights[owners] (cases, F, m), of the Hessian of `orthant_logs`.

    `trail`, `logs` and `gradients` are that function's results, and `rows` has each parameter's row. Without inner
    nodes the last two may be empty; it then sums p_ac / p, with one weight.
    """
    kept = as_lanes(trail)
    draws = as_lanes(log_u)
    weight = as_lanes(weights)
    means = as_lanes(logs)
    mean_gradients = as_lanes(gradients)
    pull = as_lanes(space.pull)
    most = len(pull)
    gradient = as_lanes(space.gradient)
    moves = as_lanes(space.moves)
    multiples = as_lanes(space.multiples)
    halves = as_lanes(space.halves)
    sums = as_lanes(space.sums)
    has_inner = len(logs) > 0
    at_block = as_lanes(space.at_block) if has_inner else sums[0]
    blocks = weight.shape[2]
    for case in range(len(sizes)):
        size = sizes[case]
        factor = factors[case]
        for f in range(len(sums)):
            for pair in range(len(at_block)):
                sums[f, pair] = 0.0
        for block in range(blocks):
            own_draws = draws[min(case, len(draws) - 1), block * draws.shape[1] // blocks]
            for a in range(len(rows) if has_inner else 0):
                for c in range(a + 1):
                    at_block[a * (a + 1) // 2 + c] = (
                        -mean_gradients[case, a, block] * mean_gradients[case, c, block]
                    )
            for node in range(len(own_draws)):
                u = own_draws[node]
                steps = kept[case, block, node]
                t, e, slopes = steps[:most], steps[most : 2 * most], steps[2 * most :]
                genz_gradient(size, factor, u, t, e, slopes, pull, gradient)
                share = weight[owners[case], 0, block]
                if has_inner:
                    share = np.exp(steps[3 * most] - means[case, block]) / len(own_draws)
                _bound_derivatives(size, factor, u, steps, pull, gradient, moves)
                _halves(size, steps, gradient, moves, multiples, halves)
                _add_pairs(size, rows, share, multiples, halves, at_block)
            for f in range(len(sums) if has_inner else 0):
                own_weight = weight[owners[case], f, block]
                for pair in range(len(at_block)):
                    sums[f, pair] += own_weight * at_block[pair]
        for f in range(len(sums)):
            for a in range(len(rows)):
                for c in range(a + 1):
                    out[case, f, a, c] = out[case, f, c, a] = total(sums[f, a * (a + 1) // 2 + c])
