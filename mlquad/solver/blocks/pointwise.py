"""Checks that the user's functions treat each point on its own.

`u[:, 0]` for `u[..., 0]`, or a sum without an axis, mixes the points of a block and can still broadcast. So one point
is evaluated both within a block and alone.
"""

import warnings
from collections.abc import Callable

import numpy as np

from mlquad.compiler.compiled import is_compiled
from mlquad.rules.hierarchy import Hierarchy
from mlquad.solver.blocks.integrand import NestedIntegrand, PlainIntegrand
from mlquad.solver.second_opinion.points import typical_points
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.streams import Stream

_ROWS = 3
_COLUMNS = 5
_MOST_ATTEMPTS = 24
_MOST_EVALUATIONS = 2 * _ROWS * _COLUMNS + 2
# Relative to the values in the block. An iterative integrand may stop by the worst point of its block.
_LARGEST_GAP = 1e-4
# The lone point is moved this far towards another, so that no point is evaluated twice.
_NUDGE = 1e-9


def _differs(alone: Array, in_block: Array, block: Array) -> bool:
    scale = np.abs(np.where(np.isfinite(block), block, 0)).max()
    return bool((np.abs(alone - in_block) > _LARGEST_GAP * scale).any())


def _mixes_points(evaluate: Callable[[bool, float], Array], last: Callable[[Array], Array]) -> bool:
    """`evaluate(is_alone, nudge)` gives the values of the block, or of its last point."""
    block = evaluate(False, 0)
    if not _differs(last(evaluate(True, _NUDGE)), last(block), block):
        return False
    # The integrand may have a step just there, or draw random numbers of its own.
    return _differs(last(evaluate(True, 0)), last(block), block) and np.array_equal(block, evaluate(False, 0))


def _last(points: Array, is_alone: bool, nudge: float, rule: Hierarchy) -> Array:
    if not is_alone:
        return points
    is_continuous = rule.measure is not None and rule.measure.standard is not None
    return points[-1:] + is_continuous * nudge * (points[:1] - points[-1:])


def _keeps_empty_axes(integrand: NestedIntegrand, outer_dim: int, inner_dim: int) -> bool:
    """A call on no points costs no evaluation, and most slips in indexing fail it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            shape = np.shape(integrand.phi(np.empty((0, 0, inner_dim)), np.empty((0, 1, outer_dim))))
    except (IndexError, Warning):
        return False
    except Exception:  # Code that is right also fails on empty arrays in other ways, as in reshape(-1).
        return True
    return shape[:2] == (0, 0)


def check_pointwise(
    integrand: NestedIntegrand, outer: Hierarchy, inner: Hierarchy, meter: Meter, *, is_fixed: bool
) -> None:
    """Where the work `is_fixed`, so is the count of evaluations, and only a suspect phi is tried on more points."""
    is_plain = isinstance(integrand, PlainIntegrand)
    if is_compiled(integrand.phi) or meter.remaining < 8 * _MOST_EVALUATIONS:
        return
    if is_fixed and (is_plain or _keeps_empty_axes(integrand, outer.dim, inner.dim)):
        return
    with integrand.metered(meter) as own:
        # A test such as np.all(x > 0) without an axis makes every block constant, and most single points agree.
        for attempt in range(
            1 if is_fixed else min(_MOST_ATTEMPTS, meter.remaining // (8 * _MOST_EVALUATIONS))
        ):
            if not _check_block(own, outer, inner, Stream(0).child("pointwise", attempt)):
                return


def _check_block(own: NestedIntegrand, outer: Hierarchy, inner: Hierarchy, stream: Stream) -> bool:
    """Returns whether the block was constant."""
    z = typical_points(outer, stream.child("outer"), _ROWS)[0]
    blocks = []
    if isinstance(own, PlainIntegrand):

        def f(is_alone: bool, nudge: float) -> Array:
            blocks.append(own.trial_plain_values(_last(z, is_alone, nudge, outer)))
            return blocks[-1]

        if _mixes_points(f, lambda values: values[-1]):
            raise ValueError(
                "f's value at a point depends on the other points of its block. x has shape (n, dim): pick a "
                "coordinate with x[:, 0], and give sums and norms axis=1."
            )
        return bool((blocks[0] == blocks[0][0]).all())
    u = typical_points(inner, stream.child("inner"), _COLUMNS)[0]

    def phi(is_alone: bool, nudge: float) -> Array:
        blocks.append(own.values(_last(u, is_alone, nudge, inner)[None], _last(z, is_alone, nudge, outer)))
        return blocks[-1]

    if _mixes_points(phi, lambda values: values[-1, ..., -1]):
        raise ValueError(
            "phi's value at a point depends on the other points of its block, so it indexes or sums the wrong "
            "axis. u has shape (n or 1, m, dim) and z (n, 1, dim): pick coordinates with u[..., 0] and "
            "z[..., 0], and give sums and norms axis=-1. A phi written for one point needs @mq.compiled."
        )
    t = blocks[0].mean(axis=-1)
    if _mixes_points(lambda is_alone, _: own.trial_values(z[-is_alone:], t[-is_alone:]), lambda y: y[-1]):
        raise ValueError(
            "F's value in a row depends on the other rows of its block. z has shape (n, dim), and t (n,) or "
            "(n, k): pick a coordinate with z[:, 0], and give sums and maxima axis=1."
        )
    return bool((blocks[0] == blocks[0].flat[0]).all())
