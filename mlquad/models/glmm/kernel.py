"""A group's conditional likelihood in a GLMM, and its derivatives, for 16 nodes at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from mlquad.compiler.kernels import helper
from mlquad.compiler.lanes import where_positive
from mlquad.estimation.integrands.index_kernel import implements_conditional
from mlquad.models.probit.kernel import log_cdf_and_slope
from mlquad.support.checks import Array

LOGIT, PROBIT, CLOGLOG, POISSON, NEGATIVE_BINOMIAL, GAMMA, INVERSE_GAUSSIAN, GAUSSIAN, LAPLACE = range(9)
# Past this, exp makes a node's likelihood zero anyway, and its powers in the Hessian are still numbers.
_LARGEST_LOG = 60.0


class GLMMData(NamedTuple):
    """The indices are the coefficients of `design`, then the log of the family's shape or scale if it has one."""

    design: Array  # (rows, fixed + random)
    y: Array
    trials: Array
    offset: Array
    starts: Array
    family: int
    quantile: float
    kink_width: float


@helper
def _softplus(x: Any) -> tuple[Any, Any, Any]:
    """log(1 + exp(x)) and its first two derivatives."""
    small = np.exp(-abs(x))
    larger = 1 / (1 + small)
    return max(x, 0.0) + np.log1p(small), where_positive(x, larger, small * larger), small * larger * larger


@helper
def _without_shape(family: int, eta: Any, y: float, trials: float) -> tuple[Any, Any, Any]:
    """A row's log-likelihood, less its constant, and two derivatives in eta."""
    if family == LOGIT:
        value, slope, bend = _softplus(eta)
        return y * eta - trials * value, y - trials * slope, -trials * bend
    if family == PROBIT:
        value = slope = bend = eta * 0.0
        for sign, count in ((1.0, y), (-1.0, trials - y)):
            if count > 0:
                log_cdf, mills = log_cdf_and_slope(sign * eta)
                value, slope, bend = (
                    value + count * log_cdf,
                    slope + count * sign * mills,
                    bend - count * mills * (sign * eta + mills),
                )
        return value, slope, bend
    mean = np.exp(min(eta, _LARGEST_LOG))
    if family == POISSON:
        return y * eta - mean, y - mean, -mean
    survival = np.exp(-mean)
    # (1 - exp(-mean)) / mean, by its series where the difference would cancel.
    ratio = where_positive(
        mean - 1e-3, (1 - survival) / mean, 1 - mean * (1 / 2 - mean * (1 / 6 - mean / 24))
    )
    odds, failures = survival / ratio, (trials - y) * mean
    return (
        y * (min(eta, _LARGEST_LOG) + np.log(ratio)) - failures,
        y * odds - failures,
        y * odds * (1 - mean - odds) - failures,
    )


@helper
def _with_shape(
    data: GLMMData, eta: Any, y: float, kappa: Any, shape: Any
) -> tuple[Any, Any, Any, Any, Any, Any]:
    """The same, then the derivatives in kappa = log shape: first, mixed with eta, and second."""
    if data.family == NEGATIVE_BINOMIAL:
        soft, share, spread = _softplus(eta - kappa)
        slope, bend = y - (y + shape) * share, -(y + shape) * spread
        value = y * (eta - kappa) - (y + shape) * soft
        return (
            value,
            slope,
            bend,
            -slope - shape * soft,
            -bend - shape * share,
            bend + shape * (2 * share - soft),
        )
    if data.family == GAMMA or data.family == INVERSE_GAUSSIAN:
        ratio = np.exp(min(math.log(y) - eta, _LARGEST_LOG))
        if data.family == GAMMA:
            value, slope, bend = -shape * (eta + ratio), shape * (ratio - 1), -shape * ratio
        else:
            weight = shape * (1 / y)
            value, slope, bend = (
                -0.5 * weight * (ratio - 1) * (ratio - 1),
                weight * ratio * (ratio - 1),
                weight * ratio * (1 - 2 * ratio),
            )
        return value, slope, bend, value, slope, value
    inverse = 1 / shape
    residual = (y - eta) * inverse
    if data.family == GAUSSIAN:
        square = residual * residual
        return (
            -0.5 * square,
            residual * inverse,
            -inverse * inverse,
            square,
            -2 * residual * inverse,
            -2 * square,
        )
    side = where_positive(residual, data.quantile, data.quantile - 1)
    # The kink's curvature is a point mass that no node would hit. Two normal kernels stand in for it, combined
    # so that the cusp of the density at the kink causes no first-order bias.
    wide = np.exp(residual * residual * (-1 / (8 * data.kink_width**2)))
    mass = (2 * (wide * wide) * (wide * wide) - 0.5 * wide) * (1 / (data.kink_width * math.sqrt(2 * math.pi)))
    return (
        -side * residual,
        side * inverse,
        -mass * inverse * inverse,
        side * residual,
        -side * inverse,
        -side * residual,
    )


@implements_conditional(GLMMData)
def _log_likelihood(
    data: Any, unit: Any, index: Any, gradient: Any, hessian: Any, order: Any, scratch: Any
) -> Any:
    x, size, has_shape = data.design, data.design.shape[1], data.family >= NEGATIVE_BINOMIAL
    for k in range(len(index)):
        gradient[k] = 0.0
        for j in range(k + 1):
            hessian[k, j] = 0.0
    kappa = index[len(index) - 1]
    shape, log_likelihood = np.exp(kappa), 0.0
    for row in range(data.starts[unit], data.starts[unit + 1]):
        eta = data.offset[row] + x[row, 0] * index[0]
        for k in range(1, size):
            eta += x[row, k] * index[k]
        if has_shape:
            value, slope, bend, in_kappa, mixed, twice = _with_shape(data, eta, data.y[row], kappa, shape)
            if order:
                gradient[size] += in_kappa
                hessian[size, size] += twice
                for k in range(size):
                    hessian[size, k] += mixed * x[row, k]
        else:
            value, slope, bend = _without_shape(data.family, eta, data.y[row], data.trials[row])
        log_likelihood += value
        for k in range(size if order else 0):
            if x[row, k] != 0:  # Dummies make most entries zero.
                gradient[k] += slope * x[row, k]
                scaled = bend * x[row, k]
                for j in range(k + 1):
                    hessian[k, j] += scaled * x[row, j]
    return log_likelihood
