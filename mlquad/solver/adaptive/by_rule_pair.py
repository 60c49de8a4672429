"""A nested integral to a tolerance, for two rules whose nodes cannot be drawn afresh.

It is the sum of (Q_i - Q_(i-1)) (g_j - g_(j-1)) over outer levels i and inner levels j. `growth` chooses the pairs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlquad.levels.tails import rounding
from mlquad.levels.telescoping import corners
from mlquad.levels.tolerance import Tolerance
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import HasLines
from mlquad.solver.adaptive.growth import GrowingSum, Index, Opinion
from mlquad.solver.blocks.integrand import SMALL_BATCH, NestedIntegrand, PlainIntegrand, task_rows
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.blocks.outer_function import find_step
from mlquad.solver.blocks.sums import Piece
from mlquad.solver.blocks.tally import Tally
from mlquad.solver.result import LevelRow, Result, result_to_tolerance
from mlquad.solver.second_opinion.points import typical_points
from mlquad.solver.second_opinion.scatter import Claim, Values, net_gap, unbounded_excess
from mlquad.solver.second_opinion.sides import (
    FEW_LEVELS,
    Brief,
    allowance_for,
    inner_error,
    line_errors,
    misses_a_feature,
    no_finer_level,
    scatter_error,
)
from mlquad.support.arrays import chunks, numpy_settings
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import ratio
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers

# A nested inner rule's values of phi are kept for its next level, up to this many in all.
_KEPT_VALUES = 2**23
# For planning a second opinion: its points for each outer coordinate, and the outer nodes for a level that it adds.
_POINTS_OF_AN_OPINION = 400
_NODES_TO_SEE_CHANGE = 4
_ROWS_FOR_A_STEP = 16


@dataclass
class _GrowingLadder:
    """Levels 1, 2, ... of a rule. Nodes keep their places as levels are added."""

    rule: Hierarchy
    _ladder: Ladder | None = field(default=None, repr=False)

    def upto(self, level: int) -> Ladder:
        ladder = self._ladder
        if ladder is None or ladder.levels[-1] < level:
            ladder = self._ladder = Ladder(self.rule, range(1, level + 1))
        return ladder


def _run(
    shared: tuple[NestedIntegrand, _GrowingLadder], task: tuple[Array, int, float]
) -> tuple[Array, Tally]:
    z, level, allowance = task
    integrand = shared[0].tallied(allowance)
    with numpy_settings():
        return integrand.level_values(z, shared[1].upto(level), [level], [level])[0], integrand.tally


class _Cells:
    """The differences of Q_i g_j in i and j."""

    def __init__(self, outer: Hierarchy, workers: Workers, meter: Meter) -> None:
        self._integrand, self._inner = workers.shared
        self._outer = _GrowingLadder(outer)
        self._workers = workers
        self._meter = meter
        self.rules: Sequence[Hierarchy] = (outer, self._inner.rule)
        self._g: dict[Index, Array] = {}  # g_j on the nodes that outer level i adds
        self._spent: dict[Index, int] = {}
        self._kept: dict[int, Array] = {}  # phi on those nodes, up to their finest inner level
        self._tensor: dict[Index, Array] = {}
        self._z: dict[int, Array] = {}  # the prepared nodes that outer level i adds
        self._opinions = 0
        self._has_step: bool | None = None
        self.magnitude = np.zeros(())

    def cost(self, index: Index) -> int:
        i, j = index
        outer, inner = self.rules
        reused = outer.size(i - 1) if outer.nested and i > 1 else 0
        return (outer.size(i) - reused) * self._integrand.cost(inner.size(j))

    def evaluate(self, indices: list[Index]) -> Iterator[Array]:
        for i, j in indices:
            ladder = self._outer.upto(i)
            before = self._meter.spent
            if i not in self._z:
                z = ladder.nodes(ladder.shells[i - 1].span)
                with self._integrand.metered(self._meter) as integrand:
                    self._z[i] = integrand.prepared(z) if len(z) else z
            z = self._z[i]
            self._g[i, j] = self._level_values(z, i, j) if len(z) else self._g[i - 1, j][:0]
            self._spent[i, j] = self._meter.spent - before
            self._tensor[i, j] = self._weights(i) @ self._on_level(i, j)
            self.magnitude = np.maximum(
                self.magnitude, np.abs(self._weights(i)) @ np.abs(self._on_level(i, j))
            )
            table = self._tensor
            yield (
                table[i, j]
                - table.get((i - 1, j), 0)
                - table.get((i, j - 1), 0)
                + table.get((i - 1, j - 1), 0)
            )

    def _weights(self, i: int) -> Array:
        ladder = self._outer.upto(i)
        return ladder.weights([i], ladder.span(i))[0]

    def _on_level(self, i: int, j: int) -> Array:
        shells = range(1, i + 1) if self.rules[0].nested else [i]
        return np.concatenate([self._g[shell, j] for shell in shells])

    def _level_values(self, z: Array, i: int, j: int) -> Array:
        inner = self._inner.upto(j)
        kept = self._kept.pop(i, None)
        size = len(inner.span(j))
        room = _KEPT_VALUES - sum(values.size for values in self._kept.values())
        can_keep = (
            self._meter.executor is None
            and inner.rule.nested
            and not isinstance(self._integrand, PlainIntegrand)
            and len(z) * size <= room
        )
        if can_keep and (j == 1 or kept is not None):
            return self._reusing(z, i, j, kept)
        spans = list(chunks(range(len(z)), task_rows(size, z.shape[1])))
        tasks = [
            (z[span.start : span.stop], j, self._meter.remaining * len(span) // len(z)) for span in spans
        ]
        parts = []
        for part, tally in self._workers.map(_run, tasks, small=len(z) * size < SMALL_BATCH):
            parts.append(part)
            self._meter.add(tally.evaluations)
            self._integrand.tally.add(tally)
        return np.concatenate(parts)

    def _reusing(self, z: Array, i: int, j: int, kept: Array | None) -> Array:
        inner = self._inner.upto(j)
        block = self._integrand.block_size(z.shape[1], inner.rule.dim)
        parts = [] if kept is None else [kept]
        with self._integrand.metered(self._meter) as integrand:
            for span in chunks(inner.shells[j - 1].span, block):
                row_blocks = chunks(range(len(z)), max(block // len(span), 1))
                nodes = inner.nodes(span)[None]
                parts.append(
                    np.concatenate(
                        [integrand.values(nodes, z[rows.start : rows.stop]) for rows in row_blocks]
                    )
                )
            values = self._kept[i] = np.concatenate(parts, axis=-1)
            piece = Piece(inner.nodes(inner.span(j))[None], inner.weights([j], inner.span(j)).T)
            t = integrand.finished(integrand.checked_sums(values, z, piece, j), inner.size(j), 0)
            return integrand.apply(z, t[..., 0], j)

    def name_of_end(self, rule: Hierarchy) -> str:
        return no_finer_level(rule)

    def second_opinion(self, known: dict[Index, Array], value: Array, tolerance: Tolerance) -> Opinion:
        outer, inner = self.rules
        self._opinions += 1
        target = tolerance.at(value).ravel()
        digits = tolerance.digits(value, self.magnitude)
        brief = Brief(target, digits, allowance_for(self._meter), Stream(0).child("pair", self._opinions))
        top_outer = max(i for i, _ in known)
        top_inner = max(j for _, j in known)
        with self._integrand.metered(self._meter) as integrand:
            from_outer, level = self._outer_error(integrand, known, top_outer, brief)
            from_inner = inner_error(integrand, outer, inner, top_inner, brief)
            at_step, next_level = self._error_at_a_step(integrand, known, top_outer, brief)
        if (at_step > target / 2).any() and inner.has_level(next_level):
            return Opinion(
                (from_outer + 2 * at_step).reshape(value.shape), [(top_outer, next_level)], "F has a step"
            )
        error = (from_outer + np.maximum(from_inner, at_step)).reshape(value.shape)
        if ratio(from_inner, target).max() > ratio(from_outer, target).max():
            # A coarse outer rule can miss what the finer inner level changes.
            remedy = min(top_outer, outer.level_with(_NODES_TO_SEE_CHANGE)), top_inner + 1
            return Opinion(error, [remedy], misses_a_feature(inner))
        return Opinion(error, [(top_outer + 1, level)], misses_a_feature(outer))

    def _error_at_a_step(
        self, integrand: NestedIntegrand, known: dict[Index, Array], top: int, brief: Brief
    ) -> tuple[Array, int]:
        """The inner error on the finest outer level, and the next inner level there. Zero unless F has a step.

        A change in t flips F only at a node next to the step, which a coarse outer level seldom has.
        """
        outer, inner = self.rules
        j = max(j for i, j in known if i == top)
        if self._has_step is None and not isinstance(integrand, PlainIntegrand):
            z = integrand.prepared(typical_points(outer, brief.stream.child("step"), _ROWS_FOR_A_STEP)[0])
            pieces = self._inner.upto(1).pieces([1], integrand.block_size(z.shape[1], inner.dim))
            self._has_step = (
                find_step(integrand, z, integrand.inner_sums(z, pieces, 1).result()[..., 0]) is not None
            )
        if not self._has_step or inner.is_exact(j):
            return np.zeros(brief.target.size), j + 1
        if j < 3:
            return np.full(brief.target.size, np.inf), j + 1
        changes = np.abs(
            np.diff([np.ravel(self._tensor[top, level]) for level in range(j - 2, j + 1)], axis=0)
        )
        return np.maximum(changes[1], changes[0] / 2), j + 1

    def _outer_error(
        self, integrand: NestedIntegrand, known: dict[Index, Array], top: int, brief: Brief
    ) -> tuple[Array, int]:
        """The outer rule's error on g_j, and that j: the finest that is cheap, and no single node."""
        outer, inner = self.rules
        j = inner.level_with(2)
        while (1, j + 1) in known and _POINTS_OF_AN_OPINION * outer.dim * inner.size(
            j + 1
        ) <= brief.allowance:
            j += 1
        ladder = self._inner.upto(j)

        def values(z: Array, _: int = 0) -> Array:
            if isinstance(integrand, PlainIntegrand):
                return integrand.trial_plain_values(z)
            return integrand.level_values(integrand.prepared(z), ladder, [j], [])[0].reshape(len(z), -1)

        cost = integrand.cost(inner.size(j))
        i = max((i for i, level in known if level == j), default=0)
        error = np.zeros(brief.target.size)
        if i:
            moments = Moments.of(
                self._on_level(i, j).reshape(-1, len(error)), self._weights(i), highest_power=2
            )
            mean = np.ravel(self._tensor[i, j])
            slack = 2 * np.abs(mean - np.ravel(self._tensor.get((i - 1, j), 0))) if i < top else 0
            claim = Claim(mean, moments.deviation, slack)
            error = np.maximum(
                scatter_error(values, cost, outer, claim, brief),
                self._error_without_lines(values, claim, moments, (i, j), brief),
            )
        if outer.offers(HasLines):
            claimed = self._sum_on_a_line(values, top, j) if outer.dim == 1 else None
            lines = outer.through(HasLines).lines(top)
            error = np.maximum(error, line_errors(values, cost, lines, brief, claimed).bound)
        return error, j

    def _error_without_lines(
        self, values: Values, claim: Claim, seen: Moments, index: Index, brief: Brief
    ) -> Array:
        """For outer rules that the lines cannot check: weights on random nodes, and a rule of few levels."""
        outer = self.rules[0]
        i, j = index
        error = np.zeros_like(claim.mean)
        if outer.measure is None or outer.offers(HasLines):
            return error
        if outer.random:
            return unbounded_excess(values, outer.measure, seen, outer.size(i), brief.stream.child("tails"))
        # Two levels that agree to rounding do not do so by chance.
        is_moving = (
            np.abs(claim.mean - np.ravel(self._tensor.get((i - 1, j), 0))) > rounding(self.magnitude).ravel()
        )
        if not outer.has_level(FEW_LEVELS + 1) and is_moving.any():
            error = is_moving * net_gap(values, outer.measure, claim, brief.stream.child("nets"))
        return error

    def _sum_on_a_line(self, values: Values, i: int, j: int) -> Array:
        """Q_i g_j, with new evaluations only where g_j is not known yet."""
        ladder = self._outer.upto(i)
        shells = range(1, i + 1) if self.rules[0].nested else [i]
        parts = [
            self._g[shell, j].reshape(len(self._z[shell]), self.magnitude.size)
            if (shell, j) in self._g
            else values(ladder.nodes(ladder.shells[shell - 1].span))
            for shell in shells
            if len(self._z[shell])
        ]
        return self._weights(i) @ np.nan_to_num(np.concatenate(parts), posinf=0, neginf=0)

    def rows(self, known: list[Index]) -> list[LevelRow]:
        depths = [max(i for i, j in known if j == level) for level in range(1, max(j for _, j in known) + 1)]
        rows = []
        for i, j, _, previous in corners(depths):
            difference = self._on_level(i, j) - (self._on_level(i, previous) if previous else 0)
            weights = self._weights(i)
            cost = sum(self._spent[index] for index in known if previous < index[1] <= j)
            variance = Moments.of(difference, weights, highest_power=2).variance
            rows.append(
                LevelRow(j, i, self.rules[1].size(j), len(weights), cost, weights @ difference, variance)
            )
        return rows


def solve_adaptively(
    integrand: NestedIntegrand, outer: Hierarchy, inner: Hierarchy, tolerance: Tolerance, meter: Meter
) -> Result:
    with Workers((integrand, _GrowingLadder(inner)), meter.executor) as workers:
        cells = _Cells(outer, workers, meter)
        total = GrowingSum(cells)
        obstacle = total.grow(tolerance, meter)
    error = tolerance.for_zeros(total.value, total.error)
    return result_to_tolerance(tolerance, total.value, error, cells.rows(list(total.known)), meter, obstacle)
