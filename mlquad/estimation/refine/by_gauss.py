"""The strategy for smooth, log-concave posteriors in one or two dimensions, and for normal ones in any.

Each unit gets a Gauss rule, centred on its mode at every theta (adaptive Gauss-Hermite quadrature). For a normal
posterior the integrand is then constant, the score quadratic and the Hessian quartic, so degree 5 is exact.

Otherwise a level is judged by each unit's change from the level below, without letting units cancel. The level below
is also tried shifted by half its spacing, because two symmetric rules can err alike at a step.
Where the change does not fall quickly, as when a large variance makes the likelihood a near step, random nodes
are better, and the strategy gives way.

With two nested levels, both are lowered together. If that shows too large an error, lowering the inner one alone tells
which of them to refine.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorKind
from mlquad.estimation.nodes.design import Design, Tier
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.nodes.source import NodeSource
from mlquad.estimation.nodes.totals import Totals
from mlquad.estimation.optimise.barrier import Barrier
from mlquad.estimation.optimise.objective import Reached
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.optimise.walk import Walk
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.starts import Height, best_of, starting_points
from mlquad.estimation.refine.verification import mark_ridge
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
# A level with this share of the allowed error is refined.
_OWN_SHARE = 0.4
_MOST_JOINT_NODES = 2**16
# An error this many times its target skips a level. On little work, a level costs less than judging it does.
_FAR = 300
_FAR_IF_CHEAP = 4
_CHEAP_WORK = 2**20


def _gauss_rule(kind: PosteriorKind, dim: int) -> Hierarchy | None:
    if kind is PosteriorKind.NORMAL and dim:
        return exact_normal_rule(dim, [_EXACT_DEGREE])
    if kind is PosteriorKind.SMOOTH_LOG_CONCAVE and dim in _POINTS:
        return exact_normal_rule(dim, [2 * points - 1 for points in _POINTS[dim]])
    return None


def gauss_source(likelihood: Likelihood) -> NodeSource | None:
    """Its rules, if this strategy suits the likelihood."""
    rule = _gauss_rule(likelihood.posterior_kind, likelihood.dim)
    if rule is None or likelihood.inner_level is None:
        return None if rule is None else NodeSource(rule)
    inner = _gauss_rule(likelihood.posterior_kind, likelihood.inner_level.measure.dim)
    return None if inner is None else NodeSource(rule, NodeSource(inner), inner.capped(_FIRST_LEVEL))


class ByGauss:
    def __init__(self, bench: Workbench) -> None:
        self._bench = bench
        self._source = bench.runner.sources[GAUSS]
        self._rule = self._source.rule
        self._is_exact = self._rule.max_level == 1
        self._tol = bench.options.tol

    def run(self) -> Estimate | Array:
        """The estimate, or the theta from which another strategy should go on."""
        bench = self._bench
        # No random nodes are dealt, and the units' own order is the quickest.
        units = np.arange(len(bench.weights))
        tier = Tier(units, bench.weights, self._rule.capped(_FIRST_LEVEL), self._source.first_inner_level)
        bench.runner.require(Design(GAUSS, [tier]))
        starts = list(starting_points(bench, bench.options.starts))
        point = best_of(bench, starts, partial(self._approach, tier), lambda point: Height(point.local.value))
        if self._is_exact:
            return self._exact(point)
        shortfall = np.inf
        while True:
            point, optimum = self._climb(point, Walk(bench.objective), self._is_near)
            found, judges = self._assessed(point, optimum)
            if found.meets(self._tol) and not bench.can_trust_step(optimum):
                # Along a ridge the step is as long as rounding makes it, and would lead far away.
                if optimum.failure is None and mark_ridge(bench, found):
                    return found
                point, optimum = self._climb(point, Walk(bench.objective), bench.can_trust_step)
                found, judges = self._assessed(point, optimum)
            if found.meets(self._tol) and bench.can_trust_step(optimum):
                return found
            earlier = shortfall
            shortfall = float(np.max(found.error / found.target(self._tol), initial=0))
            if shortfall > max(earlier / 2, 1) or (finer := self._finer(point, found, judges)) is None:
                return point.local.theta
            point = self._keep(self._at(found.free, finer, point.design.proposal))

    def _finer(self, point: Reached, found: Estimate, judges: list[Totals]) -> Tier | None:
        tier = point.design.tiers[0]
        inner = self._source.inner
        if inner is None:
            level = tier.level + 1
            if not self._rule.has_level(level):
                return None
            if self._rule.has_level(level + 1):
                is_cheap = self._bench.integrand.work.sum() * self._rule.size(level + 1) < _CHEAP_WORK
                far = _FAR_IF_CHEAP if is_cheap else _FAR
                level += bool((found.error > far * found.target(self._tol)).any())
            return tier._replace(level=level)
        inner_alone = self._judges(point, lowers_outer=False)
        influence = self._bench.summarise(found.optimum)[1]
        shares = [
            np.max(self._moves(changes, influence) / found.target(self._tol), initial=0)
            for changes in (
                zip(inner_alone, judges, strict=True),
                ((point.local.totals, each) for each in inner_alone),
            )
        ]
        goes_out, goes_in = (bool(share >= min(_OWN_SHARE, max(shares))) for share in shares)
        level, inner_level = tier.level + goes_out, tier.inner_level + goes_in
        if not ((goes_out or goes_in) and self._rule.has_level(level) and inner.rule.has_level(inner_level)):
            return None
        if self._rule.size(level) * inner.rule.size(inner_level) > _MOST_JOINT_NODES:
            return None
        return tier._replace(level=level, inner_level=inner_level)

    def _is_near(self, optimum: Optimum) -> bool:
        return optimum.distance <= _NEAR

    def _at(self, theta: Array, tier: Tier, guess: Any) -> Reached:
        return self._on(self._bench.runner.centred(theta, guess, Design(GAUSS, [tier], wants_moments=False)))

    def _on(self, design: Design) -> Reached:
        assert design.proposal is not None
        self._bench.objective.design = design
        return Reached(self._bench.objective.local(design.proposal.anchor), design)

    def _keep(self, point: Reached) -> Reached:
        self._bench.objective.design = point.design
        self._bench.objective.reached(point.local)
        return point

    def _approach(self, tier: Tier, start: Array) -> Reached:
        bench = self._bench
        point = self._keep(
            self._at(start, tier, Proposal.prior(start, len(bench.weights), bench.integrand.dim))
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
            assert isinstance(point.design.proposal, Proposal)
            guess = point.design.proposal.drifting(point.local.totals.shape)
            try:
                after = self._at(walk.trial(point.local), point.design.tiers[0], guess)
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
        found.method = f"centred Gauss, exact with {bench.describe(GAUSS, point.design.tiers)}"
        return found

    def _judges(self, point: Reached, *, lowers_outer: bool = True) -> list[Totals]:
        """Passes on the levels below, as they are and shifted."""
        tier = point.design.tiers[0]
        assert isinstance(point.design.proposal, Proposal)
        proposal = shifted = point.design.proposal.drifting(point.local.totals.shape)
        if lowers_outer:
            tier = tier._replace(level=tier.level - 1)
            shifted = replace(shifted, centre=proposal.centre + _half_spacing(proposal.factor, tier.level))
        if (children := proposal.children) is not None:
            tier = tier._replace(inner_level=tier.inner_level - 1)
            intercept = children.intercept + _half_spacing(children.factor, tier.inner_level)
            shifted = replace(shifted, children=replace(children, intercept=intercept))
        passes = [
            self._on(Design(GAUSS, [tier], None, each, wants_curvature=False)).local.totals
            for each in (proposal, shifted)
        ]
        self._keep(point)
        return passes

    def _moves(self, changes: Iterable[tuple[Totals, Totals]], influence: Array) -> Array:
        """A bound on the parameters, from the changes between pairs of passes."""
        weights = self._bench.weights[:, None]
        return _bound([weights * (one["scores"] - other["scores"]) @ influence.T for one, other in changes])

    def _assessed(self, point: Reached, optimum: Optimum) -> tuple[Estimate, list[Totals]]:
        bench = self._bench
        judges = self._judges(point)
        found, influence = bench.summarise(optimum)
        bench.require_finite_maximum(found)
        fine = point.local.totals
        found.error = self._moves([(fine, each) for each in judges], influence) + bench.unfinished(
            optimum, found
        )
        step_error = 0.1 * min(optimum.distance, 1) ** 2
        found.statistics["llf_error"] = float(
            _bound([fine.unit_values - each.unit_values for each in judges]) + step_error
        )
        found.method = f"centred Gauss, {bench.describe(GAUSS, point.design.tiers)}"
        bench.last_assessed = found
        return found, judges


def _half_spacing(factor: Array, level: int) -> Array:
    return np.pi / 2 / np.sqrt(_POINTS[factor.shape[-1]][level - 1]) * factor.sum(axis=-1)


def _bound(changes: list[Array]) -> Array:
    """From each unit's changes between a level and the two rules that judge it."""
    return _SAFETY * np.abs(changes).max(axis=0).sum(axis=0)
