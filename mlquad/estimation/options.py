"""What goes into the engine, and what comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import UnitIntegrand
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.optimise.covariance import KINDS, complex_step_jacobian, standard_errors
from mlquad.levels.index_sets import check_index_options
from mlquad.rules.adapters import as_hierarchy
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import resolve_seed


def _unchanged(theta: Array) -> Array:
    return theta


@dataclass(frozen=True)
class Model:
    """`report` maps theta to the parameters that users see, analytically, so that complex steps work."""

    integrand: UnitIntegrand
    names: Sequence[str]
    start: Array
    weights: Array
    report: Callable[[Array], Array] = _unchanged
    bounds: tuple[Array, Array] | None = None
    order: Array | None = None  # in which the units are dealt their random nodes
    pivots: Sequence[int] = ()  # diagonal entries of a Cholesky factor of correlated effects
    linear: Sequence[int] = ()  # parameters in which the moments are linear
    weighting: str = "two-step"
    weight_matrix: Array | None = None

    def jacobian(self, theta: Array) -> Array:
        return complex_step_jacobian(self.report, theta)


@dataclass(frozen=True)
class Options:
    inner: Rule | Quadrature | None = None
    J: float | None = None
    sigma: float | None = None
    index_set: str = "sparse"
    tol: float = 0.1
    seed: Any = 0
    cov: str = "hessian"
    clusters: Array | None = None
    centre: bool = True
    starts: int = 1
    max_evaluations: float | None = None
    executor: Any = None
    progress: bool | None = None

    def checked(self, integrand: UnitIntegrand) -> "Options":
        checks.positive("tol", self.tol)
        checks.integer("starts", self.starts)
        checks.one_of("cov", self.cov, KINDS)
        check_index_options(self.J, self.sigma, self.index_set)
        inner = None if self.inner is None else as_hierarchy("inner", self.inner)
        if inner is not None and inner.dim != integrand.dim:
            raise ValueError(
                f"inner has {inner.dim} dimensions, but this model integrates over {integrand.dim}"
            )
        cov, clusters = "cluster" if self.clusters is not None else self.cov, self.clusters
        if cov == "cluster" and clusters is None:
            starts = integrand.row_starts
            clusters = np.repeat(np.arange(len(integrand.work)), 1 if starts is None else np.diff(starts))
        return replace(self, inner=inner, seed=resolve_seed(self.seed), cov=cov, clusters=clusters)


@dataclass
class Estimate:
    """`covariance` and `error` are those of the reported parameters."""

    theta: Array
    theta_covariance: Array
    params: Array
    covariance: Array
    flat: Array
    at_bound: Array
    statistics: dict[str, float]
    unit_values: Array
    failure: str | None
    error: Array | Callable[[], Array] = field(default_factory=lambda: np.array(np.nan))
    proposal: Proposal | None = None
    evaluations: int = 0
    method: str = "exact"

    @property
    def bse(self) -> Array:
        return standard_errors(self.covariance)
