"""Inner sums on randomisations of the inner rule: one for each outer node, or one for all."""

from collections.abc import Iterator

import numpy as np

from mlquad.levels.log_sums import ScaledSum
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import AlikeHalves, Replicable
from mlquad.solver.blocks.integrand import NestedIntegrand, join
from mlquad.solver.blocks.sums import Piece
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array
from mlquad.support.streams import Copies, Stream


def fresh_sums(
    integrand: NestedIntegrand,
    inner: Hierarchy,
    z: Array,
    level: int,
    stream: Stream,
    copies: Copies,
    *,
    part: range | None = None,
    halves: bool = False,
) -> ScaledSum:
    """Means over the level's nodes or a `part` of them, and over its `halves` if asked, on the last axis.

    `copies` has a randomisation for each row of z, or a single one that they share.
    """
    part = range(inner.size(level)) if part is None else part
    middle = part.start + len(part) // 2
    # Here the nodes themselves are as large as the values, so blocks are smaller.
    block = max(integrand.block_size(z.shape[1], inner.dim) // 2, 1)

    def pieces(own: Copies) -> Iterator[Piece]:
        for span in chunks(part, block if inner.offers(AlikeHalves) else len(part)):
            nodes, ratios = inner.through(Replicable).copies(stream, level, own, span)
            if len(span) <= 32:
                starts = np.array(span)
                segments = None
            else:
                starts = np.array([span.start, middle] if middle in span[1:] else [span.start])
                segments = starts - span.start
            mix = np.ones((len(starts), 1))
            if halves:
                mix = np.c_[mix, np.where(starts < middle, 2, 0), np.where(starts < middle, 0, 2)]
            yield Piece(nodes, mix / len(part), segments, ratios)

    if len(copies) < len(z):
        return integrand.inner_sums(z, pieces(copies), level)
    row_blocks = [slice(rows.start, rows.stop) for rows in chunks(range(len(z)), max(block // len(part), 1))]
    return join([integrand.inner_sums(z[rows], pieces(copies[rows]), level) for rows in row_blocks])


def mean_of_sums(sums: Array, axis: int, log: bool) -> Array:
    """The mean of inner sums, which in log space are given and returned as logs."""
    if not log:
        return (sums / sums.shape[axis]).sum(axis=axis)
    return np.logaddexp.reduce(sums, axis=axis) - np.log(sums.shape[axis])
