"""Multilevel sampling to a tolerance, for pairs in which at least one rule is drawn afresh.

With g_j the integrand on inner level j, E g_L = E g_first + sum_j E (g_j - g_(j-1)), and each term is sampled on its
own. A round refines the outer rule, adds an inner level against the bias, or samples more against the noise. Counts in
proportion to sqrt(variance / cost) reach a given variance at the least cost.
"""

import numpy as np

from mlquad.levels.tolerance import INTERRUPTED, Tolerance, out_of_budget
from mlquad.rules.protocols import Exhaustive, IndependentDraws, Replicable
from mlquad.solver.blocks.integrand import SMALL_BATCH
from mlquad.solver.result import LevelRow, Result, result_to_tolerance
from mlquad.solver.sampling.differences import Level, RulePair
from mlquad.solver.sampling.first_level import choose_first_level
from mlquad.solver.sampling.level_statistics import MultilevelSum, doubt, rests_on_few
from mlquad.solver.sampling.population import Population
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
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers

# Fine levels are cheap when F is smooth or kinked, so the bias gets little of the tolerance.
_BIAS_SHARE = 0.15
# A deterministic outer rule is refined once its error surely takes more than this tuned share.
_OUTER_SHARE = 1 / 3
# Its error is read from the gaps between three levels.
_FIRST_OUTER_LEVEL = 3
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
# n draws miss an event of probability 4 / n with a chance of exp(-4), under 2%.
_MISSED_EVENTS = 4
# Tuned limits on the search for rare events: the count for a constant first level, its growth after the tolerance is
# met, and its cost over that of the next level, which doubles for the level after.
_MOST_CONSTANT_COUNT = 2**18
_MOST_LATE_GROWTH = 8
_BASE_PER_SEARCH = 10
# About count / kurtosis values carry a variance, and a level with fewer than this has seen too little.
_FEWEST_EVENTS = 10
# Tuned margins: a run is given up only after this many evaluations, and for a forecast this many times the limit.
_SPENT_BEFORE_GIVING_UP = 10**7
_HOPELESS_EXCESS = 10
_FINER_OUTER_RULE = "finer outer rule"


def solve_by_sampling(problem: RulePair, tolerance: Tolerance, meter: Meter) -> Result:
    outer = problem.outer
    inner = problem.inner
    seeds = [rule.stream for rule in (outer, inner) if rule.stream is not None]
    stream = seeds[0].child(*seeds[-1].seed_sequence().generate_state(4))
    if outer.offers(Exhaustive) and outer.max_level is not None:
        outer_level = outer.max_level
    else:
        outer_level = outer.capped(_FIRST_OUTER_LEVEL)
    first = None
    runs: list[_Run] = []
    try:
        while True:
            population = None if outer.offers(Replicable) else Population.of(outer, outer_level)
            setup = SamplingSetup(problem, population)
            if first is None:
                first = choose_first_level(setup, stream.child("pilot"), tolerance, meter)
            with Workers(setup, meter.executor) as workers:
                runs.append(_Run(workers, stream.child(outer_level), tolerance, meter))
                obstacle = runs[-1].solve(first, may_stop_short=len(runs) > 1)
            if obstacle != _FINER_OUTER_RULE:
                break
            outer_level += 1
    except KeyboardInterrupt:
        obstacle = INTERRUPTED
        if not any(run.is_started for run in runs):
            raise
    # A run that was cut short may be less accurate than one with a coarser outer rule.
    best = runs[-1] if obstacle is None else min((run for run in runs if run.is_started), key=_Run.shortfall)
    return best.result(obstacle)


class _Run:
    """The levels of one multilevel estimate, for one outer population if there is any."""

    def __init__(self, workers: Workers, stream: Stream, tolerance: Tolerance, meter: Meter) -> None:
        self._workers = workers
        self._stream = stream
        self._tolerance = tolerance
        self._meter = meter
        self._setup: SamplingSetup = workers.shared
        self._outer = self._setup.problem.outer
        self._inner = self._setup.problem.inner
        self._samplers: list[Sampler] = []
        self.is_started = False
        self._shape: tuple[int, ...] = ()
        self._count_when_met = 0

    def solve(self, first: int, may_stop_short: bool) -> str | None:
        """Returns None once the tolerance is met, or else the obstacle."""
        if not self._start(first, may_stop_short):
            return out_of_budget(self._meter)
        while True:
            estimate = MultilevelSum.of(self._samplers, self._inner)
            if self._tolerance.is_met(estimate.value, estimate.error):
                if not self._look_for_rare_events(estimate):
                    return None
            elif (obstacle := self._improve(estimate)) is not None:
                return obstacle

    def shortfall(self) -> float:
        estimate = MultilevelSum.of(self._samplers, self._inner)
        return float(np.max(estimate.error / self._tolerance.at(estimate.value)))

    def _start(self, first: int, may_stop_short: bool) -> bool:
        # The bias is extrapolated from these differences; a rule that cannot be replicated needs one more.
        differences = 2 if self._inner.offers(Replicable) else 3
        top = self._inner.capped(first + differences)
        levels = [Level(j, j == first) for j in range(first, top + 1)]
        # A small budget gets a smaller start.
        for shrink in (1, 2, 4, 8, 16):
            counts = [
                max((_FIRST_COUNT if level.is_first else _NEXT_COUNT) // shrink, REPLICATES)
                for level in levels
            ]
            plans = [self._new_plan(level, count) for level, count in zip(levels, counts, strict=True)]
            if _cost(plans) <= self._meter.remaining:
                break
        else:
            if may_stop_short:
                return False
            self._meter.require(
                _cost(plans), "the first estimate of the error", "Give J for a fixed index set"
            )
        self._carry_out(plans)
        self.is_started = True
        return True

    def _new_plan(self, level: Level, count: int) -> tuple[Sampler, list[SamplingTask]]:
        sampler = sampler_for(
            self._setup, level, self._stream.child(level.inner), count, self._meter.remaining
        )
        return sampler, sampler.request(count)

    def _carry_out(self, plans: list[tuple[Sampler, list[SamplingTask]]]) -> None:
        tasks = [task for _, own in plans for task in own]
        results = self._workers.map(run_task, tasks, small=_cost(plans) < SMALL_BATCH)
        for sampler, own in plans:
            done = []
            try:
                for task in own:
                    self._shape, result = next(results)
                    done.append(result)
                    sampler.spent += task.rows * sampler.row_cost
                    self._meter.add(task.rows * sampler.row_cost)
            finally:
                sampler.accept(done)
                if sampler.count:
                    others = [each for each in self._samplers if each.level != sampler.level]
                    self._samplers = sorted([*others, sampler], key=lambda each: each.level)

    def _look_for_rare_events(self, estimate: MultilevelSum) -> bool:
        """Samples on where a level has shown no variation, or hardly any. Returns whether it did."""
        base = self._samplers[0]
        wanted = {}
        constant = base.moments.sums[2, 0] == 0
        if constant.any():
            # Enough draws that an event which they all miss is rarer than the tolerance.
            enough = _MISSED_EVENTS / self._tolerance.at(estimate.value)[constant].min()
            if base.count < min(enough, _MOST_CONSTANT_COUNT):
                wanted[base] = 2 * base.count
        # A high kurtosis settles as the sample grows, unless the tails are heavy.
        if not self._count_when_met:
            self._count_when_met = base.count
        if rests_on_few(base, estimate) and base.count < _MOST_LATE_GROWTH * self._count_when_met:
            wanted[base] = 2 * base.count
        for distance, each in enumerate(self._samplers[1:3] if self._inner.offers(Replicable) else []):
            is_blind = (each.moments.sums[2, 0] == 0) | (each.kurtosis[0] > each.count / _FEWEST_EVENTS)
            if is_blind.any() and each.spent < base.spent / (_BASE_PER_SEARCH * 2**distance):
                wanted[each] = 2 * each.count
        plans = self._affordable(wanted)
        self._carry_out(plans)
        return bool(plans)

    def _improve(self, estimate: MultilevelSum) -> str | None:
        target = self._tolerance.at(np.maximum(np.abs(estimate.value), estimate.noise))
        population = self._setup.population
        finest = self._samplers[-1].level.inner
        if population is not None and (estimate.sure_outer_error > _OUTER_SHARE * target).any():
            if self._outer.has_level(population.level + 1):
                return _FINER_OUTER_RULE
            if (estimate.sure_outer_error > _FATAL_SHARE * target).any():
                return f"{self._outer!r} has no finer level"
        share = _BIAS_SHARE if estimate.noise.any() else 1 - _OUTER_SHARE
        if (estimate.bias > share * np.maximum(target, estimate.noise)).any():
            has_finer = self._inner.has_level(finest + 1)
            if has_finer:
                plan = self._new_plan(Level(finest + 1, False), _LATER_COUNT)
                if _cost([plan]) <= self._meter.remaining:
                    self._carry_out([plan])
                    return None
            if (
                estimate.bias > np.maximum(_FATAL_SHARE * target, _FATAL_BIAS_PER_NOISE * estimate.noise)
            ).any():
                return out_of_budget(self._meter) if has_finer else f"{self._inner!r} has no finer level"
        return self._sample_more(estimate, target)

    def _sample_more(self, estimate: MultilevelSum, target: Array) -> str | None:
        settled = (
            np.minimum(estimate.bias, _BIAS_SHARE * target * _MOST_BIAS_SHARES) + estimate.sure_outer_error
        )
        left_for_noise = np.maximum(target - settled, _LEAST_NOISE_SHARE * target)
        # The limits only keep its square finite and away from zero.
        shortfall = np.clip((estimate.error - settled) / left_for_noise, 1e-3, 1e30)
        # Each level's variance, as a share of what the sum may have; the neediest component decides.
        totals = estimate.variances.max(axis=1)
        allowed = totals.sum(axis=0) * (_AIM / shortfall) ** 2
        shares = (totals / np.maximum(allowed, 1e-300)).max(axis=1)
        if not shares.any():
            return "the tolerance is below the rounding error"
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
            growth = 2 if sampler.grows_by_doubling else np.clip(ideal[k] / counts[k], _LEAST_GROWTH, _GROWTH)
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

    def _affordable(self, wanted: dict[Sampler, int]) -> list[tuple[Sampler, list[SamplingTask]]]:
        """Plans for these counts, cut back to the budget."""
        left = self._meter.remaining
        asked = sum((count - each.count) * each.row_cost for each, count in wanted.items())
        plans = []
        for sampler, count in wanted.items():
            if not sampler.grows_by_doubling and asked > self._meter.remaining:
                count = sampler.count + (count - sampler.count) * self._meter.remaining // asked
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
        estimate = MultilevelSum.of(self._samplers, self._inner)
        shape = self._shape
        rows = [
            LevelRow(
                each.level.inner,
                each.outer_level,
                self._inner.size(each.level.inner),
                each.count,
                each.spent,
                each.mean[0].reshape(shape),
                each.moments.central(2)[0].reshape(shape),
            )
            for each in self._samplers
        ]
        if (reason := doubt(self._samplers, estimate)) is not None:
            checks.warn(reason)
        return result_to_tolerance(
            self._tolerance,
            estimate.value.reshape(shape),
            estimate.error.reshape(shape),
            rows,
            self._meter,
            obstacle,
        )


def _cost(plans: list[tuple[Sampler, list[SamplingTask]]]) -> int:
    return sum(sampler.row_cost * task.rows for sampler, tasks in plans for task in tasks)
