"""Scrambled Halton points.

Coordinate k of point i mirrors the digits of i, in the k-th prime base, about the radix point.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from mlquad.measures import Measure, as_measure
from mlquad.rules.protocols import AlikeHalves
from mlquad.rules.random.random_points import RandomPoints, shifted_modulo_one
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import BITS, Copies, Stream

# The permutations of the digits grow like the square of the dimension, and take 3.5 GB here.
_MAX_DIM = 5000


class Halton(RandomPoints):
    """The first 2**level points of Halton's sequence, with permuted digits and a random shift.

    The error falls like 1/n, up to logarithms. `Sobol` is faster to make and usually more accurate.

    >>> mq.Halton(mq.Normal(3), seed=0).at(5).nodes.shape
    (32, 3)
    """

    rate = 1.0
    max_level = 32
    protocols = RandomPoints.protocols - {AlikeHalves}

    def __init__(self, measure: Measure, seed: int | None = None) -> None:
        checks.at_most(
            "the dimension of Halton", as_measure(measure).dim, _MAX_DIM, "Use Sobol or MonteCarlo."
        )
        super().__init__(measure, seed)

    @cached_property
    def _engine(self) -> Any:
        # qmcpy's Halton holds every digit of every point at once, which takes gigabytes.
        from scipy.stats import qmc

        return qmc.Halton(self.dim, rng=self.stream.child("scramble").generator())

    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        engine = copy.copy(self._engine)
        engine.num_generated = span.start  # fast_forward would generate the points it skips.
        return shifted_modulo_one((engine.random(len(span)).T * 2.0**BITS).astype(np.uint64), stream, copies)
