"""What a strategy returns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.support.checks import Array


@dataclass(kw_only=True)
class Estimate:
    """`params`, and the arrays after it, are about the reported parameters."""

    free: Array
    theta: Array
    theta_errors: Array
    params: Array
    covariance: Array
    flat: Array
    at_bound: Array
    # A function, where finding the error takes another fit and waits for the first use.
    error: Array | Callable[[], Array]
    statistics: dict[str, float]
    unit_values: Array
    failure: str | None
    proposal: Proposal | None
    uncorrected_units: int
    method: str = "exact"

    @property
    def bse(self) -> Array:
        return standard_errors(self.covariance)

    def target(self, tol: float) -> Array:
        """The integration error allowed. None applies to a parameter that has no standard error."""
        return np.where(self.flat | (self.bse == 0), np.inf, tol * self.bse)

    def meets(self, tol: float) -> bool:
        return bool((np.asarray(self.error) <= self.target(tol)).all())
