"""Means over each unit's random coefficients after a fit: E[g(u)], or E[g(u) phi(u)] / E[phi(u)] given its data.

Each unit's nodes double until a 95% bound on every one of its means is within an absolute accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorKind
from mlquad.estimation.nodes.batching import task_runs
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.nodes.source import NodeSource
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

# summand(units, points (n, dim, m), weights (n, m)) gives the weighted sums, one unit's rows after another's.
Summand = Callable[[Array, Array, Array], Array]


class Conditioning(NamedTuple):
    """Unit i of the summand is conditioned on the data of unit `sources[i]` of the likelihood."""

    likelihood: Likelihood
    theta: Array
    proposal: Proposal | MixtureProposal | None
    sources: Array


def unit_means(
    summand: Summand, starts: Array, measure: Measure | None, atol: Any, given: Conditioning | None = None
) -> Array:
    """Rows starts[i] to starts[i + 1] of the result belong to unit i. `atol` may be a function of the means."""
    counts = np.diff(starts)
    pending = np.arange(len(counts))
    if measure is None:
        runs = [pending[run] for run in task_runs(counts, 1)]
        return np.concatenate(
            [summand(run, np.empty((len(run), 0, 1)), np.ones((len(run), 1))) for run in runs]
        )
    source = NodeSource(random_rule(measure, seed=0))

    def run_task(_: None, task: tuple[int, Array, range]) -> tuple[Array, Array]:
        level, units, copies = task
        with numpy_settings():
            nodes = _posterior_nodes(source, level, units, copies, given)
            return _means_and_errors(summand, units, counts[units], nodes)

    result = None
    with Workers(None) as workers:
        for level in _LEVELS:
            parts = task_runs(counts[pending], 2**level)
            tasks = [(level, pending[part], range(part.start, part.stop)) for part in parts]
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


def _means_and_errors(summand: Summand, units: Array, counts: Array, nodes: Nodes) -> tuple[Array, Array]:
    groups = [nodes.group(index) for index in range(nodes.groups)]
    sums = np.array([summand(units, group.points, group.weights) for group in groups])
    means = sums.mean(axis=0)
    # Each group's weights sum to 1 only on average, so its deviation is that of a ratio, linearised.
    masses = np.array([group.weights.sum(axis=1).repeat(counts) for group in groups])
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
    likelihood, theta, proposal, sources = given
    own = sources[units]
    if proposal is None and likelihood.can_centre:
        modes = Proposal.prior(theta, len(own), likelihood.dim).modes(likelihood, theta, own)
        proposal = Proposal(theta, modes.centre, modes.factor)
        if likelihood.posterior_kind is PosteriorKind.ANY:
            proposal = MixtureProposal(theta, Mixture.around(modes.centre, modes.factor))
    elif proposal is not None:
        proposal = proposal[own]
    nodes = source.nodes_at(level, stream, copies, proposal)(theta)
    logs = nodes.log_weights + likelihood.log_phi(theta, own, nodes.points)
    return nodes._replace(log_weights=logs - log_sum(logs).result()[:, None])
