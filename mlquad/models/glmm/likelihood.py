"""A group's likelihood given its effects: the kernel's part, and the family's terms that are the same at every node."""

import numpy as np
import pandas as pd

from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import PosteriorMeans
from mlquad.estimation.integrands.linear_index import IndexLikelihood
from mlquad.estimation.parameters.blocks import Plain, Positive
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import GLMMData
from mlquad.models.glmm.row_space import RowSpace, group_mixing
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array


class GroupLikelihood(IndexLikelihood):
    """theta has the blocks "fixed", "shape" and "covariance". `data.design` holds the fixed columns first.

    Any cuts end the block "fixed".
    """

    unit_name = "group"

    def __init__(
        self, data: GLMMData, family: Family, fixed: Plain, covariance: RandomCovariance, labels: pd.Index
    ) -> None:
        shape_names = []
        if family.shape_name is not None:
            shape_names = [
                f"family.{family.shape_name}" if family.shape_name in fixed.names else family.shape_name
            ]
        shape = Positive(shape_names, family.largest_shape)
        self.parameters = ParameterMap(fixed=fixed, shape=shape, covariance=covariance)
        self.posterior_kind = family.posterior_kind
        mixing = group_mixing(self.parameters, covariance, data.design.shape[1] - covariance.dim)
        super().__init__(mixing, data, 1, labels, np.diff(data.starts) * (1 + mixing.size // 3) + 8)
        self._by_rows = RowSpace(data, self.parameters, covariance) if covariance.dim else None

    def _constants(self, theta: Array, units: Array) -> Array:
        """Each group's sum of them, and two derivatives in the log shape: (3, units)."""
        rows = rows_of(self.data.starts, units)
        counts = np.diff(self.data.starts)[units]
        kappa = self.parameters.part(theta, "shape").sum()  # 0 for a family without one
        density = self.data.density
        by_row = density.traced.other_terms(density.table[rows], kappa)
        return np.add.reduceat(by_row, np.cumsum(counts) - counts).T

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return super().log_phi(theta, units, points) + self._constants(theta, units)[0][:, None]

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        if self._by_rows is not None and batch.couplings is None and self._by_rows.takes(batch.units):
            found = self._by_rows.posterior(batch, theta, nodes, wants_shape)
        else:
            found = super().posterior(batch, theta, nodes, wants_shape)
        value, slope, bend = self._constants(theta, batch.units)
        shape = self.parameters.positions["shape"]
        found.scores[..., shape] += (found.shares * slope[:, None])[..., None]
        if found.hessian is not None:
            found.hessian[:, shape, shape] += bend[:, None, None]
        return found._replace(log_likelihood=found.log_likelihood + value)
