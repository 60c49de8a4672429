"""Means over each unit's random coefficients after a fit: E[g(u)], or E[g(u) phi(u)] / E[phi(u)] given its data.

Each unit's nodes double until a 95% bound on every one of its means is within an absolute accuracy.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorKind
from mlquad.estimation.integrands.nested import NestedLikelihood
from mlquad.estimation.nodes.batching import task_runs
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.nested_means import outer_posterior
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.nodes.source import GROUPS, NodeSource
from mlquad.levels.centring.mixture import Mixture
from mlquad.levels.log_sums import log_sum
from mlquad.levels.replicates import bound_on_mean
from mlquad.measures import Measure
from mlquad.rules.defaults import random_rule
from mlquad.support import checks
from mlquad.support.arrays import numpy_settings, rows_of
from mlquad.support.checks import Array
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers

_LEVELS = range(8, 19)
_LEVELS_OVER_CHILDREN = range(6, 16)

# summand(units, points (n, dim, m), weights (n, m)) gives the weighted sums, one unit's rows after another's.
Summand = Callable[[Array, Array, Array], Array]


class Conditioning(NamedTuple):
    """Unit i of the summand is conditioned on the data of unit `sources[i]` of the likelihood."""

    likelihood: Likelihood
    theta: Array
    proposal: Proposal | MixtureProposal | None
    sources: Array

    def proposal_for(self, units: Array) -> Proposal | MixtureProposal | None:
        """For units of the likelihood."""
        likelihood, theta, proposal, _ = self
        if proposal is not None or not likelihood.can_centre:
            return proposal and proposal[units]
        peaks = Proposal.prior(theta, len(units), likelihood.dim).peaks(likelihood, theta, units)
        if likelihood.posterior_kind is not PosteriorKind.ANY:
            return Proposal.on(theta, peaks)
        return MixtureProposal(theta, Mixture.around(*peaks.modes[:2]), children=peaks.children)


def unit_means(
    summand: Summand, starts: Array, measure: Measure | None, atol: Any, given: Conditioning | None = None
) -> Array:
    """Rows starts[i] to starts[i + 1] of the result belong to unit i. `atol` may be a function of the means.

    Given a likelihood of two levels, any coordinates of the measure after u are those of a new child.
    """
    counts = np.diff(starts)
    if measure is None:
        runs = [np.arange(len(counts))[run] for run in task_runs(counts, 1)]
        return np.concatenate(
            [summand(run, np.empty((len(run), 0, 1)), np.ones((len(run), 1))) for run in runs]
        )
    source = NodeSource(random_rule(measure, seed=0))
    work = counts
    if given is not None and given.likelihood.inner_level is not None:
        work = counts + given.likelihood.work[given.sources]

    def estimate(level: int, pending: Array, part: slice) -> tuple[Array, Array]:
        units = pending[part]
        nodes = _posterior_nodes(source, level, units, range(part.start, part.stop), given)
        groups = [nodes.group(index) for index in range(nodes.groups)]
        sums = np.array([summand(units, group.points, group.weights) for group in groups])
        return _means_and_errors(
            sums, np.array([group.weights.sum(axis=1).repeat(counts[units]) for group in groups])
        )

    return _refined(
        estimate, lambda level, pending: task_runs(work[pending], 2**level), starts, atol, _LEVELS
    )


def child_means(summand: Summand, starts: Array, atol: Any, given: Conditioning) -> Array:
    """Like `unit_means`, where `sources` are children of a nested likelihood in increasing order."""
    likelihood, theta, _, sources = given
    assert isinstance(likelihood, NestedLikelihood)
    parents = np.searchsorted(likelihood.inner_level.child_starts, sources, "right") - 1

    def sizes(level: int) -> tuple[int, int]:
        return 2**level, min(2**level // 4, 128)

    def parts(level: int, pending: Array) -> list[slice]:
        # Siblings stay together, since each needs all the others' integrals.
        units, firsts = np.unique(parents[pending], return_index=True)
        edges = [*firsts.tolist(), len(pending)]
        runs = task_runs(likelihood.work[units] * sizes(level)[1], 2**level)
        return [slice(edges[run.start], edges[run.stop]) for run in runs]

    def estimate(level: int, pending: Array, part: slice) -> tuple[Array, Array]:
        own = pending[part]
        units = np.unique(parents[own])
        stream = Stream(0).child("means", level, part.start)
        posterior = outer_posterior(likelihood, theta, units, given.proposal_for(units), sizes(level), stream)
        children = posterior.placed.children
        own_starts = np.r_[0, np.cumsum(starts[own + 1] - starts[own])]
        sums = None
        masses = np.zeros((GROUPS, own_starts[-1]))
        for places, chunk, tile in posterior.child_tiles(np.isin(children, sources[own])):
            which = np.searchsorted(sources[own], children[places])
            rows = rows_of(own_starts, which)
            log_weights = tile.log_weights + likelihood.children.log_phi(theta, children[places], tile.points)
            weights = GROUPS * np.exp(log_weights)
            group_of = (
                np.arange(chunk.start, chunk.stop).repeat(tile.size // tile.groups) * GROUPS // 2**level
            )
            for group in range(group_of[0], group_of[-1] + 1):
                run = slice(*np.searchsorted(group_of, [group, group + 1]))
                found = summand(own[which], tile.points[..., run], weights[:, run])
                sums = np.zeros((*masses.shape, *found.shape[1:])) if sums is None else sums
                sums[group, rows] += found
                masses[group, rows] += weights[:, run].sum(axis=1).repeat(np.diff(own_starts)[which])
        assert sums is not None
        return _means_and_errors(sums, masses)

    return _refined(estimate, parts, starts, atol, _LEVELS_OVER_CHILDREN)


def _refined(
    estimate: Callable[[int, Array, slice], tuple[Array, Array]],
    parts: Callable[[int, Array], list[slice]],
    starts: Array,
    atol: Any,
    levels: Sequence[int],
) -> Array:
    """`estimate` gives the means and errors on a level, for one of the `parts` of the units that are pending."""
    counts = np.diff(starts)
    pending = np.arange(len(counts))

    def run_task(_: None, task: tuple[int, Array, slice]) -> tuple[Array, Array]:
        with numpy_settings():
            return estimate(*task)

    result = None
    with Workers(None) as workers:
        for level in levels:
            tasks = [(level, pending, part) for part in parts(level, pending)]
            found = list(workers.map(run_task, tasks, small=len(tasks) == 1))
            means, errors = map(np.concatenate, zip(*found, strict=True))
            if not np.isfinite(means).all():
                raise ValueError("a mean over the random coefficients is not finite; check the data's scale")
            result = means if result is None else result
            result[rows_of(starts, pending)] = means
            allowed = atol(means) if callable(atol) else atol
            is_rough = (errors > allowed).reshape(len(means), -1).any(axis=1)
            pending = np.unique(np.repeat(pending, counts[pending])[is_rough])
            if not len(pending):
                return result
    checks.warn(f"for {len(pending)} units the integration error is still up to {errors.max():.2g}")
    assert result is not None
    return result


def _means_and_errors(sums: Array, masses: Array) -> tuple[Array, Array]:
    """From each group's weighted sums, and the sums of its weights."""
    means = sums.mean(axis=0)
    # Each group's weights sum to 1 only on average, so its deviation is that of a ratio, linearised.
    deviations = sums - masses.reshape(*masses.shape, *[1] * (means.ndim - 1)) * means
    return means, bound_on_mean(deviations, axis=0)


def _posterior_nodes(
    source: NodeSource, level: int, units: Array, copies: range, given: Conditioning | None
) -> Nodes:
    """Nodes with weights (n, m) that sum to 1 for each unit."""
    stream = Stream(0).child("means", level)
    if given is None:
        nodes = source.nodes_at(level, stream, copies, None)(np.empty(0))
        return nodes._replace(log_weights=nodes.log_weights.repeat(len(units), axis=0))
    likelihood, theta, _, sources = given
    own = sources[units]
    proposal = given.proposal_for(own)
    if isinstance(likelihood, NestedLikelihood):
        sizes = 2**level, likelihood.inner_level.first_nodes
        fresh_dims = source.rule.dim - likelihood.dim
        return outer_posterior(
            likelihood, theta, own, proposal, sizes, stream.child(copies.start), fresh_dims
        ).nodes
    nodes = source.nodes_at(level, stream, copies, proposal)(theta)
    logs = nodes.log_weights + likelihood.log_phi(theta, own, nodes.points)
    return nodes._replace(log_weights=logs - log_sum(logs).result()[:, None])
