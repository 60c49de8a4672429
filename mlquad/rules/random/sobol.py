"""Scrambled Sobol nets.

A point is the exclusive or of the generating matrices' columns that the bits of its index pick, and of a random shift.
"""

from functools import cached_property

import numpy as np

from mlquad.measures import Measure, as_measure
from mlquad.rules.random.random_points import RandomPoints
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import BITS, Copies, Stream, shifted_to_unit

_MAX_DIM = 21_201
_FEW_POINTS = 8
_MANY_COPIES = 256


class Sobol(RandomPoints):
    """The first 2**level points of Sobol's sequence, with a linear scramble and a digital shift.

    The error falls like n**-order, up to logarithms. An `order` of 2 or 3 interlaces the digits of
    that many coordinates (Dick's higher-order nets), which pays for smooth integrands on a box in
    few dimensions. The generating matrices are qmcpy's.

    >>> q = mq.Sobol(mq.Uniform(2), seed=0).at(3)
    >>> np.sort(np.floor(8 * q.nodes[:, 0]))
    array([0., 1., 2., 3., 4., 5., 6., 7.])
    """

    max_level = 32

    def __init__(self, measure: Measure, seed: int | None = None, order: int = 1) -> None:
        self.order = checks.integer("order", order)
        if self.order > 4:
            raise ValueError(f"order must be at most 4, which uses up double precision; got {order}")
        checks.at_most(
            "Sobol's dim * order", as_measure(measure).dim * self.order, _MAX_DIM, "Use MonteCarlo."
        )
        # The map to an unbounded measure is singular at the boundary, which undoes the higher order.
        self.rate = float(self.order if measure.is_bounded else 1)
        super().__init__(measure, seed)

    @cached_property
    def _columns(self) -> Array:
        """Column b is what bit b of a point's index contributes to its coordinates."""
        from qmcpy import DigitalNetB2

        seed = self.stream.child("scramble").seed_sequence()
        net = DigitalNetB2(self.dim, seed=seed, randomize="LMS", t=BITS, alpha=self.order)
        return net.gen_mats[0].astype(np.uint64)

    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        shifts = stream.picked_rows(copies, self.dim)
        points = net_points(self._columns, span.start, span.stop)
        # NumPy is slow along a short last axis, so many copies of a few points take its place in memory.
        if len(span) <= _FEW_POINTS and len(shifts) >= _MANY_COPIES:
            return shifted_to_unit(points[:, :, None], np.ascontiguousarray(shifts.T)[:, None]).T
        return shifted_to_unit(points, shifts[:, :, None]).mT


def net_points(columns: Array, start: int, stop: int) -> Array:
    """Points start to stop of a digital sequence, as integers (dim, n), in linear time."""
    low_bits = max((stop - start).bit_length() - 1, 0)
    block = np.zeros((len(columns), 1 << low_bits), dtype=np.uint64)
    for bit in range(low_bits):
        np.bitwise_xor(block[:, : 1 << bit], columns[:, bit, None], out=block[:, 1 << bit : 2 << bit])
    parts = []
    for first in range(start >> low_bits << low_bits, stop, 1 << low_bits):
        set_bits = [bit for bit in range(first.bit_length()) if first >> bit & 1]
        offset = np.bitwise_xor.reduce(columns[:, set_bits], axis=1, keepdims=True)
        parts.append(block[:, max(start - first, 0) : stop - first] ^ offset)
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
