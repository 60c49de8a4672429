"""A group's conditional log-likelihood in a GLMM, sum over rows of f(eta, kappa), for 16 nodes at a time.

eta is linear in the indices and kappa is the last of them, so the chain rule only multiplies by the row's x.
Each family supplies f through `row_density`, and gets a compiled loop of its own.
"""

from typing import Any, NamedTuple

from mlquad.compiler.kernels import helper
from mlquad.estimation.integrands.index_kernel import implements_conditional
from mlquad.models.glmm.row_density import row_derivatives
from mlquad.support.checks import Array


class GLMMData(NamedTuple):
    """The indices are the coefficients of `design`, then the log of the family's shape or scale if it has one."""

    design: Array  # (rows, fixed + random)
    y: Array
    trials: Array
    offset: Array
    starts: Array
    density: Any  # an instance of a class that `row_density` has made


class OrdinalData(GLMMData):
    """The indices are the coefficients of `design`, and then the cuts."""


@helper
def _clear(gradient: Any, hessian: Any, order: int) -> None:
    for k in range(len(gradient) if order else 0):
        gradient[k] = 0.0
        for j in range(k + 1 if order == 2 else 0):
            hessian[k, j] = 0.0


@helper
def _add_row(x: Array, slope: Any, bend: Any, gradient: Any, hessian: Any, order: int) -> None:
    for k in range(len(x)):
        if x[k] != 0:  # Dummies make most entries zero.
            gradient[k] += slope * x[k]
            scaled = bend * x[k]
            for j in range(k + 1 if order == 2 else 0):
                hessian[k, j] += scaled * x[j]


@implements_conditional(GLMMData)
def _log_likelihood(
    data: Any, unit: Any, index: Any, gradient: Any, hessian: Any, order: Any, scratch: Any
) -> Any:
    x = data.design
    size = x.shape[1]
    has_shape = len(index) > size
    _clear(gradient, hessian, order)
    kappa = index[len(index) - 1]
    log_likelihood = 0.0
    for row in range(data.starts[unit], data.starts[unit + 1]):
        eta = data.offset[row] + x[row, 0] * index[0]
        for k in range(1, size):
            eta += x[row, k] * index[k]
        value, slope, bend, in_kappa, mixed, twice = row_derivatives(data.density, row, eta, kappa)
        log_likelihood += value
        if not order:
            continue
        if has_shape:
            gradient[size] += in_kappa
            hessian[size, size] += twice
            for k in range(size):
                hessian[size, k] += mixed * x[row, k]
        _add_row(x[row], slope, bend, gradient, hessian, order)
    return log_likelihood


@implements_conditional(OrdinalData)
def _between_cuts(
    data: Any, unit: Any, index: Any, gradient: Any, hessian: Any, order: Any, scratch: Any
) -> Any:
    x = data.design
    size = x.shape[1]
    _clear(gradient, hessian, order)
    log_likelihood = 0.0
    for row in range(data.starts[unit], data.starts[unit + 1]):
        eta = data.offset[row]
        for k in range(size):
            eta += x[row, k] * index[k]
        # The first and the last category have one cut, and their density ignores the other.
        high = min(size + int(data.y[row]), len(index) - 1)
        low = max(size + int(data.y[row]) - 1, size)
        value, in_high, high_twice, in_low, mixed, low_twice = row_derivatives(
            data.density, row, index[high] - eta, index[low] - eta
        )
        log_likelihood += value
        if not order:
            continue
        gradient[high] += in_high
        gradient[low] += in_low
        hessian[high, high] += high_twice
        hessian[low, low] += low_twice
        hessian[high, low] += mixed
        for k in range(size):
            hessian[high, k] -= (high_twice + mixed) * x[row, k]
            hessian[low, k] -= (low_twice + mixed) * x[row, k]
        _add_row(x[row], -in_high - in_low, high_twice + 2 * mixed + low_twice, gradient, hessian, order)
    return log_likelihood
