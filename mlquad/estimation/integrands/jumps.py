"""Finds out whether a user's function jumps. Derivatives at the nodes miss what a moving jump adds to an integral.

The function is taken at three points of a short line, for many rows and nodes. Those that bend most are then bisected:
a smooth function's change shrinks with the interval, and a jump stays.
"""

from collections.abc import Callable

import numpy as np

from mlquad.support.checks import Array

ROWS = 64
NODES = 64
_SUSPECTS = 16
_BISECTIONS = 36
# Relative to the function's size.
_LEAST_JUMP = 1e-3
_STEEP = 1e4
MOST_EVALUATIONS = 3 * ROWS * NODES + _SUSPECTS * _BISECTIONS

# From a place in [0, 1] along the line, and slices of the rows and the nodes: the values (rows, nodes, ...).
Line = Callable[[float, slice, slice], Array]


def has_jump(line: Line, *, is_log: bool) -> bool:
    whole = slice(None)
    taken = np.stack([line(place, whole, whole) for place in (0, 0.5, 1)])
    taken = taken.reshape(*taken.shape[:3], -1)
    finite = np.where(np.isfinite(taken), taken, -np.inf if is_log else 0)
    # A likelihood counts by its share of the row's best node.
    sizes = (
        finite.max(axis=(0, 2))
        if is_log
        else np.broadcast_to(finite.std(axis=(0, 1, 2)), taken[0, :, 0].shape)
    )

    def relative(values: Array, size: Array) -> Array:
        if not is_log:
            return values / size
        # Far from the maximum a log-likelihood can be so steep that no bisection would show it to be smooth.
        return np.exp(np.minimum((values - size) / np.maximum(np.abs(size) / _STEEP, 1), 5))

    values = relative(taken, sizes[:, None])
    bends = np.nan_to_num(np.abs(values[0] - 2 * values[1] + values[2]), posinf=0)
    for position in np.argsort(-bends, axis=None)[:_SUSPECTS]:
        row, node, entry = np.unravel_index(position, bends.shape)

        def at(place: float, row: int = int(row), node: int = int(node), entry: int = int(entry)) -> float:
            return float(
                relative(line(place, slice(row, row + 1), slice(node, node + 1)).ravel(), sizes[row])[entry]
            )

        if bends[row, node, entry] > _LEAST_JUMP and _stays(at, *values[[0, 2], row, node, entry]):
            return True
    return False


def _stays(at: Callable[[float], float], at_low: float, at_high: float) -> bool:
    low = 0.0
    high = 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        at_middle = at(middle)
        if abs(at_middle - at_low) > abs(at_high - at_middle):
            high, at_high = middle, at_middle
        else:
            low, at_low = middle, at_middle
        if not _LEAST_JUMP < abs(at_high - at_low) < np.inf:
            return False
    return True
