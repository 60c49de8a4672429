"""The design of an ordinal model, whose cuts take the place of the intercept and follow the coefficients."""

import numpy as np
from scipy import special

from mlquad.estimation.parameters.recombined import ILL_CONDITIONED
from mlquad.models.data.rank import Gram
from mlquad.support.checks import Array


def cut_names(count: int, taken: list[str]) -> list[str]:
    return [f"family.cut{k}" if f"cut{k}" in taken else f"cut{k}" for k in range(1, count + 1)]


def bound_rows(x: Array, y: Array, cuts: int) -> tuple[Array, Array]:
    """cut - x'b as a row for each finite bound of each outcome, and 1 for an upper bound or -1 for a lower one."""
    has_upper = y < cuts
    has_lower = y > 0
    which = np.r_[y[has_upper], y[has_lower] - 1]
    rows = np.c_[-np.r_[x[has_upper], x[has_lower]], which[:, None] == np.arange(cuts)]
    return rows, np.repeat([1, -1], [has_upper.sum(), has_lower.sum()])


def recombination(x: Array, names: list[str], free: Array, cuts: int) -> tuple[Array, Array] | None:
    """If x needs it: the map from [1, x] to better columns, and that from their coefficients and cuts to the reported.

    Columns can only be centred if every cut is free to make up for that.
    """
    count = x.shape[1]
    group = 1 + free[free < count]
    if (free >= count).sum() == cuts:
        group = np.r_[0, group]
    whole = Gram(np.c_[np.ones(len(x)), x], ["Intercept", *names[:count]], "").recombination(
        [group], ILL_CONDITIONED
    )
    if whole is None:
        return None
    to_reported = np.eye(count + cuts)
    to_reported[:count, :count] = whole[1:, 1:]
    to_reported[count:, :count] = -whole[0, 1:]
    return whole[:, 1:], to_reported


def starting_cuts(y: Array, weights: Array, link: str, known: Array) -> Array:
    """Those of the shares alone, moved to keep their order around any that are `known` rather than NaN."""
    shares = np.cumsum(np.bincount(y.astype(int), weights))[:-1] / weights.sum()
    cuts = special.logit(shares) if link == "logit" else special.ndtri(shares)
    is_known = ~np.isnan(known)
    if (np.diff(known[is_known]) <= 0).any():
        raise ValueError("the fixed cuts must increase")
    return cuts + np.interp(cuts, cuts[is_known], (known - cuts)[is_known]) if is_known.any() else cuts
