"""Bounds on what is left of a telescoping sum, from its last few differences.

Deterministic differences are continued as a geometric series: after d, with ratio r, the rest is d r / (1 - r).
Random ones are rescaled to the last level and pooled into a standard error.
"""

from collections.abc import Sequence

import numpy as np

from mlquad.levels.replicates import noise_bound
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support import scaling
from mlquad.support.checks import Array

# A tuned margin by which extrapolated tails are widened.
_SAFETY = 4.0
# Differences are not trusted to shrink faster than the first ratio. The second keeps the geometric series finite.
_RATIOS = (1 / 64, 0.75)
# Stands in for the earlier ratio while there are only two differences.
_UNKNOWN_RATIO = 0.25
# A lone difference gives no ratio. This multiple is the tail for a ratio of 2 / 3.
_LONE_TAIL = 2
# A standard error from fewer random differences says next to nothing.
_FEWEST_RANDOM = 3
_MONTE_CARLO_RATE = 0.5
# Better rules often fall short of their declared rate, so they get credit for only a tuned part of it, up to a limit.
_RATE_CREDIT = 0.75
_FASTEST_DECAY = 1.0
# The differences that are pooled: fewer where the rate that rescales them is in doubt.
_POOLED_AT_KNOWN_RATE = 6
_POOLED_AT_DOUBTFUL_RATE = 4
# A tuned margin for the rounding errors that build up in a sum, in machine epsilons.
_ROUNDING_EPSILONS = 16


def tail(differences: Sequence[Array], rule: Hierarchy) -> Array:
    """A 95% bound on the sum of all later differences, coarsest first. Infinite if there are too few."""
    if not differences or (rule.random and len(differences) < _FEWEST_RANDOM):
        return np.array(np.inf)
    sizes = [np.abs(difference) for difference in differences]
    return _noise_tail(sizes, rule.rate) if rule.random else geometric_tail(sizes)


def geometric_tail(sizes: Sequence[Array]) -> Array:
    """Continues the slower of the last two ratios, so one difference that happens to vanish ends nothing."""
    if len(sizes) == 1:
        return _LONE_TAIL * sizes[0]
    latest = _ratio(sizes[-1], sizes[-2])
    earlier = _ratio(sizes[-2], sizes[-3]) if len(sizes) > 2 else _UNKNOWN_RATIO
    ratio = np.maximum(latest, earlier)
    return _SAFETY * np.maximum(sizes[-1], sizes[-2] * earlier) * ratio / (1 - ratio)


def _ratio(later: Array, earlier: Array) -> Array:
    return np.clip(scaling.ratio(later, earlier), *_RATIOS)


def _noise_tail(sizes: Sequence[Array], rate: float) -> Array:
    """For independent draws, each rescaled difference has the variance of the last level's error."""
    if rate <= _MONTE_CARLO_RATE:
        decay = _MONTE_CARLO_RATE
        count = _POOLED_AT_KNOWN_RATE
    else:
        decay = min(_RATE_CREDIT * rate, _FASTEST_DECAY)
        count = _POOLED_AT_DOUBTFUL_RATE
    rescaled = np.array([size * 2.0 ** (-decay * age) for age, size in enumerate(sizes[::-1][:count])])
    return noise_bound(scaling.norm(rescaled) / np.sqrt(len(rescaled)), len(rescaled))


def rounding(scale: Array) -> Array:
    """The error of summing terms of this size in floating point."""
    return _ROUNDING_EPSILONS * np.finfo(float).eps * np.abs(scale)
