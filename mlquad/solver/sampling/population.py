"""A finite set of weighted outer nodes: the rows of a Sample, or one level of a deterministic rule."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Exhaustive
from mlquad.solver.blocks.ladder import Ladder
from mlquad.support.checks import Array
from mlquad.support.streams import Stream, to_unit


@dataclass(frozen=True)
class Population:
    """`weights` is (n, channels). The first channel is the integral; others measure the outer rule's own error."""

    nodes: Array
    weights: Array
    level: int
    _plans: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def of(cls, rule: Hierarchy, level: int) -> Self:
        if rule.offers(Exhaustive):
            quadrature = rule.at(level)
            return cls(quadrature.nodes, quadrature.weights[:, None], level)
        if level < 3:
            raise ValueError(
                f"{rule!r} has only {level} levels, too few to estimate its error; use Sobol outside"
            )
        ladder = Ladder(rule, range(level - 2, level + 1))
        everything = range(ladder.shells[-1].span.stop)
        coarse, middle, fine = ladder.weights(ladder.levels, everything)
        # The earlier difference guards against the latest vanishing by accident.
        return cls(ladder.nodes(everything), np.c_[fine, fine - middle, (middle - coarse) / 3], level)

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def shares(self) -> Array:
        """Each node's share of the effort."""
        sizes = np.abs(self.weights).max(axis=1)
        return sizes / sizes.sum()

    @cached_property
    def _cumulative_shares(self) -> Array:
        return np.cumsum(self.shares)

    def visits(self, effort: int) -> tuple[Array, Array]:
        """Pairs of visits to each node, in proportion to its share but at least one, and their running total."""
        plan = self._plans.get(effort)
        if plan is None:
            least = np.where(self.shares > 0, 1, 0)
            counts = np.maximum(np.ceil(self.shares * effort / 2), least).astype(int)
            self._plans.clear()
            plan = self._plans[effort] = counts, np.cumsum(counts)
        return plan

    def draw(self, stream: Stream, span: range) -> tuple[Array, Array]:
        """Independent nodes, and the factors (n, channels) that make their mean unbiased."""
        position = to_unit(stream.rows(span.start, span.stop, 1)[:, 0]) * self._cumulative_shares[-1]
        chosen = np.searchsorted(self._cumulative_shares, position)
        return self.nodes[chosen], self.weights[chosen] / self.shares[chosen, None]
