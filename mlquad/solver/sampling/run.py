"""One multilevel estimate, from a given first level and on one outer population if there is any.

A round adds an inner level against the bias, or samples more against the noise. Counts in proportion to
sqrt(variance / cost) reach a given variance at the least cost.
"""

from typing import Any, TypeAlias

import numpy as np

from mlquad.levels.tolerance import BELOW_ROUNDING, ONLY_ZEROS, Tolerance, out_of_budget
from mlquad.rules.protocols import IndependentDraws, Replicable
from mlquad.solver.advice import suggest_centring
from mlquad.solver.blocks.integrand import SMALL_BATCH
from mlquad.solver.blocks.tally import AllowanceError
from mlquad.solver.result import LevelRow, Result, result_to_tolerance
from mlquad.solver.sampling.differences import Level
from mlquad.solver.sampling.level_statistics import MultilevelSum, heavy_tails, rests_on_few
from mlquad.solver.sampling.review import NewStart, Review
from mlquad.solver.sampling.samplers import (
    REPLICATES,
    Census,
    Draws,
    Sampler,
    SamplingSetup,
    SamplingTask,
    run_task,
    sampler_for,
)
from mlquad.solver.second_opinion.scatter import MISSED_EVENTS
from mlquad.solver.second_opinion.sides import misses_a_feature, no_finer_level
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import ratio
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers

Plan: TypeAlias = tuple[Sampler, list[SamplingTask]]

# Fine levels are cheap when F is smooth or kinked, so the bias gets little of the tolerance.
_BIAS_SHARE = 0.15
# A deterministic outer rule is refined once its error surely takes more than this tuned share.
_OUTER_SHARE = 1 / 3
# Tuned margins. An error that sampling cannot lower ends the run at this share of the tolerance, and a bias only if it
# is also this multiple of the noise.
_FATAL_SHARE = 0.9
_FATAL_BIAS_PER_NOISE = 3
# Tuned margins for planning: the most of the tolerance set aside for bias, in its shares, and the least left for noise.
_MOST_BIAS_SHARES = 3
_LEAST_NOISE_SHARE = 0.1
# Plans aim a little below the tolerance, so that the next estimate does not just miss it.
_AIM = 0.98
# Outer nodes that the first level, the next ones, and later additions begin with.
_FIRST_COUNT = 1024
_NEXT_COUNT = 256
_LATER_COUNT = 128
# No level grows by more in one round, so that plans rest on current variances and an interrupt loses little.
_GROWTH = 8
# Nor by less, so that each round makes headway.
_LEAST_GROWTH = 1.05
# Tuned limits on the search for rare events: the count for a constant first level, the evaluations for one that is
# zero under rtol and the default budget, its growth after the tolerance is met, and its cost over that of the next
# level, which doubles for the level after.
_MOST_CONSTANT_COUNT = 2**18
_MOST_ON_ZEROS = 2**25
_MOST_LATE_GROWTH = 8
_BASE_PER_SEARCH = 10
# About count / kurtosis values carry a variance, and a level with fewer than this has seen too little.
_FEWEST_EVENTS = 10
# Tuned margins: a run is given up only after this many evaluations, and for a forecast this many times the limit.
_SPENT_BEFORE_GIVING_UP = 10**7
_HOPELESS_EXCESS = 10
# The search for rare events leaves this share of the budget for the second opinion.
_RESERVE = 0.03
# A bias at F's step that outlasts this many evaluations is taken to stay.
_MOST_AT_A_STEP = 10**8
_FORECAST_MARGIN = 8


class Run:
    def __init__(self, workers: Workers, stream: Stream, tolerance: Tolerance, meter: Meter) -> None:
        self._workers = workers
        self._stream = stream
        self._tolerance = tolerance
        self._meter = meter
        self._setup: SamplingSetup = workers.shared
        self._problem = self._setup.problem
        self._outer = self._problem.outer
        self._inner = self._problem.inner
        self._review = Review(self._setup, stream, tolerance, meter)
        self._samplers: list[Sampler] = []
        self.is_started = False
        self._shape: tuple[int, ...] = ()
        self._count_when_met = 0

    def _estimate(self) -> MultilevelSum:
        return MultilevelSum.of(self._samplers, self._review.floors)

    def _is_met(self) -> bool:
        estimate = self._estimate()
        return self._tolerance.is_met(estimate.value, estimate.error)

    def solve(self, first: int, may_stop_short: bool) -> str | NewStart | None:
        """Returns None once the tolerance is met, or else the obstacle."""
        if not self._start(first, may_stop_short):
            return out_of_budget(self._meter)
        if self._is_blind_on_its_nodes() and (start := self._review.of(self._samplers, self._estimate())):
            return start
        while True:
            suggest_centring(self._problem.integrand, self._inner, is_final=False)
            estimate = self._estimate()
            if not self._tolerance.is_met(estimate.value, estimate.error):
                if (obstacle := self._improve(estimate)) is not None:
                    return obstacle
            elif not self._look_for_rare_events(estimate):
                if (start := self._review.of(self._samplers, estimate)) is not None:
                    return start
                if self._is_met():
                    return self._doubt(estimate)

    def _is_blind_on_its_nodes(self) -> bool:
        """More visits to fixed outer nodes cannot find what lies between them, so the review comes first."""
        return self._setup.population is not None and bool(self._is_constant().any())

    def _doubt(self, estimate: MultilevelSum) -> str | None:
        if self._tolerance.atol == 0 and self._is_unseen(estimate).any():
            return ONLY_ZEROS
        return heavy_tails(self._samplers[0], estimate)

    def _is_constant(self) -> Array:
        """For each component: whether the first level has seen one value only, and has not seen everything."""
        base = self._samplers[0]
        is_complete = isinstance(base, Census) and self._outer.is_exact(base.outer_level)
        is_complete = is_complete and self._inner.is_exact(base.level.inner)
        return (base.moments.deviation[0] == 0) & (not is_complete)

    def _is_unseen(self, estimate: MultilevelSum) -> Array:
        return self._is_constant() & (estimate.value == 0)

    def shortfall(self) -> float:
        estimate = self._estimate()
        return float(ratio(estimate.error, self._tolerance.at(estimate.value)).max())

    def _start(self, first: int, may_stop_short: bool) -> bool:
        # The bias is extrapolated from these differences; a rule that cannot be replicated needs one more.
        differences = 0 if self._problem.has_one_level else 2 if self._inner.offers(Replicable) else 3
        top = self._inner.capped(first + differences)
        levels = [Level(j, j == first) for j in range(first, top + 1)]
        # A small budget gets a smaller start. There is no result until it ends, so a mere forecast needs room.
        margin = 1 if self._problem.screening is None else _FORECAST_MARGIN
        for shrink in (1, 2, 4, 8, 16):
            counts = [
                max((_FIRST_COUNT if level.is_first else _NEXT_COUNT) // shrink, REPLICATES)
                for level in levels
            ]
            plans = [self._new_plan(level, count) for level, count in zip(levels, counts, strict=True)]
            if margin * _cost(plans) <= self._meter.remaining:
                break
        if _cost(plans) > self._meter.remaining:
            if may_stop_short:
                return False
            self._meter.require(
                _cost(plans), "the first estimate of the error", "Fix the work with J or a level"
            )
        self._carry_out(plans)
        self.is_started = True
        return True

    def _new_plan(self, level: Level, count: int) -> Plan:
        sampler = sampler_for(
            self._setup, level, self._stream.child(level.inner), count, self._meter.remaining
        )
        return sampler, sampler.request(count)

    def _carry_out(self, plans: list[Plan]) -> None:
        # The budget is shared out in proportion to the forecasts, which matters only where those can be wrong.
        remaining = self._meter.remaining
        total = _cost(plans)
        tasks = [
            task._replace(allowance=remaining * task.rows * sampler.row_cost // total)
            for sampler, own in plans
            for task in own
        ]
        results = self._workers.map(run_task, tasks, small=total * self._outer.dim < SMALL_BATCH)
        is_cut_short = False
        for sampler, own in plans:
            done: list[Any] = []
            try:
                for place, task in enumerate(own):
                    shape, result, tally = next(results)
                    self._meter.add(tally.evaluations)
                    self._problem.integrand.tally.add(tally)
                    sampler.book(task.rows, tally)
                    is_cut_short |= result is None
                    if result is not None and len(done) == place:
                        self._shape = shape
                        done.append(result)
            finally:
                sampler.accept(done)
                if sampler.count:
                    others = [each for each in self._samplers if each.level != sampler.level]
                    self._samplers = sorted([*others, sampler], key=lambda each: each.level)
        if is_cut_short:
            raise AllowanceError(f"{out_of_budget(self._meter)}; raise it")

    def _event_sizes(self, estimate: MultilevelSum) -> Array:
        """A guess at how much an unseen event would change a constant: as much as an indicator does."""
        return np.where(estimate.value == 0, 1, np.abs(estimate.value))

    def _look_for_rare_events(self, estimate: MultilevelSum) -> bool:
        """Samples on where a level has shown no variation, or hardly any. Returns whether it did."""
        base = self._samplers[0]
        wanted = {}
        # Enough draws that an event which they all miss matters less than the tolerance.
        enough = ratio(MISSED_EVENTS * self._event_sizes(estimate), self._tolerance.at(estimate.value))
        if (base.count < np.minimum(enough, _MOST_CONSTANT_COUNT))[self._is_constant()].any():
            wanted[base] = 2 * base.count
        is_worth_a_search = base.spent < _MOST_ON_ZEROS or not self._meter.has_default_limit
        if self._tolerance.atol == 0 and self._is_unseen(estimate).any() and is_worth_a_search:
            wanted[base] = 2 * base.count
        # A high kurtosis settles as the sample grows, unless the tails are heavy.
        if not self._count_when_met:
            self._count_when_met = base.count
        if rests_on_few(base, estimate) and base.count < _MOST_LATE_GROWTH * self._count_when_met:
            wanted[base] = 2 * base.count
        for distance, each in enumerate(self._samplers[1:3] if self._inner.offers(Replicable) else []):
            is_blind = (each.moments.deviation[0] == 0) | (
                each.moments.kurtosis[0] > each.count / _FEWEST_EVENTS
            )
            if is_blind.any() and each.spent < base.spent / (_BASE_PER_SEARCH * 2**distance):
                wanted[each] = 2 * each.count
        plans = self._affordable(wanted, reserve=_RESERVE * self._meter.limit)
        self._carry_out(plans)
        return bool(plans)

    def _improve(self, estimate: MultilevelSum) -> str | NewStart | None:
        target = self._tolerance.at(np.maximum(np.abs(estimate.value), estimate.noise))
        population = self._setup.population
        finest = self._samplers[-1].level.inner
        is_contradicted = np.any(estimate.second_opinion > _FATAL_SHARE * target)
        if population is not None and (
            is_contradicted or (estimate.sure_outer_error > _OUTER_SHARE * target).any()
        ):
            if self._outer.has_level(population.level + 1):
                return NewStart("the outer rule is too coarse", finer_outer_rule=True)
            if is_contradicted:
                return misses_a_feature(self._outer)
            if (estimate.sure_outer_error > _FATAL_SHARE * target).any():
                return no_finer_level(self._outer)
        if self._tolerance.atol == 0 and self._is_unseen(estimate).any():
            return None if self._look_for_rare_events(estimate) else ONLY_ZEROS
        share = _BIAS_SHARE if estimate.noise.any() else 1 - _OUTER_SHARE
        if self._problem.has_one_level:
            # Later rows go deeper, so more of them lower the bias too.
            if (estimate.bias > _FATAL_SHARE * target).any() and self._samplers[0].spent > _MOST_AT_A_STEP:
                return "for many z, the inner integral cannot be told from the place where F has its step"
        elif (estimate.bias > share * np.maximum(target, estimate.noise)).any():
            has_finer = self._inner.has_level(finest + 1)
            if has_finer:
                plan = self._new_plan(Level(finest + 1, False), _LATER_COUNT)
                if _cost([plan]) <= self._meter.remaining:
                    self._carry_out([plan])
                    self._review.forget_inner()
                    return None
            if (
                estimate.bias > np.maximum(_FATAL_SHARE * target, _FATAL_BIAS_PER_NOISE * estimate.noise)
            ).any():
                return out_of_budget(self._meter) if has_finer else self._why_the_bias_stays()
        return self._sample_more(estimate, target)

    def _why_the_bias_stays(self) -> str:
        if np.any(self._review.floors.bias) and not self._inner.offers(Replicable):
            return misses_a_feature(self._inner)
        return no_finer_level(self._inner)

    def _sample_more(self, estimate: MultilevelSum, target: Array) -> str | None:
        settled = (
            np.minimum(estimate.bias, _BIAS_SHARE * target * _MOST_BIAS_SHARES) + estimate.sure_outer_error
        )
        left_for_noise = np.maximum(target - settled, _LEAST_NOISE_SHARE * target)
        # The limits only keep its square finite and away from zero.
        shortfall = np.clip(ratio(estimate.error - settled, left_for_noise), 1e-3, 1e30)
        # Each level's variance, as a share of what the sum may have; the neediest component decides.
        totals = estimate.variances.max(axis=1)
        shares = ratio(totals, totals.sum(axis=0) * (_AIM / shortfall) ** 2).max(axis=1)
        if not shares.any():
            return BELOW_ROUNDING
        counts, costs = np.array([(each.count, each.row_cost) for each in self._samplers], dtype=float).T
        # Least cost for a given variance: counts in proportion to sqrt(variance / cost).
        ideal = np.sqrt(shares * counts / costs) * np.sqrt(shares * counts * costs).sum()
        if (obstacle := self._hopeless(ideal @ costs, shortfall.max())) is not None:
            return obstacle
        wanted: dict[Sampler, int] = {}
        total = shares.sum()
        for k in np.argsort(-ideal / counts):
            sampler = self._samplers[k]
            if wanted and (ideal[k] <= counts[k] or total <= 1):
                break
            growth = np.clip(ideal[k] / counts[k], _LEAST_GROWTH, _GROWTH)
            if sampler.grows_by_doubling:
                # As many doublings as even the rule's best rate would need.
                doublings = np.log2(max(ideal[k] / counts[k], 1)) / (2 * self._outer.rate + 1)
                growth = min(2 ** max(int(doublings), 1), _GROWTH)
                growth = growth if growth * counts[k] * costs[k] < self._meter.remaining / 4 else 2
            wanted[sampler] = int(np.ceil(growth * counts[k]))
            total -= shares[k] * (1 - 1 / growth)
        plans = self._affordable(wanted)
        if not plans:
            return out_of_budget(self._meter)
        self._carry_out(plans)
        return None

    def _hopeless(self, forecast: float, shortfall: float) -> str | None:
        """Without a budget from the user, stop early if even the best possible rate cannot succeed."""
        meter = self._meter
        population = self._setup.population
        if (
            not meter.has_default_limit
            or meter.spent < _SPENT_BEFORE_GIVING_UP
            or (population and not self._inner.offers(Replicable))
        ):
            return None
        if not (self._outer.offers(IndependentDraws) or self._inner.offers(IndependentDraws)):
            forecast *= shortfall ** (1 / (self._outer.rate + 1) - 2)
        if forecast < _HOPELESS_EXCESS * meter.limit:
            return None
        return (
            f"this tolerance needs about {checks.count_text(forecast)} evaluations, far past the default "
            f"max_evaluations={checks.count_text(meter.limit)}"
        )

    def _affordable(self, wanted: dict[Sampler, int], reserve: float = 0) -> list[Plan]:
        """Plans for these counts, cut back to the budget."""
        left = budget = max(self._meter.remaining - int(reserve), 0)
        asked = sum((count - each.count) * each.row_cost for each, count in wanted.items())
        plans = []
        for sampler, count in wanted.items():
            if not sampler.grows_by_doubling and asked > budget:
                count = sampler.count + (count - sampler.count) * budget // asked
            plan = sampler, sampler.request(count)
            if isinstance(sampler, Draws) and self._setup.population is not None:
                # Once draws would rival a visit to every node, that is cheaper and leaves no outer noise.
                other = sampler_for(
                    self._setup, sampler.level, self._stream.child("census", sampler.level.inner), count, left
                )
                if isinstance(other, Census):
                    other.spent = sampler.spent
                    plan = other, other.request(count)
            if 0 < _cost([plan]) <= left:
                plans.append(plan)
                left -= _cost([plan])
        return plans

    def result(self, obstacle: str | None) -> Result:
        estimate = self._estimate()
        shape = self._shape
        rows = [
            LevelRow(
                each.level.inner,
                each.outer_level,
                each.row_cost if self._problem.has_one_level else self._inner.size(each.level.inner),
                each.count,
                each.spent,
                each.mean[0].reshape(shape),
                each.moments.variance[0].reshape(shape),
            )
            for each in self._samplers
        ]
        if obstacle is not None and (tails := heavy_tails(self._samplers[0], estimate)) not in (
            None,
            obstacle,
        ):
            obstacle = f"{obstacle}; also, {tails}"
        # No finite sample shows that a constant holds everywhere.
        unseen = MISSED_EVENTS * self._event_sizes(estimate) / self._samplers[0].count
        unseen = np.where(self._is_constant(), np.minimum(unseen, self._tolerance.at(estimate.value)), 0)
        error = np.maximum(estimate.error, unseen)
        error = np.where(self._is_unseen(estimate), self._tolerance.for_zeros(estimate.value, error), error)
        value = estimate.value.reshape(shape)
        return result_to_tolerance(self._tolerance, value, error.reshape(shape), rows, self._meter, obstacle)


def _cost(plans: list[Plan]) -> int:
    return sum(sampler.row_cost * task.rows for sampler, tasks in plans for task in tasks)
