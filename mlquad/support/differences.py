"""Derivatives from a function's values: difference quotients, and complex steps."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from mlquad.support.checks import Array


def complex_step_jacobian(function: Callable[[Array], Any], point: Array) -> Array:
    """The derivatives of an analytic function, exact to rounding: Im f(x + ih) / h has no cancellation."""
    return np.array([np.imag(function(point + 1e-30j * axis)) for axis in np.eye(len(point))]).T * 1e30


def central_slopes(
    function: Callable[[Array], Array], centre: Array, steps: Array, shape: tuple[int, ...]
) -> Array:
    """(f(x + h) - f(x - h)) / 2h in each coordinate, on a new first axis. f's values have this shape."""
    slopes = np.empty((len(steps), *shape))
    for k, move in enumerate(np.diag(steps)):
        slopes[k] = (function(centre + move) - function(centre - move)) / (2 * steps[k])
    return slopes


def hessian_from_gradients(
    gradient: Callable[[Array], Array], centre: Array, steps: Array, at_centre: Array
) -> Array:
    slopes = np.empty((len(steps), len(steps)))
    for k, move in enumerate(np.diag(steps)):
        slopes[k] = (gradient(centre + move) - at_centre) / steps[k]
    return (slopes + slopes.T) / 2


def hessian_from_values(change: Callable[[Array], Any], centre: Array, steps: Array) -> Array:
    """`change(x)` is f(x) - f(centre). It is called P (P + 1) times."""

    def bend(move: Array) -> float:
        return float(change(centre + move) + change(centre - move))

    moves = np.diag(steps)
    bends = np.diag([bend(move) for move in moves])
    for i, j in itertools.combinations(range(len(steps)), 2):
        bends[i, j] = bends[j, i] = (bend(moves[i] + moves[j]) - bends[i, i] - bends[j, j]) / 2
    return bends / np.outer(steps, steps)
