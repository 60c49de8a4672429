"""The mixed probit's likelihood E_b prod_t E_u genz_t(u, b): the coefficients outside, and Genz's transform inside."""

from functools import cached_property

import numpy as np

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.inner_level import InnerLevel, InnerNodes, RandomNodes
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.estimation.integrands.two_levels import GivenOuter, TwoLevelLikelihood
from mlquad.measures import Normal, Uniform
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.tastes import Tastes
from mlquad.models.probit.orthants import Orthants
from mlquad.rules.defaults import pilot_nodes
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array

# Under random outer nodes, and under shared ones.
_FIRST_INNER_NODES = 2
_USUAL_INNER_NODES = 32
_PILOT_NODES = 4


class MixedProbitLikelihood(TwoLevelLikelihood):
    """Its inner nodes are not centred, since Genz's transform has already put them where the mass is."""

    can_centre = True
    has_node_scores = True
    posterior_kind = PosteriorKind.LOG_CONCAVE
    precision = 1e-7

    def __init__(self, orthants: Orthants, tastes: Tastes, choices: ChoiceData) -> None:
        self._orthants = orthants
        self._mixing = tastes.mixing
        self._parameters = tastes.parameters
        self._starts = choices.layout.unit_starts
        self.labels = choices.layout.labels
        self.unit_name = choices.unit_name
        self.dim = tastes.mixing.dim
        self.measure = Normal(self.dim)
        cube = Uniform(max(orthants.dim - 1, 1))
        self.inner_level = InnerLevel(
            cube, self._starts, _FIRST_INNER_NODES, _USUAL_INNER_NODES, takes_any_rule=False
        )
        if orthants.dim == 1:  # A binary choice has no inner integral, and reads none of its nodes.
            self.inner_level = self.inner_level._replace(most_nodes=_FIRST_INNER_NODES)
        self.work = np.add.reduceat(8 * orthants.sizes + 8, self._starts[:-1])

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        return parameters + 3

    @cached_property
    def _pilot(self) -> Array:
        """One small set for all cases and lanes, which makes g smooth enough to find its mode."""
        points = pilot_nodes(self.inner_level.measure, _PILOT_NODES)[0]
        return np.log(points).repeat(WIDTH, axis=-1)[None, None]

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return self._by_unit(units, self._cases(theta, units, points, self._pilot, False)[0])

    def _log_cube(self, units: Array, size: int, inner: InnerNodes) -> Array:
        """As `orthant_logs` wants it."""
        if "logs" not in inner.made:
            assert isinstance(inner.nodes, RandomNodes)
            cube = inner.nodes.cube(slice(0, self.inner_level.counts(units).sum()), slice(0, size), size)
            blocks = in_blocks(cube.transpose(0, 3, 2, 1))
            inner.made["logs"] = np.log(blocks.swapaxes(1, 2), out=aligned(blocks.swapaxes(1, 2).shape))
        return inner.made["logs"]

    def _by_unit(self, units: Array, by_case: Array) -> Array:
        counts = self.inner_level.counts(units)
        return np.add.reduceat(by_case, np.cumsum(counts) - counts)

    def _cases(
        self, theta: Array, units: Array, points: Array, log_u: Array, wants_gradients: bool
    ) -> tuple[Array, Array, Array]:
        """Each case's log probability, its gradient in the bounds and the factor, and the factor's own slopes."""
        orthants = self._orthants
        cases = rows_of(self._starts, units)
        points = np.broadcast_to(points, (len(units), *points.shape[1:]))
        factors, slopes = orthants.factors(self._parameters.part(theta, "errors"), cases)
        coefficients = self._mixing.indices(theta, points).repeat(self.inner_level.counts(units), axis=0)
        bounds = orthants.gaps[cases] @ coefficients + orthants.offsets[cases, :, None]
        log_u = np.ascontiguousarray(log_u[:, :, :1] if orthants.dim == 1 else log_u)
        return *orthants.logs(cases, bounds, factors, log_u, points.shape[-1], wants_gradients), slopes

    def outer_logs(self, theta: Array, units: Array, points: Array, inner: InnerNodes) -> GivenOuter:
        logs = self._cases(theta, units, points, self._log_cube(units, points.shape[-1], inner), False)[0]
        return GivenOuter(self._by_unit(units, logs), logs.size * inner.size)

    def outer_derivatives(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> GivenOuter:
        assert nodes.inner is not None
        units = batch.units
        points = nodes.points
        mixing = self._mixing
        dim = self._orthants.dim
        log_u = self._log_cube(units, nodes.size, nodes.inner)
        logs, gradients, slopes = self._cases(theta, units, points, log_u, True)
        evaluations = logs.size * nodes.inner.size
        in_beta = self._by_unit(
            units, self._orthants.gaps[rows_of(self._starts, units)].mT @ gradients[:, :dim]
        )
        scores = [
            in_beta,
            in_beta[:, mixing.random[mixing.covariance.rows]] * points[:, mixing.covariance.columns],
            self._by_unit(units, slopes.mT @ gradients[:, dim:]),
        ]
        if batch.is_centred:
            scores.append(mixing.loadings(theta).T @ in_beta - points)
        noise = None
        # Only the first sweep of a pass needs it.
        if nodes.groups > 1 and "noise" not in nodes.inner.made:
            half = self._cases(theta, units, points, log_u[:, :, : nodes.inner.size // 2], False)[0]
            noise = nodes.inner.made["noise"] = self._by_unit(units, np.expm1(half - logs) ** 2)
            evaluations += evaluations // 2
        return GivenOuter(self._by_unit(units, logs), evaluations, noise, np.concatenate(scores, axis=1))
