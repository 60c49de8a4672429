"""The mixed probit's likelihood E_b prod_t E_u genz_t(u, b): the coefficients outside, and Genz's transform inside."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlquad.compiler.kernels import aligned, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.inner_level import InnerLevel, InnerNodes, RandomNodes
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.estimation.integrands.two_levels import GivenOuter, TwoLevelLikelihood
from mlquad.levels.log_sums import log_sum_and_shares
from mlquad.measures import Normal, Uniform
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.tastes import Tastes
from mlquad.models.probit.kernel import logs_in_lanes
from mlquad.models.probit.orthants import Factors, OrthantLogs, Orthants
from mlquad.rules.defaults import pilot_nodes
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array

# Under random outer nodes, and under shared ones.
_FIRST_INNER_NODES = 2
_USUAL_INNER_NODES = 32
_PILOT_NODES = 4


class _Cases(NamedTuple):
    numbers: Array
    bounds: Array  # (cases, dim, outer nodes)
    factors: Factors


@kernel
def _add_runs(rows: Array, counts: Array, sums: Array) -> None:
    """NumPy's `add.reduceat` is slow along the first axis, and holds the interpreter lock."""
    first = 0
    for run, count in enumerate(counts):
        for row in range(first, first + count):
            for column in range(rows.shape[1]):
                sums[run, column] += rows[row, column]
        first += count


class MixedProbitLikelihood(TwoLevelLikelihood):
    """Its inner nodes are not centred, since Genz's transform has already put them where the mass is."""

    can_centre = True
    has_node_scores = True
    posterior_kind = PosteriorKind.LOG_CONCAVE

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
        if not orthants.has_exact_hessian:
            self.precision = 1e-7

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        return 1 if self._orthants.has_exact_hessian else parameters + 3

    @cached_property
    def _pilot(self) -> Array:
        """One small set for all cases and lanes, which makes g smooth enough to find its mode."""
        points = pilot_nodes(self.inner_level.measure, _PILOT_NODES)[0]
        return np.log(points).repeat(WIDTH, axis=-1)[None, None]

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return self._by_unit(units, self._logs(self._cases(theta, units, points), self._pilot).logs)

    def _log_cube(self, units: Array, size: int, inner: InnerNodes) -> Array:
        """As `orthant_logs` wants it."""
        if "logs" not in inner.made:
            assert isinstance(inner.nodes, RandomNodes)
            cube = inner.nodes.cube(slice(0, self.inner_level.counts(units).sum()), slice(0, size), size)
            inner.made["logs"] = aligned((len(cube), -(-size // WIDTH), inner.size, cube.shape[2] * WIDTH))
            logs_in_lanes(cube, inner.made["logs"])
        return inner.made["logs"]

    def _by_unit(self, units: Array, by_case: Array) -> Array:
        sums = np.zeros((len(units), *by_case.shape[1:]))
        rows = np.ascontiguousarray(by_case).reshape(len(by_case), -1)
        _add_runs(rows, self.inner_level.counts(units), sums.reshape(len(units), -1))
        return sums

    def _cases(self, theta: Array, units: Array, points: Array) -> _Cases:
        orthants = self._orthants
        cases = rows_of(self._starts, units)
        points = np.broadcast_to(points, (len(units), *points.shape[1:]))
        coefficients = self._mixing.indices(theta, points).repeat(self.inner_level.counts(units), axis=0)
        bounds = orthants.gaps[cases] @ coefficients + orthants.offsets[cases, :, None]
        return _Cases(cases, bounds, orthants.factors(self._parameters.part(theta, "errors"), cases))

    def _nodes_read(self, log_u: Array) -> Array:
        return np.ascontiguousarray(log_u[:, :, :1] if self._orthants.dim == 1 else log_u)

    def _logs(self, cases: _Cases, log_u: Array, order: int = 0) -> OrthantLogs:
        size = cases.bounds.shape[-1]
        return self._orthants.logs(
            cases.numbers, cases.bounds, cases.factors.factors, self._nodes_read(log_u), size, order
        )

    def outer_logs(self, theta: Array, units: Array, points: Array, inner: InnerNodes) -> GivenOuter:
        log_u = self._log_cube(units, points.shape[-1], inner)
        logs = self._logs(self._cases(theta, units, points), log_u).logs
        return GivenOuter(self._by_unit(units, logs), logs.size * inner.size)

    def outer_derivatives(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> GivenOuter:
        assert nodes.inner is not None
        units = batch.units
        points = nodes.points
        mixing = self._mixing
        dim = self._orthants.dim
        log_u = self._log_cube(units, nodes.size, nodes.inner)
        cases = self._cases(theta, units, points)
        # Only the first sweep of a pass needs the noise.
        wants_noise = nodes.groups > 1 and "noise" not in nodes.inner.made
        wants_hessian = batch.wants_curvature and self._orthants.has_exact_hessian
        found = self._logs(cases, log_u, 2 if wants_noise or wants_hessian else 1)
        logs, gradients, _ = found
        in_beta = self._by_unit(units, self._orthants.gaps[cases.numbers].mT @ gradients[:, :dim])
        scores = [
            in_beta,
            in_beta[:, mixing.random[mixing.covariance.rows]] * points[:, mixing.covariance.columns],
            self._by_unit(units, cases.factors.slopes.mT @ gradients[:, dim:]),
        ]
        if batch.is_centred:
            scores.append(mixing.loadings(theta).T @ in_beta - points)
        noise = hessian = None
        if wants_noise:
            gaps = np.zeros_like(logs) if dim == 1 else found.first_half() - 1
            noise = nodes.inner.made["noise"] = self._by_unit(units, gaps**2)
        if wants_hessian:
            hessian = self._hessian(theta, units, nodes, cases, log_u, found)
            size = len(theta) + self.dim * batch.is_centred
            hessian = hessian[:, :size, :size]
        evaluations = logs.size * nodes.inner.size
        return GivenOuter(
            self._by_unit(units, logs), evaluations, noise, np.concatenate(scores, axis=1), hessian
        )

    def _hessian(
        self,
        theta: Array,
        units: Array,
        nodes: Nodes,
        cases: _Cases,
        log_u: Array,
        found: OrthantLogs,
    ) -> Array:
        """The posterior mean of log g's Hessian, in theta and in a shift of u."""
        orthants = self._orthants
        mixing = self._mixing
        dim = orthants.dim
        counts = self.inner_level.counts(units)
        shares = log_sum_and_shares(self._by_unit(units, found.logs) + nodes.log_weights, nodes.signs)[1]
        features = np.concatenate([np.ones((len(nodes.points), 1, nodes.size)), nodes.points], axis=1)
        one, other = np.tril_indices(1 + self.dim)
        weights = shares[:, None] * features[:, one] * features[:, other]
        owners = np.arange(len(units)).repeat(counts)
        sums = orthants.hessians(
            cases.numbers, cases.factors.factors, self._nodes_read(log_u), found, weights, owners
        )
        # Each parameter moves the bounds or the factor along a direction, times one of the features.
        gaps = orthants.gaps[cases.numbers]
        rows = mixing.random[mixing.covariance.rows]
        entries, errors = (self._parameters.positions[key] for key in ("covariance", "errors"))
        size = len(theta) + self.dim
        directions = np.zeros((len(gaps), sums.shape[-1], size))
        directions[:, :dim, : entries.stop] = np.concatenate([gaps, gaps[..., rows]], axis=-1)
        directions[:, dim:, errors] = cases.factors.slopes
        directions[:, :dim, len(theta) :] = gaps @ mixing.loadings(theta)
        feature_of = np.zeros(size, dtype=int)
        feature_of[entries] = 1 + mixing.covariance.columns
        by_case = np.empty((len(gaps), size, size))
        for pair, (f, g) in enumerate(zip(one, other, strict=True)):
            left, right = np.flatnonzero(feature_of == f), np.flatnonzero(feature_of == g)
            block = directions[..., left].mT @ sums[:, pair] @ directions[..., right]
            by_case[:, left[:, None], right] = block
            by_case[:, right[:, None], left] = block.mT
        mean = (found.gradients @ shares[owners, :, None])[..., 0]
        by_case[:, errors, errors] += cases.factors.bends(mean[:, dim:])
        # The bounds hold the product of an entry of L and a coordinate of u.
        in_rows = (mean[:, None, :dim] @ gaps[..., rows])[:, 0]
        product = np.arange(entries.start, entries.stop), len(theta) + mixing.covariance.columns
        by_case[:, *product] += in_rows
        by_case[:, *product[::-1]] += in_rows
        hessian = self._by_unit(units, by_case)
        hessian[:, len(theta) :, len(theta) :] -= np.eye(self.dim)  # the normal density's own
        return hessian
