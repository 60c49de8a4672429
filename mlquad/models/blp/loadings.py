"""An agent's tastes for the random columns, less their means: L nu + pi d, for nodes nu and demographics d."""

import numpy as np

from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.models.blp.market_data import MarketData
from mlquad.support.checks import Array


class Loadings:
    """The parameters "beta", "covariance" (L) and "pi". Entries that start at zero are not among them.

    Each nonlinear parameter multiplies one of the products' `columns` by one of the agents' `features`, which are
    the nodes and then the demographics.
    """

    def __init__(
        self, data: MarketData, sigma: Array, pi: Array, demographics: list[str], correlated: bool
    ) -> None:
        names = data.random.names
        tastes = np.flatnonzero(sigma)
        self.covariance = RandomCovariance(
            [names[k] for k in tastes], [range(len(tastes))] if correlated else []
        )
        pi_rows, pi_columns = np.nonzero(pi)
        pi_names = [f"pi.{names[k]}:{demographics[d]}" for k, d in zip(pi_rows, pi_columns, strict=True)]
        self.parameters = ParameterMap(
            beta=Plain(data.linear_names), covariance=self.covariance, pi=Plain(pi_names)
        )
        self.start = self.parameters.pack(
            beta=np.zeros(len(data.linear_names)),
            covariance=self.covariance.from_factor(np.diag(sigma[tastes])),
            pi=pi[pi_rows, pi_columns],
        )
        self.columns = np.r_[tastes[self.covariance.rows], pi_rows]
        self.features = np.r_[self.covariance.columns, len(tastes) + pi_columns]
        self._shape = len(names), len(tastes) + len(demographics)

    def matrix(self, theta: Array) -> Array:
        """(random columns, features)."""
        matrix = np.zeros(self._shape)
        entries = [self.parameters.part(theta, key) for key in ("covariance", "pi")]
        matrix[self.columns, self.features] = np.concatenate(entries)
        return matrix
