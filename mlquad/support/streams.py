"""Random numbers addressed by position, so that no result depends on how work is split."""

import zlib
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mlquad.support import checks
from mlquad.support.checks import Array

BITS = 52
# The numbers of some of a rule's randomisations, in increasing order.
Copies: TypeAlias = range | Array


@dataclass(frozen=True)
class Stream:
    """An endless sequence of independent random integers below 2**BITS."""

    seed: int
    key: tuple[int, ...] = ()

    def child(self, *labels: int | str) -> "Stream":
        """An independent stream, the same one for the same labels."""
        codes = (zlib.crc32(label.encode()) if isinstance(label, str) else int(label) for label in labels)
        return Stream(self.seed, (*self.key, *codes))

    def seed_sequence(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=self.key)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.seed_sequence())

    def rows(self, start: int, stop: int, width: int) -> Array:
        """Rows start to stop of the stream, read as a table with `width` columns."""
        source = np.random.PCG64(self.seed_sequence())
        source.advance(int(start) * int(width))
        bits = source.random_raw((stop - start, width))
        bits >>= np.uint64(64 - BITS)
        return bits

    def picked_rows(self, rows: Copies, width: int, columns: range | None = None) -> Array:
        """Any increasing rows of that table, or only some of their columns."""
        columns = range(width) if columns is None else columns
        first = int(rows[0])
        stop = int(rows[-1]) + 1
        # Skipping costs about as much as making a thousand numbers.
        if (stop - first) * width <= len(rows) * (len(columns) + 1000):
            table = self.rows(first, stop, width)[:, columns.start : columns.stop]
            return table if len(rows) == len(table) else table[np.asarray(rows) - first]
        source = np.random.PCG64(self.seed_sequence())
        bits = np.empty((len(rows), len(columns)), dtype=np.uint64)
        position = 0
        for place, row in enumerate(map(int, rows)):
            source.advance(row * width + columns.start - position)
            bits[place] = source.random_raw(len(columns))
            position = row * width + columns.stop
        return bits >> np.uint64(64 - BITS)


def to_unit(bits: Array) -> Array:
    """Integers below 2**BITS as cell midpoints, which lie strictly inside (0, 1)."""
    unit = bits.view(np.int64) + 0.5
    unit *= 2.0**-BITS
    return unit


def shifted_to_unit(bits: Array, shifts: Array) -> Array:
    """`to_unit(bits ^ shifts)` in two passes: with the exponent of 1.0, the bits are a float in [1, 2)."""
    unit = (bits ^ (shifts | np.float64(1).view(np.uint64))).view(float)
    unit -= 1 - 2.0 ** -(BITS + 1)
    return unit


def resolve_seed(seed: Any) -> int:
    """The integer a rule keeps: the user's, or fresh entropy drawn once."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return checks.integer("seed", seed, minimum=0)
