"""Judging an optimum that was found on each unit's own random nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlquad.estimation.nodes.design import Design
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.optimise.walk import Walk
from mlquad.estimation.refine.error_budget import ErrorBudget
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.workbench import Workbench
from mlquad.support.checks import Array


class Assessment(NamedTuple):
    optimum: Optimum
    found: Estimate
    budget: ErrorBudget

    @classmethod
    def of(cls, bench: Workbench, optimum: Optimum) -> "Assessment":
        found, influence = bench.summarise(optimum)
        totals, further = bench.objective.noise(optimum)
        if further is not None:
            further = further @ bench.constraints.jacobian(found.free).T
        budget = ErrorBudget.of(totals, bench.weights, influence, further)
        found.error = budget.error + bench.unfinished(optimum, found) + bench.strayed(optimum, found)
        if "llf_error" in found.statistics:
            # The gain of the last step is only a forecast.
            found.statistics["llf_error"] += 0.1 * min(optimum.distance, 1) ** 2
        return cls(optimum, found, budget)

    def is_precise(self, tol: float) -> bool:
        """Whether the nodes are fine enough, whatever step is left."""
        return bool((self.budget.error <= self.found.target(tol)).all())

    def shortfall(self, tol: float) -> Array:
        """Each parameter's error over its target."""
        return self.budget.error / self.found.target(tol)

    def has_settled_errors(self, earlier: "Assessment", tol: float, least_share: float = 0.0) -> bool:
        """The Hessian has integration error too. A coarser, independent stage shows about how much.

        Where one rare node can spoil it, at least `least_share` of their gap is put down to this stage.
        """
        now = self.found
        before = earlier.found
        usable = ~(now.flat | before.flat) & (now.bse > 0) & (before.error > 0)
        gaps = np.abs(now.bse - before.bse)[usable] / now.bse[usable]
        own_share = np.clip(now.error[usable] / before.error[usable], least_share, 0.7)
        return bool((gaps * own_share < 0.02 + 0.2 * tol).all())

    def least_settled(self, earlier: "Assessment", names: Sequence[str]) -> list[str]:
        gaps = np.nan_to_num(np.abs(self.found.bse - earlier.found.bse) / np.maximum(self.found.bse, 1e-300))
        return np.array(names)[gaps >= gaps.max() / 2].tolist()


class Progress:
    """Tells early that more nodes will not help, from how the error has fallen so far."""

    # Over this growth of the nodes, even the slowest rate seen in an identified model halves the error.
    _GROWTH = 64
    # Below this many nodes a unit, proposals are still improving and forecasts mean little.
    _MATURE = 4096

    def __init__(self, bench: Workbench, most_nodes: int) -> None:
        self._bench = bench
        self._most_nodes = most_nodes
        self._history: list[tuple[float, float]] = []

    def obstacle(self, assessed: Assessment, design: Design, nodes: Array) -> str | None:
        """`nodes` are each unit's in the pass that was assessed."""
        bench = self._bench
        tol = bench.options.tol
        shortfalls = assessed.shortfall(tol)
        worst = float(shortfalls.max(initial=0))
        cost = float(nodes.sum())
        self._history.append((cost, worst))
        if worst <= 1 or nodes.mean() < self._MATURE:
            return None
        names = ", ".join(np.array(bench.constraints.parameters.names)[shortfalls > max(worst / 2, 1)])
        long_ago = [shortfall for size, shortfall in self._history if size <= cost / self._GROWTH]
        # One stage can be spoilt by one node's weight, so two in a row must show no progress.
        if long_ago and min(worst, self._history[-2][1]) > max(long_ago) / 2:
            return (
                f"more nodes do not reduce the integration error of {names}, which is {worst * tol:.2g} standard "
                "errors. Either the data hardly identify them, or the posteriors have many narrow peaks"
            )
        is_full = nodes >= self._most_nodes
        left_by_full = assessed.budget.variances[is_full].sum(axis=0)
        if is_full.all() or (left_by_full > assessed.found.target(tol) ** 2 / 2).any():
            return f"the integration error of {names} exceeds tol={tol:g} with the most nodes allowed"
        # No rule's error falls faster than this on such integrands.
        meter = bench.runner.meter
        if meter.has_default_limit and bench.runner.cost(design) * worst > meter.remaining:
            return f"tol={tol:g} would take more evaluations for {names} than the default max_evaluations"
        return None


def best_so_far(bench: Workbench, reason: str) -> Estimate:
    """The estimate at the last point that a fit had reached when it was stopped."""
    assert bench.objective.latest is not None
    local, design = bench.objective.latest
    bench.objective.design = design
    optimum = Walk(bench.objective).optimum(local)._replace(failure=reason)
    if "deviations" in local.totals and np.isfinite(optimum.distance):
        found = Assessment.of(bench, optimum).found
        if "llf_error" in found.statistics:
            found.statistics["llf_error"] += optimum.distance**2 / 2
    else:
        found = bench.summarise(optimum)[0]
    found.failure = reason
    found.forget_curvature()
    if bench.integrand.dim:
        found.method = f"stopped with {bench.describe(design.source, design.tiers)}"
    return found
