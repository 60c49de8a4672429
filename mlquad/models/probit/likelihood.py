"""The probit's likelihood, its moments, and the mixed probit's nested likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.interface import (
    Batch,
    Contributions,
    Nodes,
    NotFiniteError,
    UnitIntegrand,
    add_group_errors,
)
from mlquad.estimation.integrands.likelihood import Likelihood, Posterior, normalised, posterior_from_nodes
from mlquad.estimation.integrands.mixing import Mixing
from mlquad.estimation.nodes.passes import batches
from mlquad.levels.index_sets import staircase
from mlquad.levels.telescoping import corners
from mlquad.measures import Normal, Uniform
from mlquad.models.probit.orthants import Orthants
from mlquad.rules.random.sobol import Sobol, net_points
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array
from mlquad.support.streams import BITS, shifted_to_unit


class ProbitLikelihood(Likelihood):
    """Each unit is one orthant, and the nodes are those of Genz's transform. theta is beta, then the covariance."""

    unit_name = "case"
    has_node_scores = True
    precision = 1e-7

    def __init__(self, orthants: Orthants, labels: Sequence[Any]) -> None:
        self._orthants, self.labels, self.work = orthants, labels, 8 * orthants.sizes + 8
        self.dim = orthants.dim - 1
        self.measure = Uniform(self.dim) if self.dim else None

    def _logs(self, theta: Array, units: Array, points: Array, order: int) -> tuple[Array, Array, Array]:
        orthants, count = self._orthants, self._orthants.gaps.shape[-1]
        factors, slopes = orthants.factors(theta[count:], units)
        if not ((points >= 0) & (points <= 1)).all():
            raise ValueError(f"a probit's nodes lie in the unit cube; use a rule for mq.Uniform({self.dim})")
        # The integrand has a limit at 0, which a rule with end points is given.
        log_u = in_blocks(np.log(np.maximum(points, 1e-300)))[:, :, None]
        bounds = (orthants.gaps[units] @ theta[:count])[..., None]
        return *orthants.logs(
            units, bounds, factors, np.ascontiguousarray(log_u), points.shape[-1], order
        ), slopes

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return self._logs(theta, units, points, 0)[0]

    def integrate(self, theta: Array, units: Array, nodes: Nodes) -> Posterior:
        logs, gradients, slopes = self._logs(theta, units, nodes.points, 2)
        found = posterior_from_nodes(logs + nodes.log_weights, gradients, nodes, False, logs.size)
        in_bounds, in_factor = np.split(found.scores, [self._orthants.dim], axis=-1)
        return found._replace(
            scores=np.concatenate([in_bounds @ self._orthants.gaps[units], in_factor @ slopes], axis=-1)
        )

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> Posterior:
        return self.integrate(theta, batch.units, nodes)


class ProbitMoments(UnitIntegrand):
    """McFadden's moments, sum_j Z_j (y_j - P_j). The instruments Z_j are grad log P_j at a first estimate."""

    unit_name = "case"

    def __init__(
        self, every_row: Orthants, case_starts: Array, chosen: Array, labels: Sequence[Any], first: Array
    ) -> None:
        self._rows = ProbitLikelihood(every_row, range(len(chosen)))
        self._starts, self._chosen, self.labels = case_starts, chosen, labels
        self.dim, self.measure = self._rows.dim, self._rows.measure
        self.work = np.add.reduceat(self._rows.work, case_starts[:-1])
        points = Sobol(Uniform(self.dim), 0).at(8).nodes.T[None] if self.dim else np.empty((1, 0, 1))
        nodes, rows = Nodes(points, np.zeros((1, points.shape[-1]))), np.arange(len(chosen))
        parts = [
            self._rows.integrate(first, rows[run], nodes).scores[:, 0]
            for run in batches(self._rows.work, nodes.size)
        ]
        self._instruments, self.setup_evaluations = np.concatenate(parts), len(rows) * nodes.size

    def evaluate(self, batch: Batch) -> Contributions:
        rows, counts = rows_of(self._starts, batch.units), np.diff(self._starts)[batch.units]
        nodes = batch.nodes_at(batch.theta)
        if len(nodes.points) > 1:
            nodes = nodes._replace(points=nodes.points.repeat(counts, axis=0))
        if len(nodes.log_weights) > 1:
            nodes = nodes._replace(log_weights=nodes.log_weights.repeat(counts, axis=0))
        if nodes.signs is not None and len(nodes.signs) > 1:
            nodes = nodes._replace(signs=nodes.signs.repeat(counts, axis=0))
        found, instruments = self._rows.integrate(batch.theta, rows, nodes), self._instruments[rows]
        probabilities = np.exp(found.log_likelihood)
        if not np.isfinite(probabilities).all():
            unit = batch.units.repeat(counts)[np.isfinite(probabilities).argmin()]
            raise NotFiniteError(
                f"a probability of {self.describe(unit)} is negative; use a rule with positive weights"
            )

        def moments(estimates: Array) -> Array:
            return np.add.reduceat(
                instruments * (self._chosen[rows] - estimates)[:, None], np.cumsum(counts) - counts
            )

        terms = Contributions(found.evaluations, scores=moments(probabilities))
        slopes = (probabilities * batch.coefficients.repeat(counts))[:, None] * found.scores.sum(axis=1)
        terms.curvature = -instruments.T @ slopes
        if nodes.groups > 1:
            add_group_errors(
                terms, [moments(nodes.groups * share * probabilities) for share in found.shares.T]
            )
        return terms


# Inner nodes on the coarsest level of the sparse set, and where there is only one level.
_COARSE_NODES, _FIXED_NODES = 4, 32


class MixedProbitLikelihood(Likelihood):
    """E_b[prod_t E_u genz_t(u, b)]: the outer nodes are coefficients, and each case has its own inner ones.

    The engine's groups of outer nodes are nested, so each is combined with the inner rule by a sparse
    tensor product: all its nodes meet a few inner nodes, and fewer and fewer meet more.
    """

    has_node_scores = True
    can_centre = True
    precision = 1e-7

    def __init__(self, orthants: Orthants, mixing: Mixing, unit_starts: Array, labels: Sequence[Any]) -> None:
        self._orthants, self._mixing, self._starts, self.labels = orthants, mixing, unit_starts, labels
        self.dim, self.measure = mixing.dim, Normal(mixing.dim)
        self.work = np.add.reduceat(32 * orthants.sizes + 32, unit_starts[:-1])
        self._inner = Sobol(Uniform(max(orthants.dim - 1, 1)), 0)

    def _inner_nodes(self, cases: Array, count: int, groups: int, key: int | None) -> Array:
        """Logs of a net with a digital shift for each case and lane. Without a key, all lanes share one."""
        dim = self._orthants.dim - 1
        rng = np.random.PCG64(abs(key or 0))
        salts = rng.random_raw((groups, 1, dim, 1 if key is None else WIDTH))
        # Two rounds of multiplying and folding make the shifts of different cases independent enough.
        mixed = cases.astype(np.uint64)[:, None, None, None, None] + salts
        for multiplier in rng.random_raw(3) | np.uint64(1):
            mixed = (mixed ^ (mixed >> np.uint64(31))) * multiplier
        bits = net_points(self._inner._columns, 0, count).T[:, :dim, None]
        log_u = aligned((len(cases), groups, count, dim, WIDTH))
        log_u[...] = np.log(shifted_to_unit(bits, mixed >> np.uint64(64 - BITS)))
        return log_u.reshape(len(cases), groups, count, dim * WIDTH)

    def _conditional(
        self, theta: Array, units: Array, points: Array, inner: int, groups: int, key: int | None, order: int
    ) -> tuple[Array, Array, int]:
        """log g (n, m), its gradient in theta and in a shift of the nodes (n, P + dim, m), and the evaluations."""
        orthants, mixing, split = self._orthants, self._mixing, len(self._mixing.names)
        cases, counts = rows_of(self._starts, units), np.diff(self._starts)[units]
        points, firsts = np.broadcast_to(points, (len(units), *points.shape[1:])), np.cumsum(counts) - counts
        gaps, (factors, slopes) = orthants.gaps[cases], orthants.factors(theta[split:], cases)
        bounds = gaps @ mixing.indices(theta[:split], points).repeat(counts, axis=0)
        inner = inner if orthants.dim > 1 else 1
        logs, gradients = orthants.logs(
            cases, bounds, factors, self._inner_nodes(cases, inner, groups, key), points.shape[-1], order
        )
        if not order:
            return np.add.reduceat(logs, firsts), gradients, logs.size * inner
        in_beta = np.add.reduceat(gaps.mT @ gradients[:, : orthants.dim], firsts)
        in_covariance = np.add.reduceat(slopes.mT @ gradients[:, orthants.dim :], firsts)
        rows, columns = np.transpose(mixing.entries)
        in_factor = in_beta[:, mixing.random[rows]] * points[:, columns]
        in_shift = mixing.factor(theta[:split]).T @ in_beta[:, mixing.random] - points
        return (
            np.add.reduceat(logs, firsts),
            np.concatenate([in_beta, in_factor, in_covariance, in_shift], axis=1),
            logs.size * inner,
        )

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return self._conditional(theta, units, points, _COARSE_NODES, 1, None, 0)[0]

    def _terms(self, theta: Array, units: Array, nodes: Nodes, order: int) -> tuple[Array, Array, Array, int]:
        """The sparse sum's terms: logs (n, groups, terms), their signs, their scores, and the evaluations."""
        size, n = nodes.size // nodes.groups, len(units)
        if nodes.groups == 1:
            plan = [(size, _FIXED_NODES)]
        else:
            depths = staircase((size // WIDTH).bit_length() + 1, 1, "sparse", self._inner, self._inner)
            plan = [(WIDTH << (i - 1), _COARSE_NODES << (j - 1)) for i, j, _, _ in corners(depths)]
        logs, signs, scores, evaluations = [], [], [], 0
        given_signs = np.ones((1, nodes.size)) if nodes.signs is None else nodes.signs
        for (outer, inner), (following, _) in zip(plan, [*plan[1:], (0, 0)], strict=True):
            kept = (size * np.arange(nodes.groups)[:, None] + np.arange(outer)).ravel()
            g, gradient, spent = self._conditional(
                theta, units, nodes.points[..., kept], inner, nodes.groups, nodes.key, order
            )
            # Q_outer less the next coarser rule, which has twice the weight on the first half.
            logs.append(
                (g + nodes.log_weights[:, kept] + np.log(size / outer)).reshape(n, nodes.groups, outer)
            )
            own_signs = np.broadcast_to(given_signs[:, kept], g.shape).reshape(n, nodes.groups, outer)
            signs.append(own_signs * np.where(np.arange(outer) < following, -1, 1))
            scores.append(gradient.reshape(*gradient.shape[:2], nodes.groups, outer))
            evaluations += spent
        all_logs, all_signs = np.concatenate(logs, axis=-1), np.concatenate(signs, axis=-1)
        if len(plan) > 1:
            # If the corrections outweigh a likelihood, the coarsest level stands alone; its groups show its error.
            failed = np.isnan(normalised(all_logs.reshape(n, -1), all_signs.reshape(n, -1))[0])
            all_logs[failed, :, size:], all_signs[failed] = -np.inf, 1
        return all_logs, all_signs, np.concatenate(scores, axis=-1), evaluations

    def log_likelihood(self, theta: Array, units: Array, nodes: Nodes) -> tuple[Array, int]:
        logs, signs, _, evaluations = self._terms(theta, units, nodes, 0)
        return normalised(logs.reshape(len(units), -1), signs.reshape(len(units), -1))[0], evaluations

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> Posterior:
        logs, signs, scores, evaluations = self._terms(theta, batch.units, nodes, 2)
        n, size = len(logs), nodes.size // nodes.groups
        scores = scores if batch.is_centred else scores[:, : len(theta)]
        signed = nodes._replace(signs=signs.reshape(n, -1))
        found = posterior_from_nodes(
            logs.reshape(n, -1), scores.reshape(*scores.shape[:2], -1), signed, False, evaluations
        )
        if not batch.is_centred or theta is not batch.theta:
            return found
        # The next proposal is shaped by the coarsest level alone, whose weights are positive.
        coarse = posterior_from_nodes(
            logs[..., :size].reshape(n, -1), scores[..., :size].reshape(n, -1, nodes.size), nodes, True, 0
        )
        return found._replace(score_covariance=coarse.score_covariance, moments=coarse.moments)
