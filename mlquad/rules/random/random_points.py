"""What the randomised equal-weight rules share."""

from abc import abstractmethod

import numpy as np

from mlquad.measures import Measure, as_measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import AlikeHalves, CubePoints, PointSequence, Replicable
from mlquad.rules.quadrature import Quadrature
from mlquad.support.checks import Array
from mlquad.support.streams import BITS, Copies, Stream, resolve_seed, to_unit


class RandomPoints(Hierarchy):
    """2**level equally weighted points, made in the unit cube and mapped to the measure."""

    random = True
    nested = True
    protocols = frozenset({Replicable, CubePoints, AlikeHalves, PointSequence})
    measure: Measure
    stream: Stream

    def __init__(self, measure: Measure, seed: int | None = None) -> None:
        self.measure = as_measure(measure)
        self.dim = measure.dim
        self.seed = resolve_seed(seed)
        self.stream = Stream(self.seed).child(type(self).__name__, self.dim)
        self._freeze()

    @abstractmethod
    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        """Points (copies, span, dim) in the open unit cube, from randomisations of `size` points each."""

    def at(self, level: int) -> Quadrature:
        size = self.size(self.checked_level(level))
        self._require_buildable(size)
        cube = self.cube(self.stream, size, range(1), range(size))[0]
        return Quadrature.trusted(np.ascontiguousarray(self.measure.from_cube(cube)))

    def size(self, level: int) -> int:
        return 1 << level

    def points(self, start: int, stop: int) -> Array:
        return self.measure.from_scratch_cube(self.cube(self.stream, stop, range(1), range(start, stop))[0])

    def copies(self, stream: Stream, level: int, copies: Copies, span: range) -> tuple[Array, None]:
        return self.measure.from_scratch_cube(self.cube(stream, self.size(level), copies, span)), None


def shifted_modulo_one(bits: Array, stream: Stream, copies: Copies) -> Array:
    """Copies (copies, n, dim) of points given as integers (dim, n), each with its own uniform shift."""
    shifts = stream.picked_rows(copies, len(bits))
    return to_unit((bits + shifts[:, :, None]) & np.uint64(2**BITS - 1)).mT
