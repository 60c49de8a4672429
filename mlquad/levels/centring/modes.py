"""The modes of many densities at once, and the Cholesky factors of their spread.

It is Newton's method on differences taken one standard deviation apart. That needs no derivatives, steps over kinks,
and sees more of a skewed density than the curvature at the mode does.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mlquad.compiler.kernels import kernel
from mlquad.levels.centring.factors import safe_cholesky
from mlquad.support.checks import Array

_MOST_ITERATIONS = 60
# A density that has not settled after this many gets a search along each move, over these multiples of it.
_PLAIN_ITERATIONS = 4
_MULTIPLES = np.r_[0, 2.0 ** np.array([-9, -6, -4, -2, -1, 0, 1, 2, 3, 4, 6, 9, 13, 18, 24])]
# In the standard normal's units. Longer moves rest on a quadratic model far from where it was measured.
_LONGEST_MOVE = 3.0


class Modes(NamedTuple):
    centre: Array  # (n, dim)
    factor: Array  # (n, dim, dim), lower triangular
    log_mass: Array  # (n,), by Laplace's approximation and without its constant
    evaluations: int


@cache
def _stencil(dim: int) -> tuple[Array, Array]:
    """Points (dim, m), and the map (m, dim + dim * dim) from values there to gradient and Hessian."""
    axes = np.eye(dim)
    moves = np.array([*axes, *(one + other for one, other in itertools.combinations(axes, 2))])
    points = np.concatenate([np.zeros((1, dim)), moves, -moves])
    values = np.eye(len(points))
    plus, minus = np.split(values[1:], 2)
    bends = plus + minus - 2 * values[0]
    hessian = np.zeros((dim, dim, len(points)))
    hessian[np.diag_indices(dim)] = bends[:dim]
    for bend, (i, j) in zip(bends[dim:], itertools.combinations(range(dim), 2), strict=True):
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return points.T, np.concatenate([(plus - minus)[:dim] / 2, hessian.reshape(dim * dim, -1)]).T


@kernel
def _inverse_roots(precisions: Array, roots: Array) -> None:
    """Turns identity matrices into R with R R' near the inverse of each precision matrix, which it overwrites.

    Pivots are bounded, so R is always of use.
    """
    dim = precisions.shape[-1]
    for i in range(len(precisions)):
        left = precisions[i]
        root = roots[i]
        for k in range(dim):
            pivot = max(abs(left[k, k]), 0.25)
            # A pivot below its off-diagonal entries' bound means the matrix is not positive definite.
            for j in range(k + 1, dim):
                pivot = max(pivot, left[k, j] * left[k, j] / (2 * abs(left[j, j]) + 1))
            for j in range(k + 1, dim):
                ratio = left[k, j] / pivot
                for column in range(j, dim):
                    left[j, column] -= ratio * left[k, column]
                for row in range(k + 1):
                    root[row, j] -= root[row, k] * ratio
            for row in range(k + 1):
                root[row, k] /= math.sqrt(pivot)


def _derivatives(logs: Array, offsets: Array, to_derivatives: Array) -> Array:
    """Gradients and flattened Hessians, from the log densities (n, m) on the stencil."""
    height = logs[:, :1]
    drops = np.clip(logs - np.maximum(height, -1e300), -1e12, 1e12)
    # Where the density is zero, pretend a moderate drop, so that the centre moves away from the edge.
    drops[logs == -np.inf] = -2.0
    # Where it is zero at the centre too, nothing is known: stay, and keep the scale.
    unchanged = -(offsets**2).sum(axis=0) / 2
    return np.where(height > -np.inf, drops, unchanged) @ to_derivatives


def find_modes(
    log_phi: Callable[[Array, Array], Array], centre: Array, factor: Array, allowance: float = np.inf
) -> Modes:
    """For the densities phi_i(u) N(u; 0, I), from first guesses.

    `log_phi(which, points)` gets the numbers (n,) of some of the densities and points (n, dim, m), and gives (n, m).
    The search stops short rather than spend more evaluations than its `allowance`.
    """
    count, dim = centre.shape
    offsets, to_derivatives = _stencil(dim)
    centre = centre.copy()
    factor = factor.copy()
    last_centre = centre.copy()
    last_height = np.full(count, -np.inf)
    active = np.arange(count)
    evaluations = 0

    def log_density(which: Array, points: Array) -> Array:
        nonlocal evaluations
        logs = log_phi(which, points) - 0.5 * np.einsum("ndm,ndm->nm", points, points)
        evaluations += logs.size
        return np.where(np.isfinite(logs), logs, -np.inf)

    for iteration in range(_MOST_ITERATIONS):
        if evaluations + len(active) * (offsets.shape[1] + len(_MULTIPLES)) > allowance:
            break
        logs = log_density(active, centre[active, :, None] + factor[active] @ offsets)
        height = logs[:, 0]
        derivatives = _derivatives(logs, offsets, to_derivatives)
        root = np.tile(np.eye(dim), (len(active), 1, 1))
        _inverse_roots(-derivatives[:, dim:].reshape(-1, dim, dim), root)
        step = (derivatives[:, None, :dim] @ root)[:, 0]  # in standard deviations
        scaled = factor[active] @ root
        move = (scaled @ step[..., None])[..., 0]
        move /= np.maximum(np.abs(move).max(axis=1, keepdims=True) / _LONGEST_MOVE, 1)

        if iteration >= _PLAIN_ITERATIONS:
            # Newton's method crawls down an exponential wall, and a far mode lies many of the longest moves away.
            along = log_density(active, centre[active, :, None] + move[..., None] * _MULTIPLES)
            multiples = _MULTIPLES[along.argmax(axis=1)]
            move *= multiples[:, None]
            step *= np.where(multiples > 0, np.maximum(multiples, 1), 0)[:, None]

        overshot = height < last_height[active] - 1 - dim / 4
        bad = active[overshot]
        centre[bad] = (centre[bad] + last_centre[bad]) / 2
        good = active[~overshot]
        last_centre[good] = centre[good]
        last_height[good] = height[~overshot]
        centre[good] += move[~overshot]
        factor[good] = scaled[~overshot]

        is_moving = (step**2).sum(axis=1) > 0.5 + dim / 8
        is_rescaling = np.abs(np.log(np.diagonal(root, axis1=1, axis2=2))).max(axis=1) > 0.4
        active = active[overshot | is_moving | is_rescaling]
        if not len(active):
            break
    covariance = factor @ factor.mT
    factor = safe_cholesky(covariance)
    log_mass = last_height + np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    return Modes(centre, factor, log_mass, evaluations)
