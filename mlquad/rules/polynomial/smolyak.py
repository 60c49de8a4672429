"""Smolyak's sparse grids.

Of the tensor products of one-dimensional differences, they keep those whose ranks have a small sum.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from mlquad.measures import Exponential, Measure, Normal, Uniform, as_measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.polynomial.grid import ASSUMED_SMOOTHNESS, Grid
from mlquad.rules.polynomial.line_families import LineFamily
from mlquad.rules.protocols import HasAxes
from mlquad.support import checks
from mlquad.support.checks import Array

# A step in a coordinate costs a whole number of these units, so sums of costs compare exactly.
UNIT = 60


class Smolyak(Grid):
    """The sparse grid sum_{|k - 1| < rank} D_k1 x ... x D_kd, where D_k = Q_k - Q_(k-1).

    Q_k are the rules of `family`. Coinciding nodes are merged. A grid reaches a total degree with far
    fewer nodes than a product rule, but some weights are negative. The default family is "patterson" on
    a box from 2 dimensions, "genz-keister" for a normal measure from 3, and otherwise "gauss".

    `anisotropy` (dim,) gives the relative cost of refining each coordinate, rounded to sixtieths of the
    smallest: one with cost 2 gets half as many steps.

    >>> len(mq.Smolyak(mq.Normal(5), family="genz-keister").exact_to(11))
    993
    """

    rate = ASSUMED_SMOOTHNESS

    def __init__(
        self, measure: Measure, family: str | None = None, *, anisotropy: ArrayLike | None = None
    ) -> None:
        super().__init__(as_measure(measure), _default_family(measure) if family is None else family)
        costs = checks.vector("anisotropy", 1 if anisotropy is None else anisotropy, self.dim)
        if (costs <= 0).any():
            raise ValueError(f"anisotropy must be positive, got {costs}")
        self._costs = tuple(round(UNIT * cost / costs.min()) for cost in costs)
        if self.dim > 1:
            self.protocols = self.protocols | {HasAxes}
        self._freeze()

    def axis(self) -> tuple[Hierarchy, Callable[[Array], Array]]:
        standard = {"uniform": Uniform, "normal": Normal, "exponential": Exponential}[self._family.standard]
        return Smolyak(standard(1), self.family), partial(self._family.place, measure=self.measure)

    def _axis_ranks(self, rank: int) -> list[int]:
        return [1 + (rank - 1) * UNIT // cost for cost in self._costs]

    def _count(self, rank: int) -> int:
        if self.dim == 1:
            return self._family.size(rank)
        return _count_nodes(self._family, self._costs, rank)

    def _degree(self, rank: int) -> int:
        if self.dim == 1:
            return self._family.degree(rank)
        return _total_degree(self._family, self._costs, rank)

    def _build(self, rank: int) -> tuple[Array, Array]:
        if self.dim == 1:
            nodes, weights = self._family.rule(rank)
            return nodes[:, None], weights
        return _combine(self._family, self._costs, rank)


def _default_family(measure: Measure) -> str:
    # Nesting saves nodes only in several dimensions, and the nested families end sooner.
    if measure.standard == "uniform" and measure.dim >= 2:
        return "patterson"
    return "genz-keister" if measure.standard == "normal" and measure.dim >= 3 else "gauss"


def _in_common_units(costs: tuple[int, ...], rank: int) -> tuple[list[int], int]:
    """The step costs and the budget, divided by their common factor."""
    common = math.gcd(UNIT, *costs)
    return [cost // common for cost in costs], (rank - 1) * UNIT // common


@lru_cache(maxsize=4096)
def _count_nodes(family: LineFamily, costs: tuple[int, ...], rank: int) -> int:
    """Counts nodes by the cost at which they first appear, one coordinate at a time."""
    steps, budget = _in_common_units(costs, rank)
    sizes = np.array([family.size(k) for k in range(1, rank + 1)], dtype=float)
    if family.nested:
        fresh = np.diff(sizes, prepend=0)
    else:
        # Symmetric rules of odd size share their middle node.
        fresh = sizes - sizes % 2 if family.has_centre else sizes.copy()
        fresh[0] = 1

    def by_cost(new_nodes: Array) -> Array:
        counts = np.eye(1, budget + 1)[0]
        for step in steps:
            before = np.minimum(counts, 1e100)
            counts = np.zeros(budget + 1)
            for k in np.flatnonzero(new_nodes[: budget // step + 1]):
                counts[k * step :] += new_nodes[k] * before[: budget + 1 - k * step]
        return counts

    total = by_cost(fresh).sum()
    if not family.nested:
        # Cheap tensor products cancel out; their nodes survive only where they hold a shared middle.
        fresh[0] = 0 if family.has_centre else 1
        total -= by_cost(fresh)[: max(budget + 1 - sum(steps), 0)].sum()
    return int(total)


@lru_cache(maxsize=4096)
def _total_degree(family: LineFamily, costs: tuple[int, ...], rank: int) -> int:
    """One less than the lowest degree of a monomial that needs an index beyond the budget."""
    steps, budget = _in_common_units(costs, rank)
    # The least power that needs k steps in its coordinate, for k = 0, ..., rank.
    powers = [0] + [family.degree(k) + 1 for k in range(1, rank + 1)]
    least = np.full(budget + 2, np.inf)  # least[c]: the lowest degree that costs c or more
    least[0] = 0
    spent = np.arange(budget + 2)
    for step, repeats in Counter(steps).items():
        for _ in range(min(repeats, rank)):
            options = [least[np.maximum(spent - k * step, 0)] + power for k, power in enumerate(powers)]
            least = reduce(np.minimum, options)
    return int(least[-1]) - 1


def _indices(
    costs: tuple[int, ...], ranks: list[int], budget: int, first: int = 0
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...], int]]:
    """Every index within the budget, as (coordinates above rank 1, their ranks, budget left)."""
    yield (), (), budget
    for coordinate in range(first, len(costs) if budget >= UNIT else 0):
        for rank in ranks:
            left = budget - (rank - 1) * costs[coordinate]
            if left < 0:
                break
            for others, their_ranks, rest in _indices(costs, ranks, left, coordinate + 1):
                yield (coordinate, *others), (rank, *their_ranks), rest


def _combine(family: LineFamily, costs: tuple[int, ...], rank: int) -> tuple[Array, Array]:
    """The combination technique: a signed sum of tensor products, with equal nodes merged."""
    # A delayed family repeats its rules, and the difference of two equal ones is zero.
    distinct = [k for k in range(2, rank + 1) if family.size(k) > family.size(k - 1)]
    gap = {k: following - k for k, following in itertools.pairwise([*distinct, rank + 1])}

    @cache
    def coefficient(left: int, raised: tuple[tuple[int, int], ...]) -> int:
        """Sum of (-1)^|e| over the steps e to the next rules that the budget left still pays for."""
        unraised = Counter(costs) - Counter(cost for cost, _ in raised)
        signed = {0: 1}
        for step in [*unraised.elements(), *(cost * gap[k] for cost, k in raised)]:
            for spent, count in list(signed.items()):
                if spent + step <= left:
                    signed[spent + step] = signed.get(spent + step, 0) - count
        return sum(signed.values())

    # Indices with the same ranks differ only in where they put them, so each group is built at once.
    groups: dict[tuple[int, ...], list[tuple[int, ...]]] = defaultdict(list)
    for coordinates, ranks, left in _indices(costs, distinct, (rank - 1) * UNIT):
        if factor := coefficient(left, tuple(zip([costs[c] for c in coordinates], ranks, strict=True))):
            groups[ranks].append((factor, *coordinates))

    rules = [family.rule(k) for k in range(1, rank + 1)]
    values, ids = np.unique(np.concatenate([nodes for nodes, _ in rules]), return_inverse=True)
    starts = np.cumsum([0] + [len(nodes) for nodes, _ in rules])
    # A node's key is a sum of random 64-bit codes, one per coordinate away from the centre.
    codes = np.random.PCG64(0).random_raw((len(costs), len(values)))
    codes[:, ids[0]] = 0

    keys = []
    weights = []
    blocks = []
    for ranks, members in groups.items():
        table = np.array(members)
        spans = [ids[starts[k - 1] : starts[k]] for k in ranks]
        if ranks:
            points = np.stack(np.meshgrid(*spans, indexing="ij"), -1).reshape(-1, len(ranks))
        else:
            points = np.zeros((1, 0), dtype=int)
        keys.append(codes[table[:, None, 1:], points[None]].sum(axis=-1).ravel())
        tensor = reduce(np.kron, [np.ones(1), *(rules[k - 1][1] for k in ranks)])
        weights.append(np.outer(table[:, 0], tensor).ravel())
        blocks.append((table[:, 1:], points))

    _, first_seen, merged = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    by_appearance = np.argsort(first_seen)
    first_seen = first_seen[by_appearance]
    nodes = np.full((len(first_seen), len(costs)), values[ids[0]])
    edges = np.cumsum([0] + [len(block) for block in keys])
    for (places, points), (start, stop) in zip(blocks, itertools.pairwise(edges), strict=True):
        rows = np.arange(*np.searchsorted(first_seen, [start, stop]))
        member, point = np.divmod(first_seen[rows] - start, len(points))
        nodes[rows[:, None], places[member]] = values[points[point]]
    return nodes, np.bincount(merged, np.concatenate(weights))[by_appearance]
