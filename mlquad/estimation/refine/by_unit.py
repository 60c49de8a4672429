"""The strategy for random rules: each unit has its own nodes, and as many as its share of the error calls for.

After a rough fit, each stage does four things. It *judges* the optimum, *plans* each unit's next level, *checks*
that the plan can be carried out, and *advances*: it draws fresh nodes, centres them on what the last ones have
measured, and optimises again.
"""

from dataclasses import dataclass

import numpy as np

from mlquad.estimation.nodes.design import Design
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.refine.assessment import Assessment, Progress
from mlquad.estimation.refine.error_budget import ErrorBudget
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.rough_fit import FIRST_NODES, matched_proposal, recentre, rough_fit
from mlquad.estimation.refine.unit_levels import UnitLevels
from mlquad.estimation.refine.workbench import MOST_NODES, Workbench
from mlquad.support import checks
from mlquad.support.checks import Array

_MOST_STAGES = 99
# Until this stage theta may still travel far, and the proposals must then keep up.
_LAST_ADAPTIVE_STAGE = 4
# How often standard errors that have not settled may send a fit to another stage.
_MOST_DOUBTS = 2
# With fewer effective nodes than this after the adaptive stages, a unit's nodes have lost its posterior.
_FEWEST_EFFECTIVE = 6


@dataclass
class _Stage:
    number: int
    levels: UnitLevels
    # Nodes that have adapted to their own values understate their error, and a barrier holds the optimum back.
    # Neither can be the last stage.
    is_provisional: bool
    assessed: Assessment
    is_polished: bool = False

    @property
    def optimum(self) -> Optimum:
        return self.assessed.optimum

    @property
    def found(self) -> Estimate:
        return self.assessed.found

    @property
    def budget(self) -> ErrorBudget:
        return self.assessed.budget

    @property
    def is_stuck(self) -> bool:
        return self.optimum.failure is not None and self.optimum.distance > 1


class ByUnit:
    """If it `gives_way`, it stops where one component cannot follow the posteriors, for mixtures to take over."""

    def __init__(self, bench: Workbench, *, gives_way: bool) -> None:
        self._bench = bench
        self._rule = rule = bench.rule
        self._tol = bench.options.tol
        self._finish = max(self._tol / 10, bench.tight)
        self._gives_way = gives_way
        self.has_given_way = False
        self._last_level = rule.level_with(MOST_NODES)
        self._least_level = bench.least_level(rule)
        self._progress = Progress(bench, rule.size(self._last_level))
        self._doubts = 0

    def run(self, start: Array | None = None) -> Estimate:
        stage = self._first_stage(start)
        earlier: _Stage | None = None
        while True:
            if (loss := self._loss(stage, earlier)) is not None:
                self.has_given_way = self._gives_way
                # A stage that has made things worse is undone.
                if earlier is not None and self._has_fallen(stage, earlier):
                    stage = earlier
                stage.found.failure = loss
                break
            if self._is_accepted(stage, earlier):
                break
            levels = self._plan(stage)
            design = self._design(stage, levels)
            if (obstacle := self._obstacle(stage, design)) is not None:
                self._stop_short(stage, obstacle)
                break
            earlier = stage
            stage = self._advance(stage, levels, design)
        stage.found.method = self._bench.method(stage.levels.describe())
        return stage.found

    def _first_stage(self, start: Array | None) -> _Stage:
        bench = self._bench
        level = self._rule.level_with(FIRST_NODES)
        optimum = rough_fit(bench, bench.source, start)
        has_barrier = bench.is_likelihood and bool(bench.constraints.pivots)
        is_provisional = bench.is_centred or has_barrier or self._least_level > level
        return _Stage(
            1, UnitLevels.first(bench, bench.source, level), is_provisional, Assessment.of(bench, optimum)
        )

    def _polish(self, stage: _Stage, iterations: int) -> None:
        """Iterates until the Newton step that is left can be taken on trust."""
        bench = self._bench
        if stage.is_polished or bench.can_trust_step(stage.optimum):
            return
        optimum = bench.objective.optimise(stage.optimum.local.theta, self._finish, iterations=iterations)
        stage.assessed = Assessment.of(bench, optimum)
        stage.is_polished = optimum.failure is None

    def _keep(self, stage: _Stage) -> None:
        """For a fit that is stopped later, when no pass is left to measure its error."""
        stage.found.method = self._bench.method(stage.levels.describe())
        self._bench.last_assessed = stage.found

    def _is_accepted(self, stage: _Stage, earlier: _Stage | None) -> bool:
        self._bench.require_finite_maximum(stage.found)
        if self._bench.integrand.has_moment_hessians:
            # GMM's errors depend much on where they are judged, and a wrong judgement costs a stage.
            self._keep(stage)
            self._polish(stage, iterations=30)
            self._keep(stage)
        if stage.is_provisional or not stage.assessed.is_precise(self._tol):
            return False
        self._polish(stage, iterations=200)
        if not stage.found.meets(self._tol) or self._loss(stage, earlier) is not None:
            return False
        if earlier is None or stage.found.failure or self._doubts == _MOST_DOUBTS:
            return True
        if stage.assessed.has_settled_errors(earlier.assessed, self._tol):
            return True
        self._doubts += 1
        return False

    def _has_fallen(self, stage: _Stage, earlier: _Stage) -> bool:
        if not self._bench.is_centred:
            return False
        now = stage.found.statistics
        before = earlier.found.statistics
        # The earlier value was maximised on its own noise, which raises it by up to about its bound.
        return (
            now["llf"]
            < before["llf"] - 3 * before["llf_error"] - min(now["llf_error"], before["llf_error"]) - 1
        )

    def _loss(self, stage: _Stage, earlier: _Stage | None) -> str | None:
        """Why further stages are of no use, if so."""
        if stage.number == _MOST_STAGES:
            return stage.found.failure or f"the integration error does not fall to tol={self._tol:g}"
        if earlier is None:
            return None
        if self._has_fallen(stage, earlier):
            return "finer nodes gave a lower likelihood, so the centred ones do not follow the posteriors"
        if stage.is_stuck and earlier.is_stuck and (self._gives_way or stage.number >= _LAST_ADAPTIVE_STAGE):
            return stage.optimum.failure
        if self._bench.is_centred and not stage.is_provisional:
            effective = stage.optimum.local.totals["effective_size"]
            if (effective < np.minimum(_FEWEST_EFFECTIVE, stage.levels.sizes / 64)).any():
                return f"the centred nodes miss the posterior of {self._bench.integrand.describe(effective.argmin())}"
        return None

    def _aim(self, stage: _Stage) -> Array:
        # A stage after a provisional one mainly improves the proposals and the estimate, which takes few nodes.
        slack = 4 if stage.is_provisional else 1
        return np.minimum(slack * stage.found.target(self._tol), 1e150)

    def _plan(self, stage: _Stage) -> UnitLevels:
        aim = self._aim(stage)
        most = np.minimum(
            self._last_level - stage.levels.outer, 2 if stage.is_provisional and stage.number > 1 else 3
        )
        if (stage.budget.error <= aim).all() and (stage.number > 1 or not stage.is_provisional):
            # Noise in the Hessian can fake a maximum, or hide one, while the error estimate looks fine.
            doublings = np.minimum(1, most)
        else:
            doublings = stage.budget.doublings(
                aim, stage.levels.sizes, self._bench.integrand.work * stage.levels.inner_sizes, most
            )
        return stage.levels.doubled(doublings, stage.optimum.local.totals).at_least(self._least_level)

    def _design(self, stage: _Stage, levels: UnitLevels) -> Design:
        bench = self._bench
        tiers = levels.tiers(bench.weights, bench.dealing_order)
        proposal = matched_proposal(bench, stage.optimum.local)
        return Design(bench.source, tiers, bench.stream.child(stage.number), proposal)

    def _obstacle(self, stage: _Stage, design: Design) -> str | None:
        runner = self._bench.runner
        if not runner.can_afford(design, passes=3):
            limit = checks.count_text(runner.meter.limit)
            return f"the integration error exceeds tol={self._tol:g}: max_evaluations={limit} allows no finer nodes"
        if (stage.levels.outer == self._last_level).all():
            return f"the integration error exceeds tol={self._tol:g} with the most nodes allowed"
        return self._progress.obstacle(stage.assessed, self._bench.objective.design, stage.levels.sizes)

    def _stop_short(self, stage: _Stage, obstacle: str) -> None:
        self._polish(stage, iterations=2)
        if stage.is_provisional or not stage.found.meets(self._tol):
            stage.found.failure = obstacle

    def _advance(self, stage: _Stage, levels: UnitLevels, design: Design) -> _Stage:
        bench = self._bench
        bench.objective.design = design
        has_adapted = False

        def adapt(theta: Array) -> None:
            nonlocal has_adapted
            recentre(bench, theta)
            has_adapted = True

        if bench.integrand.has_moment_hessians:  # It would be polished before it is judged.
            optimum = bench.objective.optimise(stage.found.free, self._finish, iterations=60)
            return _Stage(
                stage.number + 1, levels, False, Assessment.of(bench, optimum), optimum.failure is None
            )
        if bench.is_centred and stage.number <= _LAST_ADAPTIVE_STAGE:
            optimum = bench.objective.optimise(stage.found.free, 1.0, iterations=20, moved=adapt)
        else:
            optimum = bench.objective.optimise(stage.found.free, 1.0, iterations=60)
        return _Stage(stage.number + 1, levels, has_adapted, Assessment.of(bench, optimum))
