"""Nodes from a mixture that can follow a curved, skewed or many-peaked density, and cannot lose sight of any of it.

Each density has `FITTED` components, which importance-weighted EM moves to its mass. Two more defend against what
they miss: a wide one around them all, and the standard normal population itself. Every node is weighted by the
whole mixture, N(u) / sum_c share_c q_c(u), so the weights are bounded wherever any component reaches.

A component is centre + factor z sqrt(1 + a |z|^2) for standard normal z. That gives it exponential tails and a
density in closed form, and takes no coordinate of the rule beyond those of u.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mlquad.compiler.kernels import aligned
from mlquad.compiler.lane_math import WIDTH
from mlquad.levels.centring.factors import safe_cholesky
from mlquad.levels.centring.mixture_kernels import place_nodes, weighted_moments
from mlquad.support.checks import Array

FITTED = 4
# The component of each lane: three for each fitted one, two for the wide one, and two for the population.
_LANES = np.repeat(np.arange(FITTED + 2), [3, 3, 3, 3, 2, 2])
_SHARES = np.bincount(_LANES) / WIDTH
# a (dim + 2), which multiplies a component's variance by 1 plus this. Narrower components give more effective
# nodes as a rule, but now and then a huge weight in a funnel's neck, which costs more.
_STRETCH = 0.7
_WIDE_VARIANCE = 2.5
# A posterior is seldom wider than the population, and a component that is would waste its nodes.
_LARGEST_VARIANCE = 3.0


class Placed(NamedTuple):
    points: Array  # (n, dim, m)
    log_weights: Array  # (n, m)
    log_densities: Array  # (n, FITTED, m)


@dataclass(frozen=True)
class Mixture:
    centres: Array  # (n, FITTED, dim)
    covariances: Array  # (n, FITTED, dim, dim)

    @classmethod
    def around(cls, centre: Array, factor: Array) -> Self:
        """Components a little apart, for EM to spread further. They lie along the first and the last coordinate."""
        signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        axes = np.stack([0.5 * factor[..., 0], 0.25 * factor[..., -1]], axis=1)
        return cls(centre[:, None] + signs @ axes, np.repeat((factor @ factor.mT)[:, None], FITTED, axis=1))

    def __getitem__(self, which: Array) -> "Mixture":
        return Mixture(self.centres[which], self.covariances[which])

    def overall(self) -> tuple[Array, Array]:
        """The mean (n, dim) and covariance of the fitted components together."""
        mean = self.centres.mean(axis=1)
        offsets = self.centres - mean[:, None]
        return mean, self.covariances.mean(axis=1) + offsets.mT @ offsets / FITTED

    def place(self, cube: Array) -> Placed:
        """From equally weighted points (n, dim, m) of the unit cube. Each lane takes one run of them."""
        count, dim, size = cube.shape
        mean, covariance = self.overall()
        centres = np.concatenate([self.centres, mean[:, None], np.zeros((count, 1, dim))], axis=1)
        population = np.broadcast_to(np.eye(dim), covariance.shape)
        defences = np.stack([_narrowed(_WIDE_VARIANCE * covariance), population], axis=1)
        factors = safe_cholesky(np.concatenate([self.covariances, defences], axis=1))
        log_volumes = np.log(np.diagonal(factors, axis1=-2, axis2=-1)).sum(axis=-1)
        placed = Placed(aligned(cube.shape), aligned((count, size)), aligned((count, FITTED, size)))
        place_nodes(
            in_lane_order(cube),
            np.ascontiguousarray(centres[:, _LANES].mT),
            np.ascontiguousarray(np.moveaxis(factors[:, _LANES], 1, -1)),
            centres,
            np.ascontiguousarray(np.linalg.inv(factors)),
            np.log(_SHARES * size) - log_volumes,
            _STRETCH / (dim + 2),
            aligned((2, max(dim, FITTED + 2) * WIDTH)),
            *placed,
        )
        return placed

    def refitted(self, placed: Placed, logs: Array) -> tuple["Mixture", Array]:
        """One step of EM from log(w phi) at the nodes, and the effective number of those nodes (n,)."""
        count, _, dim = self.centres.shape
        sums = np.empty((count, FITTED, 2 + dim + dim * dim))
        effective = np.empty(count)
        scratch = aligned((FITTED + 2, (2 + dim + dim * dim) * WIDTH))
        logs = np.require(logs, float, ["C", "W"])
        centres = np.require(self.centres, float, ["C", "W"])
        weighted_moments(
            placed.points, logs, placed.log_densities, centres, 4.0 * dim + 4, scratch, sums, effective
        )
        masses, squares, first, second = np.split(sums, [1, 2, 2 + dim], axis=-1)
        has_mass = squares > 1e-200
        sizes = np.where(has_mass, masses**2 / np.where(has_mass, squares, 1), 0)
        # The old component counts as some nodes, so that few new ones cannot collapse it.
        per_mass = sizes / (sizes + 3 * dim + 3) / np.where(has_mass, masses, 1)
        move = per_mass * first
        kept = (1 - per_mass * masses)[..., None] * self.covariances
        measured = (per_mass * second).reshape(self.covariances.shape)
        covariances = kept + measured - move[..., None] * move[..., None, :]
        return Mixture(self.centres + move, _narrowed(covariances)), effective

    def carried(self, shifts: Array, maps: Array) -> "Mixture":
        """Each component moved by its shift (n, FITTED or 1, dim), and its shape by a linear map."""
        covariances = _narrowed(maps @ self.covariances @ maps.mT)
        return Mixture(self.centres + shifts, covariances)

    def distances(self, points: Array) -> Array:
        """From each density's point (n, dim) to its nearest component, in that component's standard deviations."""
        offsets = np.linalg.solve(
            safe_cholesky(self.covariances), (points[:, None] - self.centres)[..., None]
        )
        return np.linalg.norm(offsets[..., 0], axis=-1).min(axis=1)


def in_lane_order(cube: Array) -> Array:
    """The order in which `Mixture.place` takes points (n, dim, m)."""
    count, dim, size = cube.shape
    by_lane = aligned((count, dim, size // WIDTH, WIDTH))
    by_lane[...] = cube.reshape(count, dim, WIDTH, -1).mT
    return by_lane.reshape(cube.shape)


def _narrowed(covariances: Array) -> Array:
    variances = np.diagonal(covariances, axis1=-2, axis2=-1)
    scales = np.sqrt(_LARGEST_VARIANCE / np.maximum(variances, _LARGEST_VARIANCE))
    return covariances * scales[..., None] * scales[..., None, :]
