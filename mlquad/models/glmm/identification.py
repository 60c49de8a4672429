"""Refuses data whose variance parts have no unique or no finite estimate.

A group's rows have covariance Z S Z' + v I on the working scale (see `models.variances`). v is positive only if x and
each group's own effects leave some residual.
"""

import numpy as np

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.models.glmm.grouped_data import GroupedData
from mlquad.models.glmm.likelihood import GroupLikelihood
from mlquad.models.variances import entry_products, inseparable, nested_products
from mlquad.support.checks import Array

_EXACT = 1e-10


def require_separable_variances(
    data: GroupedData, likelihood: GroupLikelihood, constraints: Constraints
) -> None:
    """Only for the normal family is v of a kind with the effects. Any other's noise has a shape of its own."""
    arrays = data.arrays
    z = arrays.design[:, data.fixed_columns :]
    covariance = likelihood.mixing.covariance
    if data.child_starts is None:
        products, traces = entry_products(z, arrays.starts, data.weights, covariance)
    else:
        outer_dim = int((data.level_of == 0).sum())
        products, traces = nested_products(
            z, arrays.starts, data.child_starts, data.weights, covariance, outer_dim
        )
    first = likelihood.parameters.positions["covariance"].start
    if likelihood.posterior_kind is PosteriorKind.NORMAL:
        rows = (data.row_weights > 0).sum()
        products = np.block([[rows, traces], [traces[:, None], products]])
        first -= 1
    if names := inseparable(products, constraints, first):
        groups = " or ".join(repr(level.name) for level in data.levels)
        raise ValueError(
            f"the data cannot separate {', '.join(names)}: too few rows of each {groups} tell "
            "them apart, so many values fit equally well. Drop a random effect, or fix one of them."
        )


def require_residual_noise(data: GroupedData, working: Array, shape_name: str) -> None:
    """`working` is the outcome on the scale of the linear predictor, less the offset."""
    starts = data.arrays.starts
    x, z = np.hsplit(data.arrays.design, [data.fixed_columns])
    sizes = np.diff(starts)
    own = np.repeat(np.arange(len(sizes)), sizes)
    # What each group's own effects leave of x and of the outcome.
    left = np.c_[x, working]
    scales = np.linalg.norm(left, axis=0)
    spent = 0
    basis: list[Array] = []
    for column in z.T:
        direction = column.copy()
        for earlier in basis:
            direction -= earlier * np.add.reduceat(earlier * direction, starts[:-1])[own]
        squares = np.add.reduceat(direction**2, starts[:-1])
        is_new = squares > _EXACT**2 * np.add.reduceat(column**2, starts[:-1])
        basis.append(direction * np.where(is_new, 1 / np.sqrt(np.where(is_new, squares, 1)), 0)[own])
        left -= basis[-1][:, None] * np.add.reduceat(basis[-1][:, None] * left, starts[:-1])[own]
        spent += is_new.sum()
    left /= np.maximum(scales, 1e-300)
    left[:, np.linalg.norm(left, axis=0) < _EXACT] = 0
    coefficients, _, rank, _ = np.linalg.lstsq(left[:, :-1], left[:, -1], rcond=_EXACT)
    is_exact = np.linalg.norm(left[:, -1] - left[:, :-1] @ coefficients) < _EXACT
    if is_exact and len(working) > spent + rank:
        raise ValueError(
            f"{data.formula.outcome.label!r} does not vary within any {data.levels[-1].name!r} beyond what the "
            f"model's terms fit exactly, so the likelihood has no maximum in {shape_name}. Use one row for each "
            "group, without the random term."
        )
