"""A group's likelihood given its effects: the kernel's part, and the family's terms that are the same at every node."""

from functools import cached_property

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
from mlquad.models.glmm.many_columns import FEWEST_COLUMNS, ManyColumns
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
        has_many = data.design.shape[1] - covariance.dim >= max(FEWEST_COLUMNS, mixing.size / 2)
        self._many = ManyColumns(data, self.parameters, covariance) if has_many else None
        self._steady = None if shape_names else self._summed_constants(0.0, np.arange(len(self.work)))

    @cached_property
    def _by_rows(self) -> RowSpace:
        return RowSpace(self.data, self.parameters, self.mixing.covariance)

    def _constants(self, theta: Array, units: Array) -> Array:
        """Each group's sum of them, and two derivatives in the log shape: (3, units)."""
        if self._steady is not None:
            return self._steady[:, units]
        return self._summed_constants(self.parameters.part(theta, "shape")[0], units)

    def _summed_constants(self, kappa: float, units: Array) -> Array:
        starts = self.data.starts
        counts = starts[units + 1] - starts[units]
        density = self.data.density
        by_row = density.traced.other_terms(density.table[rows_of(starts, units)], kappa)
        return np.add.reduceat(by_row, np.cumsum(counts) - counts).T

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        varying = super().log_phi if self._many is None else self._many.log_phi
        return varying(theta, units, points) + self._constants(theta, units)[0][:, None]

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        if self.dim and batch.couplings is None and self._by_rows.takes(batch.units):
            found = self._by_rows.posterior(batch, theta, nodes, wants_shape)
        else:
            found = super().posterior(batch, theta, nodes, wants_shape)
        return self._with_constants(found, batch, theta)

    def summed_posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> PosteriorMeans:
        if self._many is None or batch.couplings is not None or not self._many.takes(batch.units, nodes):
            return super().summed_posterior(batch, theta, nodes)
        return self._with_constants(self._many.summed_posterior(batch, theta, nodes), batch, theta)

    def _with_constants(self, found: PosteriorMeans, batch: Batch, theta: Array) -> PosteriorMeans:
        value, slope, bend = self._constants(theta, batch.units)
        shape = self.parameters.positions["shape"]
        found.scores[..., shape] += (found.shares * slope[:, None])[..., None]
        if found.summed is not None:
            found.summed[shape, shape] += batch.coefficients @ bend
        elif found.hessian is not None:
            found.hessian[:, shape, shape] += bend[:, None, None]
        return found._replace(log_likelihood=found.log_likelihood + value)
