"""Compares a rule's answer with plain random points. That is blunt, but no structure of the integrand can fool it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlquad.levels.tails import rounding
from mlquad.measures import Measure
from mlquad.rules.defaults import random_rule
from mlquad.rules.protocols import ObservedRows, Replicable
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.second_opinion.points import extreme_rows, far_points, stratified_cube
from mlquad.support.checks import Array
from mlquad.support.scaling import norm, ratio
from mlquad.support.streams import Stream

Values = Callable[
    [Array], Array
]  # from points (n, dim) to (n, p), with NaN where the integrand is not finite

# In standard errors. A false alarm would cost a smooth problem its convergence, so the bar is high.
_SIGNIFICANT = 4.5
# The points double, up to this many times, while the gap is suspect: by this much, or by the lesser figure if they
# also vary far more than the rule's nodes do.
_MOST_DOUBLINGS = 6
_SUSPECT = 3.2
_SUSPECT_IF_WILDER = 1.8
# The far points that are searched for any other value, when a rule has seen only one.
SEARCH_POINTS = 1024
# n points miss an event of probability 4 / n with a chance of exp(-4), under 2%.
MISSED_EVENTS = 4
# A row of data is an outlier beyond this many of the standard deviations seen so far.
_OUTLYING = 8
_FAR_POINTS_AN_AXIS = 256
# The excess over the largest value is about half of what a rule misses there, and is itself measured roughly.
_TAIL_SAFETY = 4
_NETS = 8
_NET_POINTS = 128


class Claim(NamedTuple):
    """What a rule says of an integrand, for each component."""

    mean: Array
    deviation: Array
    slack: Array | float = 0  # the error in the mean that is already accounted for

    @property
    def is_constant(self) -> Array:
        return self.deviation <= rounding(self.mean)


def _offsets(values: Array, claim: Claim) -> Array:
    offsets = values - claim.mean
    return np.where(np.abs(offsets) > 100 * rounding(claim.mean), offsets, 0)


def scatter_gap(
    values: Values, measure: Measure, claim: Claim, count: int, most: float, stream: Stream
) -> tuple[Array, Array]:
    """The points' mean less the claimed one, and a bound on its noise. Both are zero where they agree."""
    moments = None
    for doubling in range(_MOST_DOUBLINGS + 1):
        points = measure.from_cube(stratified_cube(stream.child(doubling), count, measure.dim))
        offsets = _offsets(values(points), claim)
        moments = Moments.of(np.where(np.isfinite(offsets), offsets, 0), highest_power=2).plus(moments)
        count = int(moments.sums[0, 0])
        # The rule may have seen a peak that the points have missed.
        noise = np.maximum(moments.deviation, claim.deviation) / np.sqrt(count)
        score = ratio(np.maximum(np.abs(moments.mean) - claim.slack, 0), noise)
        bar = np.where(moments.deviation > 2 * claim.deviation, _SUSPECT_IF_WILDER, _SUSPECT)
        if not ((score > bar) & (score <= _SIGNIFICANT)).any() or 2 * count > most:
            break
    assert moments is not None
    is_off = score > _SIGNIFICANT
    return moments.mean * is_off, _SIGNIFICANT * noise * is_off


class FarValues(NamedTuple):
    """An integrand at points of which many lie in the tails, or at the boundary."""

    values: Array  # (n, p), perhaps NaN
    weights: Array  # (n,)

    @classmethod
    def of(cls, values: Values, measure: Measure, count: int, stream: Stream) -> "FarValues":
        points, factors = far_points(measure, stream, count)
        return cls(values(points), factors / count)

    def _others(self, claim: Claim) -> Array:
        offsets = np.abs(_offsets(self.values, claim))
        return np.where(np.isfinite(offsets) & claim.is_constant, offsets, 0)

    def event_sizes(self, claim: Claim) -> Array:
        """For the components that seemed constant, how far other values typically lie. Zero if there is none."""
        columns = self._others(claim).T
        return np.array([np.median(column[column > 0]) if column.any() else 0 for column in columns])

    def bound_on_events(self, claim: Claim) -> Array:
        """A bound on what those other values add to the mean."""
        return MISSED_EVENTS * self.weights @ self._others(claim)

    def excess_over(self, lowest: Array, highest: Array) -> Array:
        """How far each value lies outside the range that was seen."""
        excess = np.maximum(self.values - highest, lowest - self.values)
        return np.where(np.isfinite(excess) & (excess > 0), excess, 0)

    def beyond(self, lowest: Array, highest: Array, count: int) -> Array:
        """The mean excess over the range of `count` random values, which those cannot show."""
        # Such a sample misses no region much likelier than 1 / count, so a heavier point here is a fluke.
        return np.minimum(self.weights, 2 / count) @ self.excess_over(lowest, highest)


def bound_on_unseen(values: Values, measure: Measure, claim: Claim, stream: Stream) -> Array:
    """For a rule that has seen one value only in some component."""
    return FarValues.of(values, measure, SEARCH_POINTS, stream).bound_on_events(claim)


def unbounded_excess(values: Values, measure: Measure, seen: Moments, nodes: int, stream: Stream) -> Array:
    """What lies beyond the range of a rule's values, where far points show that the integrand has no bound.

    Weights that count on smoothness in the unit cube miss that tail on every level alike.
    """
    far = FarValues.of(values, measure, min(_FAR_POINTS_AN_AXIS * measure.dim, SEARCH_POINTS), stream)
    width = seen.highest - seen.lowest
    is_unbounded = ((far.values > seen.highest + width) | (far.values < seen.lowest - width)).any(axis=0)
    # A heavy tail adds more to the noise than to the mean.
    noise = norm((far.excess_over(seen.lowest, seen.highest).T * np.sqrt(far.weights / nodes)).T)
    return is_unbounded * (_TAIL_SAFETY * far.beyond(seen.lowest, seen.highest, nodes) + 2 * noise)


def net_gap(values: Values, measure: Measure, claim: Claim, stream: Stream) -> Array:
    """A bound on the claim's error if a few scrambled nets contradict it. They are far sharper than plain points."""
    rule = random_rule(measure, 0)
    level = rule.level_with(_NET_POINTS)
    points = rule.through(Replicable).copies(stream, level, range(_NETS), range(rule.size(level)))[0]
    offsets = _offsets(values(points.reshape(-1, measure.dim)), claim)
    means = Moments.of(
        np.where(np.isfinite(offsets), offsets, 0).reshape(*points.shape[:2], -1).mean(axis=1), None, 2
    )
    noise = _SIGNIFICANT * means.deviation / np.sqrt(_NETS - 1)
    return np.where(np.abs(means.mean) - claim.slack > noise, np.abs(means.mean) + noise, 0)


def outlying_rows(values: Values, data: ObservedRows, claim: Claim) -> Array:
    """What the data's outliers add to the mean, among the rows that are extreme in some column."""
    rows, shares = extreme_rows(data)
    offsets = values(rows) - claim.mean
    return shares @ np.where(np.abs(offsets) > _OUTLYING * claim.deviation, offsets, 0)
