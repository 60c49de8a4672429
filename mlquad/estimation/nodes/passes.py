"""Which units are integrated at which level, and the passes over them."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes, Shape, UnitIntegrand
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.nodes.proposal import NORMAL_WIDENING, Proposal, find_modes
from mlquad.levels.index_sets import optimal_sigma, staircase
from mlquad.levels.telescoping import corners
from mlquad.measures import Normal
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Replicable
from mlquad.rules.random.random_points import RandomPoints
from mlquad.rules.random.sample import Sample
from mlquad.support.arrays import numpy_settings, rows_of
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers

GROUPS = 4
# A task's limits: work (rows times nodes) enough to be worth a thread, and nodes and units few enough for the cache.
_TASK_WORK, _TASK_NODES, _TASK_UNITS = 2**21, 2**16, 2048
_SMALL_WORK = 2**17


class Tier(NamedTuple):
    units: Array
    coefficients: Array
    level: int


@dataclass(frozen=True)
class Design:
    """The objective is the sum over terms, coarsest first. With a `stream`, each unit has its own random nodes."""

    source: str
    terms: list[Tier]
    stream: Stream | None = None
    proposal: Proposal | None = None


def by_level(levels: Array, weights: Array, order: Array) -> list[Tier]:
    """Each unit at its own level."""
    return [
        Tier(units := order[levels[order] == level], weights[units], int(level))
        for level in np.unique(levels)
    ]


def by_index_set(
    J: float, sigma: float | None, index_set: str, rule: Hierarchy, weights: Array, order: Array, seed: int
) -> list[Tier]:
    """Every unit on a coarse level, and random subsets, as the index set has them, on finer ones."""
    sample = Sample(order, weights[order], seed)
    sigma = optimal_sigma(sample.rate, rule.rate, 1) if sigma is None else sigma
    pairs = [corner[:2] for corner in corners(staircase(J, sigma, index_set, sample, rule))]
    subsets = [sample.at(sample.max_level), *(sample.at(outer) for outer, _ in pairs[1:])]
    terms = []
    for position, (subset, (_, level)) in enumerate(zip(subsets, pairs, strict=True)):
        coefficients = subset.weights.copy()
        for following in subsets[position + 1 : position + 2]:
            coefficients[: len(following)] -= following.weights
        terms.append(Tier(subset.nodes[:, 0].astype(int), coefficients * weights.sum(), level))
    return terms


@dataclass(frozen=True)
class NodeSource:
    """Makes a batch's nodes from a rule."""

    rule: Hierarchy
    _shared: dict[tuple[int, bool], Nodes] = field(default_factory=dict)

    def nodes_at(
        self, level: int, stream: Stream | None, copies: range, proposal: Proposal | None
    ) -> Callable[[Array], Nodes]:
        rule, is_centred = self.rule, proposal is not None
        if stream is None:
            if (level, is_centred) not in self._shared:
                quadrature = rule.at(level)
                self._shared[level, is_centred] = self._nodes(
                    quadrature.nodes[None], quadrature.weights[None], 1, is_centred
                )
            nodes = self._shared[level, is_centred]
        elif proposal is not None and isinstance(rule, RandomPoints):
            size = rule.size(level)
            cube = np.ascontiguousarray(rule.cube(stream, size, copies, range(size)).mT)
            return lambda theta: proposal.place_logistic(theta, cube, GROUPS)
        else:
            size = rule.size(level)
            points, ratios = rule.through(Replicable).copies(stream, level, copies, range(size))
            nodes = self._nodes(
                points, (np.ones((1, size)) if ratios is None else ratios) / size, GROUPS, is_centred
            )
        if proposal is None:
            return lambda theta: nodes
        return lambda theta: proposal.place_normal(theta, nodes, NORMAL_WIDENING if rule.random else 1.0)

    def _nodes(self, points: Array, weights: Array, groups: int, is_centred: bool) -> Nodes:
        if is_centred and isinstance(self.rule.measure, Normal):
            points = self.rule.measure.to_standard(points)
        signs = np.sign(weights) if (weights < 0).any() else None
        return Nodes(np.ascontiguousarray(points.mT), np.log(np.abs(weights)), signs, groups)


class Shared(NamedTuple):
    """What workers receive once."""

    integrand: UnitIntegrand
    sources: dict[str, NodeSource]
    bounds: tuple[Array, Array]


class _Task(NamedTuple):
    source: str
    term: Tier
    stream: Stream | None
    first: int
    proposal: Proposal | None
    theta: Array
    order: int
    scale: Array


def _run(shared: Shared, task: _Task) -> Contributions:
    units, coefficients, level = task.term
    with numpy_settings():
        nodes_at: Callable[[Array], Nodes] = no_nodes
        if shared.integrand.dim:
            copies = range(task.first, task.first + len(units))
            nodes_at = shared.sources[task.source].nodes_at(level, task.stream, copies, task.proposal)
        key = hash((task.stream.seed, *task.stream.key)) if task.stream else 0
        is_centred, drift = task.proposal is not None, task.proposal.drift if task.proposal else None
        return shared.integrand.evaluate(
            Batch(
                task.theta,
                units,
                coefficients,
                task.order,
                lambda theta: nodes_at(theta)._replace(key=key),
                is_centred,
                drift,
                task.scale,
                shared.bounds,
            )
        )


def no_nodes(theta: Array) -> Nodes:
    """For an integrand without dimensions."""
    return Nodes(np.empty((1, 0, 1)), np.zeros((1, 1)))


def _run_modes(shared: Shared, task: tuple[Array, Array, Proposal]) -> tuple[Array, Array, int]:
    assert isinstance(shared.integrand, Likelihood)
    with numpy_settings():
        return find_modes(shared.integrand, *task)


class Totals:
    """One pass. Sums use the design's coefficients; an array by unit holds that unit's finest level."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.unit_values = np.zeros(count)  # with coefficients, so that they sum to the value
        self.score: Array | float = 0.0
        self.curvature: Array | float = 0.0
        self._arrays: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    @property
    def shape(self) -> Shape:
        return Shape(*(self[name] for name in Shape._fields))

    def add(self, term: Tier, terms: Contributions, row_starts: Array | None) -> None:
        if terms.values is not None:
            self.unit_values[term.units] += term.coefficients * terms.values
        if terms.scores is not None:
            self.score = self.score + term.coefficients @ terms.scores
        if terms.curvature is not None:
            self.curvature = self.curvature + terms.curvature
        by_unit = {name: getattr(terms, name) for name in ("scores", "deviations", "bias", "value_variance")}
        for name, array in (by_unit | (terms.shape._asdict() if terms.shape else {})).items():
            if array is not None:
                self._store(name, self.count, term.units, array)
        if terms.observations is not None and row_starts is not None:
            self._store("observations", row_starts[-1], rows_of(row_starts, term.units), terms.observations)

    def _store(self, name: str, length: int, places: Array, array: Array) -> None:
        if name not in self._arrays:
            self._arrays[name] = np.zeros((length, *array.shape[1:]))
        self._arrays[name][places] = array


def batches(work: Array, nodes: int) -> Iterator[slice]:
    """Runs of units, of about equal work, that each make a task."""
    load = np.cumsum(np.maximum(work * nodes / _TASK_WORK, max(nodes / _TASK_NODES, 1 / _TASK_UNITS)))
    # Even a modest pass is split in two, for a second core.
    count = max(int(np.ceil(load[-1])), 2 if work.sum() * nodes > 2 * _SMALL_WORK else 1)
    edges = np.unique([0, *np.searchsorted(load, np.arange(1, count) * load[-1] / count, "right"), len(work)])
    return (slice(start, stop) for start, stop in itertools.pairwise(edges))


class Runner:
    """Makes passes over a design on the workers, and counts them."""

    def __init__(self, workers: Workers, meter: Meter) -> None:
        self._workers, self.meter = workers, meter
        self.integrand, self.sources, self.bounds = workers.shared
        self._calls_per_node = 1.0  # in a pass with derivatives

    def size(self, source: str, level: int) -> int:
        return self.sources[source].rule.size(level) if self.integrand.dim else 1

    def cost(self, design: Design) -> int:
        return sum(len(term.units) * self.size(design.source, term.level) for term in design.terms)

    def can_afford(self, design: Design, passes: int) -> bool:
        return passes * self._calls_per_node * self.cost(design) <= self.meter.remaining

    def run(self, design: Design, theta: Array, order: int, scale: Array) -> Totals:
        tasks, work = [], 0
        for term in design.terms:
            size, own = self.size(design.source, term.level), self.integrand.work[term.units]
            stream, work = design.stream.child(term.level) if design.stream else None, work + own.sum() * size
            for run in batches(own, size):
                part = Tier(term.units[run], term.coefficients[run], term.level)
                tasks.append(_Task(design.source, part, stream, run.start, None, theta, order, scale))
        proposal = design.proposal
        placed = (task._replace(proposal=proposal[task.term.units]) if proposal else task for task in tasks)
        totals, before = Totals(len(self.integrand.work)), self.meter.spent
        results = self._workers.map(_run, placed, small=len(tasks) == 1 or work < _SMALL_WORK)
        for task, terms in zip(tasks, results, strict=True):
            totals.add(task.term, terms, self.integrand.row_starts)
            self.meter.add(terms.evaluations)
        if order:
            self._calls_per_node = (self.meter.spent - before) / self.cost(design)
        return totals

    def centred(self, theta: Array, guess: Proposal, units: Array) -> Proposal:
        """The proposal with these units moved to their modes at theta. Its drift is left to be learnt."""
        dim = self.integrand.dim
        groups = [units[run] for run in batches(self.integrand.work[units], dim * dim + dim + 1)]
        results = self._workers.map(
            _run_modes, ((theta, each, guess[each]) for each in groups), small=len(groups) == 1
        )
        centre, factor = guess.centre.copy(), guess.factor.copy()
        for each, (modes, scales, evaluations) in zip(groups, results, strict=True):
            centre[each], factor[each] = modes, scales
            self.meter.add(evaluations)
        return Proposal(theta, centre, factor)
