"""One inner level's difference at given outer nodes, with fresh inner randomness for each node.

Where the halves of an inner level are alike, with means a and b, the difference is antithetic:
F((a + b) / 2) - (F(a) + F(b)) / 2. It needs no nodes beyond the fine level's.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import AlikeHalves, Replicable
from mlquad.solver.blocks.fresh import fresh_sums
from mlquad.solver.blocks.integrand import NestedIntegrand
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.sampling.roulette import Roulette, Screening
from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class Level(NamedTuple):
    """g_inner - g_(inner - 1), or g_inner alone on the first level used."""

    inner: int
    is_first: bool
    most_nodes: int = 2**12  # for a z that stays at F's step

    @property
    def ends(self) -> list[int]:
        return [self.inner] if self.is_first else [self.inner - 1, self.inner]


@dataclass(frozen=True)
class RulePair:
    integrand: NestedIntegrand
    outer: Hierarchy
    inner: Hierarchy
    jump: Array | None = None  # (components,), if F has a step
    screening: Screening | None = None  # if the inner effort adapts to each z
    _ladders: dict[Level, Ladder] = field(default_factory=dict)

    @property
    def has_one_level(self) -> bool:
        """Whether the first level refines each z as far as F's step needs, and so has no differences to add."""
        return self.screening is not None and self.jump is not None

    def using(self, integrand: NestedIntegrand) -> Self:
        return replace(self, integrand=integrand)

    def _is_screened(self, level: Level) -> bool:
        return self.screening is not None and not level.is_first and self.screening.pays_at(level.inner)

    def cost(self, level: Level) -> int:
        """Evaluations for each outer node. It is a forecast if they depend on the node."""
        if not self.inner.offers(Replicable):
            ladder = self._ladder(level)
            nodes = sum(map(len, ladder.cover(ladder.levels)))
        elif self.screening is not None and (self.has_one_level or self._is_screened(level)):
            nodes = self.screening.cost(self.inner, None if self.has_one_level else level.inner)
        elif self.inner.offers(AlikeHalves) or level.is_first:
            nodes = self.inner.size(level.inner)
        else:
            nodes = self.inner.size(level.inner) + self.inner.size(level.inner - 1)
        return self.integrand.cost(nodes)

    def _ladder(self, level: Level) -> Ladder:
        if level not in self._ladders:
            self._ladders[level] = Ladder(self.inner, level.ends, keep_nodes=True)
        return self._ladders[level]

    def sample(self, z: Array, level: Level, stream: Stream, first: int, strict: bool = True) -> Array:
        """Values whose mean is the level's term. Row r uses randomisation `first` + r of the stream.

        Unless `strict`, a value of F that is not finite gives NaN rather than an error.
        """
        if self.screening is None or not (self.has_one_level or self._is_screened(level)):
            return self.values_and_differences(z, level, stream, first, strict)[1]
        rows = Roulette(self.integrand, self.inner, self.screening, z, stream, first, strict)
        return rows.limit(level.most_nodes) if self.has_one_level else rows.difference(level.inner)

    def values_and_differences(
        self, z: Array, level: Level, stream: Stream, first: int, strict: bool = True
    ) -> tuple[Array, Array]:
        """g on the level, and the level's difference, with the same effort for every row."""
        j = level.inner
        levels = level.ends
        z = self.integrand.prepared(z)
        copies = range(first, first + len(z))
        if not self.inner.offers(Replicable):
            g = self.integrand.level_values(z, self._ladder(level), levels, levels if strict else [])
        elif self.inner.offers(AlikeHalves) and not level.is_first:
            # The antithetic difference: the linear part of F cancels between the whole and its halves.
            t = self._sums(z, j, stream, copies, halves=True)
            whole = self.integrand.apply(z, t[..., 0], j, strict)
            one = self.integrand.apply(z, t[..., 1], j - 1, strict)
            other = self.integrand.apply(z, t[..., 2], j - 1, strict)
            g = [one / 2 + other / 2, whole]
        else:
            g = [self.integrand.apply(z, self._sums(z, k, stream, copies)[..., 0], k, strict) for k in levels]
        difference = g[-1] if level.is_first else g[1] - g[0]
        return g[-1], difference

    def _sums(self, z: Array, level: int, stream: Stream, copies: range, halves: bool = False) -> Array:
        sums = fresh_sums(self.integrand, self.inner, z, level, stream, copies, halves=halves)
        t = self.integrand.finished(sums, self.inner.size(level), 0)
        self.integrand.tally.see_sums(t[..., 0])
        return t
