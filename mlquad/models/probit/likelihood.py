"""The probit's likelihood: each choice is a normal orthant, which Genz's transform maps to the unit cube."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlquad.compiler.kernels import in_blocks
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorMeans, means_from_nodes
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.levels.log_sums import log_sum_and_shares
from mlquad.measures import Uniform
from mlquad.models.probit.orthants import Factors, Orthants
from mlquad.support.checks import Array


class ProbitLikelihood(Likelihood):
    """Each unit is one orthant. theta has the blocks "mean" and "errors"."""

    unit_name = "case"
    has_node_scores = True

    def __init__(self, orthants: Orthants, parameters: ParameterMap, labels: Sequence[Any]) -> None:
        self._orthants = orthants
        self._parameters = parameters
        self.labels = labels
        self.work = 8 * orthants.sizes + 8
        self.dim = orthants.dim - 1
        self.measure = Uniform(self.dim) if self.dim else None
        if not orthants.has_exact_hessian:
            self.precision = 1e-7

    def _arguments(self, theta: Array, units: Array, points: Array) -> tuple[Array, Factors, Array]:
        """The bounds, the factors and the nodes' logs, as `Orthants` takes them."""
        if not ((points >= 0) & (points <= 1)).all():
            raise ValueError(f"a probit's nodes lie in the unit cube; use a rule for mq.Uniform({self.dim})")
        orthants = self._orthants
        bounds = orthants.gaps[units] @ self._parameters.part(theta, "mean") + orthants.offsets[units]
        # The integrand has a limit at 0, which a rule with end points is given.
        log_u = np.ascontiguousarray(in_blocks(np.log(np.maximum(points, 1e-300)))[:, :, None])
        return bounds[..., None], orthants.factors(self._parameters.part(theta, "errors"), units), log_u

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        return 1 if self._orthants.has_exact_hessian else parameters + 2

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        bounds, factors, log_u = self._arguments(theta, units, points)
        return self._orthants.logs(units, bounds, factors.factors, log_u, points.shape[-1]).logs

    def integrate(
        self, theta: Array, units: Array, nodes: Nodes, wants_hessian: bool = False
    ) -> PosteriorMeans:
        orthants = self._orthants
        dim = orthants.dim
        bounds, factors, log_u = self._arguments(theta, units, nodes.points)
        at_nodes = orthants.logs(units, bounds, factors.factors, log_u, nodes.size, 1 + wants_hessian)
        logs = at_nodes.logs + nodes.log_weights
        own = means_from_nodes(logs, at_nodes.gradients, nodes, False, logs.size)
        gaps = orthants.gaps[units]
        slopes = factors.slopes

        def in_theta(derivatives: Array) -> Array:
            return np.concatenate([derivatives[..., :dim] @ gaps, derivatives[..., dim:] @ slopes], axis=-1)

        found = own._replace(scores=in_theta(own.scores))
        if not wants_hessian:
            return found
        weights = log_sum_and_shares(logs, nodes.signs)[1][:, None]
        squares = orthants.hessians(units, factors.factors, log_u, at_nodes, weights)[:, 0]
        mean = own.scores.sum(axis=1)
        hessian = in_theta(in_theta(squares - mean[:, None] * mean[..., None]).mT)
        errors = self._parameters.positions["errors"]
        hessian[:, errors, errors] += factors.bends(mean[:, dim:])
        # The kernel has summed the scores' covariance along with it.
        return found._replace(hessian=hessian, score_covariance=np.zeros_like(hessian))

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        return self.integrate(
            theta, batch.units, nodes, batch.wants_curvature and self._orthants.has_exact_hessian
        )
