"""Each unit's level, and that of its children's nodes. A doubling goes to the one where it removes more variance."""

from typing import NamedTuple

import numpy as np

from mlquad.estimation.nodes.design import Tier, describe_nodes
from mlquad.estimation.nodes.source import NodeSource
from mlquad.estimation.nodes.totals import Totals
from mlquad.estimation.refine.workbench import Workbench
from mlquad.support.checks import Array

# What is left of each level's variance after a doubling. That of the outer nodes also halves the inner ones'.
_OUTER_LEFT = 2**-1.25
_INNER_LEFT = {1: 2**-4.0, 2: 2**-2.0}
_USUAL_INNER_LEFT = 2**-1.5
# With more inner variance than this in log g, the outer weights are too uneven for their groups to show the error.
_MOST_NOISE = 0.25
_MOST_FORCED = 3
_LEAST_OUTER_SHARE = 0.3


class UnitLevels(NamedTuple):
    source: NodeSource
    outer: Array
    inner: Array  # zeros, if there is one level

    @classmethod
    def first(cls, bench: Workbench, source: str, level: int) -> "UnitLevels":
        nodes = bench.runner.sources[source]
        count = len(bench.weights)
        return cls(nodes, np.full(count, level), np.full(count, nodes.first_inner_level))

    def tiers(self, weights: Array, dealing_order: Array) -> list[Tier]:
        codes = np.stack([self.outer, self.inner], axis=1)[dealing_order] @ [1024, 1]
        tiers = []
        for code in np.unique(codes).tolist():
            units = dealing_order[codes == code]
            tiers.append(Tier(units, weights[units], *divmod(code, 1024)))
        return tiers

    @property
    def sizes(self) -> Array:
        return np.array([self.source.rule.size(level) for level in range(self.outer.max() + 1)], float)[
            self.outer
        ]

    @property
    def inner_sizes(self) -> Array:
        if self.source.inner is None:
            return np.ones(len(self.inner))
        return np.array([self.source.inner.rule.size(level) for level in range(self.inner.max() + 1)])[
            self.inner
        ]

    def describe(self) -> str:
        return describe_nodes(self.sizes, None if self.source.inner is None else self.inner_sizes)

    def at_least(self, level: int) -> "UnitLevels":
        return self._replace(outer=np.maximum(self.outer, level))

    def doubled(self, doublings: Array, totals: Totals, *, forces_inner: bool = True) -> "UnitLevels":
        """`totals` are from a pass on these levels. With `forces_inner`, very noisy children double in any case."""
        if self.source.inner is None or "inner_noise" not in totals:
            return self._replace(outer=self.outer + doublings)
        typical, own = totals["inner_noise"].T
        whole = totals["value_variance"]
        # The gap between a net's halves overstates its error, so some is always left to the outer level.
        rest_at_least = own * _LEAST_OUTER_SHARE
        # Four groups tell little of a unit's variance, so half of it is what the others' would suggest.
        rest = np.maximum((whole + own * whole.sum() / max(own.sum(), 1e-300)) / 2 - own, rest_at_least)
        left = _INNER_LEFT.get(self.source.inner.rule.dim, _USUAL_INNER_LEFT)
        outer = self.outer
        inner = self.inner
        for step in range(max(int(doublings.max()), _MOST_FORCED)):
            is_due = doublings > step
            is_forced = (typical > _MOST_NOISE) & (is_due | (forces_inner and step < _MOST_FORCED))
            pays = is_due & (own * (0.5 - left) > rest * (1 - _OUTER_LEFT))
            goes_in = (is_forced | pays) & (inner < self.source.last_inner_level)
            goes_out = is_due & ~goes_in
            typical = typical * np.where(goes_in, left, 1)
            own = own * np.where(goes_in, left, np.where(goes_out, 0.5, 1))
            rest = rest * np.where(goes_out, _OUTER_LEFT, 1)
            outer = outer + goes_out
            inner = inner + goes_in
        return UnitLevels(self.source, outer, inner)
