"""The fit without random parts from which a model starts, and what it reveals about separation.

Outcomes are separated if some direction d of the coefficients fits no row worse and some row better, however far it
is followed. Exploding standard errors suggest that, but so does a large offset, so a linear programme decides.
"""

from typing import Any

import numpy as np
from scipy import optimize

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.estimation.options import Options
from mlquad.estimation.refine.dispatch import estimate
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

# A standard error that grows this much between zero and the estimate may belong to a diverging one.
_DIVERGED = 1e3
# Under separation, every Newton step moves some row's index by more than this.
_SETTLED = 0.05


def fit_without_random_parts(
    criterion: Criterion, start: Array, key: str, x: Array, harmless: Array, meter: Meter, executor: Any
) -> Array:
    """theta at the maximum. The block `key` holds the coefficients of the regressors x.

    `harmless` is 1 for rows whose likelihood rises with x'b for ever, -1 where it rises as x'b falls, and otherwise 0.
    """
    constraints = criterion.constraints
    run = constraints.parameters.positions[key]
    found = estimate(criterion, start, Options(is_start=True, executor=executor), meter)
    step = (constraints.basis @ found.optimum.step)[run]
    if found.failure is not None or found.flat.any() or np.abs(x @ step).max(initial=0) > _SETTLED:
        found = estimate(criterion, start, Options(executor=executor), meter)
    basis = constraints.directions_in(key)
    at_zero = basis @ np.linalg.inv(basis.T @ (x.T @ x) @ basis) @ basis.T / criterion.weights.mean()
    diverged = found.flat[run] | (found.bse[run] > _DIVERGED * standard_errors(at_zero))
    if diverged.any() and _is_separated(x @ basis, harmless):
        names = np.array(constraints.parameters.names[run])
        raise ValueError(
            f"perfect separation: {', '.join(names[diverged])} can predict some outcomes without "
            "error, so the likelihood has no maximum. Drop the variable or the rows that it decides."
        )
    return found.theta


def _is_separated(x: Array, harmless: Array) -> bool:
    x = x / np.abs(x).max(axis=0)
    is_open = harmless != 0
    gains = np.unique(x[is_open] * harmless[is_open, None], axis=0)
    held = np.linalg.qr(x[~is_open], mode="r")  # It has the null space of those rows.
    best = optimize.linprog(
        -gains.sum(axis=0),
        A_ub=-gains,
        b_ub=np.zeros(len(gains)),
        A_eq=held,
        b_eq=np.zeros(len(held)),
        bounds=(-1, 1),
    )
    return not best.success or -best.fun > 1e-6
