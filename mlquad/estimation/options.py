"""The options that every `fit` shares. docs/estimation.md gives their meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from mlquad.estimation.integrands.interface import UnitIntegrand
from mlquad.estimation.optimise.covariance import COVARIANCE_KINDS
from mlquad.levels.index_sets import check_index_options
from mlquad.measures import Measure
from mlquad.rules.adapters import as_hierarchy
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import resolve_seed


@dataclass(frozen=True, kw_only=True)
class Options:
    inner: Any = None  # a Hierarchy or None, once checked
    child_rule: Any = None  # likewise, for the second of two levels. Users give `inner` as a pair.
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
    is_start: bool = (
        False  # A fit without an integral that only starts another need not reach its very maximum.
    )

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **others: Any) -> Self:
        """Picks the options from a public function's arguments, which spells them out for `help`."""
        return cls(
            **{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments} | others
        )

    def checked(self, integrand: UnitIntegrand, weights: Array, subjects: Array | None = None) -> Self:
        """`weights` and `subjects` are by unit. Without `cluster`, each subject is one."""
        checks.positive("tol", self.tol)
        checks.integer("starts", self.starts)
        checks.one_of("cov", self.cov, COVARIANCE_KINDS)
        check_index_options(self.J, self.sigma, self.index_set)
        inner, child_rule = _checked_rules(self.inner, integrand)
        cov = self.cov if self.clusters is None else "cluster"
        clusters = self.clusters
        if cov == "cluster":
            observations = 1 if integrand.row_starts is None else np.diff(integrand.row_starts)
            if clusters is None:
                clusters = np.repeat(np.arange(len(weights)) if subjects is None else subjects, observations)
            clusters = _counted_clusters(clusters, np.repeat(weights, observations))
        return replace(
            self, inner=inner, child_rule=child_rule, seed=resolve_seed(self.seed), cov=cov, clusters=clusters
        )


def _checked_rules(given: Any, integrand: UnitIntegrand) -> tuple[Hierarchy | None, Hierarchy | None]:
    level = integrand.inner_level
    if isinstance(given, list | tuple) and level is not None and not level.takes_any_rule:
        raise TypeError(
            "inner must be one rule, for the outer level; this model chooses its inner level's nodes"
        )
    if not isinstance(given, list | tuple) or level is None:
        return _checked_rule(
            given, integrand.dim, integrand.measure, "" if level is None else " at its outer level"
        ), None
    if len(given) != 2:
        raise ValueError(
            f"inner takes a rule for each of the model's two levels, outermost first; got {len(given)}"
        )
    return (
        _checked_rule(given[0], integrand.dim, integrand.measure, " at its outer level"),
        _checked_rule(given[1], level.measure.dim, level.measure, " at its inner level"),
    )


def _checked_rule(given: Any, dim: int, wanted: Measure | None, where: str) -> Hierarchy | None:
    if given is None:
        return None
    rule = as_hierarchy("inner", given)
    if rule.dim != dim:
        raise ValueError(f"inner has {rule.dim} dimensions, but this model integrates over {dim}{where}")
    if rule.measure is not None and wanted is not None and not rule.measure.is_same_as(wanted):
        raise ValueError(
            f"inner must be a rule for the standard measure mq.{wanted!r}; the model applies its own parameters"
        )
    return rule


def _counted_clusters(clusters: Array, weights: Array) -> Array:
    """Codes from 0 for the clusters that have any weight. The others add nothing, wherever they are put."""
    counted = np.unique(clusters[weights > 0])
    if len(counted) < 2:
        raise ValueError(
            "cluster has a single value, and the scores of one cluster sum to zero. Leave it out, or use finer ones."
        )
    return np.minimum(np.searchsorted(counted, clusters), len(counted) - 1)
