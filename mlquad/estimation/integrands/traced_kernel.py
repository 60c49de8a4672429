"""The loop over units, nodes, classes and rows for a traced likelihood. `traced_model` explains its tables.

A latent class counts as one more coordinate of the node: each has its own weight, score and Hessian.
"""

from typing import Any, NamedTuple

import numpy as np

from mlquad.compiler.kernels import helper, kernel
from mlquad.compiler.lanes import as_lanes, largest, total, where_positive
from mlquad.compiler.tracing.machine_code import call_routine
from mlquad.support.checks import Array


class TracedLayout(NamedTuple):
    pairs: Array  # (index, feature)
    products: Array  # (pair, pair, slot of the Hessian in their indices)
    terms: Array  # of the cuts: (cut, index, coefficient, pair)
    cut_starts: Array
    crossings: Array  # (slot, the slot in a cut that adds to it, term)
    between_cuts: Array  # (cut, cut, slot)
    features: int
    summed: int
    results: int


class TracedInput(NamedTuple):
    table: Array
    design: Array
    starts: Array
    numbers: Array
    coefficients: Array
    to_pull: Array  # (dim, pairs): the derivative in u
    pull_bends: Array  # (pair, i, j) for the second derivatives of indices in u
    pull_bend_values: Array


class TracedSpace(NamedTuple):
    """Working memory. All but `cuts` are in lanes."""

    u: Array
    shared: Array
    results: Array
    cuts: Array  # (rows, cuts)
    by_row: Array  # (rows, between_cuts): the rows' second derivatives in the cuts
    row_sums: Array
    terms: Array  # the pairs' scores, u, and for moving nodes the products of the pull r with u
    features: Array  # by pair
    mixed: Array  # (pairs, dim): the pairs' second derivatives in u
    bend: Array  # (dim, dim)
    sums: Array


class TracedOutput(NamedTuple):
    logs: Array  # (n, m): log(w phi)
    shift: Array  # (n,)
    sums: Array  # (n, all): see `offsets`
    curvature: Array  # (n, pairs, pairs), from the cuts; or empty


@helper
def _fill_cuts(layout: Any, given: Any, first: int, count: int, cuts: Array) -> None:
    for row in range(count):
        for cut in range(cuts.shape[1]):
            value = 0.0
            for term in range(layout.cut_starts[cut], layout.cut_starts[cut + 1]):
                value += given.design[first + row, term] * given.coefficients[layout.terms[term, 2]]
            cuts[row, cut] = value


@helper
def _log_add(one: Any, other: Any) -> Any:
    larger = np.maximum(one, other)
    return larger + np.log1p(np.exp(-abs(one - max(larger, -1e300)) - abs(other - max(larger, -1e300))))


@kernel
def traced_logs(
    code: Array,
    layout: TracedLayout,
    given: TracedInput,
    units: Array,
    points: Array,
    space: TracedSpace,
    out: Array,
) -> None:
    """log phi as (n, classes, m)."""
    nodes = as_lanes(points)
    u = as_lanes(space.u)
    results = as_lanes(space.results)
    logs = as_lanes(out)
    for i in range(len(units)):
        first = given.starts[units[i]]
        count = given.starts[units[i] + 1] - first
        _fill_cuts(layout, given, first, count, space.cuts)
        for block in range(logs.shape[2]):
            for k in range(len(u)):
                u[k] = nodes[min(i, len(nodes) - 1), k, block]
            call_routine(code[0], u, given.numbers, given.numbers, space.shared)
            for group in range(logs.shape[1]):
                results[0] = 0.0
                for row in range(count):
                    call_routine(
                        code[1 + 2 * group], space.shared, given.table[first + row], space.cuts[row], results
                    )
                logs[i, group, block] = results[0]


@helper
def _sum_rows(address: int, layout: Any, given: Any, first: int, count: int, space: Any) -> None:
    results = as_lanes(space.results)
    by_row = as_lanes(space.by_row)
    for k in range(layout.summed):
        results[k] = 0.0
    for row in range(count):
        call_routine(address, space.shared, given.table[first + row], space.cuts[row], results)
        x = given.design[first + row]
        for term in range(len(layout.terms)):
            if x[term] != 0:  # Dummies make most entries zero.
                results[1 + layout.terms[term, 1]] += x[term] * results[layout.summed + layout.terms[term, 0]]
        for k in range(len(layout.crossings)):
            if x[layout.crossings[k, 2]] != 0:
                results[layout.crossings[k, 0]] += x[layout.crossings[k, 2]] * results[layout.crossings[k, 1]]
        for k in range(len(layout.between_cuts)):
            by_row[row, k] = results[layout.between_cuts[k, 2]]


@helper
def _fill_terms(layout: Any, given: Any, has_weight: Any, space: Any, moves: bool) -> None:
    """A node without weight may have no derivative, and an index of a branch that was not taken no feature."""
    u = as_lanes(space.u)
    shared = as_lanes(space.shared)
    results = as_lanes(space.results)
    terms = as_lanes(space.terms)
    features = as_lanes(space.features)
    pairs = len(layout.pairs)
    dim = len(u)
    for k in range(1, layout.summed):
        results[k] = where_positive(has_weight, results[k], 0.0)
    for b in range(pairs):
        slope = results[1 + layout.pairs[b, 0]]
        feature = shared[layout.pairs[b, 1]]
        terms[b] = where_positive(1e-300 - abs(slope), 0.0, slope * feature)
        features[b] = where_positive(1e300 - abs(feature), feature, 0.0)
    for j in range(dim):
        terms[pairs + j] = u[j]
    for j in range(dim if moves else 0):
        pull = -u[j]
        for b in range(pairs):
            if given.to_pull[j, b] != 0:
                pull += given.to_pull[j, b] * terms[b]
        for c in range(dim):
            terms[pairs + dim * (1 + j) + c] = pull * u[c]


@helper
def _add_moments(layout: Any, weight: Any, space: Any, first: int, offsets: Array) -> None:
    results = as_lanes(space.results)
    terms = as_lanes(space.terms)
    features = as_lanes(space.features)
    sums = as_lanes(space.sums)
    sums[first + len(terms)] += weight
    place = offsets[1]
    for b in range(len(terms)):
        weighted = weight * terms[b]
        sums[first + b] += weighted
        for c in range(b + 1):
            sums[place + c] += weighted * terms[c]
        place += b + 1
    products = layout.products
    for k in range(len(products)):
        sums[place + k] += (
            weight * features[products[k, 0]] * features[products[k, 1]] * results[products[k, 2]]
        )


@helper
def _add_moving_moments(layout: Any, given: Any, weight: Any, space: Any, offsets: Array) -> None:
    """The second derivatives that involve u, times u and times u u'."""
    u = as_lanes(space.u)
    results = as_lanes(space.results)
    terms = as_lanes(space.terms)
    features = as_lanes(space.features)
    mixed = as_lanes(space.mixed)
    bend = as_lanes(space.bend)
    sums = as_lanes(space.sums)
    to_pull = given.to_pull
    dim = len(u)
    for b in range(len(mixed)):
        for j in range(dim):
            mixed[b, j] = 0.0
    for k in range(len(layout.products)):
        b, c, slot = layout.products[k, 0], layout.products[k, 1], layout.products[k, 2]
        entry = features[b] * features[c] * results[slot]
        for j in range(dim):
            if to_pull[j, c] != 0:
                mixed[b, j] += to_pull[j, c] * entry
            if b != c and to_pull[j, b] != 0:
                mixed[c, j] += to_pull[j, b] * entry
    place = offsets[3]
    for b in range(len(mixed)):
        for j in range(dim):
            weighted = weight * mixed[b, j]
            for c in range(dim):
                sums[place + c] += weighted * u[c]
            place += dim
    for i in range(dim):
        for j in range(i + 1):
            bend[i, j] = -1.0 if i == j else 0.0
            for b in range(len(mixed)):
                if to_pull[i, b] != 0:
                    bend[i, j] += to_pull[i, b] * mixed[b, j]
    for k in range(len(given.pull_bends)):
        bend[given.pull_bends[k, 1], given.pull_bends[k, 2]] += (
            given.pull_bend_values[k] * terms[given.pull_bends[k, 0]]
        )
    for i in range(dim):
        for j in range(i + 1):
            for c in range(dim):
                weighted = weight * bend[i, j] * u[c]
                for d in range(c + 1):
                    sums[place + d] += weighted * u[d]
                place += c + 1


@helper
def _spread_over_coefficients(
    layout: Any, given: Any, first: int, count: int, space: Any, curvature: Array
) -> None:
    """Adds X' W X, with W each row's mean second derivatives in the cuts. It is symmetrised later."""
    row_sums = as_lanes(space.row_sums)
    starts = layout.cut_starts
    for row in range(count):
        x = given.design[first + row]
        for k in range(len(layout.between_cuts)):
            one, other = layout.between_cuts[k, 0], layout.between_cuts[k, 1]
            mean = total(row_sums[row, k]) * (1 if one == other else 2)
            for term in range(starts[one], starts[one + 1]):
                if x[term] != 0:
                    target = curvature[layout.terms[term, 3]]
                    for second in range(starts[other], starts[other + 1]):
                        target[layout.terms[second, 3]] += mean * x[term] * x[second]


@kernel
def traced_sums(
    code: Array,
    layout: TracedLayout,
    given: TracedInput,
    units: Array,
    points: Array,
    log_weights: Array,
    signs: Array,
    offsets: Array,
    space: TracedSpace,
    out: TracedOutput,
) -> None:
    """`offsets` begin the sums: the terms and 1 by group, their products, the Hessian's, two for moving nodes."""
    nodes = as_lanes(points)
    weights = as_lanes(log_weights)
    sign = as_lanes(signs)
    u = as_lanes(space.u)
    results = as_lanes(space.results)
    sums = as_lanes(space.sums)
    by_row = as_lanes(space.by_row)
    row_sums = as_lanes(space.row_sums)
    logs = as_lanes(out.logs)
    blocks = logs.shape[1]
    stride = len(as_lanes(space.terms)) + 1
    groups = offsets[1] // stride
    moves = len(sums) > offsets[3]
    cut_entries = len(layout.between_cuts)
    for i in range(len(units)):
        first = given.starts[units[i]]
        count = given.starts[units[i] + 1] - first
        _fill_cuts(layout, given, first, count, space.cuts)
        shift = -1e300
        for k in range(len(sums)):
            sums[k] = 0.0
        for row in range(count):
            for k in range(cut_entries):
                row_sums[row, k] = 0.0
        for block in range(blocks):
            for k in range(len(u)):
                u[k] = nodes[min(i, len(nodes) - 1), k, block]
            call_routine(code[0], u, given.numbers, given.numbers, space.shared)
            for group in range(len(code) // 2):
                _sum_rows(code[2 + 2 * group], layout, given, first, count, space)
                log_term = results[0] + weights[min(i, len(weights) - 1), block]
                logs[i, block] = _log_add(logs[i, block], log_term) if group else log_term
                top = largest(log_term)
                if top > shift + 40:  # Sums are kept relative to exp(shift), which seldom has to move.
                    if block or group:
                        factor = np.exp(shift - top)
                        for k in range(len(sums)):
                            sums[k] *= factor
                        for row in range(count):
                            for k in range(cut_entries):
                                row_sums[row, k] *= factor
                    shift = top
                size = np.exp(log_term - shift)
                has_weight = size - 1e-100
                weight = size * sign[min(i, len(sign) - 1), block]
                _fill_terms(layout, given, has_weight, space, moves)
                _add_moments(layout, weight, space, block * groups // blocks * stride, offsets)
                if moves:
                    _add_moving_moments(layout, given, weight, space, offsets)
                for row in range(count if cut_entries else 0):
                    for k in range(cut_entries):
                        row_sums[row, k] += where_positive(has_weight, weight * by_row[row, k], 0.0)
        out.shift[i] = shift
        for k in range(len(sums)):
            out.sums[i, k] = total(sums[k])
        if cut_entries:
            _spread_over_coefficients(layout, given, first, count, space, out.curvature[i])
