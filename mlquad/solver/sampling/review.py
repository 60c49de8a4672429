"""The second opinion on a sampled estimate that seems to meet its tolerance.

It can raise the `Floors` under the estimate's noise, bias and outer error, or ask for a new start.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlquad.levels.jump_search import largest_jumps
from mlquad.levels.tolerance import Tolerance
from mlquad.measures import Measure
from mlquad.rules.protocols import CubePoints, HasLines, ObservedRows, Replicable
from mlquad.solver.blocks.fresh import fresh_sums
from mlquad.solver.blocks.integrand import PlainIntegrand
from mlquad.solver.sampling.differences import Level, RulePair
from mlquad.solver.sampling.level_statistics import Floors, MultilevelSum
from mlquad.solver.sampling.samplers import Census, Replicates, Sampler, SamplingSetup
from mlquad.solver.second_opinion.deep import find_plateau, rarity
from mlquad.solver.second_opinion.points import stratified_cube
from mlquad.solver.second_opinion.scatter import SEARCH_POINTS, Claim, FarValues, outlying_rows
from mlquad.solver.second_opinion.sides import Brief, allowance_for, inner_error, line_errors, scatter_error
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.streams import Stream

_FEWEST_FAR_POINTS = 128
_VALUES_PER_FAR_POINT = 16
_JUMP_POINTS = 96
_JUMP_LINES = 6
# The lines along one axis get about this many points, before the inner level is raised for them.
_POINTS_ON_LINES = 2000
_SHARE_OF_NOISY_LINES = 0.6
# A plateau of this many tolerances calls for a new start, on a level with this share of the nodes that showed it.
_LARGE_PLATEAU = 2
_SHARE_OF_PLATEAU = 1 / 4
# Outliers matter from this share of the error on.
_NOTABLE_SHARE = 0.25


@dataclass(frozen=True)
class NewStart:
    """What the next run must do differently, and why."""

    reason: str
    finer_outer_rule: bool = False
    all_rows: bool = False
    fewest_inner_nodes: int = 0


class Review:
    """For one run. The outer side is reviewed once, and the inner side once for each finest level."""

    def __init__(self, setup: SamplingSetup, stream: Stream, tolerance: Tolerance, meter: Meter) -> None:
        self._setup = setup
        self._stream = stream
        self._tolerance = tolerance
        self._meter = meter
        self._has_seen_outer = False
        self._has_sought_jumps = False
        self._finest_seen = 0
        jump = setup.problem.jump
        self.floors = Floors() if jump is None else Floors(jump=jump, jump_in_differences=jump)

    def forget_inner(self) -> None:
        """After a finer level has been added."""
        self.floors = replace(self.floors, bias=0)

    def of(self, samplers: list[Sampler], estimate: MultilevelSum) -> NewStart | None:
        base = samplers[0]
        claim = Claim(base.mean[0], base.moments.deviation[0], 2 * base.error[0] + estimate.outer_error)
        brief = Brief(
            self._tolerance.at(estimate.value),
            self._tolerance.digits(estimate.value, np.abs(claim.mean) + claim.deviation),
            allowance_for(self._meter) / (1 if self._setup.population is None else 2),
            self._stream.child("review", samplers[-1].level.inner),
        )
        seen = self._setup.problem.integrand.tally
        with self._setup.problem.integrand.metered(self._meter) as integrand:
            problem = self._setup.problem.using(integrand)
            finest = samplers[-1].level.inner
            if finest > self._finest_seen and not isinstance(integrand, PlainIntegrand):
                self._finest_seen = finest
                if not problem.inner.offers(Replicable):
                    bias = inner_error(integrand, problem.outer, problem.inner, finest, brief)
                    self.floors = replace(self.floors, bias=bias)
                elif start := self._plateau(problem, finest, estimate, rarity(problem, seen, brief), brief):
                    return start
            if not self._has_seen_outer:
                self._has_seen_outer = True
                if start := self._outer_side(problem, samplers, estimate, claim, brief):
                    return start
            if not self._has_sought_jumps and self._could_hide_a_jump(base):
                self._has_sought_jumps = True
                self._raise_jump(self._outer_jump(problem, base.level, brief.stream.child("jumps")))
        return None

    def _raise_jump(self, jump: Array) -> None:
        self.floors = replace(self.floors, jump=np.maximum(self.floors.jump, jump))

    def _plateau(
        self, problem: RulePair, finest: int, estimate: MultilevelSum, rare: float, brief: Brief
    ) -> NewStart | None:
        reason = "phi has rare, large values that small inner samples miss"
        if problem.has_one_level and rare > problem.inner.size(finest):
            return NewStart(reason, fewest_inner_nodes=int(2 * rare))
        plateau = find_plateau(problem, finest, estimate.bias, rare, brief)
        if plateau is None or (problem.has_one_level and not plateau.is_sure):
            return None
        self.floors = replace(self.floors, bias=plateau.bias)
        is_large = (plateau.bias > _LARGE_PLATEAU * brief.target).any()
        if problem.has_one_level or (is_large and (plateau.is_sure or rare)):
            return NewStart(reason, fewest_inner_nodes=int(_SHARE_OF_PLATEAU * plateau.nodes))
        return None

    def _outer_side(
        self, problem: RulePair, samplers: list[Sampler], estimate: MultilevelSum, claim: Claim, brief: Brief
    ) -> NewStart | None:
        outer = problem.outer
        base = samplers[0]
        calls = 0

        def values(z: Array) -> Array:
            nonlocal calls
            calls += 1
            return problem.sample(z, base.level, brief.stream.child(calls), 0, strict=False).reshape(
                len(z), -1
            )

        if outer.offers(ObservedRows):
            if isinstance(base, Census):
                return None
            missed = np.abs(outlying_rows(values, outer.through(ObservedRows), claim))
            if (missed > _NOTABLE_SHARE * estimate.error).any():
                self.floors = replace(self.floors, bias=self.floors.bias + missed)
                return NewStart(f"a few rows of {outer!r} weigh heavily", all_rows=True)
        elif self._setup.population is None:
            # Where weights or a roulette rescale the values, their range says nothing of the integrand's.
            has_plain_values = outer.offers(CubePoints) and not problem.has_one_level
            if outer.measure is not None and (has_plain_values or claim.is_constant.any()):
                count = int(np.clip(base.count // _VALUES_PER_FAR_POINT, _FEWEST_FAR_POINTS, SEARCH_POINTS))
                far = FarValues.of(values, outer.measure, count, brief.stream.child("far"))
                self._raise_jump(far.event_sizes(claim))
                self.floors = replace(self.floors, far=far if has_plain_values else None)
        else:
            error = scatter_error(values, problem.cost(base.level), outer, claim, brief)
            if outer.offers(HasLines):
                error = np.maximum(error, self._outer_lines(problem, samplers, brief))
            self.floors = replace(self.floors, outer=error)
        return None

    def _outer_lines(self, problem: RulePair, samplers: list[Sampler], brief: Brief) -> Array:
        assert self._setup.population is not None
        level = samplers[0].level.inner
        while problem.inner.has_level(level + 1):
            if _POINTS_ON_LINES * problem.outer.dim * problem.inner.size(level + 1) > brief.allowance:
                break
            level += 1

        def values(z: Array, replicate: int) -> Array:
            return _on_shared_nodes(problem, z, level, brief.stream.child("shared"), replicate)

        lines = problem.outer.through(HasLines).lines(self._setup.population.level)
        cost = problem.integrand.cost(problem.inner.size(level))
        # The lines go far into the tails, where a finite inner level has errors that are not the outer rule's.
        return _SHARE_OF_NOISY_LINES * line_errors(values, cost, lines, brief).bound

    def _could_hide_a_jump(self, base: Sampler) -> bool:
        """Replicates of a net can all agree on a step, and then miss the sliver in which they would differ."""
        is_sharp = base.error[0] < (base.moments.highest[0] - base.moments.lowest[0]) / base.count
        return (
            isinstance(base, Replicates) and self._setup.problem.outer.offers(CubePoints) and is_sharp.any()
        )

    def _outer_jump(self, problem: RulePair, level: Level, stream: Stream) -> Array:
        measure = problem.outer.measure
        assert isinstance(measure, Measure)

        def along(_: Array, cube: Array) -> Array:
            z = measure.from_cube(cube)
            if problem.inner.offers(Replicable):
                return _on_shared_nodes(problem, z, level.inner, stream, 0)
            return problem.sample(z, level, stream, 0, strict=False).reshape(len(z), -1)

        cube = stratified_cube(stream, _JUMP_POINTS, measure.dim)
        values = np.nan_to_num(along(cube, cube))
        # Neighbours in the order of their values, across the widest gaps in that order.
        order = np.argsort(values, axis=0)
        gaps = np.diff(np.take_along_axis(values, order, axis=0), axis=0)
        widest = np.argsort(-gaps, axis=0)[: max(_JUMP_LINES // values.shape[1], 1)]
        starts = np.take_along_axis(order, widest, axis=0).ravel()[: 4 * _JUMP_LINES]
        ends = np.take_along_axis(order, widest + 1, axis=0).ravel()[: 4 * _JUMP_LINES]
        return largest_jumps(along, cube[starts], cube[ends], sections=8)


def _on_shared_nodes(problem: RulePair, z: Array, level: int, stream: Stream, copy: int) -> Array:
    """g (n, p) on one randomisation of the inner rule, so that it varies with z alone."""
    z = problem.integrand.prepared(z)
    sums = fresh_sums(problem.integrand, problem.inner, z, level, stream, range(copy, copy + 1))
    return problem.integrand.trial_values(z, sums.result()[..., 0])
