"""The conditional logit likelihood and its derivatives, for 16 nodes at a time."""

from typing import Any, NamedTuple

import numpy as np

from mlquad.compiler.kernels import helper, kernel
from mlquad.compiler.lanes import any_above, as_lanes, floored_exp, total, where_positive
from mlquad.estimation.integrands.index_kernel import implements_conditional
from mlquad.models.choice.tastes import LARGEST_LOG
from mlquad.support.checks import Array

IDENTITY, EXP, NEGATIVE_EXP, CENSORED = range(4)
# Derivatives wait until the cases have this many rows, so that their sums stay in registers over a long loop.
_RUN = 48


class LogitData(NamedTuple):
    gaps: Array  # (rows, K): attributes less those of the chosen alternative
    offsets: Array  # (rows,): likewise
    case_starts: Array
    unit_starts: Array
    links: Array  # (K,): how each index becomes a coefficient
    kink_widths: Array  # (K,)
    price: int  # the index that scales all others in willingness-to-pay space, or -1


def scratch_size(attributes: int, most_rows: int) -> int:
    return 5 * attributes + 2 * (_RUN + most_rows)


@helper
def _apply_links(data: LogitData, index: Any, value: Any, slope: Any, bend: Any) -> None:
    for k in range(len(index)):
        if data.links[k] == IDENTITY:
            value[k] = index[k]
        elif data.links[k] == CENSORED:
            value[k] = max(index[k], 0.0)
            slope[k] = where_positive(index[k], 1.0, 0.0)
            # The kink's curvature is a point mass that no node would hit; a narrow normal stands in for it.
            distance = index[k] / data.kink_widths[k]
            bend[k] = np.exp(-0.5 * distance * distance) / (data.kink_widths[k] * np.sqrt(2 * np.pi))
        else:
            value[k] = slope[k] = bend[k] = np.exp(min(index[k], LARGEST_LOG)) * (
                1.0 if data.links[k] == EXP else -1.0
            )


@helper
def _odds(x: Array, offsets: Array, first: int, last: int, beta: Any, odds: Any) -> Any:
    """Fills odds with exp(utility - shift) for these rows, and returns the shift: zero unless exp could overflow."""
    top = 0.0
    for row in range(first, last):
        utility = offsets[row]
        for k in range(len(beta)):
            utility += x[row, k] * beta[k]
        odds[row - first] = utility
        top = max(top, utility)
    shift = where_positive(top - 50, top, 0.0)
    for row in range(last - first):
        odds[row] = floored_exp(odds[row] - shift)
    return shift


@helper
def _add_derivatives(
    x: Array, starts: Array, shares: Any, pulls: Any, gradient: Any, hessian: Any, order: int
) -> None:
    """The gradient loses each case's mean attributes, and the Hessian their covariance, sum_r p_r (x_r - mean) x_r'."""
    first = starts[0]
    rows = x[first : starts[len(starts) - 1]]
    for k in range(len(gradient)):
        summed = 0.0
        for case in range(len(starts) - 1):
            own = range(np.uint64(starts[case] - first), np.uint64(starts[case + 1] - first))
            mean = 0.0
            for row in own:
                mean += shares[row] * rows[row, k]
            summed += mean
            if order == 2:
                for row in own:
                    pulls[row] = shares[row] * (rows[row, k] - mean)
        gradient[k] -= summed
        # Two entries at once share their loads. More would not fit in AVX2's registers.
        for j in range(0, (k + 1) * (order == 2), 2):
            beside = min(j + 1, k)
            one = other = 0.0
            for row in range(len(rows)):
                pull = pulls[row]
                one += pull * rows[row, j]
                other += pull * rows[row, beside]
            hessian[k, j] -= one
            if beside > j:
                hessian[k, beside] -= other


@helper
def _through_price(price: int, value: Any, gradient: Any, hessian: Any, pulled: Any) -> None:
    """The chain rule for beta_k = value_k value_price, and beta_price = -value_price."""
    scale = value[price]
    size = len(value)
    value[price] = -1.0
    corner = 0.0
    own_gradient = 0.0
    for k in range(size):
        pulled[k] = 0.0
        for j in range(size):
            pulled[k] += hessian[max(k, j), min(k, j)] * value[j]
        corner += pulled[k] * value[k]
        own_gradient += gradient[k] * value[k]
    for k in range(size):
        for j in range(k + 1):
            hessian[k, j] *= scale * scale
    for k in range(size):
        hessian[max(k, price), min(k, price)] = scale * pulled[k] + gradient[k]
        gradient[k] *= scale
    hessian[price, price] = corner
    gradient[price] = own_gradient


@helper
def _through_links(links: Array, slope: Any, bend: Any, gradient: Any, hessian: Any) -> None:
    for k in range(len(links)):
        if links[k] != IDENTITY:
            for j in range(len(links)):
                hessian[max(k, j), min(k, j)] *= slope[k]
            hessian[k, k] = hessian[k, k] * slope[k] + gradient[k] * bend[k]
            gradient[k] *= slope[k]


@implements_conditional(LogitData)
def _log_likelihood(
    data: Any, unit: Any, index: Any, gradient: Any, hessian: Any, order: Any, scratch: Any
) -> Any:
    size = len(index)
    x = data.gaps
    value = scratch[:size]
    slope = scratch[size : 2 * size]
    bend = scratch[2 * size : 3 * size]
    beta = scratch[3 * size : 4 * size]
    pulled = scratch[4 * size : 5 * size]
    middle = (len(scratch) + 5 * size) // 2
    shares = scratch[5 * size : middle]
    pulls = scratch[middle:]
    _apply_links(data, index, value, slope, bend)
    for k in range(size):
        beta[k] = (
            value[k] if data.price < 0 else -value[k] if k == data.price else value[k] * value[data.price]
        )
        gradient[k] = 0.0
        for j in range(k + 1):
            hessian[k, j] = 0.0

    # The denominators are multiplied up, and a logarithm is taken only before their product could overflow.
    log_likelihood = 0.0
    product = 1.0
    waiting = data.unit_starts[unit]
    stop = data.unit_starts[unit + 1]
    for case in range(waiting, stop):
        first = data.case_starts[case]
        last = data.case_starts[case + 1]
        odds = shares[first - data.case_starts[waiting] :]
        shift = _odds(x, data.offsets, first, last, beta, odds)
        denominator = 1.0
        if any_above(shift, 0.0):
            denominator = np.exp(-shift)
            log_likelihood -= shift
        for row in range(last - first):
            denominator += odds[row]
        product *= denominator
        if any_above(product, 1e250):
            log_likelihood = log_likelihood - np.log(product)
            product = 1.0
        if order:
            inverse = 1 / denominator
            for row in range(last - first):
                odds[row] *= inverse
        if last - data.case_starts[waiting] >= _RUN or case == stop - 1:
            if order:
                _add_derivatives(
                    x, data.case_starts[waiting : case + 2], shares, pulls, gradient, hessian, order
                )
            waiting = case + 1
    if order:
        if data.price >= 0:
            _through_price(data.price, value, gradient, hessian, pulled)
        _through_links(data.links, slope, bend, gradient, hessian)
    return log_likelihood - np.log(product)


@kernel
def mean_probabilities(
    x: Array,
    offsets: Array,
    case_starts: Array,
    unit_starts: Array,
    units: Array,
    coefficients: Array,
    weights: Array,
    scratch: Array,
    out: Array,
) -> None:
    """Adds to each row its probability, weighted over its person's coefficients (n, blocks, K * WIDTH)."""
    beta = as_lanes(coefficients)
    weight = as_lanes(weights)
    odds = as_lanes(scratch)
    written = 0
    for i in range(len(units)):
        for case in range(unit_starts[units[i]], unit_starts[units[i] + 1]):
            first = case_starts[case]
            last = case_starts[case + 1]
            for block in range(beta.shape[1]):
                _odds(x, offsets, first, last, beta[i, block], odds)
                denominator = 0.0
                for row in range(last - first):
                    denominator += odds[row]
                share = weight[i, block] / denominator
                for row in range(last - first):
                    out[written + row] += total(odds[row] * share)
            written += last - first
