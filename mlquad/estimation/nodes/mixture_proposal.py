"""Each unit's mixture at one theta, with the couplings by which its likelihood carries it to another."""

from dataclasses import dataclass

import numpy as np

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

    def __getitem__(self, units: Array) -> "MixtureProposal":
        couplings = None if self.couplings is None else self.couplings[units]
        return MixtureProposal(self.anchor, self.mixture[units], couplings)

    def carried_to(self, theta: Array, likelihood: Likelihood) -> "MixtureProposal":
        if self.couplings is None or np.array_equal(theta, self.anchor):
            return self
        return MixtureProposal(theta, *likelihood.carried(self.mixture, self.couplings, self.anchor, theta))

    def held_at(self, theta: Array) -> "MixtureProposal":
        """For means at theta, which is a short step from the anchor."""
        return MixtureProposal(theta, self.mixture)

    def as_one_component(self) -> Proposal:
        mean, covariance = self.mixture.overall()
        return Proposal(self.anchor, mean, safe_cholesky(covariance))

    def nodes(self, cube: Array, groups: int) -> Nodes:
        placed = self.mixture.place(cube)
        return Nodes(placed.points, placed.log_weights, None, groups, placed=placed)
