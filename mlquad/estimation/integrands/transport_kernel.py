"""The compiled loop for derivatives along a transport of the nodes. `transport` has the formulas and their names."""

from typing import Any, NamedTuple

import numpy as np

from mlquad.compiler.kernels import helper, kernel
from mlquad.compiler.lanes import as_lanes, largest, total
from mlquad.estimation.integrands.index_kernel import conditional
from mlquad.support.checks import Array


class TransportSpace(NamedTuple):
    """Working memory. Each array's last axis is WIDTH times the length given."""

    shapes: Array  # (3, 1 + dim): h, h' and h'' of the constant 1 and of each coordinate
    indices: Array  # (K,)
    gradient: Array  # (K,): g, and then what is left of it
    hessian: Array  # (K, K): H, and then G
    scratch: Array  # the model's own
    pull: Array  # (dim,): r
    mixed: Array  # (dim, K): A
    curvature: Array  # (dim, dim): M
    scores: Array  # (P,)
    sums: Array  # all accumulators, in one array so that they are cleared and rescaled together


class TransportLayout(NamedTuple):
    """Parameter p adds theta_p h(u_j) to index rows[p], where j = columns[p] - 1, or h = 1 for column 0."""

    rows: Array
    columns: Array
    derived: Array  # (dim,): where a coordinate's h is among the derived features, or -1 if h(u) = u
    offsets: Array  # where the sums of s (by group), f f G + s s, h a, h' h', A and M begin


@helper
def _in_nodes(theta: Array, layout: TransportLayout, point: Any, space: TransportSpace) -> None:
    """r, A and M, from g and H."""
    shapes = as_lanes(space.shapes)
    gradient = as_lanes(space.gradient)
    hessian = as_lanes(space.hessian)
    pull = as_lanes(space.pull)
    mixed = as_lanes(space.mixed)
    curvature = as_lanes(space.curvature)
    for j in range(len(pull)):
        pull[j] = -point[j]
        for k in range(len(gradient)):
            mixed[j, k] = 0.0
        for i in range(len(pull)):
            curvature[j, i] = -1.0 if i == j else 0.0
    for p in range(len(theta)):
        row = layout.rows[p]
        j = layout.columns[p] - 1
        if j >= 0:
            slope = theta[p] * shapes[1, 1 + j]
            pull[j] += slope * gradient[row]
            curvature[j, j] += theta[p] * shapes[2, 1 + j] * gradient[row]
            for k in range(len(gradient)):
                mixed[j, k] += slope * hessian[max(row, k), min(row, k)]
    for p in range(len(theta)):
        j = layout.columns[p] - 1
        if j >= 0:
            slope = theta[p] * shapes[1, 1 + j]
            for i in range(len(pull)):
                curvature[j, i] += slope * mixed[i, layout.rows[p]]


@helper
def _along_transport(weight: Any, coupling: Array, layout: TransportLayout, space: TransportSpace) -> None:
    """Adds A and M to their sums, and turns g into g - C' r and H into G."""
    gradient = as_lanes(space.gradient)
    hessian = as_lanes(space.hessian)
    pull = as_lanes(space.pull)
    mixed = as_lanes(space.mixed)
    curvature = as_lanes(space.curvature)
    sums = as_lanes(space.sums)
    dim, size = coupling.shape
    for j in range(dim):
        for i in range(dim):
            sums[layout.offsets[5] + j * dim + i] += weight * curvature[j, i]
        for k in range(size):
            sums[layout.offsets[4] + j * size + k] += weight * mixed[j, k]
            gradient[k] -= coupling[j, k] * pull[j]
            # With W = A - M C / 2 in the place of A, G = H - C' W - W' C.
            half = mixed[j, k]
            for i in range(dim):
                half -= (0.5 * coupling[i, k]) * curvature[j, i]
            mixed[j, k] = half
    for k in range(size):
        for n in range(k + 1):
            entry = hessian[k, n]
            for j in range(dim):
                entry -= coupling[j, k] * mixed[j, n] + coupling[j, n] * mixed[j, k]
            hessian[k, n] = hessian[n, k] = entry


@helper
def _accumulate(
    weight: Any, group: int, coupling: Array, layout: TransportLayout, space: TransportSpace
) -> None:
    shapes = as_lanes(space.shapes)
    left = as_lanes(space.gradient)
    hessian = as_lanes(space.hessian)
    scores = as_lanes(space.scores)
    sums = as_lanes(space.sums)
    count = len(scores)
    features = shapes.shape[1]
    first = layout.offsets[0] + group * (count + 1)
    sums[first + count] += weight
    place = layout.offsets[1]
    for p in range(count):
        row = layout.rows[p]
        column = layout.columns[p]
        scores[p] = shapes[0, column] * left[row]
        if column:
            scores[p] -= shapes[1, column] * coupling[column - 1, row]
            slope = weight * (shapes[1, column] * left[row] - shapes[2, column] * coupling[column - 1, row])
            for c in range(features):
                sums[layout.offsets[2] + p * features + c] += slope * shapes[0, c]
        weighted_score = weight * scores[p]
        weighted_feature = weight * shapes[0, column]
        sums[first + p] += weighted_score
        for q in range(p + 1):
            bend = shapes[0, layout.columns[q]] * hessian[row, layout.rows[q]]
            sums[place + q] += weighted_feature * bend + weighted_score * scores[q]
        place += p + 1
    for c in range(1, features):
        weighted = weight * shapes[1, c]
        for d in range(1, c + 1):
            sums[layout.offsets[3] + c * features + d] += weighted * shapes[1, d]


@kernel
def integrate_transported(
    data: Any,
    units: Array,
    theta: Array,
    layout: TransportLayout,
    points: Array,
    extra: Array,
    log_weights: Array,
    couplings: Array,
    groups: int,
    space: TransportSpace,
    node_logs: Array,
    shifts: Array,
    totals: Array,
) -> None:
    """Fills each node's log(w phi), and each unit's sums, which are relative to exp(shift)."""
    nodes = as_lanes(points)
    derived = as_lanes(extra)
    weights = as_lanes(log_weights)
    logs = as_lanes(node_logs)
    shapes = as_lanes(space.shapes)
    index = as_lanes(space.indices)
    gradient = as_lanes(space.gradient)
    hessian = as_lanes(space.hessian)
    scratch = as_lanes(space.scratch)
    sums = as_lanes(space.sums)
    blocks = logs.shape[1]
    for c in range(shapes.shape[1]):
        shapes[0, c] = 1.0
        shapes[1, c] = 1.0 if c else 0.0
        shapes[2, c] = 0.0
    for i in range(len(units)):
        shift = -1e300
        for b in range(len(sums)):
            sums[b] = 0.0
        for block in range(blocks):
            for j in range(points.shape[1]):
                if layout.derived[j] < 0:
                    shapes[0, 1 + j] = nodes[i, j, block]
                else:
                    for derivative in range(3):
                        shapes[derivative, 1 + j] = derived[i, layout.derived[j] + derivative, block]
            for k in range(len(index)):
                index[k] = 0.0
            for p in range(len(theta)):
                index[layout.rows[p]] += theta[p] * shapes[0, layout.columns[p]]
            log_term = conditional(data, units[i], index, gradient, hessian, 2, scratch) + weights[i, block]
            logs[i, block] = log_term
            top = largest(log_term)
            if top > shift + 40:  # The shift seldom has to move.
                factor = np.exp(shift - top)
                for b in range(len(sums)):
                    sums[b] *= factor
                shift = top
            weight = np.exp(log_term - shift)
            _in_nodes(theta, layout, nodes[i, :, block], space)
            _along_transport(weight, couplings[i], layout, space)
            _accumulate(weight, block * groups // blocks, couplings[i], layout, space)
        shifts[i] = shift
        for b in range(len(sums)):
            totals[i, b] = total(sums[b])
