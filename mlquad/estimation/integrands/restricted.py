"""An integrand as a function of the free coordinates, by the chain rule for theta = constant + basis @ free."""

from dataclasses import replace
from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes, UnitIntegrand
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorMeans
from mlquad.estimation.integrands.nested import NestedLikelihood
from mlquad.estimation.integrands.user_functions import UserIntegrand
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.levels.centring.mixture import Mixture
from mlquad.support.checks import Array

_FACTS = (
    "labels",
    "unit_name",
    "work",
    "dim",
    "measure",
    "can_centre",
    "precision",
    "row_starts",
    "inner_level",
    "own_nodes",
    "has_node_scores",
    "has_moment_hessians",
    "posterior_kind",
)


def restricted(integrand: UnitIntegrand, constraints: Constraints) -> UnitIntegrand:
    if isinstance(integrand, NestedLikelihood):
        children = restricted(integrand.children, constraints)
        assert isinstance(children, Likelihood)
        return NestedLikelihood(children, integrand.nesting)
    if not constraints.restricts:
        return integrand
    if isinstance(integrand, UserIntegrand):
        # Its derivatives may be difference quotients, which must not move a fixed parameter.
        return integrand.under(constraints)
    if isinstance(integrand, Likelihood):
        return _RestrictedLikelihood(integrand, constraints)
    return _RestrictedMoments(integrand, constraints)


class _Restricted(UnitIntegrand):
    def __init__(self, whole: Any, constraints: Constraints) -> None:
        self._whole = whole
        self._constraints = constraints
        vars(self).update({name: getattr(whole, name) for name in _FACTS if hasattr(whole, name)})

    def sweep_cost(self, units: Array, nodes: int, has_groups: bool) -> float:
        return self._whole.sweep_cost(units, nodes, has_groups)

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        return self._whole.sweeps(parameters, is_centred)


class _RestrictedLikelihood(_Restricted, Likelihood):
    def coupling_shape(self, parameters: int) -> tuple[int, int]:
        return self._whole.coupling_shape(len(self._constraints.parameters))

    def pooled(self, mixture: Mixture, couplings: Array, usual: Array, theta: Array) -> Array:
        return self._whole.pooled(mixture, couplings, usual, self._constraints.expand(theta))

    def carried(self, mixture: Mixture, couplings: Array, old: Array, new: Array) -> tuple[Mixture, Array]:
        return self._whole.carried(
            mixture, couplings, self._constraints.expand(old), self._constraints.expand(new)
        )

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return self._whole.log_phi(self._constraints.expand(theta), units, points)

    def log_likelihood(self, theta: Array, units: Array, nodes: Nodes) -> tuple[Array, int]:
        return self._whole.log_likelihood(self._constraints.expand(theta), units, nodes)

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        return self._in_free(
            self._whole.posterior(batch, self._constraints.expand(theta), nodes, wants_shape)
        )

    def summed_posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> PosteriorMeans:
        return self._in_free(self._whole.summed_posterior(batch, self._constraints.expand(theta), nodes))

    def _in_free(self, found: PosteriorMeans) -> PosteriorMeans:
        found = found._replace(scores=self._pulled_back(found.scores))
        if found.summed is None:
            return found._replace(
                score_covariance=self._pulled_back_twice(found.score_covariance),
                hessian=self._pulled_back_twice(found.hessian),
            )
        assert found.score_covariance is not None and found.hessian is not None
        return found._replace(
            score_covariance=self._pulled_back(found.score_covariance),
            hessian=self._pulled_back(found.hessian),
            summed=self._pulled_back_twice(found.summed),
        )

    def _pulled_back(self, derivatives: Array) -> Array:
        in_theta, in_shift = np.split(derivatives, [len(self._constraints.parameters)], axis=-1)
        return np.concatenate([self._constraints.pull_back(in_theta), in_shift], axis=-1)

    def _pulled_back_twice(self, matrices: Array | None) -> Array | None:
        return None if matrices is None else self._pulled_back(self._pulled_back(matrices).mT)


class _RestrictedMoments(_Restricted):
    def evaluate(self, batch: Batch) -> Contributions:
        nodes = batch.nodes_at(batch.theta)
        theta = self._constraints.expand(batch.theta)
        found = self._whole.evaluate(replace(batch, theta=theta, nodes_at=lambda _: nodes))
        if found.curvature is not None:
            found.curvature = self._constraints.pull_back(found.curvature)
        if found.bends is not None:
            found.bends = self._constraints.pull_back(self._constraints.pull_back(found.bends).T)
        return found

    def moment_rows(self, observations: Array) -> Array:
        return self._whole.moment_rows(observations)
