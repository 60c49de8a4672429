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


class RowSpace:
    """`width` is the most rows that a group may have here."""

    def __init__(self, data: Any, parameters: ParameterMap, covariance: RandomCovariance) -> None:
        self._data = data
        self._columns = columns = data.design.shape[1] - covariance.dim
        self._counts = counts = np.diff(data.starts)
        self.width = int(counts.max(initial=0, where=counts <= _MOST_ROWS * columns))
        others = parameters.positions["fixed"].stop - columns
        own = parameters.replaced(fixed=Plain([""] * (self.width + others)))
        self._mixing = group_mixing(own, covariance, self.width)
        places = np.arange(len(data.y)) - data.starts[:-1].repeat(counts)
        self._design = np.c_[places[:, None] == np.arange(self.width), data.design[:, columns:]].astype(
            float, order="C"
        )
        self._latest: tuple[bytes, IndexLikelihood] | None = None

    def takes(self, units: Array) -> bool:
        return bool(self._counts[units].max() <= self.width)

    def _at(self, coefficients: Array) -> IndexLikelihood:
        latest = self._latest
        if latest is None or latest[0] != coefficients.tobytes():
            data = self._data
            offset = data.offset + data.design[:, : self._columns] @ coefficients
            own = IndexLikelihood(
                self._mixing, data._replace(design=self._design, offset=offset), 1, (), self._counts
            )
            latest = self._latest = coefficients.tobytes(), own
        return latest[1]

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        width = self.width
        coefficients, rest = np.split(theta, [self._columns])
        found = self._at(coefficients).posterior(batch, np.r_[np.zeros(width), rest], nodes, wants_shape)
        # A place that a group does not fill has no derivatives, so any row will do for it.
        rows = np.minimum(self._data.starts[batch.units, None] + np.arange(width), len(self._design) - 1)
        others = found.scores.shape[-1] - width
        chain = np.zeros((len(rows), width + others, self._columns + others))
        chain[:, :width, : self._columns] = self._data.design[rows, : self._columns]
        chain[:, width:, self._columns :] = np.eye(others)

        def twice(matrices: Array | None) -> Array | None:
            return None if matrices is None else chain.mT @ (matrices @ chain)

        return found._replace(
            scores=found.scores @ chain,
            score_covariance=twice(found.score_covariance),
            hessian=twice(found.hessian),
        )
