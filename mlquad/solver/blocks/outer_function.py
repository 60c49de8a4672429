"""The shape of F in t. Finding it takes calls of F, and no evaluation of phi."""

from typing import NamedTuple

import numpy as np

from mlquad.levels.jump_search import largest_jumps
from mlquad.levels.tails import rounding
from mlquad.solver.blocks.integrand import NestedIntegrand
from mlquad.support.checks import Array
from mlquad.support.scaling import ratio

# A step within reach makes the second difference as large as the first. On a smooth slope it is much smaller.
_SMOOTH_BEND = 0.25
# Steps are sought this many times the spread of the inner sums away from them.
_SEARCH_REACHES = (2, 16, 256)


class LocalShape(NamedTuple):
    """For each row. Flat implies straight, which implies smooth."""

    is_flat: Array
    is_straight: Array
    is_smooth: Array


def _directions(t: Array) -> Array:
    """Patterns of signs, such that any two components of t move apart in one of them."""
    if t.ndim == 1:
        return np.ones(1)
    places = np.arange((t.shape[1] - 1).bit_length() + 1)
    return 1.0 - 2 * (np.arange(t.shape[1]) >> places[:, None] & 1)


def local_shape(integrand: NestedIntegrand, z: Array, t: Array, reach: Array) -> LocalShape:
    """Of F(z, .) from t - reach to t + reach."""
    centre = integrand.trial_values(z, t)
    swing = np.zeros_like(centre)
    bend = np.zeros_like(centre)
    size = np.abs(centre)
    for signs in _directions(t):
        above = integrand.trial_values(z, t + signs * reach) - centre
        below = integrand.trial_values(z, t - signs * reach) - centre
        swing = np.maximum(swing, np.abs(above) + np.abs(below))
        bend = np.maximum(bend, np.abs(above + below))
    # Rounding t itself moves F by its slope times that error.
    coarseness = np.minimum(ratio(np.abs(t), reach).reshape(len(t), -1).max(axis=1, keepdims=True), 1e6)
    is_straight = bend <= rounding(size + swing * (1 + coarseness))
    is_flat = np.all(swing == 0, axis=1)
    return LocalShape(
        is_flat,
        # In log space the halves are averaged as exponentials, which bends every line but a flat one.
        is_flat if integrand.log else np.all(is_straight, axis=1),
        np.all(is_straight | (bend <= _SMOOTH_BEND * swing), axis=1),
    )


def find_step(integrand: NestedIntegrand, z: Array, t: Array) -> Array | None:
    """The largest jump in each of F's components, on lines through these inner sums, or None if there is none."""
    is_finite = np.isfinite(t).reshape(len(t), -1).all(axis=1)
    z = z[is_finite]
    t = t[is_finite]
    if not len(t):
        return None
    spread = np.ptp(t, axis=0)
    spread = np.where(spread > 0, spread, np.where(t[0] == 0, 1, np.abs(t[0])))
    moves = [
        way * reach * signs * spread
        for reach in _SEARCH_REACHES
        for signs in _directions(t)
        for way in (1, -1)
    ]
    rows = np.arange(max(len(t), 4 * len(moves))) % len(t)
    ends = t[rows] + np.array(moves)[np.arange(len(rows)) % len(moves)]

    def along(lines: Array, points: Array) -> Array:
        return integrand.trial_values(z[rows[lines]], points.reshape(len(points), *t.shape[1:]))

    jumps = largest_jumps(along, t[rows].reshape(len(rows), -1), ends.reshape(len(rows), -1), sections=16)
    return jumps if jumps.any() else None
