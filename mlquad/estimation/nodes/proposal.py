"""Where each unit's nodes lie: u = centre + drift (theta - anchor) + factor x, for standardised x."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mlquad.estimation.integrands.interface import Nodes, PosteriorShape
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.levels.centring.factors import safe_cholesky
from mlquad.levels.centring.modes import Modes, find_modes
from mlquad.levels.centring.placement import place_logistic, place_normal
from mlquad.support.checks import Array

# Random normal nodes are spread wider than the posterior, whose tails are often heavier than a normal's.
NORMAL_WIDENING = 1.3
# The weight of the old proposal against a measured shape, in effective nodes: for the mean, and for each dimension
# of the covariance, which takes more to measure.
_OLD_MEAN_NODES = 4
_OLD_COVARIANCE_NODES = 6


@dataclass(frozen=True)
class Proposal:
    anchor: Array
    centre: Array  # (n, dim)
    factor: Array  # (n, dim, dim), lower triangular
    drift: Array | None = None  # (n, dim, P)

    @classmethod
    def prior(cls, anchor: Array, count: int, dim: int) -> Self:
        return cls(anchor, np.zeros((count, dim)), np.tile(np.eye(dim), (count, 1, 1)))

    def __getitem__(self, units: Array) -> "Proposal":
        drift = None if self.drift is None else self.drift[units]
        return Proposal(self.anchor, self.centre[units], self.factor[units], drift)

    def centre_at(self, theta: Array) -> Array:
        return self.centre if self.drift is None else self.centre + self.drift @ (theta - self.anchor)

    def held_at(self, theta: Array) -> "Proposal":
        """Where the nodes are at theta, no longer following it."""
        return Proposal(theta, self.centre_at(theta), self.factor)

    def matched(self, theta: Array, shape: PosteriorShape) -> "Proposal":
        """Moves towards the measured mean and covariance, as far as their effective sample size warrants."""
        size = shape.effective_size[:, None]
        centre = (size * shape.mean + _OLD_MEAN_NODES * self.centre_at(theta)) / (size + _OLD_MEAN_NODES)
        trust = (size / (size + _OLD_COVARIANCE_NODES * centre.shape[1]))[..., None]
        covariance = trust * shape.covariance + (1 - trust) * self.factor @ self.factor.mT
        return Proposal(theta, centre, safe_cholesky(covariance), shape.drift)

    def modes(self, likelihood: Likelihood, theta: Array, units: Array, allowance: float = np.inf) -> Modes:
        """The modes of these units' posteriors, for which this proposal is the first guess."""

        def log_phi(which: Array, points: Array) -> Array:
            return likelihood.log_phi(theta, units[which], points)

        return find_modes(log_phi, self.centre_at(theta), self.factor, allowance)

    def carry_normal(self, theta: Array, standard: Nodes, widening: float) -> Nodes:
        points, log_ratios = place_normal(self.centre_at(theta), widening * self.factor, standard.points)
        return standard._replace(points=points, log_weights=standard.log_weights + log_ratios)

    def carry_cube(self, theta: Array, cube: Array, groups: int) -> Nodes:
        points, log_weights = place_logistic(self.centre_at(theta), self.factor, cube)
        return Nodes(points, log_weights, None, groups)
