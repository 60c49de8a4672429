"""The sum over a given index set.

It is sum_k Q_(i_k) (g_(j_k) - g_(j_(k-1))) over the set's corners (see `telescoping`). One pass over the outer nodes,
coarse ones first, fills a table of Q_i g_j. The value, its error and an interrupted run's result all come from that.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlquad.levels.replicates import noise_bound
from mlquad.levels.telescoping import Corner, corners
from mlquad.rules.adapters import NO_INNER_RULE
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import IndependentDraws, PointSequence
from mlquad.solver.blocks.integrand import SMALL_BATCH, NestedIntegrand, task_rows
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.blocks.tally import Tally
from mlquad.solver.fixed_error import fixed_error
from mlquad.solver.result import LevelRow, Result
from mlquad.support import checks
from mlquad.support.arrays import chunks, numpy_settings
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.workers import Workers


class _SpanTask(NamedTuple):
    span: range
    outer_levels: list[int]
    inner_levels: list[int]
    terms: list[Corner]
    allowance: float = math.inf


@dataclass(frozen=True)
class _Ladders:
    integrand: NestedIntegrand
    outer: Ladder
    inner: Ladder


def _needed(terms: list[Corner]) -> list[int]:
    return sorted({level for term in terms for level in (term.inner, term.coarser_inner) if level})


def _term_costs(terms: list[Corner], outer: Hierarchy | Ladder, inner: Hierarchy | Ladder) -> list[int]:
    """Evaluations that each term adds to those before it: a forecast from rules, exact from ladders."""
    costs = []
    for term in terms:
        fine = inner.size(term.inner)
        coarse = inner.size(term.coarser_inner) if term.coarser_inner else 0
        if outer.nested:
            inner_cost = fine - coarse if inner.nested else fine
        else:
            inner_cost = fine if inner.nested else fine + coarse
        costs.append(outer.size(term.outer) * inner_cost)
    return costs


def _run(setup: _Ladders, task: _SpanTask) -> tuple[Array, list[Moments], Tally]:
    """This span's share of Q_i g_j for all its i and j, and the moments of each term's difference."""
    with numpy_settings():
        integrand = setup.integrand.tallied(task.allowance)
        z = integrand.prepared(setup.outer.nodes(task.span))
        values = integrand.level_values(z, setup.inner, task.inner_levels, _needed(task.terms))
        g = dict(zip(task.inner_levels, values, strict=True))
        weights = setup.outer.weights(task.outer_levels, task.span)
        table = np.stack([np.einsum("in,n...->i...", weights, column) for column in values], axis=1)
        moments = []
        for term in task.terms:
            difference = g[term.inner] - g.get(term.coarser_inner, 0)
            own_weights = weights[task.outer_levels.index(term.outer)]
            moments.append(Moments.of(difference, own_weights, highest_power=2))
        return table, moments, integrand.tally


class TensorTable:
    """Q_i g_j for the pairs of an index set that its sum needs, or that nesting gives for free."""

    def __init__(self) -> None:
        self.entries: dict[tuple[int, int], Array] = {}
        self.moments: dict[Corner, Moments] = {}

    def total(self, depths: list[int]) -> Array | None:
        """The sum over an index set, or None if the table does not hold all of it."""
        try:
            total = sum(self.contribution(term) for term in corners(depths))
        except KeyError:
            return None
        return np.asarray(total) if np.isfinite(total).all() else None

    def contribution(self, term: Corner) -> Array:
        coarse = self.entries[term.outer, term.coarser_inner] if term.coarser_inner else 0
        return self.entries[term.outer, term.inner] - coarse

    def add(self, task: _SpanTask, table: Array, moments: list[Moments]) -> None:
        for i, row in zip(task.outer_levels, table, strict=True):
            for j, entry in zip(task.inner_levels, row, strict=True):
                self.entries[i, j] = self.entries.get((i, j), 0) + entry
        for term, part in zip(task.terms, moments, strict=True):
            self.moments[term] = part.plus(self.moments.get(term))


def _tasks(setup: _Ladders, terms: list[Corner]) -> list[tuple[int, _SpanTask, int]]:
    """(outer level, task, evaluations), coarse outer nodes first."""
    nested = setup.outer.rule.nested
    tasks = []
    for level, shell in setup.outer.shells:
        active = [term for term in terms if term.outer == level or (nested and term.outer > level)]
        outer_levels = [i for i in setup.outer.levels if i == level or (nested and i > level)]
        inner_levels = list(range(1, active[-1].inner + 1)) if setup.inner.rule.nested else _needed(active)
        cost = sum(map(len, setup.inner.cover(inner_levels)))
        for span in chunks(shell, task_rows(setup.integrand.cost(cost), setup.outer.rule.dim)):
            tasks.append(
                (
                    level,
                    _SpanTask(span, outer_levels, inner_levels, active),
                    setup.integrand.cost(cost) * len(span),
                )
            )
    return tasks


def sum_index_set(
    integrand: NestedIntegrand,
    outer: Hierarchy,
    inner: Hierarchy,
    depths: list[int],
    request: str,
    meter: Meter,
) -> Result:
    terms = corners(depths)
    meter.expected = sum(_term_costs(terms, outer, inner))
    meter.require(meter.expected, request, "Ask for less")
    outer.checked_level(depths[0])
    inner.checked_level(len(depths))
    setup = _Ladders(
        integrand,
        Ladder(outer, range(1, depths[0] + 1) if outer.nested else [term.outer for term in terms]),
        Ladder(inner, range(1, len(depths) + 1) if inner.nested else _needed(terms), keep_nodes=True),
    )
    tasks = _tasks(setup, terms)
    forecast = sum(cost for _, _, cost in tasks)
    meter.require(forecast, request, "Ask for less")
    budget = meter.remaining
    table = TensorTable()
    finished = 0
    try:
        with Workers(setup, meter.executor) as workers:
            allowed = (task._replace(allowance=budget * cost // forecast) for _, task, cost in tasks)
            results = workers.map(_run, allowed, small=forecast < SMALL_BATCH)
            for (_, task, _), (part, moments, tally) in zip(tasks, results, strict=True):
                table.add(task, part, moments)
                meter.add(tally.evaluations)
                integrand.tally.add(tally)
                finished += 1
    except KeyboardInterrupt:
        if finished < len(tasks):
            whole = [level for level in setup.outer.levels if level < tasks[finished][0]]
            if not whole:
                raise
            checks.warn(f"interrupted: the result uses outer levels up to {whole[-1]} of {depths[0]}")
            depths = [min(depth, whole[-1]) for depth in depths]
    return _result(table, setup, depths, finished == len(tasks), meter.spent)


def _result(
    table: TensorTable, setup: _Ladders, depths: list[int], complete: bool, evaluations: int
) -> Result:
    terms = corners(depths)
    rows = []
    outer = setup.outer.rule
    inner = setup.inner.rule
    for term, cost in zip(terms, _term_costs(terms, setup.outer, setup.inner), strict=True):
        variance = table.moments[term].variance if complete else np.nan
        sizes = setup.inner.size(term.inner), setup.outer.size(term.outer)
        rows.append(LevelRow(term.inner, term.outer, *sizes, cost, table.contribution(term), variance))
    if complete:
        # Checks and searches for modes are booked on the first term, so that costs add up.
        rows[0] = rows[0]._replace(cost=evaluations - sum(row.cost for row in rows[1:]))
    value = table.total(depths)
    if value is None:
        raise ValueError("the sum overflows although each value is finite; rescale the integrand")
    if complete and outer.offers(IndependentDraws) and outer.offers(PointSequence) and inner is NO_INNER_RULE:
        count = rows[0].outer_nodes
        spread = table.moments[terms[0]].deviation / np.sqrt(count - 1)
        error = np.where((spread > 0) & (count >= 32), noise_bound(spread, count - 1), np.nan)
    else:
        error = fixed_error(table.total, depths, outer, inner)
    return Result(value, error, complete, evaluations, tuple(rows))
