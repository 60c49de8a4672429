"""Antithetic pairs: (f(u) + f(1 - u)) / 2 has the mean of f, without its odd part."""

import numpy as np

from mlquad.rules.protocols import IndependentDraws
from mlquad.rules.random.random_points import RandomPoints
from mlquad.rules.rule import Rule
from mlquad.support.checks import Array
from mlquad.support.streams import Copies, Stream


class Antithetic(RandomPoints):
    """Pairs each point of `rule` with its mirror image, u with 1 - u in the unit cube.

    Odd terms of the integrand then cancel. A level still has 2**level nodes. `rule` is a MonteCarlo,
    Sobol, Halton, Lattice or LatinHypercube; other wrappers go around this one.

    >>> q = mq.Antithetic(mq.MonteCarlo(mq.Normal(2), seed=0)).at(3)
    >>> np.allclose(q.weights @ q.nodes, 0)
    True
    """

    def __init__(self, rule: Rule) -> None:
        if not isinstance(rule, RandomPoints):
            raise TypeError(
                f"Antithetic needs a MonteCarlo, Sobol, Halton, Lattice or LatinHypercube, got {rule!r}. "
                "Apply it first, and other wrappers or starting_at afterwards."
            )
        self._rule = rule
        self.rate = rule.rate
        self.nested = rule.nested
        self.max_level = rule.max_level
        self.protocols = rule.protocols - {IndependentDraws}
        super().__init__(rule.measure, rule.seed)

    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        half = self._rule.cube(stream, (size + 1) // 2, copies, range(span.start // 2, (span.stop + 1) // 2))
        paired = np.stack([half, 1 - half], axis=2).reshape(len(copies), -1, self.dim)
        return paired[:, span.start % 2 :][:, : len(span)]

    def __repr__(self) -> str:
        return f"Antithetic({self._rule!r})"
