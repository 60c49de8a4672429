"""Moves each unit's nodes to where its posterior lies."""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from mlquad.compiler.kernels import aligned, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes
from mlquad.estimation.integrands.interface import Nodes, Shape
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.support.checks import Array

# Random normal nodes are spread wider than the posterior, whose tails are often heavier than a normal's.
NORMAL_WIDENING = 1.3


@dataclass(frozen=True)
class Proposal:
    """Nodes are centre + drift (theta - anchor) + factor x, for standardised x."""

    anchor: Array
    centre: Array  # (n, dim)
    factor: Array  # (n, dim, dim), lower triangular
    drift: Array | None = None  # (n, dim, P)

    @classmethod
    def prior(cls, anchor: Array, count: int, dim: int) -> Self:
        return cls(anchor, np.zeros((count, dim)), np.tile(np.eye(dim), (count, 1, 1)))

    def __getitem__(self, units: Array) -> "Proposal":
        return Proposal(
            self.anchor,
            self.centre[units],
            self.factor[units],
            None if self.drift is None else self.drift[units],
        )

    def centre_at(self, theta: Array) -> Array:
        return self.centre if self.drift is None else self.centre + self.drift @ (theta - self.anchor)

    def matched(self, theta: Array, shape: Shape) -> "Proposal":
        """Moves towards the measured mean and covariance, as far as their effective sample size warrants."""
        size, dim = shape.effective_size[:, None], self.centre.shape[1]
        centre = (size * shape.mean + 4 * self.centre_at(theta)) / (size + 4)
        trust = (size / (size + 6 * dim))[..., None]
        covariance = trust * shape.covariance + (1 - trust) * self.factor @ self.factor.mT
        return Proposal(theta, centre, np.linalg.cholesky(covariance), shape.drift)

    def _log_volume(self, scale: float) -> Array:
        return np.log(scale * np.diagonal(self.factor, axis1=1, axis2=2)).sum(axis=1)

    def place_normal(self, theta: Array, standard: Nodes, widening: float) -> Nodes:
        """Carries over a rule for the standard normal distribution."""
        points = self.centre_at(theta)[..., None] + widening * self.factor @ standard.points
        ratio = ((standard.points**2).sum(axis=1) - (points**2).sum(axis=1)) / 2 + self._log_volume(widening)[
            :, None
        ]
        return standard._replace(points=points, log_weights=standard.log_weights + ratio)

    def place_logistic(self, theta: Array, cube: Array, groups: int) -> Nodes:
        """Carries over equally weighted points (n, dim, m) of the unit cube, through the logistic quantile."""
        _, dim, size = cube.shape
        # Logistic tails outlast any posterior's, so the weights are bounded. A scale of 0.55 would match the
        # variance; a wider one suits skewed posteriors, but wastes more nodes in more dimensions.
        scale = 0.6 + 0.5 / dim
        constant = self._log_volume(scale) - math.log(size) - dim * math.log(2 * math.pi) / 2
        points, log_weights = aligned(cube.shape), aligned((len(cube), size))
        factor, centre = np.ascontiguousarray(scale * self.factor), np.array(self.centre_at(theta), order="C")
        _place_logistic(cube, centre, factor, constant, aligned(dim * WIDTH), points, log_weights)
        return Nodes(points, log_weights, None, groups)


@kernel
def _place_logistic(
    cube: Array,
    centre: Array,
    factor: Array,
    constant: Array,
    scratch: Array,
    points: Array,
    log_weights: Array,
) -> None:
    uniform, logistic, placed, weights = (
        as_lanes(cube),
        as_lanes(scratch),
        as_lanes(points),
        as_lanes(log_weights),
    )
    for i in range(len(cube)):
        for block in range(weights.shape[1]):
            log_weight, density = constant[i], 1.0
            for k in range(len(logistic)):
                u = uniform[i, k, block]
                logistic[k] = np.log(u / (1 - u))
                density *= u * (1 - u)
                if k % 16 == 15:  # Sixteen factors cannot underflow.
                    log_weight, density = log_weight - np.log(density), 1.0
                point = centre[i, k]
                for j in range(k + 1):
                    point += factor[i, k, j] * logistic[j]
                placed[i, k, block] = point
                log_weight -= 0.5 * point * point
            weights[i, block] = log_weight - np.log(density)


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
        left, root = precisions[i], roots[i]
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


def find_modes(
    likelihood: Likelihood, theta: Array, units: Array, guess: Proposal
) -> tuple[Array, Array, int]:
    """Each posterior's mode and Cholesky scale, and the evaluations spent.

    It is Newton's method on differences taken one standard deviation apart. That needs no derivatives,
    steps over kinks, and sees more of a skewed posterior than the curvature at the mode does.
    """
    offsets, to_derivatives = _stencil(likelihood.dim)
    centre, factor, dim = guess.centre_at(theta).copy(), guess.factor.copy(), likelihood.dim
    last_centre, last_height = centre.copy(), np.full(len(units), -np.inf)
    active, evaluations = np.arange(len(units)), 0
    for _ in range(50):
        points = centre[active, :, None] + factor[active] @ offsets
        logs = likelihood.log_phi(theta, units[active], points) - 0.5 * np.einsum(
            "ndm,ndm->nm", points, points
        )
        evaluations += logs.size
        logs[~np.isfinite(logs)] = -np.inf
        height = logs[:, 0]
        # Where phi is zero, pretend a moderate drop, so that the centre moves away from the edge.
        drops = np.where(logs == -np.inf, -2.0, logs - np.maximum(height, -1e300)[:, None])
        derivatives = (
            np.where((height > -np.inf)[:, None], np.clip(drops, -1e12, 1e12), -(offsets**2).sum(axis=0) / 2)
            @ to_derivatives
        )
        root = np.tile(np.eye(dim), (len(active), 1, 1))
        _inverse_roots(-derivatives[:, dim:].reshape(-1, dim, dim), root)
        step, scaled = (derivatives[:, None, :dim] @ root)[:, 0], factor[active] @ root
        move = (scaled @ step[..., None])[..., 0]
        move /= np.maximum(np.abs(move).max(axis=1, keepdims=True) / 3, 1)

        overshot = height < last_height[active] - 1 - dim / 4
        good, bad = active[~overshot], active[overshot]
        centre[bad] = (centre[bad] + last_centre[bad]) / 2
        last_centre[good], last_height[good] = centre[good], height[~overshot]
        centre[good] += move[~overshot]
        factor[good] = scaled[~overshot]
        change = np.abs(np.log(np.diagonal(root, axis1=1, axis2=2))).max(axis=1)
        active = active[overshot | ((step**2).sum(axis=1) > 0.5 + dim / 8) | (change > 0.4)]
        if not len(active):
            break
    covariance = factor @ factor.mT
    covariance += 1e-12 * np.eye(dim) * covariance.max(axis=(1, 2), keepdims=True)
    return centre, np.linalg.cholesky(covariance), evaluations
