"""What a strategy returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.support.checks import Array


class Errors(NamedTuple):
    """95% bounds on the integration error."""

    params: Array
    llf: float

    @classmethod
    def between(cls, found: "Estimate", reference: "Estimate") -> "Errors":
        """Those of an estimate, from a reference whose own are known."""
        gap = abs(found.statistics.get("llf", np.nan) - reference.statistics.get("llf", np.nan))
        llf = gap + reference.statistics.get("llf_error", np.nan)
        return cls(np.abs(found.params - reference.params) + reference.error, llf)


@dataclass(kw_only=True)
class Estimate:
    """`params`, and the arrays after it, are about the reported parameters."""

    optimum: Optimum
    free: Array
    theta: Array
    theta_errors: Array
    params: Array
    covariance: Array
    yardstick: Array  # the standard errors in which `tol` is measured
    flat: Array
    at_bound: Array
    held: Array  # on a boundary, and held there for the others' standard errors
    error: Array
    audit: Callable[[], Errors] | None = None  # where finding the errors takes another fit, on first use
    statistics: dict[str, float]
    unit_values: Array
    failure: str | None
    has_maximum: bool = True  # False if the failure is that there is none
    proposal: Proposal | MixtureProposal | None
    method: str = "exact"

    @property
    def bse(self) -> Array:
        return standard_errors(self.covariance)

    def forget_curvature(self) -> None:
        """Away from a maximum, a wrong curvature says nothing about identification."""
        self.covariance[self.flat] = self.covariance[:, self.flat] = np.nan
        self.flat = np.zeros_like(self.flat)

    def without_errors(self, failure: str, is_fixed: Array) -> Self:
        """Integration errors are distances from a maximum, so there are none if that is not near."""
        statistics = self.statistics | {"llf_error": np.nan}
        error = np.where(is_fixed, 0, np.nan)
        return replace(
            self, failure=failure, has_maximum=False, statistics=statistics, error=error, audit=None
        )

    def target(self, tol: float) -> Array:
        """The integration error allowed. None applies to a parameter that has no standard error."""
        return np.where(self.flat | (self.yardstick == 0), np.inf, tol * self.yardstick)

    def meets(self, tol: float) -> bool:
        return bool((self.error <= self.target(tol)).all())
