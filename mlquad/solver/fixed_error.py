"""The error of a fixed index set, from the smaller sets inside it. It costs no evaluation.

Coarsening one rule step by step gives a sequence of sums, whose differences `tails` extrapolates. The two rules' errors
add, in squares if both are random.
"""

import itertools
from collections.abc import Callable

import numpy as np

from mlquad.levels.tails import rounding, tail
from mlquad.rules.adapters import NO_INNER_RULE, SingleLevel
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Pruned
from mlquad.support.checks import Array

_STEPS_BACK = 6


def fixed_error(
    total: Callable[[list[int]], Array | None], depths: list[int], outer: Hierarchy, inner: Hierarchy
) -> Array:
    """`total` gives the sum over a smaller index set, or None where that would need new evaluations."""

    def coarser_outer(steps: int) -> list[int]:
        return [depth if outer.is_exact(depth) else max(depth - steps, 1) for depth in depths]

    def coarser_inner(steps: int) -> list[int]:
        shifted = depths[:1] + depths[1 + steps :]
        if not inner.is_exact(len(depths)):
            return shifted
        return shifted + depths[-1:] * (len(depths) - len(shifted))

    outer_error = _side_error(total, coarser_outer, outer, all(outer.is_exact(depth) for depth in depths))
    inner_error = _side_error(
        total, coarser_inner, inner, inner.is_exact(len(depths)) and depths[0] == depths[-1]
    )
    error = np.hypot(outer_error, inner_error) if outer.random and inner.random else outer_error + inner_error
    return np.where(np.isfinite(error), error + rounding(np.asarray(total(depths))), np.nan)


def _side_error(
    total: Callable[[list[int]], Array | None],
    coarser: Callable[[int], list[int]],
    rule: Hierarchy,
    is_exact: bool,
) -> Array:
    if rule.offers(Pruned):
        return np.array(np.nan)
    if is_exact:
        # Nothing is known of a lone Quadrature's own error.
        return np.array(np.nan if isinstance(rule, SingleLevel) and rule is not NO_INNER_RULE else 0.0)
    sets = [depths for depths, _ in itertools.groupby(map(coarser, range(_STEPS_BACK + 1)))]
    totals = []
    for depths in sets:
        if (value := total(depths)) is None:
            break
        totals.append(value)
    if len(totals) < 3:
        return np.array(np.nan)
    error = tail([fine - coarse for coarse, fine in itertools.pairwise(totals[::-1])], rule)
    # Random nodes that all gave one value may have missed a rare event.
    return np.where(rule.random & (error == 0), np.nan, error)
