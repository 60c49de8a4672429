"""Looks for a plateau: inner levels that all agree because they are all too coarse.

If phi has a rare, large value, most small inner samples miss it, and F clips it in the others. The levels' means are
then tiny, and grow. Here a few z pool many such samples, and F of the pool is compared with the mean of F over them.
"""

import math
from typing import NamedTuple

import numpy as np

from mlquad.levels.tails import rounding
from mlquad.solver.blocks.fresh import fresh_sums, mean_of_sums
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.blocks.tally import KEPT_EXTREMES, Tally
from mlquad.solver.sampling.differences import Level, RulePair
from mlquad.solver.second_opinion.points import far_points, typical_points
from mlquad.solver.second_opinion.sides import Brief
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array
from mlquad.support.scaling import ratio
from mlquad.support.streams import Stream

_FEWEST_EVALUATIONS = 2048
_FEWEST_ROWS = 8
_FEWEST_SAMPLES = 8
_MOST_SAMPLES = 2**16
# Sorted values are of two kinds if one is this many times as far out as the next.
_GAP = 10
# Where a rare value is known, each z pools enough to see it this often, and there are this many z.
_EVENTS_PER_ROW = 0.5
_ROWS_FOR_EVENTS = 32
_FAR_ROWS = 4
_FAR_POINTS = 256
# In more dimensions, too few far points have any weight.
_MOST_FAR_DIM = 4
# A bias matters from this share of the tolerance on. It is sure from this many standard errors, and while it is not,
# the rows are added to, this many times in all. A smaller bias counts if it is likely.
_NOTABLE_SHARE = 0.3
_SURE_ERRORS = 3
_LIKELY_ERRORS = 1
_MOST_ROUNDS = 4


class Plateau(NamedTuple):
    bias: Array  # (p,): at least this much lies beyond the finest level
    nodes: int  # the inner nodes at which it showed
    is_sure: bool


def _apart(distances: Array, floor: Array) -> int:
    """How many of these distances, sorted from the largest, lie above a gap. Zero if there is none."""
    gaps = np.flatnonzero((distances[:-1] > _GAP * distances[1:]) & (distances[:-1] > floor))
    return int(gaps[-1]) + 1 if len(gaps) else 0


def _rarity_seen(tally: Tally) -> float:
    """Evaluations for each inner sum that lay far from all others, or 0 if none did."""
    if tally.extremes is None or len(tally.extremes) < 2 * KEPT_EXTREMES:
        return 0
    counts = []
    for column in tally.extremes.T:
        smallest, largest = np.split(column, 2)
        centre = smallest[-1] / 2 + largest[0] / 2
        floor = 100 * rounding(centre)
        counts += [_apart(centre - smallest, floor), _apart(largest[::-1] - centre, floor)]
    return tally.evaluations / min(filter(None, counts), default=math.inf)


def _rarity_far_out(problem: RulePair, brief: Brief) -> float:
    """The same for values of phi in the inner measure's tails, if they are frequent enough to move F."""
    integrand = problem.integrand
    if integrand.log or problem.inner.measure is None:
        return 0
    stream = brief.stream.child("far")
    z = typical_points(problem.outer, stream.child("outer"), _FAR_ROWS)[0]
    u, factors = far_points(problem.inner.measure, stream, _FAR_POINTS)
    values = integrand.values(u[None], z)
    values = np.where(np.isfinite(values), values, 0)
    usual = np.median(values[..., factors > 0.5], axis=-1) if (factors > 0.5).any() else values[..., 0]
    offsets = values - usual[..., None]
    is_rare = np.zeros(values.shape, dtype=bool)
    for place in np.ndindex(usual.shape):
        order = np.argsort(-np.abs(offsets[place]))[: _FAR_POINTS // 2]
        is_rare[place][order[: _apart(np.abs(offsets[place][order]), 100 * rounding(usual[place]))]] = True
    moved = usual + (offsets * is_rare) @ factors / _FAR_POINTS
    effect = np.abs(integrand.trial_values(z, moved) - integrand.trial_values(z, usual))
    if not (effect > _NOTABLE_SHARE * brief.target).any():
        return 0
    chances = (is_rare @ factors / _FAR_POINTS).reshape(len(z), -1).max(axis=1)
    return 1 / chances.mean()


def rarity(problem: RulePair, seen: Tally, brief: Brief) -> float:
    """One over the probability of a rare, large value of phi, or 0 if none is known."""
    return _rarity_far_out(problem, brief) or _rarity_seen(seen)


def _gaps(problem: RulePair, level: int, rows: int, samples: int, stream: Stream) -> Array:
    """(rows, p): F of the pooled samples, less what the run makes of such a z."""
    integrand = problem.integrand
    outer = problem.outer
    if integrand.log and outer.measure is not None and outer.dim <= _MOST_FAR_DIM:
        # The bias of a log comes from unlikely z, whose peak the inner nodes seldom reach.
        points, factors = far_points(outer.measure, stream.child("outer"), rows)
    else:
        points, factors = typical_points(outer, stream.child("outer"), rows)
    parts = []
    for span in chunks(range(rows), max(_MOST_SAMPLES // max(samples, problem.outer.dim * samples // 4), 1)):
        z = integrand.prepared(points[span.start : span.stop])
        repeated = z.repeat(samples, axis=0)
        copies = range(span.start * samples, span.stop * samples)
        t = fresh_sums(integrand, problem.inner, repeated, level, stream, copies).result()[..., 0]
        pooled = integrand.trial_values(
            z, mean_of_sums(t.reshape(len(z), samples, *t.shape[1:]), 1, integrand.log)
        )
        if problem.has_one_level:
            own = points[span.start : span.stop], Level(level, True), stream.child("own"), span.start
            parts.append(pooled - problem.sample(*own, strict=False).reshape(len(z), -1))
        else:
            each = integrand.trial_values(repeated, t).reshape(len(z), samples, -1)
            parts.append(pooled - (each / samples).sum(axis=1))
    gaps = np.concatenate(parts) * factors[:, None]
    return np.where(np.isfinite(gaps), gaps, 0)


def find_plateau(
    problem: RulePair, level: int, known_bias: Array, rare: float, brief: Brief
) -> Plateau | None:
    """None if little more than the `known_bias` lies beyond this level."""
    size = problem.inner.size(level)
    evaluations = max(brief.allowance, _FEWEST_EVALUATIONS)
    samples = max(math.isqrt(int(evaluations // size)), _FEWEST_SAMPLES, int(_EVENTS_PER_ROW * rare / size))
    # The bias of a log lies in a few z rather than in rare values of phi, so it takes many z to find.
    samples = _FEWEST_SAMPLES if problem.integrand.log and not rare else min(samples, _MOST_SAMPLES)
    rows = max(
        int(evaluations // problem.integrand.cost(size * samples)), _ROWS_FOR_EVENTS if rare else _FEWEST_ROWS
    )
    moments = None
    for number in range(_MOST_ROUNDS):
        gaps = _gaps(problem, level, rows, samples, brief.stream.child("deep", number))
        moments = Moments.of(gaps, highest_power=2).plus(moments)
        rows = int(moments.sums[0, 0])
        excess = np.abs(moments.mean) - known_bias
        is_notable = excess > _NOTABLE_SHARE * brief.target
        errors = ratio(np.maximum(excess, 0), moments.deviation / math.sqrt(rows - 1))
        is_sure = is_notable & (errors > _SURE_ERRORS)
        if is_sure.any() or not is_notable.any() or (problem.has_one_level and number):
            break
    assert moments is not None
    is_real = is_notable | (errors > _LIKELY_ERRORS)
    return (
        Plateau(np.abs(moments.mean) * is_real, size * samples, bool(is_sure.any()))
        if is_real.any()
        else None
    )
