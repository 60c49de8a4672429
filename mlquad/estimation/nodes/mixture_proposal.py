"""Each unit's mixture at one theta, with what carries it to another."""

from dataclasses import dataclass, replace

import numpy as np

from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.levels.centring.factors import safe_cholesky
from mlquad.levels.centring.mixture import Mixture
from mlquad.support.checks import Array


@dataclass(frozen=True)
class MixtureProposal:
    """A likelihood with a transport has `couplings` (n, dim, K). Any other has `shifts` (n, dim, P), its drift."""

    anchor: Array
    mixture: Mixture
    couplings: Array | None = None
    shifts: Array | None = None

    def __getitem__(self, units: Array) -> "MixtureProposal":
        couplings = None if self.couplings is None else self.couplings[units]
        return MixtureProposal(self.anchor, self.mixture[units], couplings)

    def carried_to(self, theta: Array, likelihood: Likelihood) -> "MixtureProposal":
        if np.array_equal(theta, self.anchor):
            return self
        if self.couplings is not None:
            return MixtureProposal(
                theta, *likelihood.carried(self.mixture, self.couplings, self.anchor, theta)
            )
        if self.shifts is None:
            return replace(self, anchor=theta)
        moved = self.mixture.carried((self.shifts @ (theta - self.anchor))[:, None])
        return replace(self, anchor=theta, mixture=moved)

    def held_at(self, theta: Array) -> "MixtureProposal":
        """For means at theta, which is a short step from the anchor."""
        return MixtureProposal(theta, self.mixture)

    def as_one_component(self) -> Proposal:
        mean, covariance = self.mixture.overall()
        return Proposal(self.anchor, mean, safe_cholesky(covariance))

    def nodes(self, cube: Array, groups: int) -> Nodes:
        placed = self.mixture.place(cube)
        return Nodes(placed.points, placed.log_weights, None, groups, placed=placed)
