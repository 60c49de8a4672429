"""Whether data can separate the entries of a covariance S of random coefficients.

A unit's rows get the covariance Z S Z', which is linear in those entries. They are identified only if the matrices that
they multiply are linearly independent over all units.
"""

import numpy as np

from mlquad.estimation.optimise.covariance import inverse_on
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.support.checks import Array


def entry_products(
    z: Array, starts: Array, weights: Array, covariance: RandomCovariance
) -> tuple[Array, Array]:
    """The inner products of those matrices, and their traces, in the order of the reported parameters."""
    has_rows = np.diff(starts) > 0
    crossed = np.stack(
        [np.add.reduceat(z * column[:, None], starts[:-1][has_rows]) for column in z.T], axis=1
    )
    crossed = crossed[weights[has_rows] > 0]
    i, j = np.transpose([(k, k) for k in range(covariance.dim)] + covariance.pairs)
    products = [
        (crossed[:, a, i] * crossed[:, b, j] + crossed[:, a, j] * crossed[:, b, i]).sum(axis=0) / 2
        for a, b in zip(i, j, strict=True)
    ]
    return np.array(products), crossed[:, i, j].sum(axis=0)


def nested_products(
    z: Array, starts: Array, child_starts: Array, weights: Array, covariance: RandomCovariance, outer_dim: int
) -> tuple[Array, Array]:
    """The same with two levels. `starts` are the children's rows, and `weights` their parents'.

    An inner entry's matrix is zero between children, so its product with any other is taken within them.
    """
    products, traces = entry_products(z, starts, weights.repeat(np.diff(child_starts)), covariance)
    is_outer = np.array([*range(covariance.dim), *(i for i, _ in covariance.pairs)]) < outer_dim
    between = entry_products(z, starts[child_starts], weights, covariance)[0]
    return np.where(np.outer(is_outer, is_outer), between, products), traces


def inseparable(
    products: Array, constraints: Constraints, first: int, is_linear: Array | bool = True
) -> list[str]:
    """The parameters at fault, among those from position `first` on. One that is not linear must only appear at all."""
    run = slice(first, first + len(products))
    names = np.array(constraints.parameters.names[run])
    # Tied ones are left to the engine's own test.
    is_free = ~constraints.is_fixed[run] & ~np.isin(
        names, [name for group in constraints.tied for name in group]
    )
    is_flat = inverse_on(products, is_free & is_linear, 1e-14)[1] | (is_free & (np.diag(products) == 0))
    return names[is_flat].tolist()
