"""Two nested levels for any likelihood: a unit's children share u, and each has a v of its own.

The children are the units of an ordinary likelihood in (u, v). A first sweep gives each child's integral at each
outer node, and with that the posterior of u. A second one weights a child's nodes by what its siblings say of u, so
that its own posterior means are those of the whole unit. Time is linear in the children, and memory is bounded.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.child_modes import find_nested_modes
from mlquad.estimation.integrands.child_nodes import ChildNodes
from mlquad.estimation.integrands.child_proposal import ChildProposal, ChildShape
from mlquad.estimation.integrands.child_sums import ChildSums
from mlquad.estimation.integrands.inner_level import InnerLevel, InnerNodes, RandomNodes, SharedNodes
from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes
from mlquad.estimation.integrands.likelihood import (
    Likelihood,
    Peaks,
    PosteriorKind,
    along_drift,
    shifted_nodes,
)
from mlquad.estimation.integrands.two_levels import GivenOuter, TwoLevelLikelihood
from mlquad.levels.centring.mixture import Mixture
from mlquad.levels.log_sums import log_sum_and_shares
from mlquad.measures import Measure, Normal
from mlquad.rules.defaults import pilot_nodes
from mlquad.support.checks import Array


class Nesting(NamedTuple):
    child_starts: Array  # where each unit's children begin
    labels: Any  # of the units
    unit_name: str
    outer: Measure
    inner: Measure


class NestedLikelihood(TwoLevelLikelihood):
    def __init__(self, children: Likelihood, nesting: Nesting) -> None:
        self.children = children
        self.nesting = nesting
        self.labels = nesting.labels
        self.unit_name = nesting.unit_name
        self.measure = nesting.outer
        self.dim = nesting.outer.dim
        self.inner_level = InnerLevel(nesting.inner, nesting.child_starts, WIDTH, WIDTH)
        self.work = np.add.reduceat(children.work, nesting.child_starts[:-1])
        self.can_centre = children.can_centre
        self.precision = children.precision
        self.has_node_scores = children.has_node_scores
        self.wide_step = children.wide_step
        # A marginal of a log-concave density is log-concave, and that of a normal one normal.
        self.posterior_kind = children.posterior_kind

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        own = self.children.sweeps(parameters, is_centred)
        return 2 if own == 1 else 3 * own

    def child_nodes(self, theta: Array, units: Array, points: Array, inner: InnerNodes) -> ChildNodes:
        is_defended = self.posterior_kind is PosteriorKind.ANY
        return ChildNodes(self.inner_level, theta, units, points, inner, is_defended)

    def child_logs(self, theta: Array, placed: ChildNodes) -> tuple[Array, GivenOuter]:
        """Each child's log integral at each outer node, and their sums by unit."""
        by_child = np.empty((len(placed.children), placed.outer_size))
        noise = np.zeros((len(placed.counts), placed.outer_size))
        for run in placed.runs():
            for chunk in placed.chunks():
                tile = placed.tile(run, chunk)
                found = placed.summed(tile, self.children.log_phi(theta, placed.children[run], tile.points))
                by_child[run, chunk] = found.logs
                placed.add_by_unit(noise[:, chunk], run, found.noise)
        logs = np.add.reduceat(by_child, np.cumsum(placed.counts) - placed.counts)
        return by_child, GivenOuter(logs, by_child.size * placed.size, noise)

    def outer_logs(self, theta: Array, units: Array, points: Array, inner: InnerNodes) -> GivenOuter:
        return self.child_logs(theta, self.child_nodes(theta, units, points, inner))[1]

    @cached_property
    def _pilot(self) -> SharedNodes:
        measure = self.nesting.inner
        points, weights = pilot_nodes(Normal(measure.dim) if self.can_centre else measure, WIDTH)
        return SharedNodes(points.T, weights)

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        """Roughly, on a few inner nodes that are not centred."""
        return self.outer_logs(theta, units, points, InnerNodes(self._pilot, None)).logs

    def peaks(
        self,
        theta: Array,
        units: Array,
        centre: Array,
        factor: Array,
        children: ChildProposal | None,
        allowance: float,
    ) -> Peaks:
        def outer_logs(own: Array, points: Array, proposal: ChildProposal) -> tuple[Array, int]:
            return self.outer_logs(theta, own, points, InnerNodes(self._pilot, proposal))[:2]

        level = self.inner_level
        counts = level.counts(units)
        guess = centre, factor, children or ChildProposal.prior(theta, counts, self.dim, level.measure.dim)
        cost = counts.max() * WIDTH
        return find_nested_modes(
            self.children, level.child_starts, outer_logs, cost, theta, units, guess, allowance
        )

    def outer_derivatives(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> GivenOuter:
        assert nodes.inner is not None
        placed = self.child_nodes(theta, batch.units, nodes.points, nodes.inner)
        by_child, given = self.child_logs(theta, placed)
        logs = given.logs + nodes.log_weights
        log_likelihood, shares = log_sum_and_shares(logs, nodes.signs)
        logs -= log_likelihood[:, None]
        size = len(theta) + self.dim * batch.is_centred
        scores = np.zeros((len(logs), placed.outer_size, size))
        hessian: Array | None = np.zeros((len(logs), size, size))
        shapes = []
        evaluations = given.evaluations
        for run in placed.runs():
            owners = placed.owners[run]
            own = replace(batch, units=placed.children[run])
            sums = ChildSums()
            for chunk in placed.chunks():
                signs = (
                    None
                    if nodes.signs is None
                    else nodes.signs[np.minimum(owners, len(nodes.signs) - 1), chunk]
                )
                tile = placed.weighted(
                    placed.tile(run, chunk), siblings_logs(logs[owners, chunk], by_child[run, chunk]), signs
                )
                means = self.children.posterior(own, theta, tile, wants_shape)
                sums.add(means, shares[owners, chunk].sum(axis=1))
                evaluations += means.evaluations * placed.size // placed.padded_size
            moves = None
            if (proposal := nodes.inner.proposal) is not None:
                if wants_shape:
                    is_concave = self.posterior_kind is not PosteriorKind.ANY
                    shapes.append(sums.shape(len(theta), self.dim, is_concave))
                drift = shapes[-1].drift if proposal.drift is None else proposal.drift[run]
                moves = np.concatenate([drift, proposal.slope[run]], axis=-1)
            placed.add_by_unit(scores, run, along_drift(sums.scores(), moves))
            if hessian is None or (curvature := sums.curvature()) is None:
                hessian = None
            else:
                placed.add_by_unit(hessian, run, along_drift(along_drift(curvature, moves).mT, moves))
        if batch.is_centred and not self.children.jumps_in_u:
            # Every child has counted the normal density of u.
            scores[..., len(theta) :] += (placed.counts - 1)[:, None, None] * nodes.points.mT
            if hessian is not None:
                hessian[:, len(theta) :, len(theta) :] += (placed.counts - 1)[:, None, None] * np.eye(
                    self.dim
                )
        return GivenOuter(
            given.logs,
            evaluations,
            given.noise if isinstance(nodes.inner.nodes, RandomNodes) else None,
            scores.mT,
            hessian,
            ChildShape(*map(np.concatenate, zip(*shapes, strict=True))) if shapes else None,
        )

    def evaluate(self, batch: Batch) -> Contributions:
        nodes = batch.nodes_at(batch.theta)
        couplings = batch.couplings
        if couplings is not None:
            # Nodes from a mixture follow theta by a shift, as those of one component do.
            theta = batch.theta
            batch = replace(
                batch,
                nodes_at=lambda at: shifted_nodes(nodes, couplings @ (at - theta)),
                drift=couplings,
                couplings=None,
            )
        evaluations = 0
        assert nodes.inner is not None
        proposal = nodes.inner.proposal
        is_differenced = batch.wants_derivatives and self.sweeps(len(batch.theta), batch.is_centred) > 2
        if is_differenced and proposal is not None and proposal.drift is None:
            # Every point of a difference quotient needs the same drift.
            means = self.posterior(batch, batch.theta, nodes, wants_shape=True)
            assert means.children is not None
            inner = replace(nodes.inner, proposal=proposal.drifting(batch.theta, means.children.drift))
            batch = replace(batch, nodes_at=_with_inner(batch.nodes_at, inner))
            evaluations = means.evaluations
        found = super().evaluate(batch)
        found.evaluations += evaluations
        if couplings is not None and found.shape is not None:
            found.learnt["couplings"] = found.shape.drift
        return found

    def coupling_shape(self, parameters: int) -> tuple[int, int]:
        return self.dim, parameters

    def carried(self, mixture: Mixture, couplings: Array, old: Array, new: Array) -> tuple[Mixture, Array]:
        return mixture.carried((couplings @ (new - old))[:, None], np.eye(self.dim)), couplings


def siblings_logs(posterior_logs: Array, own_logs: Array) -> Array:
    """The log weights of the outer nodes, given all of a unit's data but one child's."""
    return np.where(own_logs > -np.inf, posterior_logs - own_logs, -np.inf)


def _with_inner(nodes_at: Callable[[Array], Nodes], inner: InnerNodes) -> Callable[[Array], Nodes]:
    return lambda theta: nodes_at(theta)._replace(inner=inner)
