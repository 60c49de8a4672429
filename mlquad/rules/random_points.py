"""What the randomised equal-weight rules share."""

from abc import abstractmethod

import numpy as np

from mlquad.measures import Measure, as_measure
from mlquad.rules.base import Quadrature, Rule
from mlquad.support.checks import Array, Frozen
from mlquad.support.streams import BITS, Stream, resolve_seed, to_unit


class RandomPoints(Frozen, Rule):
    """2**level equally weighted points, made in the unit cube and mapped to the measure."""

    random = True
    nested = True
    _streams_points = True
    _has_copies = True
    _halves_alike = True
    _measure: Measure
    _stream: Stream

    def __init__(self, measure: Measure, seed: int | None = None) -> None:
        self._measure = as_measure(measure)
        self.dim = measure.dim
        self.seed = resolve_seed(seed)
        self._stream = Stream(self.seed).child(type(self).__name__, self.dim)
        self._freeze()

    @abstractmethod
    def _cube(self, stream: Stream, size: int, copies: range, span: range) -> Array:
        """Points (copies, span, dim) in the open unit cube, from randomisations of `size` points each."""

    def at(self, level: int) -> Quadrature:
        size = self._size(self._checked_level(level))
        self._require_buildable(size)
        cube = self._cube(self._stream, size, range(1), range(size))[0]
        return Quadrature._trusted(np.ascontiguousarray(self._measure._from_cube(cube)))

    def _size(self, level: int) -> int:
        return 1 << level

    def _points(self, start: int, stop: int) -> Array:
        return self._measure._from_scratch_cube(
            self._cube(self._stream, stop, range(1), range(start, stop))[0]
        )

    def _copies(self, stream: Stream, level: int, copies: range, span: range) -> tuple[Array, None]:
        return self._measure._from_scratch_cube(self._cube(stream, self._size(level), copies, span)), None


def shifted_modulo_one(bits: Array, stream: Stream, copies: range) -> Array:
    """Copies (copies, n, dim) of points given as integers (dim, n), each with its own uniform shift."""
    shifts = stream.rows(copies.start, copies.stop, len(bits))
    return to_unit((bits + shifts[:, :, None]) & np.uint64(2**BITS - 1)).mT
