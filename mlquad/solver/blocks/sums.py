"""Weighted sums of a block of integrand values, plain or in log space."""

from typing import NamedTuple

import numpy as np

from mlquad.levels.log_sums import ScaledSum, log_sum, segment_sums
from mlquad.support.checks import Array


class Piece(NamedTuple):
    """Inner nodes (1 or n, m, dim), and how their values enter each of c sums.

    Values are multiplied by `ratios` (n, m), summed over the segments that begin at `starts`, and
    multiplied by `mix` (segments, c). Without `starts`, each node is its own segment.
    """

    nodes: Array
    mix: Array
    starts: Array | None = None
    ratios: Array | None = None


def reduce_piece(values: Array, piece: Piece, log: bool) -> ScaledSum:
    """Sum values (n, m) or (n, k, m) over their last axis."""
    ratios = piece.ratios if piece.ratios is None or values.ndim == 2 else piece.ratios[:, None]
    if not log:
        values = values if ratios is None else values * ratios
        if piece.starts is not None:
            values = np.add.reduceat(values, piece.starts, axis=-1)
        return ScaledSum(values @ piece.mix)

    # Each segment and each sum gets its own shift: a coarse level's largest value may be far below a fine level's.
    if piece.starts is None:
        totals = np.ones(1) if ratios is None else ratios
        shifts = values
    else:
        segments = segment_sums(values, ratios, piece.starts)
        assert segments.shift is not None
        totals = segments.total
        shifts = segments.shift
    logs = shifts[..., None, :] + np.log(np.abs(piece.mix.T))
    return log_sum(logs, np.sign(piece.mix.T) * totals[..., None, :])
