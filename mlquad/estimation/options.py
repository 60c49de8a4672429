"""The options that every `fit` shares. docs/estimation.md gives their meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from mlquad.estimation.integrands.interface import UnitIntegrand
from mlquad.estimation.optimise.covariance import COVARIANCE_KINDS
from mlquad.levels.index_sets import check_index_options
from mlquad.rules.adapters import as_hierarchy
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import resolve_seed


@dataclass(frozen=True, kw_only=True)
class Options:
    inner: Any = None  # a Hierarchy or None, once checked
    J: float | None = None
    sigma: float | None = None
    index_set: str = "sparse"
    tol: float = 0.1
    seed: Any = 0
    cov: str = "hessian"
    clusters: Array | None = None  # a code for each unit, or for each observation if units hold several
    centre: bool = True
    start: Any = None
    starts: int = 1
    fixed: Any = None
    tied: Any = None
    max_evaluations: float | None = None
    executor: Any = None
    progress: bool | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **others: Any) -> Self:
        """Picks the options from a public function's arguments, which spells them out for `help`."""
        return cls(
            **{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments} | others
        )

    def checked(self, integrand: UnitIntegrand) -> Self:
        checks.positive("tol", self.tol)
        checks.integer("starts", self.starts)
        checks.one_of("cov", self.cov, COVARIANCE_KINDS)
        check_index_options(self.J, self.sigma, self.index_set)
        inner = None if self.inner is None else _checked_rule(as_hierarchy("inner", self.inner), integrand)
        cov = self.cov if self.clusters is None else "cluster"
        clusters = self.clusters
        if cov == "cluster" and clusters is None:
            observations = 1 if integrand.row_starts is None else np.diff(integrand.row_starts)
            clusters = np.repeat(np.arange(len(integrand.work)), observations)
        return replace(self, inner=inner, seed=resolve_seed(self.seed), cov=cov, clusters=clusters)


def _checked_rule(rule: Hierarchy, integrand: UnitIntegrand) -> Hierarchy:
    if rule.dim != integrand.dim:
        raise ValueError(f"inner has {rule.dim} dimensions, but this model integrates over {integrand.dim}")
    wanted = integrand.measure
    if rule.measure is not None and wanted is not None and not rule.measure.is_same_as(wanted):
        raise ValueError(
            f"inner must be a rule for the standard measure mq.{wanted!r}; the model applies its own parameters"
        )
    return rule
