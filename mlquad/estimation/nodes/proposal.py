"""Where each unit's nodes lie: u = centre + drift (theta - anchor) + factor x, for standardised x."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildProposal
from mlquad.estimation.integrands.interface import Nodes, PosteriorShape
from mlquad.estimation.integrands.likelihood import Likelihood, Peaks
from mlquad.levels.centring.factors import matched_moments
from mlquad.levels.centring.placement import place_logistic, place_normal
from mlquad.support.arrays import as_slice
from mlquad.support.checks import Array

# Random normal nodes are spread wider than the posterior, whose tails are often heavier than a normal's.
NORMAL_WIDENING = 1.3


@dataclass(frozen=True)
class Proposal:
    anchor: Array
    centre: Array  # (n, dim)
    factor: Array  # (n, dim, dim), lower triangular
    drift: Array | None = None  # (n, dim, P)
    children: ChildProposal | None = None

    @classmethod
    def prior(cls, anchor: Array, count: int, dim: int) -> Self:
        return cls(anchor, np.zeros((count, dim)), np.tile(np.eye(dim), (count, 1, 1)))

    def __getitem__(self, units: Array) -> "Proposal":
        rows = as_slice(units)
        drift = None if self.drift is None else self.drift[rows]
        return Proposal(
            self.anchor, self.centre[rows], self.factor[rows], drift, self.children and self.children[units]
        )

    def centre_at(self, theta: Array) -> Array:
        return self.centre if self.drift is None else self.centre + self.drift @ (theta - self.anchor)

    def held_at(self, theta: Array) -> "Proposal":
        """Where the nodes are at theta, no longer following it."""
        children = self.children and self.children.held_at(theta)
        return Proposal(theta, self.centre_at(theta), self.factor, None, children)

    def drifting(self, shape: PosteriorShape) -> "Proposal":
        """Following theta, as a pass at the anchor has learnt."""
        children = self.children
        if children is not None and shape.children is not None:
            children = children.drifting(self.anchor, shape.children.drift)
        return replace(self, drift=shape.drift, children=children)

    def matched(self, theta: Array, shape: PosteriorShape) -> "Proposal":
        """Moved towards the measured means and covariances."""
        centre, factor = matched_moments(
            self.centre_at(theta), self.factor, shape.mean, shape.covariance, shape.effective_size
        )
        children = self.children and shape.children and self.children.matched(theta, shape.children)
        return Proposal(theta, centre, factor, shape.drift, children or None)

    def peaks(self, likelihood: Likelihood, theta: Array, units: Array, allowance: float = np.inf) -> Peaks:
        """The modes of these units' posteriors, for which this proposal is the first guess."""
        return likelihood.peaks(theta, units, self.centre_at(theta), self.factor, self.children, allowance)

    @classmethod
    def on(cls, theta: Array, peaks: Peaks) -> Self:
        return cls(theta, peaks.modes.centre, peaks.modes.factor, None, peaks.children)

    def carry_normal(self, theta: Array, standard: Nodes, widening: float) -> Nodes:
        points, log_ratios = place_normal(self.centre_at(theta), widening * self.factor, standard.points)
        return standard._replace(points=points, log_weights=standard.log_weights + log_ratios)

    def carry_cube(self, theta: Array, cube: Array, groups: int) -> Nodes:
        points, log_weights = place_logistic(self.centre_at(theta), self.factor, cube)
        return Nodes(points, log_weights, None, groups)
