"""Nodes that follow theta by an affine map, for a likelihood of which nothing is known but its values.

Parameter p moves a node by D_p + E_p u. That changes no integral, and adds D_p' r + r' E_p u + tr E_p to the score,
where r is the posterior's own score. These terms have mean zero, and regressing the score on them gives the D and E
with the least noise. A location or a scale of u is followed exactly, however many peaks the posterior has.

The `couplings` (n, dim (1 + dim), P) hold each D_p beside its E_p, as the rows of one matrix [D E].
"""

import numpy as np

from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.likelihood import PosteriorMeans, means_from_nodes
from mlquad.levels.centring.mixture import Mixture
from mlquad.levels.log_sums import log_sum_and_shares
from mlquad.support.checks import Array


def _controls(points: Array, pull: Array) -> Array:
    """(n, dim (1 + dim), m), from the nodes and r at them."""
    count, dim, size = points.shape
    controls = pull[:, :, None] * np.concatenate([np.ones((count, 1, size)), points], axis=1)[:, None]
    controls[:, np.arange(dim), 1 + np.arange(dim)] += 1
    return controls.reshape(count, -1, size)


def drifted_means(
    logs: Array, scores: Array, pull: Array, nodes: Nodes, couplings: Array, learns: bool, evaluations: int
) -> PosteriorMeans:
    """From each node's log(w phi), its score (n, P, m) and its r. If it `learns`, with the next couplings."""
    weights = log_sum_and_shares(logs)[1]
    # A node without weight may have no derivative.
    has_weight = weights[:, None] > 1e-200
    scores = np.where(has_weight, scores, 0)
    controls = _controls(nodes.points, np.where(has_weight, pull, 0))
    found = means_from_nodes(logs, scores + couplings.mT @ controls, nodes, False, evaluations)
    if not learns:
        return found
    controls -= controls @ weights[..., None]
    weighted = controls * weights[:, None]
    return found._replace(
        couplings=best_couplings(weighted @ controls.mT, weighted @ scores.mT, (weights**2).sum(axis=1))
    )


def best_couplings(spread: Array, with_scores: Array, squared_weights: Array) -> Array:
    """From the controls' covariance, and theirs with the scores."""
    # The controls' variances are at least about 1. This ridge keeps few effective nodes from overfitting them.
    ridge = 0.02 + spread.shape[1] * squared_weights
    return np.nan_to_num(
        -np.linalg.solve(spread + ridge[:, None, None] * np.eye(spread.shape[1]), with_scores)
    )


def _map(couplings: Array, change: Array, dim: int) -> tuple[Array, Array]:
    """The shifts (n, dim, 1) and the matrices (n, dim, dim) for this change of theta."""
    shifts, slopes = np.split((couplings @ change).reshape(len(couplings), dim, 1 + dim), [1], axis=-1)
    return shifts, np.eye(dim) + slopes


def drifted_nodes(nodes: Nodes, couplings: Array, change: Array) -> Nodes:
    if not change.any():
        return nodes
    shifts, maps = _map(couplings, change, nodes.points.shape[1])
    points = shifts + maps @ nodes.points
    log_ratios = (nodes.points**2 - points**2).sum(axis=1) / 2 + np.linalg.slogdet(maps)[1][:, None]
    return nodes._replace(points=points, log_weights=nodes.log_weights + log_ratios)


def drifted_mixture(mixture: Mixture, couplings: Array, change: Array) -> Mixture:
    dim = mixture.centres.shape[-1]
    shifts, maps = _map(couplings, change, dim)
    moves = (shifts + maps @ mixture.centres.mT).mT - mixture.centres
    # A long step can fold the map over. The components then keep their shape.
    maps[np.linalg.det(maps) < 0.3**dim] = np.eye(dim)
    return mixture.carried(moves, maps[:, None])
