"""Several levels of a rule laid out as one list of nodes, in which no node of a nested rule repeats."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import PointSequence
from mlquad.rules.quadrature import Quadrature
from mlquad.solver.blocks.sums import Piece
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array

# Generated nodes are kept, rather than made again for each block, up to this many coordinates.
_KEPT_COORDINATES = 2**19


class Shell(NamedTuple):
    """The nodes that `level` adds to the list."""

    level: int
    span: range


class Ladder:
    def __init__(self, rule: Hierarchy, levels: Sequence[int], *, keep_nodes: bool = False) -> None:
        self.rule = rule
        self.levels = sorted(levels)
        self.nested = rule.nested
        self._weights: dict[int, Array] = {}
        if rule.offers(PointSequence):
            stops = [rule.size(level) for level in self.levels]
            kept = min(stops[-1], _KEPT_COORDINATES // rule.dim) if keep_nodes else 0
            self._nodes = rule.through(PointSequence).points(0, kept) if kept else np.empty((0, rule.dim))
        else:
            stops = self._tabulate([rule.at(level) for level in self.levels])
        # One coordinate after another, so that u[..., k] is contiguous in the user's integrand.
        self._nodes = np.asfortranarray(self._nodes)
        self._nodes.flags.writeable = False
        self.shells = [
            Shell(level, range(start, stop))
            for level, start, stop in zip(self.levels, [0, *stops], stops, strict=False)
        ]
        self._spans = {
            level: range(0 if rule.nested else span.start, span.stop) for level, span in self.shells
        }

    def _tabulate(self, quadratures: list[Quadrature]) -> list[int]:
        self._nodes = np.empty((0, self.rule.dim))
        stops = []
        for level, quadrature in zip(self.levels, quadratures, strict=True):
            if self.rule.nested:
                self._nodes, self._weights[level] = _extend(self._nodes, quadrature)
            else:
                self._nodes = np.concatenate([self._nodes, quadrature.nodes])
                self._weights[level] = quadrature.weights
            stops.append(len(self._nodes))
        return stops

    def span(self, level: int) -> range:
        """Where the level's nodes lie in the list."""
        return self._spans[level]

    def size(self, level: int) -> int:
        return len(self._spans[level])

    def nodes(self, span: range) -> Array:
        if span.stop <= len(self._nodes):
            return self._nodes[span.start : span.stop]
        nodes = np.asfortranarray(self.rule.through(PointSequence).points(span.start, span.stop))
        nodes.flags.writeable = False
        return nodes

    def weights(self, levels: Sequence[int], span: range) -> Array:
        """Weights (levels, span), zero on nodes that a level does not use."""
        table = np.zeros((len(levels), len(span)))
        for row, level in zip(table, levels, strict=True):
            own = self._spans[level]
            start = max(own.start, span.start)
            stop = min(own.stop, span.stop)
            if start >= stop:
                continue
            columns = slice(start - span.start, stop - span.start)
            if self._weights:
                row[columns] = self._weights[level][start - own.start : stop - own.start]
            else:
                row[columns] = 1 / len(own)
        return table

    def cover(self, levels: Sequence[int]) -> list[range]:
        """The nodes that these levels need, each once."""
        return [self._spans[level] for level in ([max(levels)] if self.rule.nested else levels)]

    def pieces(self, levels: Sequence[int], size: int) -> Iterator[Piece]:
        """The inner sums of these levels, cut into pieces of at most `size` nodes."""
        for whole in self.cover(levels):
            for span in chunks(whole, size):
                nodes = self.nodes(span)[None]
                if self._weights or len(span) <= 32:
                    yield Piece(nodes, self.weights(levels, span).T)
                    continue
                # Equal weights: sum each shell once, rather than once for each level that holds it.
                stops = np.array([self._spans[level].stop for level in levels])
                starts = np.array([span.start, *stops[(stops > span.start) & (stops < span.stop)]])
                mix = np.where(starts[:, None] < stops, 1 / stops, 0)
                yield Piece(nodes, mix, starts - span.start)


def _extend(known: Array, quadrature: Quadrature) -> tuple[Array, Array]:
    """Append the quadrature's new nodes to `known`, and give its weights on the longer list."""
    if np.array_equal(known, quadrature.nodes[: len(known)]):
        return quadrature.nodes, quadrature.weights
    joined = np.concatenate([known, quadrature.nodes])
    # The same node computed twice may differ in its last bits; adding 0.0 turns -0.0 into 0.0.
    keys = np.ascontiguousarray(np.round(joined / np.abs(joined).max(axis=0).clip(1e-300), 14) + 0.0)
    _, first_seen, ids = np.unique(
        keys.view(f"V{8 * keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    source = first_seen[ids[len(known) :]]
    added = np.unique(source[source >= len(known)])
    places = np.where(source < len(known), source, len(known) + np.searchsorted(added, source))
    weights = np.bincount(places, quadrature.weights, len(known) + len(added))
    return np.concatenate([known, joined[added]]), weights
