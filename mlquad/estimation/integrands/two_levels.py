"""Likelihoods L = E_u g(u), where g(u) is a product over the unit's children of integrals E_v phi(u, v).

To the outer level, log g is a conditional log-likelihood like any other. Its score is the sum of the children's mean
scores given u, and its Hessian the sum of their own Louis identities.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildShape
from mlquad.estimation.integrands.inner_level import InnerLevel, InnerNodes
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorMeans, means_from_nodes
from mlquad.levels.log_sums import log_sum, log_sum_and_shares
from mlquad.support.checks import Array


class GivenOuter(NamedTuple):
    """Q counts the parameters and, if the nodes are centred, the shifts of u."""

    logs: Array  # (n, m): log g
    evaluations: int
    noise: Array | None = None  # (n, m): the variance that random inner nodes give it
    scores: Array | None = None  # (n, Q, m)
    hessian: Array | None = None  # (n, Q, Q): its posterior mean
    children: ChildShape | None = None


class TwoLevelLikelihood(Likelihood):
    inner_level: InnerLevel

    @abstractmethod
    def outer_logs(self, theta: Array, units: Array, points: Array, inner: InnerNodes) -> GivenOuter:
        """At outer points (n or 1, dim, m)."""

    @abstractmethod
    def outer_derivatives(
        self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool
    ) -> GivenOuter: ...

    def sweep_cost(self, units: Array, nodes: int, has_groups: bool) -> float:
        return float(self.inner_level.counts(units).sum()) * nodes

    def log_likelihood(self, theta: Array, units: Array, nodes: Nodes) -> tuple[Array, int]:
        assert nodes.inner is not None
        given = self.outer_logs(theta, units, nodes.points, nodes.inner)
        return log_sum(given.logs + nodes.log_weights, nodes.signs).result(), given.evaluations

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        given = self.outer_derivatives(batch, theta, nodes, wants_shape)
        assert given.scores is not None
        logs = given.logs + nodes.log_weights
        wants_covariance = wants_shape or given.hessian is not None
        found = means_from_nodes(logs, given.scores, nodes, wants_covariance, given.evaluations)
        found = found._replace(hessian=given.hessian, children=given.children)
        if given.noise is None:
            return found
        return found._replace(inner_noise=inner_noise(log_sum_and_shares(logs, nodes.signs)[1], given.noise))


def inner_noise(shares: Array, noise: Array) -> Array:
    """(n, 2): the inner nodes' variance in log g at a typical outer node, and in the log-likelihood."""
    return np.stack([(np.abs(shares) * noise).sum(axis=1), (shares**2 * noise).sum(axis=1)], axis=1)
