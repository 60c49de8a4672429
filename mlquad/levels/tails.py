"""Bounds on what is left of a telescoping sum, from its last few differences."""

from collections.abc import Sequence

import numpy as np

from mlquad.levels.replicates import noise_bound
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support.checks import Array

# Extrapolated tails are widened by this factor, and are not trusted to shrink faster than the first ratio.
_SAFETY = 4.0
_RATIOS = (1 / 64, 0.75)
_UNKNOWN_RATIO = 0.25


def tail(differences: Sequence[Array], rule: Hierarchy) -> Array:
    """A 95% bound on the sum of all later differences, coarsest first. Infinite if there are too few."""
    if not differences or (rule.random and len(differences) < 3):
        return np.array(np.inf)
    sizes = [np.abs(difference) for difference in differences]
    return _noise_tail(sizes, rule.rate) if rule.random else geometric_tail(sizes)


def geometric_tail(sizes: Sequence[Array]) -> Array:
    """Continues the slower of the last two ratios, so one difference that happens to vanish ends nothing."""
    if len(sizes) == 1:
        return 2 * sizes[0]
    latest = _ratio(sizes[-1], sizes[-2])
    earlier = _ratio(sizes[-2], sizes[-3]) if len(sizes) > 2 else _UNKNOWN_RATIO
    ratio = np.maximum(latest, earlier)
    return _SAFETY * np.maximum(sizes[-1], sizes[-2] * earlier) * ratio / (1 - ratio)


def _ratio(later: Array, earlier: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.clip(later / np.maximum(earlier, 1e-300), *_RATIOS)


def _noise_tail(sizes: Sequence[Array], rate: float) -> Array:
    """For independent draws, each rescaled difference has the variance of the last level's error."""
    # Better rules often fall short of their declared rate, so they get credit for only part of it.
    if rate <= 0.5:
        decay = 0.5
        count = 6
    else:
        decay = min(0.75 * rate, 1.0)
        count = 4
    rescaled = np.array([size * 2.0 ** (-decay * age) for age, size in enumerate(sizes[::-1][:count])])
    return noise_bound(np.sqrt((rescaled**2).mean(axis=0)), len(rescaled))


def rounding(scale: Array) -> Array:
    """The error of summing terms of this size in floating point."""
    return 16 * np.finfo(float).eps * np.abs(scale)
