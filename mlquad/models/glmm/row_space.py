"""For groups with fewer rows than there are fixed effects, derivatives are cheaper in each row's predictor.

So the kernel gets a coefficient of zero for each place in a group, and x'b as an offset. The chain rule follows once
for each group, rather than at every node.
"""

from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import PosteriorMeans
from mlquad.estimation.integrands.linear_index import IndexLikelihood
from mlquad.estimation.integrands.mixing import Mixing
from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.support.checks import Array

# Groups may have up to this many rows for each fixed column.
_MOST_ROWS = 0.7


def group_mixing(parameters: ParameterMap, covariance: RandomCovariance, fixed_columns: int) -> Mixing:
    """The indices are the fixed columns' coefficients, the random ones', and then any cuts or shape."""
    columns = fixed_columns + covariance.dim
    size = covariance.dim + parameters.positions["covariance"].start
    means = [*range(fixed_columns), *range(columns, size)]
    return Mixing(parameters, covariance, size, means, range(fixed_columns, columns))


class WithOffset:
    """The model with x'b in its offset. The `stand_ins` take the fixed columns' place, with coefficients of zero."""

    def __init__(
        self, data: Any, parameters: ParameterMap, covariance: RandomCovariance, stand_ins: Array
    ) -> None:
        self.data = data
        self.columns = data.design.shape[1] - covariance.dim
        self.counts = np.diff(data.starts)
        self.width = stand_ins.shape[1]
        others = parameters.positions["fixed"].stop - self.columns
        own = parameters.replaced(fixed=Plain([""] * (self.width + others)))
        self._mixing = group_mixing(own, covariance, self.width)
        self._design = np.c_[stand_ins, data.design[:, self.columns :]].astype(float, order="C")
        self._latest: tuple[bytes, IndexLikelihood] | None = None

    def at(self, theta: Array) -> tuple[IndexLikelihood, Array]:
        """That model and its own theta."""
        coefficients, rest = np.split(theta, [self.columns])
        latest = self._latest
        if latest is None or latest[0] != coefficients.tobytes():
            offset = self.data.offset + self.data.design[:, : self.columns] @ coefficients
            data = self.data._replace(design=self._design, offset=offset)
            latest = coefficients.tobytes(), IndexLikelihood(self._mixing, data, 1, (), self.counts)
            self._latest = latest
        return latest[1], np.r_[np.zeros(self.width), rest]


class RowSpace(WithOffset):
    """`width` is the most rows that a group may have here."""

    def __init__(self, data: Any, parameters: ParameterMap, covariance: RandomCovariance) -> None:
        counts = np.diff(data.starts)
        width = counts.max(initial=0, where=counts <= _MOST_ROWS * (data.design.shape[1] - covariance.dim))
        places = np.arange(len(data.y)) - data.starts[:-1].repeat(counts)
        super().__init__(data, parameters, covariance, places[:, None] == np.arange(width))

    def takes(self, units: Array) -> bool:
        return bool(self.counts[units].max() <= self.width)

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        width = self.width
        narrow, rest = self.at(theta)
        found = narrow.posterior(batch, rest, nodes, wants_shape)
        # A place that a group does not fill has no derivatives, so any row will do for it.
        rows = np.minimum(self.data.starts[batch.units, None] + np.arange(width), len(self._design) - 1)
        others = found.scores.shape[-1] - width
        chain = np.zeros((len(rows), width + others, self.columns + others))
        chain[:, :width, : self.columns] = self.data.design[rows, : self.columns]
        chain[:, width:, self.columns :] = np.eye(others)

        def twice(matrices: Array | None) -> Array | None:
            return None if matrices is None else chain.mT @ (matrices @ chain)

        return found._replace(
            scores=found.scores @ chain,
            score_covariance=twice(found.score_covariance),
            hessian=twice(found.hessian),
        )
