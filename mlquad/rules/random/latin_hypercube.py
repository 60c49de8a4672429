"""Modified Latin hypercube sampling: each coordinate has one point in each of n equal strata."""

import numpy as np

from mlquad.rules.protocols import CubePoints, Replicable
from mlquad.rules.random.monte_carlo import independent_uniforms
from mlquad.rules.random.random_points import RandomPoints
from mlquad.support.checks import Array
from mlquad.support.streams import BITS, Copies, Stream, to_unit


class LatinHypercube(RandomPoints):
    """In each coordinate, the n = 2**level points (i + shift) / n in random order (Hess, Train and Polak 2006).

    It removes most of the error of additive terms. What is left falls like n**-0.5. Levels are not nested.

    >>> x = np.sort(mq.LatinHypercube(mq.Uniform(2), seed=0).at(2).nodes, axis=0)
    >>> np.allclose(np.diff(x, axis=0), 0.25)
    True
    """

    nested = False
    max_level = 22
    protocols = frozenset({Replicable, CubePoints})

    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        own = stream.child(size)
        strata = independent_uniforms(own.child("order"), size, copies, span, self.dim).argsort(axis=1)
        # The stratum fills the leading bits and the shift the rest, so that no point rounds up to 1.
        spare = np.uint64(size.bit_length() - 1)
        shifts = own.picked_rows(copies, self.dim)[:, None] >> spare
        return to_unit((strata.astype(np.uint64) << (np.uint64(BITS) - spare)) | shifts)
