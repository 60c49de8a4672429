"""With many fixed columns, no group gets a matrix of its own.

The kernels see x'b as an offset, beside a single intercept of zero. The fixed effects' derivatives then follow from
each row's, by matrix products that sum over all groups at once.
"""

from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import PosteriorMeans
from mlquad.estimation.integrands.linear_index import IndexLikelihood, padded_to_lanes
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.models.glmm.row_kernel import RowTerms, differentiate_rows
from mlquad.models.glmm.row_space import WithOffset
from mlquad.support.checks import Array

# With fewer fixed columns, a matrix for each group is as fast.
FEWEST_COLUMNS = 16
# A batch's rows times its nodes, for each of which a slope is kept.
_MOST_SLOPES = 2**23


class ManyColumns(WithOffset):
    def __init__(self, data: Any, parameters: ParameterMap, covariance: RandomCovariance) -> None:
        super().__init__(data, parameters, covariance, np.ones((len(data.y), 1)))
        self._each_row = np.arange(len(data.y) + 1, dtype=data.starts.dtype)

    def takes(self, units: Array, nodes: Nodes) -> bool:
        return bool(self.counts[units].sum() * nodes.size <= _MOST_SLOPES)

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        narrow, rest = self.at(theta)
        return narrow.log_phi(rest, units, points)

    def summed_posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> PosteriorMeans:
        narrow, rest = self.at(theta)
        sums = narrow.sum_over_nodes(rest, batch.units, nodes, 1 + batch.wants_curvature)
        found = narrow.means_of(sums, batch, rest, nodes)
        points, _, signs = padded_to_lanes(nodes)
        weights = np.exp(sums.logs - found.log_likelihood[:, None]) * signs
        rows = self._row_terms(narrow, rest, batch.units, points, weights)
        to_scores = narrow.mixing.derivative_maps(rest)[0][: found.scores.shape[-1]]
        fixed = _FixedPart(self.columns, batch, nodes, len(to_scores) - 1)
        every_point = np.broadcast_to(points, (len(weights), *points.shape[1:]))
        others = to_scores[1:] @ np.concatenate([rows.terms, every_point], axis=1)
        bends = rows.bends @ to_scores[:, : rows.bends.shape[1]].T
        counts = self.counts[batch.units]
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            places = (np.cumsum(counts) - counts)[alike, None] + np.arange(count)
            x = self.data.design[
                self.data.starts[batch.units[alike], None] + np.arange(count), : self.columns
            ]
            at_nodes = (
                each[..., : nodes.size] for each in (weights[alike], rows.slopes[places], others[alike])
            )
            fixed.add(alike, x, bends[places], *at_nodes)
        return fixed.joined_to(found, len(rest) - 1)

    def _row_terms(
        self, narrow: IndexLikelihood, theta: Array, units: Array, points: Array, weights: Array
    ) -> RowTerms:
        indices, features = narrow.mixing.pairs
        counts = self.counts[units]
        size = weights.shape[1]
        out = RowTerms(
            slopes=np.zeros((counts.sum(), size)),
            bends=np.zeros((counts.sum(), len(indices))),
            terms=np.zeros((len(units), len(indices), size)),
        )
        differentiate_rows(
            narrow.data._replace(starts=self._each_row),
            self.data.starts[units],
            counts,
            theta,
            indices,
            features,
            points,
            weights,
            narrow.loop_space(0, len(indices), 1, 1),
            out,
        )
        return out


class _FixedPart:
    """The derivatives that involve a fixed effect. The `others` are the remaining parameters and the shifts."""

    def __init__(self, columns: int, batch: Batch, nodes: Nodes, others: int) -> None:
        self._batch = batch
        self._scores = np.empty((len(batch.units), nodes.groups, columns))
        self._curvature = np.zeros((columns, columns))
        self._covariance, self._hessian = np.empty((2, len(batch.units), others, columns))

    def add(self, which: Array, x: Array, bends: Array, weights: Array, slopes: Array, others: Array) -> None:
        """For groups of equal size: x (n, rows, columns), bends (n, rows, 1 + others), and the rest by node."""
        _, count, size = slopes.shape
        weights = weights[:, None]
        by_group = (weights * slopes).reshape(len(x), count, self._scores.shape[1], -1).sum(axis=-1)
        self._scores[which] = by_group.mT @ x
        if not self._batch.wants_curvature:
            return
        slopes = slopes - by_group.sum(axis=-1, keepdims=True)
        weighted = weights * slopes
        self._covariance[which] = others @ weighted.mT @ x
        self._hessian[which] = bends[..., 1:].mT @ x
        coefficients = self._batch.coefficients[which, None, None]
        if count <= size:
            between_rows = weighted @ slopes.mT + bends[..., :1] * np.eye(count)
            self._add_products(x, coefficients * between_rows @ x)
        else:
            by_node = slopes.mT @ x
            self._add_products(by_node, coefficients * weights.mT * by_node)
            self._add_products(x, coefficients * bends[..., :1] * x)

    def _add_products(self, left: Array, right: Array) -> None:
        self._curvature += left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])

    def joined_to(self, narrow: PosteriorMeans, parameters: int) -> PosteriorMeans:
        """`narrow` has the intercept first, then so many parameters, and then the shifts."""
        found = narrow._replace(scores=np.concatenate([self._scores, narrow.scores[..., 1:]], axis=-1))
        if narrow.hessian is None or narrow.score_covariance is None:
            return found
        covariance = np.concatenate([self._covariance, narrow.score_covariance[:, 1:, 1:]], axis=-1)
        hessian = np.concatenate([self._hessian, narrow.hessian[:, 1:, 1:]], axis=-1)
        columns = len(self._curvature)
        lower = np.einsum("n,npq->pq", self._batch.coefficients, (covariance + hessian)[:, :parameters])
        upper = np.c_[(self._curvature + self._curvature.T) / 2, lower[:, :columns].T]
        return found._replace(
            score_covariance=covariance[:, parameters:],
            hessian=hessian[:, parameters:],
            summed=np.r_[upper, lower[:, : columns + parameters]],
        )
