"""Stroud's fully symmetric rules for the normal distribution.

Nodes come in orbits under permutations and changes of sign, with one weight an orbit, so odd monomials vanish.
"""

import bisect
import itertools
import math

import numpy as np

from mlquad.measures import Normal
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.polynomial.grid import ASSUMED_SMOOTHNESS
from mlquad.rules.polynomial.tables import tables
from mlquad.rules.quadrature import Quadrature
from mlquad.support import checks
from mlquad.support.checks import Array


class Monomial(Hierarchy):
    """Stroud's (1971) rules for a `Normal` measure, exact to a total degree with very few nodes.

    Level 1 has degree 3 and 2 dim nodes. Level 2 has degree 5 and 2 dim**2 + 1 nodes, with negative
    weights above 4 dimensions. In 3 to 5 dimensions, level 3 is rule 11-1, of degree 11. `variant`
    picks the "left" or "right" column of Stroud's table for it. Its weights are large and of both
    signs, so keep it away from logarithms.

    >>> len(mq.Monomial(mq.Normal(5)).exact_to(11))
    983
    """

    rate = ASSUMED_SMOOTHNESS
    measure: Normal
    max_level: int

    def __init__(self, measure: Normal, variant: str = "left") -> None:
        if not isinstance(measure, Normal):
            raise ValueError(
                f"Monomial does not fit {measure!r}: it needs a Normal measure. Use Smolyak or Product."
            )
        self.measure = measure
        self.dim = measure.dim
        self.variant = checks.one_of("variant", variant, ("left", "right"))
        self._degrees = (3, 5, 11) if 3 <= self.dim <= 5 else (3, 5)
        self.max_level = len(self._degrees)
        self._freeze()

    def _orbits(self, level: int) -> list[tuple[list[float], float]]:
        """Generators, each with the weight of every node that permutations and signs make of it."""
        d = self.dim
        if level == 1:
            return [([math.sqrt(d)], 1 / (2 * d))]
        if level == 2:
            axis = [math.sqrt(d + 2)]
            diagonal = [math.sqrt(d / 2 + 1)] * 2
            return [([], 2 / (d + 2)), (axis, (4 - d) / (2 * (d + 2) ** 2)), (diagonal, (d + 2) ** -2.0)]
        return [(orbit["generator"], orbit["weight"]) for orbit in tables()[f"stroud-11-{self.variant}-{d}"]]

    def size(self, level: int) -> int:
        return sum(
            math.comb(self.dim, len(generator)) * len(_signed_arrangements(generator))
            for generator, _ in self._orbits(min(level, self.max_level))
        )

    def at(self, level: int) -> Quadrature:
        self._require_buildable(self.size(self.checked_level(level)))
        nodes = []
        weights = []
        for generator, weight in self._orbits(level):
            values = _signed_arrangements(generator)
            for coordinates in itertools.combinations(range(self.dim), len(generator)):
                nodes.append(np.zeros((len(values), self.dim)))
                nodes[-1][:, coordinates] = values
                weights += [weight] * len(values)
        return Quadrature.trusted(self.measure.from_standard(np.concatenate(nodes)), np.array(weights))

    def exact_to(self, degree: int) -> Quadrature:
        if checks.integer("degree", degree, minimum=0) > self._degrees[-1]:
            raise ValueError(
                f"degree {degree} is past the last of {self!r}, which is {self._degrees[-1]}. {self._remedy()}"
            )
        return self.at(1 + bisect.bisect_left(self._degrees, degree))

    def _remedy(self) -> str:
        return "Smolyak reaches higher degrees in any dimension."


def _signed_arrangements(generator: list[float]) -> Array:
    arrangements = sorted(set(itertools.permutations(generator)))
    return np.array(
        [signed for each in arrangements for signed in itertools.product(*((-x, x) for x in each))]
    )
