"""The probit's likelihood: each choice is a normal orthant, which Genz's transform maps to the unit cube."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlquad.compiler.kernels import in_blocks
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorMeans, means_from_nodes
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.measures import Uniform
from mlquad.models.probit.orthants import Orthants
from mlquad.support.checks import Array


class ProbitLikelihood(Likelihood):
    """Each unit is one orthant. theta has the blocks "mean" and "errors"."""

    unit_name = "case"
    has_node_scores = True
    precision = 1e-7

    def __init__(self, orthants: Orthants, parameters: ParameterMap, labels: Sequence[Any]) -> None:
        self._orthants = orthants
        self._parameters = parameters
        self.labels = labels
        self.work = 8 * orthants.sizes + 8
        self.dim = orthants.dim - 1
        self.measure = Uniform(self.dim) if self.dim else None

    def _logs(
        self, theta: Array, units: Array, points: Array, wants_gradients: bool
    ) -> tuple[Array, Array, Array]:
        """log phi, its gradient in the bounds and the factor, and the factor's own slopes."""
        if not ((points >= 0) & (points <= 1)).all():
            raise ValueError(f"a probit's nodes lie in the unit cube; use a rule for mq.Uniform({self.dim})")
        orthants = self._orthants
        factors, slopes = orthants.factors(self._parameters.part(theta, "errors"), units)
        # The integrand has a limit at 0, which a rule with end points is given.
        log_u = np.ascontiguousarray(in_blocks(np.log(np.maximum(points, 1e-300)))[:, :, None])
        bounds = (orthants.gaps[units] @ self._parameters.part(theta, "mean") + orthants.offsets[units])[
            ..., None
        ]
        logs, gradients = orthants.logs(units, bounds, factors, log_u, points.shape[-1], wants_gradients)
        return logs, gradients, slopes

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        return parameters + 2

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return self._logs(theta, units, points, False)[0]

    def integrate(self, theta: Array, units: Array, nodes: Nodes) -> PosteriorMeans:
        logs, gradients, slopes = self._logs(theta, units, nodes.points, True)
        found = means_from_nodes(logs + nodes.log_weights, gradients, nodes, False, logs.size)
        in_bounds, in_factor = np.split(found.scores, [self._orthants.dim], axis=-1)
        scores = np.concatenate([in_bounds @ self._orthants.gaps[units], in_factor @ slopes], axis=-1)
        return found._replace(scores=scores)

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        return self.integrate(theta, batch.units, nodes)
