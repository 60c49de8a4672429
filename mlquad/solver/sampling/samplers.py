"""Three ways to estimate the outer mean of one level's difference, each with the standard error of its estimate.

Means and errors have shape (channels, components); see `Population` for the channels.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlquad.levels.replicates import skewness_margin
from mlquad.rules.protocols import AlikeHalves, CubePoints, Exhaustive, IndependentDraws, Replicable
from mlquad.solver.blocks.integrand import PlainIntegrand, task_rows
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.blocks.tally import AllowanceError, Tally
from mlquad.solver.sampling.differences import Level, RulePair
from mlquad.solver.sampling.population import Population
from mlquad.support.arrays import chunks, numpy_settings
from mlquad.support.checks import Array
from mlquad.support.scaling import norm, ratio
from mlquad.support.streams import Stream

# Enough replicates that their mean is close to normal even when each is skewed.
REPLICATES = 32
# Longer nets gain more than further replicates do. So fewer go on where each is close to normal by itself: for a
# single integral in several dimensions, of values whose tails are light.
_FEWER_REPLICATES = 12
_SEVERAL_DIMENSIONS = 3
_LIGHT_KURTOSIS = 12
_LAST_LEVEL_TO_THIN = 5
_ENDLESS_LEVEL = 56
# Up to this many evaluations, every row of a data set is visited: any one of them may be an outlier.
_CHEAP_CENSUS = 2**15


@dataclass(frozen=True)
class SamplingSetup:
    """What workers receive once."""

    problem: RulePair
    population: Population | None
    needs_all_rows: bool = False

    def draw(self, stream: Stream, span: range) -> tuple[Array, Array | None]:
        """Independent outer nodes, and factors (n, channels) for their values."""
        if self.population is not None:
            return self.population.draw(stream, span)
        nodes, ratios = self.problem.outer.through(Replicable).copies(stream, _ENDLESS_LEVEL, range(1), span)
        return nodes[0], None if ratios is None else ratios.T


class SamplingTask(NamedTuple):
    function: Callable[..., Any]
    level: Level
    stream: Stream
    rows: int
    details: tuple[Any, ...]
    allowance: float = math.inf


def run_task(setup: SamplingSetup, task: SamplingTask) -> tuple[tuple[int, ...], Any, Tally]:
    """The shape of F's values, which only a process that has called F knows, the task's result, and its tally.

    The result is None if the task ran past its allowance.
    """
    integrand = setup.problem.integrand.tallied(task.allowance)
    own = replace(setup, problem=setup.problem.using(integrand))
    try:
        with numpy_settings():
            result = task.function(own, task.level, task.stream, *task.details)
    except AllowanceError:
        result = None
    return integrand.value_shape, result, integrand.tally


def _in_channels(y: Array, factors: Array | None) -> Array:
    flat = y.reshape(len(y), 1, -1)
    return flat if factors is None else flat * factors[:, :, None]


class Sampler(ABC):
    """`request` plans tasks that bring the count of outer nodes to about `wanted`; `accept` takes their results."""

    mean: Array
    error: Array
    moments: Moments  # of single values, for diagnosis
    grows_by_doubling = False

    def __init__(self, setup: SamplingSetup, level: Level, stream: Stream) -> None:
        self.setup = setup
        self.level = level
        self._stream = stream
        self.row_cost = setup.problem.cost(level)
        self.count = 0
        self.spent = 0
        self.unsettled = 0.0
        self._rows_booked = 0
        self._cost_booked = 0

    def book(self, rows: int, tally: Tally) -> None:
        """A task's evaluations replace the forecast of a row's cost."""
        self.spent += tally.evaluations
        self.unsettled += tally.unsettled
        self._rows_booked += rows
        self._cost_booked += tally.evaluations
        self.row_cost = max(-(-self._cost_booked // self._rows_booked), 1)

    @property
    def _task_level(self) -> Level:
        """The depth at a step grows with the sample, so that the bias shrinks and no one z costs much of the whole."""
        problem = self.setup.problem
        if not problem.has_one_level:
            return self.level
        return self.level._replace(
            most_nodes=problem.inner.size(self.level.inner) * max(self.count // 4, 256)
        )

    @property
    def _task_rows(self) -> int:
        return task_rows(self.row_cost, self.setup.problem.outer.dim)

    @abstractmethod
    def request(self, wanted: int) -> list[SamplingTask]: ...

    @abstractmethod
    def accept(self, results: list[Any]) -> None:
        """After an interrupt, these are the results of the first few tasks only."""

    @property
    @abstractmethod
    def freedom(self) -> Array | float:
        """Degrees of freedom of `error`."""

    @property
    def outer_level(self) -> int:
        return (self.count - 1).bit_length()


def _run_draws(setup: SamplingSetup, level: Level, stream: Stream, span: range) -> Moments:
    z, factors = setup.draw(stream.child("outer"), span)
    y = setup.problem.sample(z, level, stream.child("inner"), span.start)
    return Moments.of(_in_channels(y, factors))


class Draws(Sampler):
    """Independent outer nodes."""

    def request(self, wanted: int) -> list[SamplingTask]:
        spans = chunks(range(self.count, wanted), self._task_rows)
        return [
            SamplingTask(_run_draws, self._task_level, self._stream, len(span), (span,)) for span in spans
        ]

    def accept(self, results: list[Moments]) -> None:
        for part in results:
            self.moments = part.plus(self.moments if self.count else None)
            self.count = int(self.moments.sums[0].flat[0])
        if results:
            self.mean = self.moments.mean
            self.error = self.moments.deviation / np.sqrt(self.count - 1)

    @property
    def freedom(self) -> Array:
        # A variance that rests on a few large values is no better known than from those few.
        return np.maximum(2 * self.count / np.maximum(self.moments.kurtosis - 1, 2), 3)


def _run_replicates(
    setup: SamplingSetup,
    level: Level,
    stream: Stream,
    outer_level: int,
    copies: range,
    span: range,
    whole: range,
) -> tuple[Array, Moments]:
    nodes, ratios = setup.problem.outer.through(Replicable).copies(
        stream.child("outer"), outer_level, copies, span
    )
    # Tasks hold whole copies or part of one, so their rows are consecutive within the batch.
    first = copies.start * len(whole) + span.start - whole.start
    z = nodes.transpose(2, 0, 1).reshape(nodes.shape[2], -1).T
    y = setup.problem.sample(z, level, stream.child("inner", outer_level), first)
    y = _in_channels(y, None if ratios is None else ratios.reshape(-1, 1))
    shares = y.reshape(len(copies), len(span), *y.shape[1:]) / whole.stop
    return shares.sum(axis=1), Moments.of(y)


class Replicates(Sampler):
    """Independent randomisations of the outer rule. Past its last level, more of them."""

    grows_by_doubling = True
    _level = 0
    _copies = 0

    def request(self, wanted: int) -> list[SamplingTask]:
        outer = self.setup.problem.outer
        level = self._level if self.count else 1
        while outer.has_level(level + 1) and (self._copies or REPLICATES) * outer.size(level) < wanted:
            level += 1
        size = outer.size(level)
        if level == self._level:
            copies = range(self._copies, 2 * self._copies)
            span = range(size)
        else:
            reused = outer.size(self._level) if self.count and outer.offers(AlikeHalves) else 0
            copies = range(_FEWER_REPLICATES if self._can_thin() else self._copies or REPLICATES)
            span = range(reused, size)
        spans = list(chunks(span, self._task_rows)) if outer.offers(AlikeHalves) else [span]
        groups = chunks(copies, max(self._task_rows // len(span), 1))
        parts = [(group, part) for group in groups for part in spans]
        self._plan = level, copies, span, parts
        return [
            SamplingTask(
                _run_replicates, self._task_level, self._stream, len(c) * len(s), (level, c, s, span)
            )
            for c, s in parts
        ]

    def _can_thin(self) -> bool:
        problem = self.setup.problem
        is_early = self.count > 0 and self._level <= _LAST_LEVEL_TO_THIN
        is_net = (
            problem.outer.offers(AlikeHalves)
            and problem.outer.offers(CubePoints)
            and problem.outer.has_level(21)
        )
        if not (is_early and is_net and isinstance(problem.integrand, PlainIntegrand)):
            return False
        is_light = (self.moments.kurtosis < _LIGHT_KURTOSIS) & (self.moments.deviation > 0)
        return problem.outer.dim >= _SEVERAL_DIMENSIONS and bool(is_light.all())

    def accept(self, results: list[tuple[Array, Moments]]) -> None:
        level, copies, span, parts = self._plan
        if len(results) < len(parts):
            return
        means = np.zeros((copies.stop, *results[0][0].shape[1:]))
        moments = None
        if span.start or copies.start:
            means[: self._copies] = self._means[: copies.stop] * (span.start / span.stop if span.start else 1)
            moments = self.moments
        for (group, _), (part, part_moments) in zip(parts, results, strict=True):
            means[group.start : group.stop] += part
            moments = part_moments.plus(moments)
        assert moments is not None
        self._means: Array = means
        self.moments = moments
        self._level = level
        self._copies = copies.stop
        self.count = copies.stop * span.stop
        self.mean = (means / len(means)).sum(axis=0)
        deviations = means - self.mean
        self.error = (
            norm(deviations) / np.sqrt(len(means) * (len(means) - 1)) * skewness_margin(deviations, 0)
        )

    @property
    def freedom(self) -> float:
        return self._copies - 1

    @property
    def outer_level(self) -> int:
        return self._level


def _run_visits(
    setup: SamplingSetup, level: Level, stream: Stream, effort: int, span: range
) -> tuple[Array, Array, Array, Moments]:
    assert setup.population is not None
    repeats = 2 if setup.problem.inner.offers(Replicable) else 1
    visits, ends = setup.population.visits(effort if repeats == 2 else 0)
    chosen = np.searchsorted(ends, np.arange(span.start, span.stop), side="right")
    z = np.repeat(setup.population.nodes[chosen], repeats, axis=0)
    y = setup.problem.sample(z, level, stream, repeats * span.start).reshape(len(chosen), repeats, 1, -1)
    weights = (setup.population.weights[chosen] / visits[chosen, None])[:, :, None]
    # Two visits to one node differ by inner noise alone.
    noise = weights * (y[:, 0] - y[:, -1]) / 2
    spread = Moments.of(y[:, 0], weights[:, 0, 0])
    return (weights * y.mean(axis=1)).sum(axis=0), norm(noise), norm(noise, 4), spread


class Census(Sampler):
    """Every node of a finite population, in repeated passes if the inner rule is random."""

    _effort = 0

    def request(self, wanted: int) -> list[SamplingTask]:
        population = self.setup.population
        is_noisy = self.setup.problem.inner.offers(Replicable)
        assert population is not None
        if self.count and (wanted <= self.count or not is_noisy):
            return []
        effort = max(wanted - self.count, len(population))
        ends = population.visits(effort if is_noisy else 0)[1]
        stream = self._stream.child("pass", self.count)
        repeats = 2 if is_noisy else 1
        spans = list(chunks(range(ends[-1]), max(self._task_rows // repeats, 1)))
        self._plan = effort, repeats * int(ends[-1]), len(spans)
        return [
            SamplingTask(_run_visits, self._task_level, stream, repeats * len(span), (effort, span))
            for span in spans
        ]

    def accept(self, results: list[Any]) -> None:
        if not results or len(results) < self._plan[2]:
            return
        effort, rows, _ = self._plan
        mean = sum(result[0] for result in results)
        error = norm([result[1] for result in results])
        fourth = norm([result[2] for result in results], 4)
        moments = None
        for *_, part in results:
            moments = part.plus(moments)
        assert moments is not None
        # Passes are weighted by their planned effort, never by their outcome, which would bias the mean.
        share = effort / (self._effort + effort)
        before: Any = (self.mean, self.error, self._fourth) if self.count else np.zeros((3, *error.shape))
        self.mean = share * mean + (1 - share) * before[0]
        self.error = np.hypot(share * error, (1 - share) * before[1])
        self._fourth: Array = norm([share * fourth, (1 - share) * before[2]], 4)
        self.moments = moments
        self._effort += effort
        self.count += rows

    @property
    def freedom(self) -> Array:
        return np.where(self.error > 0, np.maximum(3 * ratio(self.error, self._fourth) ** 4, 3), 1e9)

    @property
    def outer_level(self) -> int:
        assert self.setup.population is not None
        return self.setup.population.level


def sampler_for(setup: SamplingSetup, level: Level, stream: Stream, wanted: float, budget: float) -> Sampler:
    """The sampler that suits about `wanted` outer nodes."""
    outer = setup.problem.outer
    if setup.population is None:
        if outer.offers(IndependentDraws):
            return Draws(setup, level, stream)
        return Replicates(setup, level, stream)
    full_pass = len(setup.population) * (3 if setup.problem.inner.offers(Replicable) else 1)
    cost = full_pass * setup.problem.cost(level)
    is_cheap = level.is_first and outer.offers(Exhaustive) and cost <= min(_CHEAP_CENSUS, budget / 2)
    if setup.needs_all_rows or is_cheap or (full_pass <= 2 * wanted and cost <= budget):
        return Census(setup, level, stream)
    return Draws(setup, level, stream)
