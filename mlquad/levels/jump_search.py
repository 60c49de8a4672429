"""Finds discontinuities by cutting segments: across a jump, the change does not shrink with the segment."""

from collections.abc import Callable

import numpy as np

from mlquad.levels.tails import rounding
from mlquad.support.checks import Array
from mlquad.support.scaling import ratio

# A change counts as a jump if it is the same after these two numbers of halvings. At a pole it would grow.
_HALVINGS = (24, 36)
# A segment is given up once its change is this small a share of the first one.
_NEGLIGIBLE = 0.02


def largest_jumps(along: Callable[[Array, Array], Array], starts: Array, ends: Array, sections: int) -> Array:
    """The largest jump (p,) found on the segments from `starts` to `ends` (n, dim), or zero.

    `along(lines, points)` gets the numbers of some segments and a point on each, and gives (n, p), perhaps NaN.
    """
    lines = np.arange(len(starts))
    both = along(np.r_[lines, lines], np.concatenate([starts, ends]))
    at_starts, at_ends = np.split(both, 2)
    scale = np.abs(np.where(np.isfinite(both), both, 0)).max(axis=0)
    fractions = np.linspace(0, 1, sections + 1)[:, None]
    earlier_round, last_round = (int(np.ceil(each / np.log2(sections))) for each in _HALVINGS)
    for round_number in range(1, last_round + 1):
        points = starts[:, None] + fractions * (ends - starts)[:, None]
        inside = along(lines.repeat(sections - 1), points[:, 1:-1].reshape(-1, points.shape[2]))
        values = np.concatenate(
            [at_starts[:, None], inside.reshape(len(lines), sections - 1, -1), at_ends[:, None]], axis=1
        )
        changes = np.diff(values, axis=1)
        changes = np.where(np.isfinite(changes), changes, 0)
        # Against the median, a jump stands out from a slope that is larger.
        unusual = np.abs(changes - np.median(changes, axis=1, keepdims=True))
        section = ratio(unusual, scale).max(axis=2).argmax(axis=1)
        every = np.arange(len(lines))
        change = np.abs(changes[every, section])
        if round_number == 1:
            first = np.abs(changes).max(axis=1)
        if round_number <= earlier_round:
            earlier = change
        is_left = (change > _NEGLIGIBLE * first) & (change > 100 * rounding(values[every, section]))
        kept = every[is_left.any(axis=1)]
        if not len(kept):
            return np.zeros_like(scale)
        starts, ends = points[kept, section[kept]], points[kept, section[kept] + 1]
        at_starts, at_ends = values[kept, section[kept]], values[kept, section[kept] + 1]
        lines, first, earlier, change = lines[kept], first[kept], earlier[kept], (change * is_left)[kept]
    return np.where(np.abs(change - earlier) < change / 10, change, 0).max(axis=0)
