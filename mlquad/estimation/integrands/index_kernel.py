"""The compiled loop for likelihoods that depend on theta and u only through a few linear indices.

Index k is the sum of theta_p * feature_p(u) over the parameters that belong to it. A model supplies
`conditional`, its log-likelihood as a function of the indices; this loop does the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from mlquad.compiler.kernels import HELPER_OPTIONS, helper, kernel
from mlquad.compiler.lanes import as_lanes, largest, total
from mlquad.support.checks import Array

# Products are summed over this many blocks of nodes at a time, since their sums may not fit in the nearest cache.
SLOTS = 4


def conditional(
    data: Any, unit: int, index: Any, gradient: Any, hessian: Any, order: int, scratch: Any
) -> Any:
    """log phi of a unit, at indices (K,) in lanes.

    From `order` 1 it also fills the gradient (K,), and at order 2 the lower triangle of the Hessian (K, K).
    """
    raise TypeError("conditional works only inside a kernel")


def implements_conditional(data_class: type) -> Callable[[Any], Any]:
    """Registers a function as `conditional` for a model whose arrays come in this NamedTuple."""

    def register(function: Any) -> Any:
        @overload(conditional, jit_options=HELPER_OPTIONS, strict=False)
        def choose(
            data: Any,
            unit: Any,
            index: Any,
            gradient: Any,
            hessian: Any,
            order: Any,
            scratch: Any,
        ) -> Any:
            return function if getattr(data, "instance_class", None) is data_class else None

        return function

    return register


class LoopSpace(NamedTuple):
    """Working memory. Each array's last axis is WIDTH times the length given."""

    features: Array  # (SLOTS, 1 + dim + extra)
    indices: Array  # (K,)
    gradient: Array  # (K,)
    hessian: Array  # (SLOTS, K, K)
    scratch: Array  # the model's own
    terms: Array  # (SLOTS, T): the pairs' scores, then the node's coordinates
    weights: Array  # (SLOTS,)
    sums: Array  # all accumulators, in one array so that they are cleared and rescaled together


class LoopOutput(NamedTuple):
    logs: Array  # (n, m): log(w phi)
    shift: Array  # (n,)
    first: Array  # (n, groups, T + 1): weighted sums of the terms, then of 1
    second: Array  # (n, T, T)
    curvature: Array  # (n, pairs, pairs)
    squares: Array  # (n,): the sum of squared weights


@helper
def _add_terms(
    weight: Any, rows: Array, columns: Array, features: Any, gradient: Any, terms: Any, sums: Any, first: int
) -> None:
    pairs = len(rows)
    count = len(terms)
    for b in range(pairs):
        terms[b] = gradient[rows[b]] * features[columns[b]]
    for k in range(count - pairs):
        terms[pairs + k] = features[1 + k]
    sums[0] += weight * weight
    sums[first + count] += weight
    for b in range(count):
        sums[first + b] += weight * terms[b]


@helper
def _add_products(
    weight: Any, rows: Array, columns: Array, features: Any, hessian: Any, terms: Any, sums: Any, place: int
) -> None:
    for b in range(len(terms)):
        weighted = weight * terms[b]
        for c in range(b + 1):
            sums[place + c] += weighted * terms[c]
        place += b + 1
    for b in range(len(rows)):
        weighted = weight * features[columns[b]]
        for c in range(b + 1):
            sums[place + c] += (
                weighted * features[columns[c]] * hessian[max(rows[b], rows[c]), min(rows[b], rows[c])]
            )
        place += b + 1


@helper
def _add_products_of_all_slots(
    weights: Any, rows: Array, columns: Array, features: Any, hessian: Any, terms: Any, sums: Any, place: int
) -> None:
    for b in range(terms.shape[1]):
        w0, w1 = weights[0] * terms[0, b], weights[1] * terms[1, b]
        w2, w3 = weights[2] * terms[2, b], weights[3] * terms[3, b]
        for c in range(b + 1):
            sums[place + c] += w0 * terms[0, c] + w1 * terms[1, c] + w2 * terms[2, c] + w3 * terms[3, c]
        place += b + 1
    for b in range(len(rows)):
        f = columns[b]
        w0, w1 = weights[0] * features[0, f], weights[1] * features[1, f]
        w2, w3 = weights[2] * features[2, f], weights[3] * features[3, f]
        for c in range(b + 1):
            f, j, k = columns[c], max(rows[b], rows[c]), min(rows[b], rows[c])
            sums[place + c] += (
                w0 * features[0, f] * hessian[0, j, k]
                + w1 * features[1, f] * hessian[1, j, k]
                + w2 * features[2, f] * hessian[2, j, k]
                + w3 * features[3, f] * hessian[3, j, k]
            )
        place += b + 1


@helper
def _unpack_symmetric(sums: Any, place: int, matrix: Array) -> int:
    for b in range(len(matrix)):
        for c in range(b + 1):
            matrix[b, c] = matrix[c, b] = total(sums[place + c])
        place += b + 1
    return place


@kernel
def integrate_units(
    data: Any,
    units: Array,
    theta: Array,
    rows: Array,
    columns: Array,
    points: Array,
    extra: Array,
    log_weights: Array,
    signs: Array,
    order: int,
    space: LoopSpace,
    out: LoopOutput,
) -> None:
    """`rows` and `columns` list the pairs (index, feature); the first ones belong to theta."""
    nodes = as_lanes(points)
    derived = as_lanes(extra)
    weights = as_lanes(log_weights)
    sign = as_lanes(signs)
    all_features = as_lanes(space.features)
    index = as_lanes(space.indices)
    gradient = as_lanes(space.gradient)
    hessians = as_lanes(space.hessian)
    scratch = as_lanes(space.scratch)
    terms = as_lanes(space.terms)
    waiting = as_lanes(space.weights)
    sums = as_lanes(space.sums)
    logs = as_lanes(out.logs)
    dim = points.shape[1]
    blocks = logs.shape[1]
    groups = out.first.shape[1]
    stride = terms.shape[1] + 1
    second = 1 + groups * stride
    for slot in range(SLOTS):
        all_features[slot, 0] = 1.0
    in_slots = blocks - blocks % SLOTS if order == 2 else 0
    for i in range(len(units)):
        own = min(i, len(points) - 1)
        shift = -1e300
        for b in range(len(sums) if order else 0):
            sums[b] = 0.0
        for block in range(blocks):
            slot = block % SLOTS if block < in_slots else 0
            features = all_features[slot]
            hessian = hessians[slot]
            for k in range(dim):
                features[1 + k] = nodes[own, k, block]
            for k in range(extra.shape[1]):
                features[1 + dim + k] = derived[own, k, block]
            for k in range(len(index)):
                index[k] = 0.0
            for p in range(len(theta)):
                index[rows[p]] += theta[p] * features[columns[p]]
            log_term = conditional(data, units[i], index, gradient, hessian, order, scratch)
            log_term += weights[min(i, len(weights) - 1), block]
            logs[i, block] = log_term
            if not order:
                continue
            top = largest(log_term)
            if top > shift + 40:  # Sums are kept relative to exp(shift), which seldom has to move.
                if block:
                    factor = np.exp(shift - top)
                    sums[0] *= factor
                    for b in range(len(sums)):
                        sums[b] *= factor
                    for b in range(slot):
                        waiting[b] *= factor
                shift = top
            weight = np.exp(log_term - shift) * sign[min(i, len(sign) - 1), block]
            first = 1 + block * groups // blocks * stride
            _add_terms(weight, rows, columns, features, gradient, terms[slot], sums, first)
            waiting[slot] = weight
            if slot == SLOTS - 1:
                _add_products_of_all_slots(
                    waiting, rows, columns, all_features, hessians, terms, sums, second
                )
            elif order == 2 and block >= in_slots:
                _add_products(weight, rows, columns, features, hessian, terms[slot], sums, second)
        if order:
            out.shift[i] = shift
            out.squares[i] = total(sums[0])
            for group in range(groups):
                for b in range(stride):
                    out.first[i, group, b] = total(sums[1 + group * stride + b])
        if order == 2:
            _unpack_symmetric(sums, _unpack_symmetric(sums, second, out.second[i]), out.curvature[i])
