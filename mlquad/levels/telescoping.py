"""The sum over an index set, reduced to one term for each corner of its staircase.

With g_j the integrand on inner level j, and g_0 = Q_0 = 0, the double sum of (Q_i - Q_(i-1)) (g_j - g_(j-1)) over a
downward-closed set telescopes in both directions. Over the corners (i_k, j_k), with i falling and j rising, it is

    sum_k Q_(i_k) (g_(j_k) - g_(j_(k-1)))  =  sum_k (Q_(i_k) - Q_(i_(k+1))) g_(j_k).

The solver takes the first form, whose terms are small. Estimation takes the second, which needs one inner level a term.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from mlquad.support.checks import Array


class Corner(NamedTuple):
    """The levels of one term. A neighbouring level of 0 means that there is none."""

    outer: int
    inner: int
    coarser_outer: int
    coarser_inner: int


def corners(depths: list[int]) -> list[Corner]:
    """The terms of a staircase (see `index_sets`), from the coarsest inner level to the finest."""
    found: list[Corner] = []
    for inner, (outer, following) in enumerate(itertools.pairwise([*depths, 0]), start=1):
        if following < outer:
            found.append(Corner(outer, inner, following, found[-1].inner if found else 0))
    return found


def outer_difference(corner: Corner, weights_at: Callable[[int], Array]) -> Array:
    """The weights of Q_outer - Q_coarser_outer, for a rule in which each level's nodes come first in the next."""
    weights = weights_at(corner.outer).copy()
    if corner.coarser_outer:
        coarser = weights_at(corner.coarser_outer)
        weights[: len(coarser)] -= coarser
    return weights
