"""Each unit's mixture at one theta, with the couplings by which its likelihood carries it to another."""

from dataclasses import dataclass

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildProposal
from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.levels.centring.factors import safe_cholesky
from mlquad.levels.centring.mixture import Mixture
from mlquad.support.checks import Array


@dataclass(frozen=True)
class MixtureProposal:
    anchor: Array
    mixture: Mixture
    couplings: Array | None = None  # None after a fit, when theta no longer moves
    score_couplings: Array | None = None  # those that the derivatives are taken along
    children: ChildProposal | None = None

    def __getitem__(self, units: Array) -> "MixtureProposal":
        own, for_scores = (
            None if each is None else each[units] for each in (self.couplings, self.score_couplings)
        )
        return MixtureProposal(
            self.anchor, self.mixture[units], own, for_scores, self.children and self.children[units]
        )

    def carried_to(self, theta: Array, likelihood: Likelihood, units: Array) -> "MixtureProposal":
        """Ready for a pass over these units."""
        assert self.couplings is not None
        mixture = self.mixture
        couplings = self.couplings
        if not np.array_equal(theta, self.anchor):
            mixture, couplings = likelihood.carried(mixture, couplings, self.anchor, theta)
        pooled = likelihood.pooled(mixture, couplings, couplings[units].mean(axis=0), theta)
        return MixtureProposal(theta, mixture, couplings, pooled, self.children)

    def held_at(self, theta: Array) -> "MixtureProposal":
        """For means at theta, which is a short step from the anchor."""
        return MixtureProposal(theta, self.mixture, children=self.children and self.children.held_at(theta))

    def as_one_component(self) -> Proposal:
        mean, covariance = self.mixture.overall()
        return Proposal(self.anchor, mean, safe_cholesky(covariance), None, self.children)

    def nodes(self, cube: Array, groups: int) -> Nodes:
        placed = self.mixture.place(cube)
        return Nodes(placed.points, placed.log_weights, None, groups, placed=placed)
