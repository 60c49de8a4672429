"""Adds up some children's posterior means over chunks of the outer nodes, and takes out what varies with u alone.

Their derivatives are in theta and, if the nodes are centred, in shifts of u and then of v.
"""

from typing import Any

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildShape
from mlquad.estimation.integrands.likelihood import PosteriorMeans, best_drift
from mlquad.support.checks import Array

# Where a posterior can bend, few nodes can put its mean curvature far below what it truly is.
_LEAST_CURVATURE = 0.5


class ChildSums:
    def __init__(self) -> None:
        self._scores: list[Array] = []
        self._sums: dict[str, Any] = {}

    def _add(self, name: str, masses: Array, values: Array) -> None:
        weighted = values * masses.reshape(-1, *[1] * (values.ndim - 1))
        weighted[masses == 0] = 0  # Nodes without weight may have no means.
        self._sums[name] = self._sums[name] + weighted if name in self._sums else weighted

    def add(self, means: PosteriorMeans, masses: Array) -> None:
        """Each group of `means` is an outer node. `masses` are the chunk's posterior probabilities."""
        has_weight = np.abs(means.shares) > 1e-250
        given_outer = means.scores / np.where(has_weight, means.shares, np.inf)[..., None]
        self._scores.append(given_outer)
        if means.score_covariance is not None:
            mean = means.scores.sum(axis=1, keepdims=True)
            self._add("spread", masses, means.score_covariance - means.scores.mT @ (given_outer - mean))
        if means.hessian is not None:
            self._add("hessian", masses, means.hessian)
        if means.moments is not None:
            mean, covariance, effective = means.moments
            self._add("mean", masses, mean)
            self._add("square", masses, covariance + mean[:, :, None] * mean[:, None])
            self._add("squared weights", masses, masses / effective)

    def scores(self) -> Array:
        """(children, outer nodes, Q): the mean given u."""
        return self._scores[0] if len(self._scores) == 1 else np.concatenate(self._scores, axis=1)

    def curvature(self) -> Array | None:
        """The posterior mean of the Hessian of each child's log integral, if the likelihood has Hessians."""
        return self._sums["hessian"] + self._sums["spread"] if "hessian" in self._sums else None

    def shape(self, parameters: int, outer_dim: int, is_concave: bool) -> ChildShape:
        """The slope and the drift leave the scores the least variance given u."""
        sums = self._sums
        size = parameters + outer_dim
        if "hessian" in sums:
            # By parts, the scores' covariance with that of v is minus this, which has far less noise.
            mixed, own = np.split(sums["hessian"][:, size:], [size], axis=-1)
            if is_concave:
                moves = np.linalg.solve(-own, mixed)
            else:
                values, axes = np.linalg.eigh(np.nan_to_num(-own))
                moves = (axes / np.maximum(values, _LEAST_CURVATURE)[:, None]) @ axes.mT @ mixed
        else:
            moves = best_drift(sums["spread"], size)
        mean = sums["mean"]
        covariance = sums["square"] - mean[:, :, None] * mean[:, None]
        return ChildShape(
            mean, covariance, 1 / sums["squared weights"], moves[..., parameters:], moves[..., :parameters]
        )
