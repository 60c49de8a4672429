"""Moment matching: random nodes are moved to have exactly the standard normal's mean and covariance.

Mean utilities are nearly quadratic in small tastes, so this removes most of the nodes' error where it does most harm,
near a deviation of zero. Widely spread tastes gain nothing, or lose a little. It adds a bias of the order of the
error's square, which the groups of nodes show when each is matched on its own.
"""

import numpy as np

from mlquad.estimation.integrands.interface import Nodes

# Too few nodes can lie nearly in a plane. Stretching those would do more harm than good.
_LEAST_VARIANCE = 0.2


def matched(nodes: Nodes, runs: int = 1) -> Nodes:
    """Each of so many equal runs is matched by itself. Nodes that are fixed, or unequally weighted, stay."""
    if nodes.groups == 1 or nodes.signs is not None or np.ptp(nodes.log_weights) > 0:
        return nodes
    count, dim, size = nodes.points.shape
    points = nodes.points.reshape(count, dim, runs, -1).swapaxes(1, 2)
    centred = points - points.mean(axis=-1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.mT / centred.shape[-1])
    # The symmetric root moves the nodes least.
    whitening = axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))[..., None, :] @ axes.mT
    moved = np.where(variances[..., :1, None] > _LEAST_VARIANCE, whitening @ centred, points)
    return nodes._replace(points=moved.swapaxes(1, 2).reshape(count, dim, size))
