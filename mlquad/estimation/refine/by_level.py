"""The strategy for rules that cannot be replicated: refit on level after level until the estimates settle.

The error is the sum of all later changes of the estimate, extrapolated from the last few (`levels.tails`).
"""

from collections.abc import Iterator

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.nodes.design import Design
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.shared_nodes import Beginning, fit_on_shared_nodes
from mlquad.estimation.refine.workbench import MOST_NODES, Workbench
from mlquad.levels.tails import tail
from mlquad.support.checks import Array

# Fewer nodes cannot tell a variance.
_FEWEST_NODES = 3
# Negative weights that spoil a level of this size will spoil the finer ones too.
_LARGEST_FAILED_SIZE = 20_000
# About what a refit takes from the last level's estimate.
_PASSES = 5
# A fit that fails on this many levels in a row, with this many nodes a coordinate, will fail on finer ones too.
_MOST_FAILURES = 3
_TELLING_SIZE = 12


class ByLevel:
    def __init__(self, bench: Workbench, begin: Beginning) -> None:
        self._bench = bench
        self._rule = bench.rule
        self._begin = begin
        self._history: list[Array] = []  # the estimates and llf of an unbroken run of successful levels
        self._latest: Estimate | None = None
        self._failures = 0  # in a row
        self._setback: NotFiniteError | None = None

    def run(self) -> Estimate:
        for step, level in enumerate(self._levels()):
            # A second level of nodes is refined in step, so that the changes show its error too.
            inner_level = self._bench.usual_inner_level(step)
            design = Design(self._bench.source, [self._bench.everyone_at(level, inner_level)])
            if self._latest is not None and not self._bench.runner.can_afford(design, _PASSES):
                break
            try:
                found = fit_on_shared_nodes(self._bench, design.tiers, self._begin)
            except NotFiniteError as failure:
                self._setback = failure
                self._history = []
                if self._rule.size(level) > _LARGEST_FAILED_SIZE:
                    break
                continue
            if self._has_settled(found, level):
                return found
            if self._failures == _MOST_FAILURES:
                break
        return self._best_so_far()

    def _levels(self) -> Iterator[int]:
        level = self._rule.level_with(_FEWEST_NODES)
        yield level
        while self._rule.has_level(level + 1) and self._rule.size(level + 1) <= MOST_NODES:
            level += 1
            yield level

    def _has_settled(self, found: Estimate, level: int) -> bool:
        bench = self._bench
        self._latest = found
        if bench.is_likelihood:
            found.statistics["llf_error"] = np.nan
        found.method = bench.method(bench.describe(bench.source, bench.objective.design.tiers))
        if found.failure is not None or found.flat.any():
            self._history = []
            if self._rule.size(level) >= _TELLING_SIZE**self._rule.dim or self._rule.size(level) > 1000:
                self._failures += 1
            return False
        self._failures = 0
        self._begin = self._begin._replace(theta=found.free, starts=1)
        self._history.append(np.append(found.params, found.statistics.get("llf", 0.0)))
        if self._rule.is_exact(level) and bench.integrand.inner_level is None:
            error = np.zeros(1)
        elif len(self._history) >= 3:
            error = tail(list(np.diff(self._history, axis=0)), self._rule)
        else:
            return False
        error = np.where(np.isfinite(error), error + bench.tight * np.append(found.bse, bench.tight), np.nan)
        found.error = error[:-1]
        if bench.is_likelihood:
            found.statistics["llf_error"] = float(error[-1])
        bench.last_assessed = found
        return found.meets(bench.options.tol)

    def _best_so_far(self) -> Estimate:
        if self._latest is None:
            assert self._setback is not None
            raise self._setback
        reason = "" if self._setback is None else f"; on one level, {self._setback}"
        self._latest.failure = self._latest.failure or (
            f"the integration error exceeds tol={self._bench.options.tol:g} at the last usable level of "
            f"{self._rule!r}{reason}"
        )
        return self._latest
