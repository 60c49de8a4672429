"""The strategy for random rules: each unit has its own nodes, and as many as its share of the error calls for.

After a rough fit, each stage does four things. It *judges* the optimum, *plans* each unit's next level, *checks*
that the plan can be carried out, and *advances*: it draws fresh nodes, centres them on what the last ones have
measured, and optimises again.
"""

from dataclasses import dataclass

import numpy as np

from mlquad.estimation.nodes.design import Design, tiers_by_level
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.refine.error_budget import ErrorBudget
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.rough_fit import FIRST_NODES, matched_proposal, recentre, rough_fit
from mlquad.estimation.refine.workbench import MOST_NODES, Workbench
from mlquad.support import checks
from mlquad.support.checks import Array

_MOST_STAGES = 99
# Until this stage theta may still travel far, and the proposals must then keep up.
_LAST_ADAPTIVE_STAGE = 4
# A few units do not average out the noise in the likelihood and its Hessian, and more nodes for them cost little.
_LEAST_NODES_IN_ALL = 60_000
_LEAST_NODES_CAP = 512
# How often standard errors that have not settled may send a fit to another stage.
_MOST_DOUBTS = 2


@dataclass
class _Stage:
    number: int
    levels: Array  # each unit's
    optimum: Optimum
    # Nodes that have adapted to their own values understate their error, and a barrier holds the optimum back.
    # Neither can be the last stage.
    is_provisional: bool
    found: Estimate
    budget: ErrorBudget

    @property
    def is_stuck(self) -> bool:
        return self.optimum.failure is not None and self.optimum.distance > 1


class ByUnit:
    def __init__(self, bench: Workbench) -> None:
        self._bench = bench
        self._rule = rule = bench.rule
        self._tol = bench.options.tol
        self._last_level = rule.level_with(MOST_NODES)
        self._sizes = np.array([rule.size(level) for level in range(self._last_level + 1)], dtype=float)
        self._least_level = 1
        if bench.is_likelihood and self._tol <= 0.1:
            self._least_level = rule.level_with(
                min(_LEAST_NODES_IN_ALL // len(bench.weights), _LEAST_NODES_CAP)
            )
        self._doubts = 0

    def run(self) -> Estimate:
        stage = self._first_stage()
        earlier: _Stage | None = None
        while not self._is_accepted(stage, earlier) and not self._is_hopeless(stage, earlier):
            levels = self._plan(stage)
            design = self._design(stage, levels)
            if (obstacle := self._obstacle(stage, design)) is not None:
                self._stop_short(stage, obstacle)
                break
            earlier = stage
            stage = self._advance(stage, levels, design)
        smallest = self._rule.size(int(stage.levels.min()))
        largest = self._rule.size(int(stage.levels.max()))
        counts = f"{smallest:,}" if smallest == largest else f"{smallest:,} to {largest:,}"
        stage.found.method = self._bench.method(f"{counts} nodes each")
        return stage.found

    def _first_stage(self) -> _Stage:
        bench = self._bench
        level = self._rule.level_with(FIRST_NODES)
        optimum = rough_fit(bench, bench.source)
        has_barrier = bench.is_likelihood and bool(bench.constraints.pivots)
        is_provisional = bench.is_centred or has_barrier or self._least_level > level
        return _Stage(1, np.full(len(bench.weights), level), optimum, is_provisional, *self._assess(optimum))

    def _assess(self, optimum: Optimum) -> tuple[Estimate, ErrorBudget]:
        found, influence = self._bench.summarise(optimum)
        budget = ErrorBudget.of(optimum.local.totals, self._bench.weights, influence)
        step = np.abs(self._bench.constraints.jacobian(found.free) @ optimum.step)
        # A last step that was not taken is all error; one that was is only as good as the Hessian.
        found.error = budget.error + (step if optimum.failure else 0.1 * step)
        return found, budget

    def _polish(self, stage: _Stage, iterations: int) -> None:
        """Iterates until the Newton step that is left can be taken on trust."""
        bench = self._bench
        optimum = stage.optimum
        theta = optimum.local.theta
        errors = standard_errors(bench.objective.inference(optimum).covariance)
        # Near zero, the objective may be far from quadratic in a standard deviation.
        is_tame = (np.abs(optimum.step) <= np.maximum(0.05 * np.abs(theta), self._tol / 10 * errors)).all()
        # Standard errors change over a step by about its length over the root of the number of units.
        is_short = optimum.distance <= self._tol * min(2, 0.1 * np.sqrt(len(bench.weights)))
        if not (bench.is_likelihood and is_tame and is_short):
            stage.optimum = bench.objective.optimise(
                theta, max(self._tol / 10, bench.tight), iterations=iterations
            )
            stage.found, stage.budget = self._assess(stage.optimum)

    def _is_accepted(self, stage: _Stage, earlier: _Stage | None) -> bool:
        if stage.is_provisional or not (stage.budget.error <= stage.found.target(self._tol)).all():
            return False
        self._polish(stage, iterations=200)
        if not stage.found.meets(self._tol):
            return False
        if earlier is None or stage.found.failure or self._doubts == _MOST_DOUBTS:
            return True
        if _has_settled_errors(stage.found, earlier.found, self._tol):
            return True
        self._doubts += 1
        return False

    def _is_hopeless(self, stage: _Stage, earlier: _Stage | None) -> bool:
        if stage.number == _MOST_STAGES:
            stage.found.failure = (
                stage.found.failure or f"the integration error does not fall to tol={self._tol:g}"
            )
            return True
        return (
            stage.number >= _LAST_ADAPTIVE_STAGE
            and stage.is_stuck
            and earlier is not None
            and earlier.is_stuck
        )

    def _aim(self, stage: _Stage) -> Array:
        # A stage after a provisional one mainly improves the proposals and the estimate, which takes few nodes.
        slack = 4 if stage.is_provisional else 1
        return np.minimum(slack * stage.found.target(self._tol), 1e150)

    def _plan(self, stage: _Stage) -> Array:
        """Each unit's next level."""
        aim = self._aim(stage)
        most = np.minimum(
            self._last_level - stage.levels, 2 if stage.is_provisional and stage.number > 1 else 3
        )
        if (stage.budget.error <= aim).all() and (stage.number > 1 or not stage.is_provisional):
            # Noise in the Hessian can fake a maximum, or hide one, while the error estimate looks fine.
            doublings = np.minimum(1, most)
        else:
            doublings = stage.budget.doublings(
                aim, self._sizes[stage.levels], self._bench.integrand.work, most
            )
        return np.maximum(stage.levels + doublings, self._least_level)

    def _design(self, stage: _Stage, levels: Array) -> Design:
        bench = self._bench
        tiers = tiers_by_level(levels, bench.weights, bench.dealing_order)
        proposal = matched_proposal(bench, stage.optimum.local)
        return Design(bench.source, tiers, bench.stream.child(stage.number), proposal)

    def _obstacle(self, stage: _Stage, design: Design) -> str | None:
        runner = self._bench.runner
        if not runner.can_afford(design, passes=3):
            return f"max_evaluations={checks.count_text(runner.meter.limit)} allows no finer nodes"
        is_full = stage.levels == self._last_level
        if is_full.all() or (stage.budget.variances[is_full].sum(axis=0) > self._aim(stage) ** 2 / 2).any():
            return f"the noisiest units have {self._rule.size(self._last_level):,} nodes, the most allowed"
        return None

    def _stop_short(self, stage: _Stage, obstacle: str) -> None:
        self._polish(stage, iterations=2)
        if not stage.found.meets(self._tol):
            stage.found.failure = f"the integration error exceeds tol={self._tol:g}: {obstacle}"

    def _advance(self, stage: _Stage, levels: Array, design: Design) -> _Stage:
        bench = self._bench
        bench.objective.design = design
        has_adapted = False

        def adapt(theta: Array) -> None:
            nonlocal has_adapted
            recentre(bench, theta)
            has_adapted = True

        if bench.is_centred and stage.number <= _LAST_ADAPTIVE_STAGE:
            optimum = bench.objective.optimise(stage.found.free, 1.0, iterations=20, moved=adapt)
        else:
            optimum = bench.objective.optimise(stage.found.free, 1.0, iterations=60)
        return _Stage(stage.number + 1, levels, optimum, has_adapted, *self._assess(optimum))


def _has_settled_errors(found: Estimate, earlier: Estimate, tol: float) -> bool:
    """The Hessian has integration error too. A coarser, independent stage shows about how much."""
    earlier_error = np.asarray(earlier.error)
    usable = ~(found.flat | earlier.flat) & (found.bse > 0) & (earlier_error > 0)
    gaps = np.abs(found.bse - earlier.bse)[usable] / found.bse[usable]
    own_share = np.minimum(np.asarray(found.error)[usable] / earlier_error[usable], 0.7)
    return bool((gaps * own_share < 0.02 + 0.2 * tol).all())
