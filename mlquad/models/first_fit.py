"""The fit without random parts from which a model starts, and what it reveals about separation."""

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.estimation.options import Options
from mlquad.estimation.refine.dispatch import estimate
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

# A standard error that grows this much between zero and the estimate belongs to a diverging one.
_DIVERGED = 1e3


def fit_without_random_parts(criterion: Criterion, start: Array, key: str, x: Array, meter: Meter) -> Array:
    """theta at the maximum. The block `key` holds the coefficients of the regressors x."""
    constraints = criterion.constraints
    found = estimate(criterion, start, Options(), meter)
    run = constraints.parameters.positions[key]
    basis = constraints.directions_in(key)
    at_zero = basis @ np.linalg.inv(basis.T @ (x.T @ x) @ basis) @ basis.T / criterion.weights.mean()
    diverged = found.flat[run] | (found.bse[run] > _DIVERGED * standard_errors(at_zero))
    if diverged.any():
        names = np.array(constraints.parameters.names[run])
        raise ValueError(
            f"perfect separation: {', '.join(names[diverged])} can predict some outcomes without "
            "error, so the likelihood has no maximum. Drop the variable or the rows that it decides."
        )
    return found.theta
