"""A single integral on a sparse grid that refines the coordinates which need it.

E f = sum_k (D_k1 x ... x D_kd) f, with D_k = Q_k - Q_(k-1) on one axis. `growth` chooses the indices k.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np

from mlquad.levels.tolerance import Tolerance
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import HasAxes
from mlquad.solver.adaptive.grid_review import GridReview
from mlquad.solver.adaptive.growth import GrowingSum, Index, Opinion
from mlquad.solver.blocks.integrand import SMALL_BATCH, PlainIntegrand, task_rows
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.result import LevelRow, Result, result_to_tolerance
from mlquad.solver.second_opinion.sides import no_finer_level
from mlquad.support import checks
from mlquad.support.arrays import chunks, numpy_settings
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.workers import Workers

# Every value of f is kept for reuse, so the default budget is what memory allows.
_DEFAULT_LIMIT = 2**24
# The first frontier has dim**3 / 6 indices of dim entries each, which take 5 GB here.
_MAX_DIM = 250


def _run(shared: tuple[PlainIntegrand, Callable[[Array], Array]], nodes: Array) -> Array:
    integrand, place = shared
    with numpy_settings():
        return integrand.plain_values(place(nodes))


class _TensorDifferences:
    """D_k1 x ... x D_kd applied to f, with one evaluation for each distinct node."""

    def __init__(self, rule: Hierarchy, axis: Hierarchy, workers: Workers, meter: Meter) -> None:
        dim = rule.dim
        self.rules: Sequence[Hierarchy] = [axis] * dim
        self._whole = rule
        self._axis = axis
        self._workers = workers
        self._meter = meter
        self._centre = float(axis.at(1).nodes[0, 0])
        self._lines: dict[int, tuple[Array, Array, Array]] = {}
        self._sizes: dict[int, int] = {1: 1}
        # Nodes are looked up by a sum of random 64-bit codes, one for each coordinate off the centre.
        self._codes = np.random.PCG64(0)
        self._code_of: dict[float, Array] = {self._centre: np.zeros(dim, dtype=np.uint64)}
        self._keys = np.empty(0, dtype=np.uint64)
        self._values = np.empty(0)
        self.spent: dict[Index, int] = {}
        self.magnitude = np.zeros(())
        integrand, place = workers.shared
        self._review = GridReview(rule, axis, integrand, place, meter)

    def cost(self, index: Index) -> int:
        for level in set(index) - self._sizes.keys():
            reused = self._axis.size(level - 1) if self._axis.nested else 0
            self._sizes[level] = self._axis.size(level) - reused
        return math.prod(self._sizes[level] for level in index)

    def _line(self, level: int) -> tuple[Array, Array, Array]:
        """The nodes of Q_level - Q_(level - 1), its weights, and the nodes' codes (n, dim)."""
        if level not in self._lines:
            ladder = Ladder(self._axis, [level - 1, level])
            span = range(ladder.shells[-1].span.stop)
            nodes = ladder.nodes(span)[:, 0]
            coarse, fine = ladder.weights(ladder.levels, span)
            codes = [
                self._code_of.setdefault(x, self._codes.random_raw(len(self.rules))) for x in nodes.tolist()
            ]
            self._lines[level] = nodes, fine - coarse, np.array(codes)
        return self._lines[level]

    def _axes(self, index: Index) -> list[tuple[int, tuple[Array, Array, Array]]]:
        return [(d, self._line(level)) for d, level in enumerate(index) if level > 1]

    def _keys_of(self, axes: list[tuple[int, tuple[Array, Array, Array]]]) -> Array:
        return reduce(np.add.outer, [np.zeros(1, dtype=np.uint64), *(line[2][:, d] for d, line in axes)])

    def _values_at(self, index: Index) -> Array:
        """f on the index's tensor grid: an axis for each level above 1, and one for the components."""
        keys = self._keys_of(self._axes(index))[0]
        return self._values[np.searchsorted(self._keys, keys)].reshape(*keys.shape, -1)

    def name_of_end(self, rule: Hierarchy) -> str:
        return no_finer_level(self._whole)

    def second_opinion(self, known: dict[Index, Array], value: Array, tolerance: Tolerance) -> Opinion:
        return self._review.opinion(known, self._values_at, self.cost, value, self.magnitude, tolerance)

    def evaluate(self, indices: list[Index]) -> Iterator[Array]:
        axes = [self._axes(index) for index in indices]
        keys = [self._keys_of(own) for own in axes]
        edges = np.cumsum([0] + [each.size for each in keys])
        all_keys = np.concatenate([each.ravel() for each in keys])
        distinct, first_seen = np.unique(all_keys, return_index=True)
        new = np.sort(first_seen[~np.isin(distinct, self._keys, assume_unique=True)])
        bounds = np.searchsorted(new, edges)

        def new_nodes(span: range) -> Array:
            nodes = np.full((len(span), len(self.rules)), self._centre)
            first, last = np.searchsorted(bounds, [span.start, span.stop - 1], side="right") - 1
            for k in range(first, last + 1):
                low = max(bounds[k], span.start)
                high = min(bounds[k + 1], span.stop)
                positions = np.unravel_index(new[low:high] - edges[k], keys[k].shape)[1:]
                for (d, line), position in zip(axes[k], positions, strict=True):
                    nodes[low - span.start : high - span.start, d] = line[0][position]
            return nodes

        tasks = map(new_nodes, chunks(range(len(new)), task_rows(1, len(self.rules))))
        parts = [self._values] if len(self._keys) else []
        for part in self._workers.map(_run, tasks, small=len(new) * len(self.rules) < SMALL_BATCH):
            parts.append(part)
            self._meter.add(len(part))
        known = np.concatenate([self._keys, all_keys[new]])
        sorter = np.argsort(known, kind="stable")
        self._keys = known[sorter]
        self._values = np.concatenate(parts)[sorter]

        for k, (index, own) in enumerate(zip(indices, axes, strict=True)):
            self.spent[index] = int(bounds[k + 1] - bounds[k])
            weights = reduce(np.multiply.outer, [np.ones(1), *(line[1] for _, line in own)])
            values = self._values[np.searchsorted(self._keys, keys[k].ravel())]
            self.magnitude = np.maximum(
                self.magnitude, np.abs(weights.ravel()) @ np.abs(values) / 2 ** len(own)
            )
            yield weights.ravel() @ values


def solve_by_dimension(
    integrand: PlainIntegrand, rule: Hierarchy, tolerance: Tolerance, meter: Meter
) -> Result:
    remedy = "Fix the level with J, or use Sobol."
    checks.at_most("the dimension of a sparse grid refined to a tolerance", rule.dim, _MAX_DIM, remedy)
    axis, place = rule.through(HasAxes).axis()
    if meter.has_default_limit:
        meter.limit = _DEFAULT_LIMIT
    with Workers((integrand, place), meter.executor) as workers:
        differences = _TensorDifferences(rule, axis, workers, meter)
        total = GrowingSum(differences)
        obstacle = total.grow(tolerance, meter)
    layers: dict[int, list[Index]] = {}
    for index in total.known:
        layers.setdefault(sum(index) - rule.dim + 1, []).append(index)
    rows = []
    for depth, layer in sorted(layers.items()):
        cost = sum(differences.spent[index] for index in layer)
        rows.append(LevelRow(1, depth, 1, cost, cost, sum(total.known[index] for index in layer), np.nan))
    return result_to_tolerance(
        tolerance, total.value, tolerance.for_zeros(total.value, total.error), rows, meter, obstacle
    )
