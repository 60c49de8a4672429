"""Weighted sums of a block of integrand values, plain or in log space."""

from typing import NamedTuple

import numpy as np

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


class Sums(NamedTuple):
    """total * exp(shift), of shape (..., c). `shift` is None outside log space."""

    total: Array
    shift: Array | None = None

    def plus(self, other: "Sums") -> "Sums":
        if self.shift is None or other.shift is None:
            return Sums(self.total + other.total)
        shift = np.maximum(self.shift, other.shift)
        return Sums(
            self.total * np.exp(self.shift - shift) + other.total * np.exp(other.shift - shift), shift
        )

    def result(self) -> Array:
        """The sums, or in log space their logs: NaN where a sum is negative."""
        return self.total if self.shift is None else np.log(self.total) + self.shift


# A finite shift for sums of nothing but exp(-inf), so that subtracting it gives no NaN.
_NO_SHIFT = -1e300


def reduce_piece(values: Array, piece: Piece, log: bool) -> Sums:
    """Sum values (n, m) or (n, k, m) over their last axis."""
    ratios = piece.ratios if piece.ratios is None or values.ndim == 2 else piece.ratios[:, None]
    if not log:
        values = values if ratios is None else values * ratios
        if piece.starts is not None:
            values = np.add.reduceat(values, piece.starts, axis=-1)
        return Sums(values @ piece.mix)

    # Each sum gets its own shift: a coarse level's largest value may be far below a fine level's.
    if piece.starts is None:
        shift, total = values, np.ones(1) if ratios is None else ratios
    else:
        shift = np.maximum(np.maximum.reduceat(values, piece.starts, axis=-1), _NO_SHIFT)
        lengths = np.diff(piece.starts, append=values.shape[-1])
        scaled = np.exp(values - (shift if len(lengths) == 1 else np.repeat(shift, lengths, axis=-1)))
        total = np.add.reduceat(scaled if ratios is None else scaled * ratios, piece.starts, axis=-1)
    logs = shift[..., None, :] + np.log(np.abs(piece.mix.T))
    top = np.maximum(logs.max(axis=-1), _NO_SHIFT)
    return Sums(
        (np.exp(logs - top[..., None]) * np.sign(piece.mix.T) * total[..., None, :]).sum(axis=-1), top
    )
