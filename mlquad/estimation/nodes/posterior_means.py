"""Means over each unit's random coefficients after a fit, to an absolute accuracy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.likelihood import Likelihood, normalised
from mlquad.estimation.nodes.passes import GROUPS, NodeSource, batches
from mlquad.estimation.nodes.proposal import Proposal, find_modes
from mlquad.measures import Measure
from mlquad.rules.random.sobol import Sobol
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
    proposal: Proposal | None
    sources: Array


def unit_means(
    summand: Summand, starts: Array, measure: Measure | None, atol: Any, given: Conditioning | None = None
) -> Array:
    """Rows starts[i] to starts[i + 1] of the result belong to unit i. Each entry is within `atol`, at 95%."""
    pending = np.arange(len(starts) - 1)
    if measure is None:
        parts = [
            summand(pending[run], np.empty((len(pending[run]), 0, 1)), np.ones((len(pending[run]), 1)))
            for run in batches(np.diff(starts), 1)
        ]
        return np.concatenate(parts)
    source, result = NodeSource(Sobol(measure, 0)), None

    def run(_: None, task: tuple[int, Array, range]) -> tuple[Array, Array]:
        level, units, copies = task
        with numpy_settings():
            nodes = _posterior_nodes(source, level, units, copies, given)
            shares = np.exp(nodes.log_weights).reshape(len(units), GROUPS, -1).sum(axis=-1)
            sums = np.array(
                [
                    summand(units, nodes.group(g).points, nodes.group(g).weights / GROUPS)
                    for g in range(GROUPS)
                ]
            )
        mean = sums.sum(axis=0)
        row_shares = np.repeat(shares, np.diff(starts)[units], axis=0).T.reshape(
            GROUPS, -1, *[1] * (mean.ndim - 1)
        )
        # Groups of a net overstate the error of the whole, which makes up for their few degrees of freedom.
        return mean, 2 * np.sqrt(((sums - row_shares * mean) ** 2).sum(axis=0) * GROUPS / (GROUPS - 1))

    with Workers(None) as workers:
        for level in _LEVELS:
            tasks = [
                (level, pending[part], range(part.start, part.stop))
                for part in batches(np.diff(starts)[pending], 2**level)
            ]
            means, errors = map(
                np.concatenate, zip(*workers.map(run, tasks, small=len(tasks) == 1), strict=True)
            )
            if not np.isfinite(means).all():
                raise ValueError("a mean over the random coefficients is not finite; check the data's scale")
            result = means if result is None else result
            result[rows_of(starts, pending)] = means
            is_rough = (
                (errors > (atol(means) if callable(atol) else atol)).reshape(len(means), -1).any(axis=1)
            )
            pending = np.unique(np.repeat(pending, np.diff(starts)[pending])[is_rough])
            if not len(pending):
                return result
    checks.warn(f"for {len(pending)} units the integration error is still up to {errors.max():.2g}")
    assert result is not None
    return result


def _posterior_nodes(
    source: NodeSource, level: int, units: Array, copies: range, given: Conditioning | None
) -> Nodes:
    """Nodes with weights (n, m) that sum to 1 for each unit."""
    stream = Stream(0).child("means", level)
    if given is None:
        nodes = source.nodes_at(level, stream, copies, None)(np.empty(0))
        return nodes._replace(log_weights=nodes.log_weights.repeat(len(units), axis=0))
    likelihood, theta, own = given.likelihood, given.theta, given.sources[units]
    if given.proposal is None:
        proposal = Proposal(
            theta, *find_modes(likelihood, theta, own, Proposal.prior(theta, len(own), likelihood.dim))[:2]
        )
    else:
        proposal = given.proposal[own]
    nodes = source.nodes_at(level, stream, copies, proposal)(theta)
    logs = nodes.log_weights + likelihood.log_phi(theta, own, nodes.points)
    return nodes._replace(log_weights=logs - normalised(logs, None)[0][:, None])
