"""The strategy for smooth, log-concave posteriors in one or two dimensions, and for normal ones in any.

Each unit gets a Gauss rule, centred on its mode at every theta (adaptive Gauss-Hermite quadrature). For a normal
posterior the integrand is then constant, the score quadratic and the Hessian quartic, so degree 5 is exact.

Otherwise a level is judged by each unit's change from the level below, without letting units cancel. The level below
is also tried shifted by half its spacing, because two symmetric rules can err alike at a step.
Where the change does not fall quickly, as when a large variance makes the likelihood a near step, random nodes
are better, and the strategy gives way.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorKind
from mlquad.estimation.nodes.design import Design
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.optimise.barrier import Barrier
from mlquad.estimation.optimise.objective import Reached
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.optimise.walk import Walk
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.starts import Height, best_of, starting_points
from mlquad.estimation.refine.workbench import GAUSS, Workbench
from mlquad.rules.defaults import exact_normal_rule
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support.checks import Array

# By dimension, the nodes a coordinate of each level. The first serves only to judge the second.
_POINTS = {1: (9, 16, 32, 64, 128), 2: (3, 4, 7, 12, 20, 32)}
_FIRST_LEVEL = 2
_EXACT_DEGREE = 5
_MOST_STEPS = 200
# In standard errors: how closely a level is climbed before its error is known.
_NEAR = 0.3
# On 6,000 random logit and Poisson groups with deviations up to 40, the larger change fell short of the error in 1 to
# 12% of them, depending on the level, and twice that change in at most 3%.
_SAFETY = 2


def gauss_rule(likelihood: Likelihood) -> Hierarchy | None:
    """The rule, if this strategy suits the likelihood."""
    if likelihood.posterior_kind is PosteriorKind.NORMAL and likelihood.dim:
        return exact_normal_rule(likelihood.dim, [_EXACT_DEGREE])
    if likelihood.posterior_kind is PosteriorKind.SMOOTH_LOG_CONCAVE and likelihood.dim in _POINTS:
        return exact_normal_rule(likelihood.dim, [2 * points - 1 for points in _POINTS[likelihood.dim]])
    return None


class ByGauss:
    def __init__(self, bench: Workbench) -> None:
        self._bench = bench
        self._rule = bench.runner.sources[GAUSS].rule
        self._is_exact = self._rule.max_level == 1
        self._tol = bench.options.tol

    def run(self) -> Estimate | Array:
        """The estimate, or the theta from which another strategy should go on."""
        bench = self._bench
        level = self._rule.capped(_FIRST_LEVEL)
        bench.runner.require(Design(GAUSS, [bench.everyone_at(level)]))
        starts = list(starting_points(bench, bench.options.starts))
        point = best_of(
            bench, starts, partial(self._approach, level), lambda point: Height(point.local.value)
        )
        if self._is_exact:
            return self._exact(point)
        shortfall = np.inf
        while True:
            point, optimum = self._climb(point, Walk(bench.objective), self._is_near)
            found = self._assessed(point, optimum)
            if found.meets(self._tol) and not bench.can_trust_step(optimum):
                point, optimum = self._climb(point, Walk(bench.objective), bench.can_trust_step)
                found = self._assessed(point, optimum)
            if found.meets(self._tol) and bench.can_trust_step(optimum):
                return found
            earlier = shortfall
            shortfall = float(np.max(found.error / found.target(self._tol), initial=0))
            if not self._rule.has_level(level + 1) or shortfall > max(earlier / 2, 1):
                return point.local.theta
            level += 1
            point = self._keep(self._at(found.free, level, point.design.proposal))

    def _is_near(self, optimum: Optimum) -> bool:
        return optimum.distance <= _NEAR

    def _at(self, theta: Array, level: int, guess: Any) -> Reached:
        bench = self._bench
        return self._on(bench.runner.centred(theta, guess, Design(GAUSS, [bench.everyone_at(level)])))

    def _on(self, design: Design) -> Reached:
        assert design.proposal is not None
        self._bench.objective.design = design
        return Reached(self._bench.objective.local(design.proposal.anchor), design)

    def _keep(self, point: Reached) -> Reached:
        self._bench.objective.design = point.design
        self._bench.objective.reached(point.local)
        return point

    def _approach(self, level: int, start: Array) -> Reached:
        bench = self._bench
        point = self._keep(
            self._at(start, level, Proposal.prior(start, len(bench.weights), bench.integrand.dim))
        )
        barrier = Barrier.for_start(bench.constraints.pivots, start, bench.weights)
        return self._climb(point, Walk(bench.objective, barrier), self._is_near)[0]

    def _climb(
        self, point: Reached, walk: Walk, is_done: Callable[[Optimum], bool]
    ) -> tuple[Reached, Optimum]:
        bench = self._bench
        # An inexact rule's value and gradient disagree a little, and a rule that stalls for that is too coarse.
        allowance = 0.0 if self._is_exact else 0.1 + 1e-3 * bench.weights.sum()
        setbacks_left = _MOST_STEPS if self._is_exact else 8
        for _ in range(_MOST_STEPS):
            if is_done(walk.optimum(point.local)) or walk.is_stalled or not setbacks_left:
                break
            guess = replace(point.design.proposal, drift=point.local.totals["drift"])  # type: ignore[type-var]
            try:
                after = self._at(walk.trial(point.local), point.design.tiers[0].level, guess)
            except NotFiniteError:
                after = None
            if (
                walk.accepts(point.local, None if after is None else after.local, allowance)
                and after is not None
            ):
                point = self._keep(after)
            else:
                setbacks_left -= 1
        return self._keep(point), walk.optimum(point.local)

    def _exact(self, point: Reached) -> Estimate:
        bench = self._bench
        point, optimum = self._climb(point, Walk(bench.objective), lambda optimum: optimum.distance <= 1e-5)
        if optimum.distance > self._tol / 3:
            optimum = optimum._replace(failure=optimum.failure or "no step improves the objective")
        found = bench.summarise(optimum)[0]
        found.error = bench.unfinished(optimum, found)
        found.statistics["llf_error"] = 0.0
        found.method = f"centred Gauss, exact with {self._rule.size(1):,} nodes each"
        return found

    def _assessed(self, point: Reached, optimum: Optimum) -> Estimate:
        bench = self._bench
        level = point.design.tiers[0].level
        below = replace(point.design, tiers=[bench.everyone_at(level - 1)])
        proposal = point.design.proposal
        assert isinstance(proposal, Proposal)
        half_spacing = np.pi / 2 / np.sqrt(_POINTS[bench.integrand.dim][level - 2])
        shifted = replace(proposal, centre=proposal.centre + half_spacing * proposal.factor.sum(axis=-1))
        coarser = [self._on(below), self._on(replace(below, proposal=shifted))]
        self._keep(point)
        found, influence = bench.summarise(optimum)
        bench.require_finite_maximum(found)
        passes = [each.local.totals for each in (point, *coarser)]
        moves = [bench.weights[:, None] * totals["scores"] @ influence.T for totals in passes]
        found.error = _bound(moves) + bench.unfinished(optimum, found)
        step_error = 0.1 * min(optimum.distance, 1) ** 2
        found.statistics["llf_error"] = float(_bound([totals.unit_values for totals in passes]) + step_error)
        found.method = f"centred Gauss, {self._rule.size(level):,} nodes each"
        bench.last_assessed = found
        return found


def _bound(by_level: list[Array]) -> Array:
    """From each unit's values on a level, and on the two rules that judge it."""
    fine, below, shifted = by_level
    return _SAFETY * np.maximum(np.abs(fine - below), np.abs(fine - shifted)).sum(axis=0)
