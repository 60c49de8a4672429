"""Splits a box's probability into terms that random points can be trusted on.

A bound that is seldom broken changes Genz's integrand only in a small corner of the cube, which the points can miss.
So such *loose* bounds are taken out, and the chance of breaking each is a term of its own, which begins with that
rare event: P(all hold) = P(the tight ones hold) - sum_k P(the tight ones and loose 1 to k - 1 hold, and k breaks).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mlquad.levels.tolerance import Tolerance
from mlquad.models.probit.boxes import FAR, OrderedBoxes
from mlquad.support.checks import Array

# A bound is loose if it is broken more rarely than the first figure, and while all loose ones stay below the second.
_LOOSE = 0.01
_ALL_LOOSE = 0.1
# The subtraction would cost digits if the loose bounds, given the tight ones, left less than this share.
_LEAST_SHARE_LEFT = 0.3
# Bounds that together matter less than this share of the tolerance get no term, and count as error.
_NEGLIGIBLE = 0.02
_MOST_ENTRIES = 2**24


class BoxTerms(NamedTuple):
    """Each case's first term comes first, in the cases' order. The others are subtracted from it."""

    boxes: OrderedBoxes
    cases: Array  # (terms,)
    neglected: Array  # (cases,): the most that loose bounds without a term can take away
    unsplit: Array  # (cases,): the chance of breaking the loose bounds that stay in the first term


def split(lower: Array, upper: Array, correlations: Array, tolerance: Tolerance, log: bool) -> BoxTerms:
    count, dim = upper.shape
    whole = OrderedBoxes.of(lower, upper, correlations)
    # Both sides as upper bounds: the lower ones are on minus the variables.
    limits = np.c_[upper, -lower]
    chances = special.ndtr(-limits)
    order = np.argsort(chances, axis=1, kind="stable")
    ranks = np.argsort(order, axis=1)
    so_far = np.take_along_axis(np.cumsum(np.take_along_axis(chances, order, axis=1), axis=1), ranks, axis=1)
    is_loose = (chances > 0) & (chances < _LOOSE) & (so_far < _ALL_LOOSE) & (dim > 1)
    if not is_loose.any():
        return BoxTerms(whole, np.arange(count), np.zeros(count), np.zeros(count))

    rough = np.exp(whole.rough_logs)
    # Near 1, the log is about minus the largest chance of breaking a bound, or more.
    allowed = rough * tolerance.at(chances.max(axis=1)) if log else tolerance.at(rough)
    has_term = is_loose & (so_far > _NEGLIGIBLE * allowed[:, None])
    candidates = np.flatnonzero(has_term.any(axis=1))
    if has_term.sum() * dim**2 > _MOST_ENTRIES:
        candidates = candidates[:0]
    relaxed = np.where(has_term, FAR, limits)[candidates]
    tight = OrderedBoxes.of(-relaxed[:, dim:], relaxed[:, :dim], correlations[candidates])
    is_sound = whole.rough_logs[candidates] > tight.rough_logs + np.log(_LEAST_SHARE_LEFT)
    is_split = np.isin(np.arange(count), candidates[is_sound])

    cases, sides = np.nonzero(has_term & is_split[:, None])
    # The rarest bounds are broken last, so each term drops those that are rarer than its own.
    is_later = has_term[cases] & (ranks[cases] < ranks[cases, sides][:, None])
    own = np.where(is_later, FAR, limits[cases])
    terms = np.arange(len(cases))
    own[terms, (sides + dim) % (2 * dim)] = -limits[cases, sides]
    own[terms, sides] = FAR
    broken = OrderedBoxes.of(-own[:, dim:], own[:, :dim], correlations[cases])
    parts = []
    for name in vars(whole):
        first = getattr(whole, name).copy()
        first[is_split] = getattr(tight, name)[is_sound]
        parts.append(np.concatenate([first, getattr(broken, name)]))
    return BoxTerms(
        OrderedBoxes(*parts),
        np.r_[np.arange(count), cases],
        (chances * (is_loose & ~has_term)).sum(axis=1),
        (chances * has_term).sum(axis=1) * ~is_split,
    )
