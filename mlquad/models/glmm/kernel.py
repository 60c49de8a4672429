"""A group's conditional log-likelihood in a GLMM, sum over rows of f(eta, kappa), for 16 nodes at a time.

eta is linear in the indices and kappa is the last of them, so the chain rule only multiplies by the row's x.
Each family supplies f through `row_density`, and gets a compiled loop of its own.
"""

from typing import Any, NamedTuple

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
    log_likelihood = 0.0
    for row in range(data.starts[unit], data.starts[unit + 1]):
        eta = data.offset[row] + x[row, 0] * index[0]
        for k in range(1, size):
            eta += x[row, k] * index[k]
        value, slope, bend, in_kappa, mixed, twice = row_derivatives(data.density, row, eta, kappa)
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
