"""A nested integral to a tolerance, for two rules whose nodes cannot be drawn afresh.

It is the sum of (Q_i - Q_(i-1)) (g_j - g_(j-1)) over outer levels i and inner levels j. `growth` chooses the pairs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlquad.levels.telescoping import corners
from mlquad.levels.tolerance import Tolerance
from mlquad.rules.hierarchy import Hierarchy
from mlquad.solver.adaptive.growth import GrowingSum, Index
from mlquad.solver.blocks.integrand import SMALL_BATCH, NestedIntegrand, PlainIntegrand, task_rows
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.blocks.sums import Piece
from mlquad.solver.result import LevelRow, Result, result_to_tolerance
from mlquad.support.arrays import chunks, numpy_settings
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.workers import Workers

# A nested inner rule's values of phi are kept for its next level, up to this many in all.
_KEPT_VALUES = 2**23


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


def _run(shared: tuple[NestedIntegrand, _GrowingLadder], task: tuple[Array, int]) -> Array:
    integrand, inner = shared
    z, level = task
    with numpy_settings():
        return integrand.level_values(z, inner.upto(level), [level], [level])[0]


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

    def cost(self, index: Index) -> int:
        i, j = index
        outer, inner = self.rules
        reused = outer.size(i - 1) if outer.nested and i > 1 else 0
        return (outer.size(i) - reused) * inner.size(j)

    def evaluate(self, indices: list[Index]) -> Iterator[Array]:
        for i, j in indices:
            ladder = self._outer.upto(i)
            before = self._meter.spent
            z = ladder.nodes(ladder.shells[i - 1].span)
            self._g[i, j] = self._level_values(z, i, j) if len(z) else self._g[i - 1, j][:0]
            self._spent[i, j] = self._meter.spent - before
            self._tensor[i, j] = self._weights(i) @ self._on_level(i, j)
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
        tasks = [(z[span.start : span.stop], j) for span in spans]
        parts = []
        for part in self._workers.map(_run, tasks, small=len(z) * size < SMALL_BATCH):
            parts.append(part)
            self._meter.add(len(part) * size)
        return np.concatenate(parts)

    def _reusing(self, z: Array, i: int, j: int, kept: Array | None) -> Array:
        inner = self._inner.upto(j)
        integrand = self._integrand
        block = integrand.block_size(z.shape[1], inner.rule.dim)
        parts = [] if kept is None else [kept]
        with numpy_settings():
            for span in chunks(inner.shells[j - 1].span, block):
                row_blocks = chunks(range(len(z)), max(block // len(span), 1))
                nodes = inner.nodes(span)[None]
                parts.append(
                    np.concatenate(
                        [integrand.values(nodes, z[rows.start : rows.stop]) for rows in row_blocks]
                    )
                )
                self._meter.add(len(z) * len(span))
            values = self._kept[i] = np.concatenate(parts, axis=-1)
            piece = Piece(inner.nodes(inner.span(j))[None], inner.weights([j], inner.span(j)).T)
            return integrand.apply(z, integrand.checked_sums(values, z, piece, j).result()[..., 0], j)

    def rows(self, known: list[Index]) -> list[LevelRow]:
        depths = [max(i for i, j in known if j == level) for level in range(1, max(j for _, j in known) + 1)]
        rows = []
        for i, j, _, previous in corners(depths):
            difference = self._on_level(i, j) - (self._on_level(i, previous) if previous else 0)
            weights = self._weights(i)
            cost = sum(self._spent[index] for index in known if previous < index[1] <= j)
            variance = Moments.of(difference, weights, highest_power=2).central(2)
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
    return result_to_tolerance(
        tolerance, total.value, total.error, cells.rows(list(total.known)), meter, obstacle
    )
