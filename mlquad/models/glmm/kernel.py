"""A group's conditional log-likelihood in a GLMM, sum over rows of f(eta, kappa), for 16 nodes at a time.

eta is linear in the indices and kappa is the last of them, so the chain rule only multiplies by the row's x.
Each family supplies f through `row_density`, and gets a compiled loop of its own.
"""

from collections import namedtuple
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from mlquad.compiler.kernels import HELPER_OPTIONS, helper
from mlquad.compiler.lanes import where_positive
from mlquad.estimation.integrands.index_kernel import implements_conditional
from mlquad.support.checks import Array

# Past this, exp makes a node's likelihood zero anyway, and its powers in the Hessian are still numbers.
LARGEST_ETA = 60.0


class GLMMData(NamedTuple):
    """The indices are the coefficients of `design`, then the log of the family's shape or scale if it has one."""

    design: Array  # (rows, fixed + random)
    y: Array
    trials: Array
    offset: Array
    starts: Array
    density: Any  # an instance of a class that `row_density` has made


def _row(density: Any, eta: Any, y: Any, trials: Any, kappa: Any, shape: Any) -> Any:
    raise TypeError("_row works only inside a kernel")


def row_density(function: Callable[..., Any]) -> Any:
    """Marks `function(eta, y, trials, kappa, shape, settings)` as a row's log density, less its constant.

    eta, kappa = log(shape) and shape are lanes; y and trials are numbers, and settings is an array. It returns the
    value, its first two derivatives in eta, and then those in kappa: the first, the mixed one and the second.
    A family without a shape returns 0.0 for the last three.

    The result is a class, whose type selects this function when the loop is compiled. It holds the settings.
    """
    module = function.__module__
    # numba tells such classes apart by their name alone, while pickle finds them by the function's.
    marker: Any = namedtuple(f"{module.replace('.', '_')}_{function.__name__}", "settings", module=module)  # type: ignore[misc]
    marker.__qualname__ = function.__qualname__
    compiled = helper(function)

    def call(density: Any, eta: Any, y: Any, trials: Any, kappa: Any, shape: Any) -> Any:
        return compiled(eta, y, trials, kappa, shape, density.settings)

    @overload(_row, jit_options=HELPER_OPTIONS, strict=False)
    def choose(density: Any, eta: Any, y: Any, trials: Any, kappa: Any, shape: Any) -> Any:
        return call if getattr(density, "instance_class", None) is marker else None

    return marker


@helper
def capped_exp(x: Any) -> Any:
    """exp(x), continued as a line past `LARGEST_ETA`, so that a search for modes still sees which way is down."""
    return np.exp(min(x, LARGEST_ETA)) * (1 + max(x - LARGEST_ETA, 0.0))


@helper
def softplus(x: Any) -> tuple[Any, Any, Any]:
    """log(1 + exp(x)) and its first two derivatives."""
    small = np.exp(-abs(x))
    larger = 1 / (1 + small)
    return max(x, 0.0) + np.log1p(small), where_positive(x, larger, small * larger), small * larger * larger


@implements_conditional(GLMMData)
def _log_likelihood(
    data: Any, unit: Any, index: Any, gradient: Any, hessian: Any, wants_derivatives: Any, scratch: Any
) -> Any:
    x = data.design
    size = x.shape[1]
    has_shape = len(index) > size
    for k in range(len(index)):
        gradient[k] = 0.0
        for j in range(k + 1):
            hessian[k, j] = 0.0
    kappa = index[len(index) - 1]
    shape = np.exp(kappa)
    log_likelihood = 0.0
    for row in range(data.starts[unit], data.starts[unit + 1]):
        eta = data.offset[row] + x[row, 0] * index[0]
        for k in range(1, size):
            eta += x[row, k] * index[k]
        value, slope, bend, in_kappa, mixed, twice = _row(
            data.density, eta, data.y[row], data.trials[row], kappa, shape
        )
        log_likelihood += value
        if not wants_derivatives:
            continue
        if has_shape:
            gradient[size] += in_kappa
            hessian[size, size] += twice
            for k in range(size):
                hessian[size, k] += mixed * x[row, k]
        for k in range(size):
            if x[row, k] != 0:  # Dummies make most entries zero.
                gradient[k] += slope * x[row, k]
                scaled = bend * x[row, k]
                for j in range(k + 1):
                    hessian[k, j] += scaled * x[row, j]
    return log_likelihood
