"""One inner level's difference at given outer nodes, with fresh inner randomness for each node.

Where the halves of an inner level are alike, with means a and b, the difference is antithetic:
F((a + b) / 2) - (F(a) + F(b)) / 2. It needs no nodes beyond the fine level's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import AlikeHalves, Replicable
from mlquad.solver.blocks.integrand import NestedIntegrand, join
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.blocks.sums import Piece
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class Level(NamedTuple):
    """g_inner - g_(inner - 1), or g_inner alone on the first level used."""

    inner: int
    is_first: bool

    @property
    def ends(self) -> list[int]:
        return [self.inner] if self.is_first else [self.inner - 1, self.inner]


@dataclass(frozen=True)
class RulePair:
    integrand: NestedIntegrand
    outer: Hierarchy
    inner: Hierarchy
    _ladders: dict[Level, Ladder] = field(default_factory=dict)

    def cost(self, level: Level) -> int:
        """Evaluations for each outer node."""
        if not self.inner.offers(Replicable):
            ladder = self._ladder(level)
            return sum(map(len, ladder.cover(ladder.levels)))
        coarse = 0 if self.inner.offers(AlikeHalves) or level.is_first else self.inner.size(level.inner - 1)
        return self.inner.size(level.inner) + coarse

    def _ladder(self, level: Level) -> Ladder:
        if level not in self._ladders:
            self._ladders[level] = Ladder(self.inner, level.ends, keep_nodes=True)
        return self._ladders[level]

    def sample(
        self, z: Array, level: Level, stream: Stream, first: int, strict: bool = True
    ) -> tuple[Array, Array]:
        """g on the level, and the level's difference. Row r uses randomisation `first` + r of the stream.

        Unless `strict`, a value of F that is not finite gives NaN rather than an error.
        """
        j = level.inner
        levels = level.ends
        if not self.inner.offers(Replicable):
            g = self.integrand.level_values(z, self._ladder(level), levels, levels if strict else [])
        elif self.inner.offers(AlikeHalves) and not level.is_first:
            # The antithetic difference: the linear part of F cancels between the whole and its halves.
            t = self._fresh_sums(z, j, stream, first, halves=True)
            whole = self.integrand.apply(z, t[..., 0], j, strict)
            one = self.integrand.apply(z, t[..., 1], j - 1, strict)
            other = self.integrand.apply(z, t[..., 2], j - 1, strict)
            g = [(one + other) / 2, whole]
        else:
            g = [
                self.integrand.apply(z, self._fresh_sums(z, k, stream, first)[..., 0], k, strict)
                for k in levels
            ]
        difference = g[-1] if level.is_first else g[1] - g[0]
        return g[-1], difference

    def _fresh_sums(self, z: Array, level: int, stream: Stream, first: int, halves: bool = False) -> Array:
        """Inner sums over the whole level, and over each of its halves if asked, on the last axis."""
        size = self.inner.size(level)
        # Here the nodes themselves are as large as the values, so blocks are smaller.
        block = max(self.integrand.block_size(z.shape[1], self.inner.dim) // 2, 1)

        def pieces(rows: range) -> Iterator[Piece]:
            copies = range(first + rows.start, first + rows.stop)
            for span in chunks(range(size), block if self.inner.offers(AlikeHalves) else size):
                nodes, ratios = self.inner.through(Replicable).copies(stream, level, copies, span)
                if len(span) <= 32:
                    starts = np.array(span)
                    segments = None
                else:
                    starts = np.array([span.start, size // 2] if size // 2 in span[1:] else [span.start])
                    segments = starts - span.start
                mix = np.ones((len(starts), 1))
                if halves:
                    in_first_half = starts < size // 2
                    mix = np.c_[mix, np.where(in_first_half, 2, 0), np.where(in_first_half, 0, 2)]
                yield Piece(nodes, mix / size, segments, ratios)

        row_blocks = chunks(range(len(z)), max(block // size, 1))
        return join(
            [self.integrand.inner_sums(z[rows.start : rows.stop], pieces(rows), level) for rows in row_blocks]
        ).result()
