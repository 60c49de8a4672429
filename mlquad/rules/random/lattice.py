"""Randomly shifted rank-1 lattices: x_i = frac(i g / n + shift)."""

from functools import cached_property

import numpy as np

from mlquad.measures import Measure, as_measure
from mlquad.rules.random.random_points import RandomPoints, shifted_modulo_one
from mlquad.rules.random.sobol import net_points
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import BITS, Copies, Stream

_MAX_DIM = 9125
_MIRRORED_BITS = np.uint64(1) << np.arange(BITS - 1, BITS - 33, -1, dtype=np.uint64)[None]


class Lattice(RandomPoints):
    """The points frac(i g / 2**level + shift), for qmcpy's extensible generating vector g.

    The error falls like 1/n, and faster for a smooth periodic integrand. The vector is made for 2**10
    to 2**20 points; with fewer, some coordinates repeat others.

    >>> r = mq.integrate(lambda x: np.sin(2 * np.pi * x).prod(axis=1) ** 2, mq.Lattice(mq.Uniform(2), seed=0), 10)
    >>> round(r.value, 12)
    0.25
    """

    rate = 1.0
    max_level = 20

    def __init__(self, measure: Measure, seed: int | None = None) -> None:
        checks.at_most(
            "the dimension of Lattice", as_measure(measure).dim, _MAX_DIM, "Use Sobol or MonteCarlo."
        )
        super().__init__(measure, seed)

    @cached_property
    def _vector(self) -> Array:
        import qmcpy

        return qmcpy.Lattice(self.dim, randomize=False).gen_vec[0].astype(np.uint64)

    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        # In radical-inverse order, each level's points come first in the next.
        fractions = net_points(_MIRRORED_BITS, span.start, span.stop)
        return shifted_modulo_one(self._vector[:, None] * fractions, stream, copies)
